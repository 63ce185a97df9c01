"""The certified solvers bound the problem that was stated, or refuse it."""

import pytest
import torch
from torch import nn

import torchsparse as ts
from tests.certified.exhaustive import exhaustive_minimum
from torchsparse import covariances, penalties
from torchsparse import operators as ops
from torchsparse.certified import Chain, MomentRelaxation

Y = torch.tensor([[0.1, 0.6, 0.2, 0.5]], dtype=torch.float64)
TAPS = [0.7, 0.3]
SOLVERS = [Chain(), MomentRelaxation(2)]


def problem(operator=None, penalty=None, **options):
    operator, penalty = operator or ops.FIR(TAPS), penalty or penalties.L1(0.1)
    return ts.Problem(operator, Y, penalty, shape=(4,), bounds=(0, 1), **options)


def hooked(module, change=lambda out: out.clamp(max=1e3)):
    """By default the hook changes nothing within the bounds, so no probe can find it."""
    module.register_forward_hook(lambda _, __, out: change(out))
    return module


class Louder(ops.FIR):
    def forward(self, x):
        return 2 * super().forward(x)


class Preset(ops.FIR):
    def __init__(self):
        super().__init__(TAPS)


class Doubled(penalties.L1):
    def forward(self, x):
        return 2 * super().forward(x)


class Squared(penalties.L1):
    def elementwise(self, x):
        return super().elementwise(x**2)


@pytest.mark.parametrize("solver", SOLVERS, ids=lambda solver: type(solver).__name__)
@pytest.mark.parametrize(
    ("stated", "message"),
    [
        (problem(terms=[ts.Term(nn.Identity())]), "does not take terms"),
        (
            problem(covariance=covariances.Dense(torch.eye(4) + 0.5)),
            "does not take this covariance",
        ),
        (problem(hooked(ops.FIR(TAPS))), "cannot bound a FIR with a hook"),
        (problem(Louder(TAPS)), "cannot bound a FIR"),
        (problem(hooked(ops.Mask([1, 0, 1, 1]))), "cannot bound a Mask"),
        (problem(penalty=hooked(penalties.L1(0.1))), "cannot bound a L1 with a hook"),
        (problem(penalty=Doubled(0.1)), "cannot bound a Doubled"),
    ],
)
def test_refuses_by_name(solver, stated, message):
    with pytest.raises(ValueError, match=f"{type(solver).__name__} {message}"):
        solver(stated)


def test_the_exact_recursion_refuses_them_too():
    exact = problem(ops.AR([0.5]), penalties.L0(0.1))
    with pytest.raises(ValueError, match="Chain does not take terms"):
        Chain()(exact.replace(terms=[ts.Term(nn.Identity())]))
    with pytest.raises(ValueError, match="no hook"):
        Chain()(exact.replace(operator=hooked(ops.AR([0.5]))))


@pytest.mark.parametrize(
    "stated",
    [
        problem(nn.Sequential(ops.FIR(TAPS), hooked(ops.Saturation(0.3), lambda out: out / 2))),
        problem(nn.Sequential(ops.FIR(TAPS), hooked(nn.Identity(), torch.tanh))),
        problem(penalty=Squared(0.5)),
        problem(Preset()),
        problem(covariance=covariances.Diagonal([0.1, 1, 2, 4])),
        problem(ops.FIR([0.3, 0.8, -0.4], "centre"), penalties.L0([0.01, 0.02, 0.03, 0.04])),
        problem(nn.Sequential(ops.FIR([0.3, 0.8, 0.4], 2), ops.Mask([1, 0, 1, 1]))),
    ],
)
def test_chain_solves_the_model_as_it_is_called(stated):
    result, minimum = Chain(1e-4)(stated), exhaustive_minimum(stated)
    assert result.lower_bound <= minimum + 1e-12
    assert result.objective <= minimum + 1e-7


def test_the_relaxation_refuses_what_is_not_its_rational_model():
    model = nn.Sequential(ops.FIR(TAPS), hooked(ops.Saturation(0.3)))
    for stated, message in [
        (problem(model), "plain operators.Saturation"),
        (problem(penalty=Squared(0.5)), "rational penalty"),
        (problem(ops.FIR(TAPS, 1)), "causal"),
    ]:
        with pytest.raises(ValueError, match=message):
            MomentRelaxation(2)(stated)
