"""Shape parameters, backgrounds, standard errors, and spectra that the operator misdescribes."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import curve_fit
from scipy.special import voigt_profile

from torchsparse.core.errors import ConvergenceWarning
from torchsparse.spikes import Fourier, GaussianPSF, Kernel, Lines, ProjectedDescent, estimate
from torchsparse.spikes.operators.expansion import Expansion

pytestmark = pytest.mark.filterwarnings("error")
DOUBLE = torch.float64
X = torch.arange(160, dtype=DOUBLE)
FWHM = 2 * math.sqrt(2 * math.log(2))


def gaussian(centre, width, x=X):
    return torch.exp(-(((x - centre) * FWHM / width) ** 2) / 2)


def peak(rows):
    return gaussian(rows[:, :1], rows[:, 1:])


def pair(noise=1.0):
    return 100 * gaussian(50, 18) + 70 * gaussian(110, 12) + noise * torch.randn_like(X)


def assert_pair(found):
    assert found.positions[:, 0].tolist() == pytest.approx([50, 110], abs=0.3)
    assert found.amplitudes.tolist() == pytest.approx([100, 70], abs=3)


@pytest.mark.parametrize(("dtype", "tol"), [(DOUBLE, 1e-12), (torch.float32, 1e-5)])
@pytest.mark.parametrize("widths", [(9.0, 4.0), (9.0, 0.0), (0.5, 30.0)])
def test_the_voigt_profile_is_scipys(widths, dtype, tol):
    shapes = torch.tensor([[widths]], dtype=dtype)
    line = Lines(X, "voigt")(shapes.new_tensor([[[70.25]]]), shapes.new_ones(1, 1), shapes)
    sigma, gamma = widths[0] / FWHM, widths[1] / 2
    expected = voigt_profile(X.numpy() - 70.25, sigma, gamma) / voigt_profile(0, sigma, gamma)
    np.testing.assert_allclose(line[0], expected, atol=tol)


@pytest.mark.parametrize("profile", ["gaussian", "lorentzian", "voigt"])
def test_slopes_match_finite_differences(profile):
    lines = Lines(X, profile)
    row = torch.tensor([[[70.3, 9.0, 4.0][: 1 + len(lines.shapes)]]], dtype=DOUBLE)
    steps, one = 1e-5 * torch.eye(row.shape[2], dtype=DOUBLE), torch.ones(1, 1)
    slopes = torch.cat([(lines(row + h, one) - lines(row - h, one)) / 2e-5 for h in steps])
    torch.testing.assert_close(Expansion(lines, row, len(X)).columns()[0, 0, 1:], slopes)


@pytest.mark.parametrize("profile", ["gaussian", "lorentzian", "voigt"])
def test_lines_of_unlike_widths_on_a_slope_come_back_exactly(profile):
    samples = 1e-9 * (400 + 100 * torch.rand(200, dtype=DOUBLE))  # metres, in no order
    lines = Lines(samples, profile, background=1)
    centres = 1e-9 * torch.tensor([[[430.0], [438.0], [470.0]]], dtype=DOUBLE)
    widths = 1e-9 * torch.tensor([[[15.0, 3], [2.5, 1], [5, 4]]], dtype=DOUBLE)
    widths, heights = widths[..., : len(lines.shapes)], torch.tensor([[3.0, 2, -1]], dtype=DOUBLE)
    slope = 5 - 4e6 * samples
    (found,) = estimate(lines, lines(centres, heights, widths) + slope, separation=2e-9)
    assert found.converged
    torch.testing.assert_close(found.positions, centres[0], rtol=1e-8, atol=0)
    torch.testing.assert_close(found.shapes, widths[0], rtol=1e-6, atol=0)
    torch.testing.assert_close(found.background, slope)


def test_blended_lines_on_a_decay_match_scipy_in_values_and_errors():
    def model(x, level, rate, *lines):
        x = torch.as_tensor(x)
        peaks = (h * gaussian(c, w, x) for h, c, w in (lines[:3], lines[3:]))
        return (level * torch.exp(-rate * x) + sum(peaks)).numpy()

    truth = [90, 0.015, 100, 70, 24, 70, 98, 20]
    y = model(X, *truth) + 2 * torch.randn_like(X).numpy()
    values, covariance = curve_fit(model, X.numpy(), y, truth)
    decay = Kernel(lambda rate: torch.exp(-rate * X), [(0, 0.1)])
    (found,) = estimate(Lines(X, background=decay), y[None], separation=4)
    curve = found.curve
    lines = torch.cat([found.amplitudes[:, None], found.positions, found.shapes], 1)
    errors = torch.cat([found.amplitude_std[:, None], found.position_std, found.shape_std], 1)
    assert found.converged
    ours = torch.cat([curve.amplitudes, curve.positions[0], lines.flatten()])
    np.testing.assert_allclose(ours, values, rtol=1e-5)
    ours = torch.cat([curve.amplitude_std, curve.position_std[0], errors.flatten()])
    np.testing.assert_allclose(ours, np.sqrt(covariance.diagonal()), rtol=1e-3)


@pytest.mark.parametrize(
    "operator",
    [
        Kernel(peak, [(0, 159), (5, 80)]),
        Lines(X, background=0),
    ],
    ids=["width as a coordinate", "too low a degree"],
)
def test_a_baseline_that_was_not_declared_is_reported_and_adds_no_peak(operator):
    y = pair() + 60 - 0.3 * X
    with pytest.warns(ConvergenceWarning, match="baseline"):
        (found,) = estimate(operator, y[None], separation=4, amplitudes="positive")
    assert found.status == "undetermined"
    assert_pair(found)


@pytest.mark.parametrize("background", [1, [X.numpy(), X.numpy() + 1]])
def test_a_declared_baseline_converges(background):
    kernel = Kernel(peak, [(0, 159)], shapes=[(5, 80)], background=background)
    (found,) = estimate(kernel, (pair() + 60 - 0.3 * X)[None], separation=4)
    assert found.converged
    assert_pair(found)
    assert (found.background - 60 + 0.3 * X).abs().max() < 1


def test_a_batch_of_unlike_counts_equals_a_loop():
    kernel = Kernel(peak, [(0, 159)], shapes=[(5, 80)])
    y = torch.stack([pair(), 30 * gaussian(80, 40) + torch.randn_like(X)]).float()
    y[0, 45:52] = torch.nan
    with torch.device("meta"):
        together = estimate(kernel, y, separation=4)
    assert [(len(found.positions), found.converged) for found in together] == [(2, True), (1, True)]
    for found, item in zip(together, y, strict=True):
        (alone,) = estimate(kernel, item[None], separation=4)
        torch.testing.assert_close(found.shapes, alone.shapes, rtol=1e-3, atol=0)
        torch.testing.assert_close(found.shape_std, alone.shape_std, rtol=1e-2, atol=0)


def test_a_shape_does_not_enter_the_separation():
    y = 100 * gaussian(80, 40) + 100 * gaussian(82, 5) + 0.1 * torch.randn_like(X)
    kernel = Kernel(peak, [(0, 159)], shapes=[(3, 80)])
    (found,) = estimate(kernel, y[None], separation=1)
    assert sorted(found.shapes[:, 0].tolist()) == pytest.approx([5, 40], abs=0.1)
    with pytest.warns(ConvergenceWarning):
        (found,) = estimate(kernel, y[None], separation=10)
    assert torch.pdist(found.positions).gt(7).all()


def test_the_wrong_profile_is_reported():
    y = 100 / (1 + ((X - 80) / 6) ** 2) + 0.5 * torch.randn_like(X)
    with pytest.warns(ConvergenceWarning, match="voigt"):
        estimate(Lines(X, background=0), y[None], separation=2)


def test_a_line_beyond_the_domain_is_flagged():
    with pytest.warns(ConvergenceWarning, match="on_edge"):
        (found,) = estimate(Lines(X, domain=[(0, 109)]), pair()[None], separation=10)
    assert found.on_edge.tolist() == [False, True]
    assert found.positions[1].item() == 109


def test_correlated_noise_is_reported():
    noise = torch.randn(163, dtype=DOUBLE).unfold(0, 4, 1).mean(1)
    with pytest.warns(ConvergenceWarning, match="correlated"):
        estimate(Lines(X, widths=(10, 40)), (pair(0) + noise)[None], separation=10)


def test_failed_linear_solves_are_reported(monkeypatch):
    def unsolvable(matrix, b):
        return b * torch.nan

    monkeypatch.setattr("torchsparse.spikes.fitting.normal_equations.solve_positive", unsolvable)
    operator = Fourier.regular(10)
    y = operator(torch.tensor([[[0.31]]], dtype=DOUBLE), torch.ones(1, 1))
    with pytest.warns(ConvergenceWarning, match="before its optimum"):
        (found,) = estimate(
            operator, y + 0.2 * torch.randn_like(y), separation=0.2, noise=0.2, amplitudes="real"
        )
    assert found.status == "stalled"


def test_fourier_and_image_operators_take_a_basis():
    interferer = torch.randn(31, dtype=torch.complex128)
    stripes = (torch.arange(12) % 2).double().expand(10, 12)
    for operator, position, glare in (
        (Fourier.regular(15, background=interferer[None]), [0.3], (2 - 1j) * interferer),
        (GaussianPSF((10, 12), 1.0, background=stripes), [4.2, 7.7], 3 * stripes),
    ):
        position = torch.tensor([[position]], dtype=DOUBLE)
        (found,) = estimate(operator, operator(position, torch.ones(1, 1)) + glare, separation=0.2)
        torch.testing.assert_close(found.positions, position[0])
        torch.testing.assert_close(found.background, glare)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Lines(X, "pseudo"), "profile"),
        (lambda: Lines(X[None]), r"shape \(m,\)"),
        (lambda: Lines(torch.ones(3)), "two different"),
        (lambda: Lines(X, widths=(0, 3)), "widths"),
        (lambda: Lines(X, background=-1), "background"),
        (lambda: Kernel(peak, [(0, 1)], shapes=(1, 2)), "shapes"),
        (lambda: Lines(X)(torch.ones(1, 1, 1), torch.ones(1, 1)), "shape parameters"),
        (lambda: estimate(Lines(X, background=torch.ones(160, 2)), X[None], separation=1), "row"),
        (lambda: ProjectedDescent(1, 1)(Lines(X), X[None]), "use spikes.estimate"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_weak_lines_on_a_bright_continuum_are_not_taken_for_rounding():
    wavelengths = (6500 + X / 4).float()
    y = 30_000 + 12 * gaussian(50, 6) + 8 * gaussian(110, 6) + 0.3 * torch.randn_like(X)
    lines = Lines(wavelengths, "gaussian", background=1)
    (found,) = estimate(lines, y[None].float(), separation=1)
    assert found.positions.flatten().tolist() == pytest.approx([6512.5, 6527.5], abs=0.1)
