"""Adam, followed by the proximal map in Adam's own metric."""

from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchsparse.core.checks import check_number
from torchsparse.core.numerics.batch import energy
from torchsparse.core.penalty import Penalty
from torchsparse.optim.base import PenalizedOptimizer, require_finite
from torchsparse.optim.closure import assign, flatten
from torchsparse.optim.groups import blocks_of, joined
from torchsparse.optim.runs import Closure


class Adam(PenalizedOptimizer):
    """``w ← prox_{t penalty}(w - t m)``, with each entry's own step ``t = lr / (√v + eps)``.

    ``m`` and ``v`` are Adam's running means of the gradient and of its square. Since the prox takes
    the same steps, the fixed points are the stationary points of the loss plus the penalty, and
    they have exact zeros. The entries of a group of ``GroupL1`` share their ``v``. Without a
    penalty it is ``torch.optim.Adam``.

    Args:
        params: Parameters, or groups of them, each with its own ``penalty`` (or None) and options.
        penalty: Any of ``torchsparse.penalties`` that has a ``prox``.
        lr: The learning rate.
        betas: The share of ``m`` and of ``v`` that a step keeps.
        eps: Keeps the step finite.
        weight_decay: Adds ``weight_decay · ||w||² / 2`` to the loss.

    Example:
        >>> import torchsparse as ts
        >>> w = torch.nn.Parameter(torch.zeros(2))
        >>> optimizer = Adam([w], ts.penalties.L1(1.0), lr=0.1)
        >>> for _ in range(200):
        ...     optimizer.zero_grad()
        ...     (w - torch.tensor([3.0, 0.2])).square().sum().backward()
        ...     optimizer.step()
        >>> w.data.round(decimals=2)
        tensor([2.5000, 0.0000])
    """

    def __init__(
        self,
        params: ParamsT,
        penalty: Penalty | None = None,
        lr: float = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
    ) -> None:
        check_number("lr", lr, allow_zero=True)
        if len(betas) != 2 or not all(0 <= beta < 1 for beta in betas):
            raise ValueError(f"betas must be two numbers in [0, 1), found {betas}")
        options = {"betas": betas, "eps": check_number("eps", eps), "weight_decay": weight_decay}
        super().__init__(params, penalty, lr=lr, **options)

    @torch.no_grad()
    def step(self, closure: Closure | None = None) -> Any:
        """Update the parameters that have a gradient, and return the closure's loss."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        groups = [(g, [p for p in g["params"] if p.grad is not None]) for g in self.param_groups]
        if gradients := [p.grad.to_dense().abs().amax() for _, own in groups for p in own]:
            require_finite(flatten(gradients))
        for group, own in groups:
            if own:
                points, steps = zip(*(self._descended(group, p) for p in own), strict=True)
                x, penalty = flatten(points), joined(blocks_of(group["penalty"], own))
                assign(own, penalty.prox(x, flatten(steps)) if group["lr"] else x)
        return loss

    def _descended(self, group: dict[str, Any], w: Tensor) -> tuple[Tensor, Tensor]:
        """``w - t m``, and ``t``."""
        gradient = w.grad.to_dense().to(torch.promote_types(w.dtype, torch.float32))  # type: ignore[union-attr]
        gradient = gradient.add(w, alpha=group["weight_decay"])
        state, (first, second) = self.state[w], group["betas"]
        count = state["step"] = state.get("step", 0) + 1
        state["mean"] = first * state.get("mean", 0) + (1 - first) * gradient
        state["square"] = second * state.get("square", 0) + (1 - second) * energy(gradient)
        square = state["square"] / (1 - second**count)
        if (penalty := group["penalty"]) is not None and not penalty.separable:
            item = torch.atleast_1d(square)[None]
            square = (penalty.pool(item) / penalty.pool(torch.ones_like(item))).view(w.shape)
        step = group["lr"] / (square.sqrt() + group["eps"])
        return w - step * state["mean"] / (1 - first**count), step
