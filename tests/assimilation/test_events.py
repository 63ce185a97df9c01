"""Jumps, outliers and leaks."""

import pytest
import statsmodels.datasets.nile
import torch
from torch import nn
from torch.testing import assert_close

from torchsparse import ConvergenceWarning
from torchsparse.assimilation import FourDVar
from torchsparse.assimilation.selection import best_subsets

pytestmark = pytest.mark.filterwarnings("error::torchsparse.ConvergenceWarning")
F64 = torch.float64


def nile():
    return torch.tensor(statsmodels.datasets.nile.load().data.volume.to_numpy())[None]


def test_the_criteria_of_the_subsets_are_those_of_least_squares():
    X = torch.randn(40, 8, dtype=F64) + 2 * torch.randn(40, 1, dtype=F64)
    y, costs = 3 * (X[:, 1] - X[:, 5]) + torch.randn(40), torch.full((8,), 9.0).double().numpy()
    ranked = best_subsets((X.T @ X).numpy(), (X.T @ y).numpy(), costs, [costs < 0, costs > 0])
    assert ranked[0][0].nonzero()[0].tolist() == [1, 5]
    for mask, value, _ in ranked:
        fitted = X[:, mask] @ torch.linalg.lstsq(X[:, mask], y[:, None]).solution
        assert value == pytest.approx(9 * mask.sum() - float(fitted.square().sum()))


def test_a_jump_has_an_error_bar_and_a_range_of_times():
    y = nile()
    analysis = FourDVar(nn.Identity(), noise=125.0, jumps=True)(y)
    assert analysis.jump_std.nonzero().tolist() == [[0, 27]]
    assert analysis.jump_std[0, 27].item() == pytest.approx(125 * (1 / 28 + 1 / 72) ** 0.5)
    fits = torch.stack(
        [sum(v.var(correction=0) * len(v) for v in y[0].split([k, 100 - k])) for k in range(1, 100)]
    )
    close = ((fits - fits.min()) / 125**2 <= 7.35).nonzero()
    assert analysis.jump_times.tolist() == [[close.min(), close.max()]]


@pytest.mark.parametrize(
    "options", [{"noise": 125.0}, {}, {"model_error": 30.0, "parameters": ["model_error"]}]
)
def test_a_bad_reading_is_left_out_and_makes_no_jump(options):
    y = nile()
    y[0, 60] = 9999
    method = FourDVar(nn.Identity(), jumps=True, outliers=True, **options)
    analysis = method(y)
    assert analysis.jumps.nonzero().tolist() == [[0, 27]]
    assert analysis.outliers.nonzero().tolist() == [[0, 60]]
    assert analysis.states[0, 60].item() == pytest.approx(
        float(y[0, 28:].sum() - 9999) / 71, abs=0.1
    )
    assert analysis.parameters.get("noise", 128.0) == pytest.approx(128, abs=1)
    if "model_error" not in options:
        x = torch.stack([analysis.states, nn.functional.pad(analysis.jumps, (1, 0))], 2)
        assert_close(method.problem(y).objective(x[..., None]), analysis.objective)


def test_a_bad_reading_that_is_taken_for_two_jumps_is_reported():
    y = nile()
    y[0, 60] = 9999
    with pytest.warns(UserWarning, match="outliers=True"):
        FourDVar(nn.Identity(), noise=125.0, jumps=True)(y)


def test_a_small_step_in_a_long_record_is_found_and_calm_ones_have_none():
    y = torch.randn(20, 1000, dtype=F64)
    y[:10, 500:] += 0.5
    jumps = FourDVar(nn.Identity(), noise=1.0, jumps=True)(y).jumps
    assert jumps.count_nonzero(1).tolist() == [1] * 10 + [0] * 10
    assert jumps[:, 420:580].count_nonzero() >= 9


def test_a_short_bump_needs_two_jumps_at_once():
    y = torch.randn(1, 600, dtype=F64)
    y[0, 300:308] += 4
    assert FourDVar(nn.Identity(), noise=1.0, jumps=True)(y).jumps.nonzero()[:, 1].tolist() == [
        299,
        307,
    ]


def test_a_random_walk_is_not_taken_for_jumps():
    y = 0.3 * torch.randn(3, 200, dtype=F64).cumsum(1) + torch.randn(3, 200)
    y[2, 120:] += 8
    analysis = FourDVar(nn.Identity(), model_error=1.0, parameters=["model_error"], jumps=True)(y)
    assert analysis.jumps.nonzero().tolist() == [[2, 119]]


def test_only_chosen_variables_jump_and_an_exact_rate_is_constant():
    t, move = torch.arange(300.0, dtype=F64), torch.tensor([[1.0, 0.0], [1.0, 1.0]], dtype=F64)
    y = (0.05 * t + 3 * (t >= 150) + torch.randn(300))[None]

    def fit(mask):
        return FourDVar(lambda s: s @ move, lambda s: s[:, :1], shape=2, noise=1.0, jumps=mask)(y)

    level = fit([True, False])
    assert level.jumps.nonzero().tolist() == [[0, 149, 0]]
    line = torch.linalg.lstsq(torch.stack([t**0, t, t >= 150], 1), y.T).solution
    assert_close(level.states[0, :, 1], line[1].expand(300))
    rate = fit(torch.tensor([False, True])).jumps
    assert rate[..., 1].any()
    assert not rate[..., 0].any()


def test_the_filter_reports_a_jump_that_it_sees_late_and_heeds_max_iter():
    analysis = FourDVar(nn.Identity(), noise=125.0, jumps=True).filter(nile()[:, :36])
    assert analysis.jumps.nonzero().tolist() == [[0, 27]]
    assert analysis.states[0, 27] - analysis.states[0, 30] > 200
    y = torch.tensor([[1.0, 8.0, 9.0]], dtype=F64)
    method = FourDVar(
        nn.Identity(), lambda s: s**3, shape=1, noise=1.0, model_error=1.0, max_iter=1
    )
    with pytest.warns(ConvergenceWarning):
        assert method.filter(y).status == ("max_iter",)


def test_leaks_that_reach_few_sensors_are_traced_back():
    n, times = 36, 10
    ky, kx = 2 * torch.pi * torch.fft.fftfreq(n)[:, None], 2 * torch.pi * torch.fft.rfftfreq(n)
    gain, sensors = torch.exp(-2 * (kx**2 + ky**2) - 1j * (2 * kx + ky)), torch.randperm(n * n)[:20]

    def step(c):
        return torch.fft.irfft2(torch.fft.rfft2(c) * gain, s=(n, n))

    leaks, states = torch.zeros(1, times - 1, n, n), [torch.zeros(1, n, n)]
    leaks[0, 1, 10, 12], leaks[0, 3, 25, 20] = 100.0, 150.0
    for leak in leaks.unbind(1):
        states.append(step(states[-1]) + leak)
    y = torch.stack(states, 1).flatten(2)[..., sensors] + 0.005 * torch.randn(1, times, 20)
    clean = {"background": states[0], "background_error": 0.0}
    analysis = FourDVar(step, lambda c: c.flatten(1)[:, sensors], noise=0.005, jumps=True, **clean)(
        y
    )
    assert_close(analysis.jumps, leaks, rtol=0.02, atol=0)
