"""The closed forms behind Chain's bound, against brute force."""

import pytest
import torch
from torch import nn

import torchsparse as ts
from torchsparse import operators as ops
from torchsparse import penalties
from torchsparse.certified.chain.terms import Terms, screening_radius
from torchsparse.certified.criterion import read_criterion

SHARES = torch.linspace(0, 1, 2001, dtype=torch.float64)[:, None, None]


def criterion(chi, penalty, taps=(0.5, -0.7, 0.3), low=-1):
    stages = [ops.FIR(taps)] + [ops.Saturation(chi or 1)] * (chi is not None)
    y, weights = 0.8 * torch.randn(4, 60).double(), torch.rand(4, 60)
    problem = ts.Problem(nn.Sequential(*stages), y, penalty, bounds=(low, 1), weights=weights)
    return read_criterion(problem)


@pytest.mark.parametrize("chi", [None, 0.01, 0.3, 10.0])
@pytest.mark.parametrize("penalty", [penalties.GemanMcClure(0.2, 0.1), penalties.L2(0.5)], ids=str)
def test_tilted_terms_sum_to_the_criterion_and_their_minima_are_exact(chi, penalty):
    own = criterion(chi, penalty)
    at, x = torch.randn(2, 4, 60).double().clamp(-1, 1)
    terms = Terms(own, at, torch.rand(4, 60) < 0.5)
    cells = torch.arange(terms.rows(x).numel()).view(-1, 4)
    total = terms.fit(terms.rows(own.convolve(x)), terms.constants) + terms.penalty_at(
        terms.rows(x), cells
    )
    torch.testing.assert_close(total.sum(0), own.objective(x))

    low, high = torch.randn(2, *cells.shape).double().sort(0).values
    sampled = terms.fit(torch.lerp(low, high, SHARES), terms.constants).amin(0)
    least = terms.least_fit(low, high, terms.constants)
    assert (least <= sampled + 1e-12).all()
    assert (sampled - least).quantile(0.95) < 1e-3
    low, high = torch.rand(2, *cells.shape).double().sort(0).values
    sampled = terms.penalty_at(torch.lerp(low, high, SHARES), cells).amin(0)
    torch.testing.assert_close(terms.least_penalty(low, high, cells), sampled, atol=1e-6, rtol=0)


@pytest.mark.parametrize("chi", [None, 0.3])
@pytest.mark.parametrize(("taps", "low"), [((0.5, -0.7, 0.3), -1), ((0.2, 0.8), 0)])
def test_zero_beats_every_value_in_the_screening_radius(chi, taps, low):
    own = criterion(chi, penalties.GemanMcClure(0.15, 0.01), taps, low)
    below, above = screening_radius(own)
    assert above.median() > 0.01
    others = (torch.randn(200, 4, 60).double() * torch.rand(200, 1, 1) ** 3).clamp(low, 1)
    for t in range(0, 60, 7):
        moved, zeroed = others.clone(), others.clone()
        moved[..., t], zeroed[..., t] = (
            torch.where(torch.rand(200, 4) < 0.5, -below[:, t], above[:, t]),
            0,
        )
        assert (own.objective(zeroed) <= own.objective(moved) + 1e-12).all()
