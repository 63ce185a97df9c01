"""Parameter groups that speak up about a scheduler or an option that would have no effect."""

import warnings
from typing import Any

import torch

# What groups carry for torch's own optimisers.
_OPTIONS = ("momentum", "dampening", "nesterov", "betas", "amsgrad", "maximize", "weight_decay")


def warn_ignored(optimizer: torch.optim.Optimizer, group: dict[str, Any]) -> None:
    """Name the options of a group that the optimiser does not have."""
    if found := [key for key in _OPTIONS if group.get(key) and key not in optimizer.defaults]:
        warnings.warn(
            f"{type(optimizer).__name__} ignores a parameter group's {' and '.join(found)}; "
            "FISTA sets its own momentum, and optim.Adam takes betas",
            stacklevel=3,
        )


class Group(dict):
    """Every scheduler begins by noting ``initial_lr`` in each group, which this one can refuse."""

    def _admit(self, key: str) -> None:
        if key == "initial_lr" and self.get("lr") is None:
            raise ValueError(
                "a scheduler needs a learning rate, and this optimiser chooses its own steps; "
                "drop the scheduler, or use ISTA, FISTA, ReweightedL1 or IHT with lr"
            )

    def __setitem__(self, key: str, value: Any) -> None:
        self._admit(key)
        super().__setitem__(key, value)

    def setdefault(self, key: str, default: Any = None) -> Any:
        self._admit(key)
        return super().setdefault(key, default)
