"""Lines that blend, tail or front, and weak lines beside strong ones in single precision."""

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from scipy.stats import exponnorm, norm

from torchsparse.core.errors import ConvergenceWarning
from torchsparse.spikes import Kernel, Lines, Sinusoids, estimate
from torchsparse.spikes.operators.expansion import Expansion

pytestmark = pytest.mark.filterwarnings("error")
FWHM = 2 * np.sqrt(2 * np.log(2))
MINUTES = np.linspace(12, 17, 200)


def noise(size, seed=0):
    return np.random.default_rng(seed).normal(size=size)


def skewed(x, width, skewness):
    """SciPy's exponentially modified Gaussian, with a height of one at zero."""
    shape = brentq(lambda k: exponnorm.stats(k, moments="s") - abs(skewness), 1e-3, 50, xtol=1e-14)
    sigma = width / FWHM / exponnorm.std(shape)
    apex = brentq(lambda u: exponnorm.pdf(u, shape) - norm.pdf(u), 0, 6, xtol=1e-14)
    return exponnorm.pdf(apex + np.sign(skewness) * x / sigma, shape) / exponnorm.pdf(apex, shape)


def test_two_blended_lines_on_a_decay_stay_two():
    """The kind of NIST's Gauss3."""
    x = torch.arange(1.0, 251, dtype=torch.float64)
    y = 90 * torch.exp(-0.012 * x) + 2.5 * torch.tensor(noise((2, 250)))
    y += 95 * torch.exp(-(((x - 110) / 24) ** 2)) + 75 * torch.exp(-(((x - 146) / 20) ** 2))
    decay = Kernel(lambda rate: torch.exp(-rate * x), domain=[(0, 0.5)])
    for found in estimate(Lines(x, background=decay), y, separation=2):
        assert found.positions[:, 0].tolist() == pytest.approx([110, 146], abs=1.5)
        assert (found.shapes[:, 0] / FWHM * 2**0.5).tolist() == pytest.approx([24, 20], abs=2)


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-9), (torch.float32, 1e-5)])
@pytest.mark.parametrize("shape", [(9.0, 0.75), (9.0, -0.75), (30.0, 1.984375), (30.0, 2**-15)])
def test_the_skewed_profile_is_scipys(shape, dtype, tol):
    x, shapes = np.arange(160.0), torch.tensor([[shape]], dtype=dtype)
    line = Lines(x, "skewed")(shapes.new_tensor([[[70.25]]]), shapes.new_ones(1, 1), shapes)
    np.testing.assert_allclose(line[0], skewed(x - 70.25, *shape), atol=tol)


@pytest.mark.parametrize("skewness", [0.8, -1.9, 0.0])
def test_the_slopes_of_a_skewed_line_are_its_finite_differences(skewness):
    row = torch.tensor([[[20.3, 9.0, skewness]]], dtype=torch.float64)
    lines, one = Lines(np.arange(80.0), "skewed"), torch.ones(1, 1)
    steps = 1e-5 * torch.eye(3, dtype=torch.float64)
    slopes = torch.cat([(lines(row + h, one) - lines(row - h, one)) / 2e-5 for h in steps])
    traced = torch.autograd.functional.jacobian(lambda row: lines(row, one), row).reshape(80, 3).T
    for found in (Expansion(lines, row, 80).columns()[0, 0, 1:], traced):
        # At zero the slope is that at the least skewness, and changes as its cube root.
        torch.testing.assert_close(found, slopes, atol=1e-7 if skewness else 0.015, rtol=0)


def test_tailing_fronting_and_symmetric_lines_with_their_errors():
    truth = np.array([[13.0, 0.5, 1.4, 900], [14.8, 0.35, -0.9, 600], [16.0, 0.3, 1e-5, 300]])
    y = 700 + noise(200) + sum(h * skewed(MINUTES - t, w, skew) for t, w, skew, h in truth)
    (found,) = estimate(Lines(MINUTES, "skewed", background=1), y[None], separation=0.3)
    values = np.c_[found.positions, found.shapes, found.amplitudes]
    errors = np.c_[found.position_std, found.shape_std, found.amplitude_std]
    assert (abs(values - truth) < 4 * errors).all()
    assert (errors[:2] < 0.02 * abs(truth[:2])).all()


