"""Muon: momentum whose update of each weight matrix has all its singular values near one."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

# Jordan et al. (2024): five steps of this quintic take singular values in (0, 1] to about one.
_QUINTIC, _STEPS = (3.4445, -4.7750, 2.0315), 5


def _orthogonalized(matrix: Tensor) -> Tensor:
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalized(matrix.T).T
    a, b, c = _QUINTIC
    matrix = matrix / matrix.norm().clamp_min(torch.finfo(matrix.dtype).tiny)
    for _ in range(_STEPS):
        gram = matrix @ matrix.T
        matrix = torch.addmm(matrix, torch.addmm(gram, gram, gram, beta=b, alpha=c), matrix, beta=a)
    return matrix


class Muon(torch.optim.Optimizer):
    """Unlike ``torch.optim.Muon``, it takes convolutions and biases, and keeps single precision.

    A kernel counts as a matrix with a row for each output channel, and a bias as one row.
    """

    def __init__(
        self, params: Iterable[Tensor], lr: float, momentum: float = 0.9, weight_decay: float = 0.03
    ) -> None:
        super().__init__(params, {"lr": lr, "momentum": momentum, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            for p in (p for p in group["params"] if p.grad is not None):
                mean = self.state[p].setdefault("exp_avg", torch.zeros_like(p))
                mean.lerp_(p.grad, 1 - group["momentum"])
                ahead = p.grad.lerp(mean, group["momentum"])
                direction = _orthogonalized(ahead.reshape(len(p) if p.ndim > 1 else 1, -1))
                p.mul_(1 - group["lr"] * group["weight_decay"])
                p.sub_(direction.reshape(p.shape), alpha=group["lr"])
        return loss
