"""Parameter groups that refuse a scheduler if they have no learning rate for it to set."""

from typing import Any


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