@pytest.mark.parametrize("amplitudes", ["positive", "auto"])
def test_a_tailing_peak_taken_as_gaussian_keeps_its_baseline_and_names_the_profile(amplitudes):
    parts = (area * exponnorm.pdf(MINUTES, k, 13.6, 0.14) for area, k in ((6500, 0.9), (100, 8)))
    y = (700 + sum(parts) + 0.5 * noise(200)).round()
    with pytest.warns(ConvergenceWarning, match='profile="skewed"'):
        (found,) = estimate(
            Lines(MINUTES, background=1), y[None], separation=0.5, amplitudes=amplitudes
        )
    assert found.positions[:, 0].tolist() == pytest.approx([13.7], abs=0.02)
    assert (found.background - 700).abs().max() < 100


def test_wide_lines_that_fit_an_undeclared_baseline_down_to_the_noise_are_reported():
    x, random = np.linspace(0, 1, 200), np.random.default_rng(0)
    for _ in range(15):  # the last draw is fitted so by nine lines
        centres = random.uniform(0.15, 0.4) + random.uniform(0.06, 0.2, (3, 1)).cumsum(0) - 0.06
        atoms = 0.5 ** ((2 * (x - centres) / random.uniform(0.03, 0.1, (3, 1))) ** 2)
        y = random.uniform(1, 4, 3) @ atoms + 3 - 4 * x + 2 * x**2 + random.normal(0, 0.05, 200)
    with pytest.warns(ConvergenceWarning, match="baseline"):
        (found,) = estimate(Lines(x), y[None], separation=0.02, amplitudes="positive")
    np.testing.assert_allclose(found.positions.sort(0).values, centres, atol=0.01)


def test_a_small_line_survives_beside_a_large_one_of_the_wrong_profile():
    y = 1e4 * skewed(MINUTES - 13.7, 0.38, 0.25) + 500 * skewed(MINUTES - 16, 0.3, 0.01)
    with pytest.warns(ConvergenceWarning):
        (found,) = estimate(Lines(MINUTES), (y + noise(200))[None], separation=1)
    assert found.positions[:, 0].tolist() == pytest.approx([13.7, 16], abs=0.02)


@pytest.mark.parametrize(
    ("weak", "options"), [(30, {}), (5, {}), (5, {"noise": 1.0}), (5, {"shared": True}), (0, {})]
)
def test_single_precision_finds_a_weak_line_beside_a_strong_one_far_from_zero(weak, options):
    x = np.linspace(1500, 1700, 400)
    y = 1e5 * np.exp(-(((x - 1580.03) / 3) ** 2)) + weak * np.exp(-(((x - 1620) / 3) ** 2))
    y = torch.tensor(y + noise((1, 2, 400) if "shared" in options else (1, 400))).float()
    found, precise = (
        estimate(Lines(x, background=1), data, separation=4, **options)[0]
        for data in (y, y.double())
    )
    assert len(found.positions) == 1 + (weak > 0)
    torch.testing.assert_close(found.positions.double(), precise.positions, atol=0.02, rtol=0)
    assert found.noise < 1.5


def test_single_precision_makes_no_line_of_its_own_rounding():
    lines = Lines(np.linspace(1500, 1700, 400))
    centres = torch.tensor([[[1580.03], [1586.7], [1650.1]]], dtype=torch.float64)
    heights, widths = torch.tensor([[1e5, 7e4, 20]]), torch.tensor([[[5.0], [4.0], [9.0]]])
    exact, rounded = lines(centres, heights, widths), lines(centres.float(), heights, widths)
    for found in estimate(lines, torch.cat([exact.float(), rounded]), separation=2):
        torch.testing.assert_close(found.positions, centres[0].float(), atol=0.01, rtol=0)


def test_single_precision_finds_a_weak_tone_in_a_long_record():
    t = np.arange(1000.0)
    y = np.cos(2 * np.pi * 0.4103 * t) + 1e-4 * np.cos(2 * np.pi * 0.13 * t) + 1e-5 * noise(1000)
    with pytest.warns(
        ConvergenceWarning, match="float64"
    ):  # which the strong one's frequency needs
        (found,) = estimate(Sinusoids(t, real=True), torch.tensor(y[None]).float(), separation=0.01)
    assert found.positions[:, 0].tolist() == pytest.approx([0.4103, 0.13], abs=2e-4)
