"""Python hears Ctrl-C only between the calls of a compiled kernel."""

import torch
from torch.testing import assert_close

import torchsparse as ts
from torchsparse.solvers.convex.coordinate import descent, kernels


def test_a_batch_of_lassos_returns_to_python_between_its_items(monkeypatch):
    operator = ts.operators.Matrix(torch.randn(30, 40, dtype=torch.float64))
    problem = ts.Problem(operator, torch.randn(12, 30, dtype=torch.float64), ts.penalties.L1(1.0))
    whole, counts, minimise = ts.solve(problem), [], kernels.minimise_on_gram

    def counted(gram, index, items, *rest):
        counts.append(len(items))
        minimise(gram, index, items, *rest)

    monkeypatch.setattr(kernels, "minimise_on_gram", counted)
    monkeypatch.setattr(descent, "_CALL_ENTRIES", 5 * 40**2)
    assert_close(ts.solve(problem).x, whole.x)
    assert counts == [5, 5, 2]
