"""Likelihoods in place of Gaussian noise, and penalties as the priors of parameters."""

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from torch import distributions, nn
from torch.testing import assert_close

import torchsparse as ts
from torchsparse import learned, losses, penalties
from torchsparse.assimilation import FourDVar, window

pytestmark = pytest.mark.filterwarnings("error::torchsparse.ConvergenceWarning")
F64 = torch.float64


class Growth(nn.Module):
    rate = 0.3

    def forward(self, s):
        return s + self.rate * s * (1 - s / 300)


class Counts(nn.Module):
    phi = 3.0

    def forward(self, mean):
        return distributions.NegativeBinomial(self.phi, logits=(mean / self.phi).log())


def test_counts_have_the_estimates_and_errors_of_maximum_likelihood():
    def means(rate):
        found = [2.0]
        for _ in range(29):
            found.append(found[-1] + rate * found[-1] * (1 - found[-1] / 300))
        return np.array(found)

    y = np.random.default_rng(0).negative_binomial(8, 8 / (8 + means(0.4)))

    def cost(v):
        return -stats.nbinom.logpmf(y, v[1], v[1] / (v[1] + means(v[0]))).sum()

    best = optimize.minimize(cost, [0.4, 8], method="Nelder-Mead", options={"fatol": 1e-10})
    curvature = optimize.approx_fprime(best.x, lambda v: optimize.approx_fprime(v, cost), 1e-4)
    known = {"background": [[2.0]], "background_error": 0.0}
    method = FourDVar(
        Growth(), loss=losses.Likelihood(Counts()), parameters=["rate", "loss.phi"], **known
    )
    analysis = method(y[None])
    assert [v.item() for v in analysis.parameters.values()] == pytest.approx(best.x, rel=1e-3)
    assert analysis.log_likelihood.item() == pytest.approx(-best.fun)
    std = analysis.parameter_std["rate"].item()
    assert std == pytest.approx(np.linalg.inv(curvature)[0, 0] ** 0.5, rel=0.02)
    ahead = method.forecast(analysis, 3, start=[[2.0]]).readings.flatten()
    np.testing.assert_allclose(ahead, means(best.x[0])[:4], rtol=1e-3)
    with pytest.raises(ValueError, match="must lie in"):
        method(y[None] + 0.5)


def test_a_compass_that_wraps_gives_the_unwrapped_analysis():
    angles = (0.3 * torch.arange(60.0, dtype=F64) + 0.2 * torch.randn(60))[None]
    turn = lambda s: torch.stack([s[:, 0] + s[:, 1], s[:, 1]], 1), lambda s: s[:, :1]
    compass = losses.Likelihood(lambda angle: distributions.VonMises(angle, 25.0))
    wrapped = (angles + torch.pi) % (2 * torch.pi) - torch.pi
    found = FourDVar(*turn, shape=2, loss=compass, model_error=0.01)(wrapped)
    expected = FourDVar(*turn, shape=2, noise=0.2, model_error=0.01)(angles)
    assert_close(found.states, expected.states, atol=0.02, rtol=0)
    assert_close(found.std, expected.std, atol=0, rtol=0.05)


class Source(nn.Module):
    field = torch.zeros(12, 12, dtype=F64)

    def forward(self, s):
        return s / 2 + self.field


@pytest.mark.parametrize(
    ("prior", "dense"),
    [(learned.Ridge, True), (learned.Ridge, False), (lambda: penalties.L1(20.0), True)],
)
def test_a_penalty_is_the_prior_of_a_field(prior, dense, monkeypatch):
    if not dense:
        monkeypatch.setattr(window, "_DENSE", 0)
    truth, prior = torch.zeros(1, 12, 12, dtype=F64), prior().requires_grad_(False)
    truth[0, 3:9, 4:10] = 1.0
    gains = torch.tensor([0, 1, 1.5], dtype=F64)[:, None, None]
    y = gains * truth[:, None] + 0.3 * torch.randn(1, 3, 12, 12)
    known = {"background": 0 * truth, "background_error": 0.0}
    method = FourDVar(Source(), noise=0.3, parameters={"field": ts.Unknown(penalty=prior)}, **known)
    analysis = method(y)
    direct = ts.Problem(lambda x: gains * x[:, None], y, prior, noise=0.3, shape=(12, 12))
    expected = ts.solve(direct)
    assert_close(analysis.parameters["field"], expected.x, atol=0.02, rtol=0)
    assert_close(analysis.objective, expected.objective, atol=0, rtol=1e-3)
    assert analysis.misfit.item() == pytest.approx(direct.misfit(expected.x) / y.numel(), rel=0.02)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (ts.Unknown(penalty=penalties.TV(1.0)), "cannot have the penalty TV"),
        (ts.Unknown((3,)), "has shape"),
        (ts.Unknown(penalty=penalties.L1(1.0)), "cannot estimate noise beside a penalty"),
    ],
)
def test_an_unknown_that_cannot_be_honoured_is_refused(given, message):
    with pytest.raises(ValueError, match=message):
        FourDVar(Source(), parameters={"field": given})(torch.ones(1, 3, 12, 12))


def test_counts_with_zeros_show_a_change_of_rate():
    y = torch.poisson(torch.tensor([4.0] * 40 + [1.0] * 70, dtype=F64))[None]
    analysis = FourDVar(nn.Identity(), torch.exp, shape=1, loss=losses.Poisson(), jumps=True)(y)
    (time,) = analysis.jumps.nonzero()[:, 1].tolist()
    before, after = y[0].split([time + 1, 109 - time])
    assert abs(time - 39) <= 3
    expected = (after.mean() / before.mean()).log(), (1 / after.sum() + 1 / before.sum()).sqrt()
    assert_close((analysis.jumps.sum(), analysis.jump_std.sum()), expected, rtol=0.02, atol=0)
    assert 0.7 < analysis.misfit < 1.3
    assert not analysis.states.requires_grad


def test_counts_that_scatter_more_than_their_law_allows_are_reported():
    y = torch.poisson((4 + 0.5 * torch.randn(1, 100)).exp())
    method = FourDVar(
        nn.Identity(), loss=losses.Likelihood(lambda s: distributions.Poisson(s.exp()))
    )
    with pytest.warns(ts.ConvergenceWarning, match="too large to be chance"):
        assert not method(y).converged.any()


def test_heavy_tails_give_the_size_of_a_random_walk():
    walk = (0.1 * torch.randn(1, 150, dtype=F64)).cumsum(1)
    y = walk + 0.3 * distributions.StudentT(2.0).sample((1, 150))
    loss = losses.Likelihood(lambda s: distributions.StudentT(2.0, s, 0.3))
    analysis = FourDVar(nn.Identity(), loss=loss, model_error=0.3, parameters=["model_error"])(y)
    assert analysis.parameters["model_error"].item() == pytest.approx(0.1, abs=0.04)
    assert analysis.misfit.item() == pytest.approx(1, abs=0.2)
    assert ((analysis.states - walk) / analysis.std).std() == pytest.approx(1, abs=0.25)
