"""Prediction by a network that was trained to predict hidden observations."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsparse.core.problem import Problem

_ROUNDS = 4  # random partitions; more gain under 0.05 dB in denoising


def held_out_estimate(solve: Callable[[Tensor], Tensor], problem: Problem, share: float) -> Tensor:
    """The mean of ``solve(y)`` over draws that each hide that share of ``y``, as training did.

    Where each observation is of one entry, training never scored an entry that the network could
    see. Each entry is then taken from the draws that hid it (Batson and Royer, 2019).
    """
    y, parts = problem.y, max(2, round(1 / share))
    with torch.no_grad():
        by_entry = (
            problem.linearize(problem.start(None)).diagonal is not None if problem.shape else False
        )
    generator, estimate = torch.Generator().manual_seed(0), y.real.new_zeros(())
    for _ in range(_ROUNDS):
        labels = torch.randint(parts, y.shape[1:], generator=generator, device="cpu").to(y.device)
        for part in range(parts):
            x = solve(y.masked_fill(labels == part, torch.nan))
            estimate = estimate + (x * (labels == part) if by_entry else x / parts)
    return estimate / _ROUNDS
