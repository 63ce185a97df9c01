"""The methods for large problems stay on the device, and make the host wait once an iteration."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchsparse as ts
from benchmarks import large_problems as problems
from tests.device.standin import DEVICE
from tests.device.test_transfers import assert_waits_once
from torchsparse import operators as ops
from torchsparse.solvers.choice import best_solver

pytestmark = pytest.mark.filterwarnings("ignore::torchsparse.ConvergenceWarning")


def sparse_state(device):
    data = problems.sqg(40, steps=1, dtype=torch.float32)
    return data.problem().replace(y=data.y.to(device)), None


def sampled(transform, penalty, device):
    lines = (torch.arange(32) % 3 < 2)[:, None]
    operator = nn.Sequential(transform, ops.FFT((32, 32), centered=True), ops.Mask(lines))
    truth = torch.randn(1, 32, 32, generator=torch.Generator().manual_seed(0)) + 0j
    return ts.Problem(operator, operator(truth).to(device), penalty), None


CASES = {
    "sqg": sparse_state,
    "waves": lambda device: (problems.wave_sources(48, 6, device=device), None),
    "counts": lambda device: problems.ptychography(24, device=device),
    "counts with TV": lambda device: problems.ptychography(24, 5.0, device=device),
    "wavelets": lambda device: sampled(ops.Wavelet((32, 32)), ts.penalties.L1(0.01), device),
    "TV": lambda device: sampled(ops.Coils(torch.ones(2, 32, 32)), ts.penalties.TV(0.1), device),
}


@pytest.mark.parametrize("name", CASES)
def test_a_large_path(name, rules):
    problem, x0 = CASES[name](DEVICE)
    kind, results = type(best_solver(problem, x0)), []
    assert kind in (ts.solvers.LBFGS, ts.solvers.PrimalDual)

    def solve(max_iter, tol, callback):
        results.append(kind(max_iter=max_iter, callback=callback).run(problem, x0, certify=False))

    assert_waits_once(solve)
    assert results[0].x.device == DEVICE
    expected = kind(max_iter=results[0].iterations.item()).run(*CASES[name]("cpu"), certify=False)
    assert_close(results[0].history.cpu(), expected.history, rtol=1e-2, atol=0)
