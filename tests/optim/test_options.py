"""Options of parameter groups, and the proximal Adam."""

import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchsparse as ts
from torchsparse import optim, penalties

RANDOM = torch.Generator().manual_seed(0)
A = torch.randn(30, 6, generator=RANDOM).double() * torch.tensor([0.3, 1, 3, 1, 0.5, 2]) / 5
Y = A @ torch.tensor([2.0, -1, 0, 0, 0, 1]).double() + 0.05 * torch.randn(30, generator=RANDOM)


def run(build, steps, w=None):
    w = nn.Parameter(torch.zeros(6).double()) if w is None else w
    optimizer = build(w)

    def closure():
        optimizer.zero_grad()
        loss = (A @ w - Y).square().sum()
        loss.backward()
        return loss

    for _ in range(steps):
        optimizer.step(closure)
    return w, optimizer


@pytest.mark.parametrize(("ours", "theirs"), [("ISTA", "SGD"), ("Adam", "Adam")])
def test_without_a_penalty_the_steps_are_torchs(ours, theirs):
    def steps(kind):
        return run(lambda w: kind([{"params": []}, {"params": w, "weight_decay": 2}], lr=0.02), 5)

    assert_close(steps(getattr(optim, ours))[0], steps(getattr(torch.optim, theirs))[0])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ISTA", {}),
        ("FISTA", {}),
        ("FISTA", {"lr": 0.02}),
        ("OMP", {"penalty": penalties.Sparsity(6)}),
    ],
)
def test_weight_decay_gives_ridge_regression(name, options):
    w, _ = run(lambda w: getattr(optim, name)([{"params": w, "weight_decay": 4}], **options), 80)
    assert_close(w, torch.linalg.solve(A.T @ A + 2 * torch.eye(6), A.T @ Y), atol=1e-4, rtol=0)


@pytest.mark.parametrize("weight", [2.0, torch.full((3,), 2.0)], ids=["in place", "general"])
def test_a_fixed_step_is_a_soft_threshold_or_leaves_all_as_it_was(weight):
    w, b = nn.Parameter(torch.tensor([3.0, -0.5, -4])), nn.Parameter(torch.tensor([0.1]))
    groups = [{"params": [w], "weight_decay": 0.4}, {"params": [b], "penalty": None, "lr": 0.1}]
    optimizer = optim.ISTA(groups, penalties.L1(weight), lr=0.5)
    w.grad, b.grad = torch.tensor([1.0, -1, -2]), torch.tensor([2.0])
    optimizer.step()
    b.grad = torch.tensor([torch.inf])
    with pytest.raises(FloatingPointError):
        optimizer.step()
    assert [*w.tolist(), b.item()] == pytest.approx([0.9, 0, -1.2, -0.1])


@pytest.mark.parametrize("kind", [optim.ISTA, optim.FISTA, optim.Adam])
def test_an_ignored_momentum_is_named(kind):
    with pytest.warns(UserWarning, match="ignores a parameter group's momentum"):
        kind([{"params": [nn.Parameter(torch.ones(1))], "momentum": 0.9}], lr=0.1)


@pytest.mark.parametrize("penalty", [penalties.L1(0.3), penalties.GroupL1(0.4, [0, 0, 1, 1, 1, 2])])
def test_adam_reaches_the_minimiser_with_its_zeros(penalty):
    w, _ = run(lambda w: optim.Adam([w], penalty, lr=0.05), 500)
    best = ts.solvers.FISTA()(ts.Problem(ts.operators.Matrix(A), Y[None], penalty)).x[0]
    assert_close(w, best, atol=1e-4, rtol=0)
    assert (w == 0).tolist() == (best == 0).tolist()
    assert (w == 0).any()


def test_adam_resumes_exactly():
    def build(w):
        return optim.Adam([{"params": []}, {"params": [w]}], penalties.Sparsity(3), lr=0.05)

    w, optimizer = run(build, 4)

    def resumed(w):
        other = build(w)
        other.load_state_dict(copy.deepcopy(optimizer.state_dict()))
        return other

    assert_close(run(resumed, 4, w)[0], run(build, 8)[0], atol=0, rtol=0)
    assert w.count_nonzero() == 3


def test_adam_leaves_all_parameters_alone_after_an_overflow():
    good, bad = nn.Parameter(torch.ones(2)), nn.Parameter(torch.ones(2))
    good.grad, bad.grad = torch.ones(2), torch.tensor([1, torch.nan])
    with pytest.raises(FloatingPointError):
        optim.Adam([{"params": [good]}, {"params": [bad]}], penalties.L1(0.1)).step()
    assert good.tolist() == bad.tolist() == [1, 1]
