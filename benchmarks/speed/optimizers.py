"""One step of an optimiser on the gradients of a network, beside Adam's."""

from collections.abc import Iterator
from copy import deepcopy

import torch
from torch import nn

from benchmarks import harness
from torchsparse import optim, penalties


def comparisons(device: torch.device) -> Iterator[harness.Row]:
    """The gradients are given, so only the steps are timed."""
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(1000, 1000), nn.Linear(1000, 1000)).to(device)

    def parameters() -> list[nn.Parameter]:
        found = [*deepcopy(network).parameters()]
        for parameter in found:
            parameter.grad = torch.randn_like(parameter)
        return found

    runs = {
        "ours": optim.ISTA(parameters(), penalties.L1(0.1), lr=1e-3).step,
        "Adam": torch.optim.Adam(parameters()).step,
        "Adam, fused": torch.optim.Adam(parameters(), fused=True).step,
    }
    for run in runs.values():
        run()
    times = harness.interleaved(runs, device, 25)
    for peer in ("Adam", "Adam, fused"):
        job = "optim.ISTA step, two million parameters"
        yield harness.Row(job, f"torch's {peer}", times["ours"], times[peer], 1.0)
