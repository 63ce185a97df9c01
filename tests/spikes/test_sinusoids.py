import math

import numpy as np
import pytest
import torch
from scipy.optimize import curve_fit

from torchsparse.spikes import Sinusoids, back_project, cramer_rao, estimate
from torchsparse.spikes.operators.expansion import Expansion, Scan

pytestmark = pytest.mark.filterwarnings("error")
DOUBLE = torch.float64


def decays(times, lines):
    return sum(a * torch.exp((2j * math.pi * f - d) * times) for a, f, d in lines)


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("damped", [False, True])
@pytest.mark.parametrize("even", [False, True])
def test_every_kind_of_record_comes_back_exactly(real, damped, even):
    times = torch.arange(120, dtype=DOUBLE) / 64 if even else 2 * torch.rand(120, dtype=DOUBLE)
    lines = [(3 - 1j, 4.1, 0.7 * damped), (2j, 4.5, 1.5 * damped), (-1, 17.0, 0.2 * damped)]
    y = decays(times - times.min(), lines)
    operator = Sinusoids(2000 + times, damping=(0, 5) if damped else None, real=real)
    (found,) = estimate(operator, (y.real if real else y)[None], separation=0.2)
    amplitudes, frequencies, dampings = zip(*lines, strict=True)
    assert found.converged
    np.testing.assert_allclose(found.amplitudes, amplitudes, atol=1e-6)
    np.testing.assert_allclose(found.positions[:, 0], frequencies, atol=1e-7)
    np.testing.assert_allclose(found.shapes.sum(1), dampings, atol=1e-6)


def test_a_tide_record_with_gaps_matches_scipy_in_values_and_errors():
    def model(t, mean, *terms):
        angles = 2 * np.pi * np.outer(terms[2::3], t)
        return mean + np.array(terms[::3]) @ np.cos(angles) - np.array(terms[1::3]) @ np.sin(angles)

    hours = np.delete(np.arange(720.0), np.s_[200:330])
    truth = [2.5, 1.0, 0.5, 1 / 12.42, -0.3, 0.2, 1 / 12, 0.0, 0.15, 1 / 23.93]
    y = model(hours, *truth) + 0.1 * torch.randn(len(hours), dtype=DOUBLE).numpy()
    values, covariance = curve_fit(model, hours, y, truth)
    (found,) = estimate(Sinusoids(hours, real=True, background=0), y[None], separation=1e-3)
    errors = np.sqrt(covariance.diagonal())
    assert found.converged
    np.testing.assert_allclose(found.positions[:, 0], values[3::3], rtol=1e-5)
    np.testing.assert_allclose(found.position_std[:, 0], errors[3::3], rtol=1e-2)
    np.testing.assert_allclose(found.amplitude_std, np.hypot(errors[1::3], errors[2::3]), rtol=1e-2)


def test_the_fast_scan_and_energies_match_the_general_ones():
    operator = Sinusoids(torch.rand(30, dtype=DOUBLE), damping=(0, 3))
    axes = [torch.linspace(-5, 9, 17, dtype=DOUBLE), torch.tensor([1.5], dtype=DOUBLE)]
    y = torch.randn(2, 30, dtype=torch.complex128)
    fast, plain = operator.scan(axes, DOUBLE), Scan(operator, axes)
    torch.testing.assert_close(fast.correlate(y, False), plain.correlate(y, False)[..., 0])
    expansion = Expansion(operator, torch.rand(2, 3, 2, dtype=DOUBLE), 30)
    expected = (expansion.columns().abs().square() * y.abs()[:, None, None]).sum(3)
    torch.testing.assert_close(expansion.energies(y.abs()), expected)


def test_the_back_projection_of_a_real_record_peaks_at_its_amplitude():
    times = torch.arange(100, dtype=DOUBLE)
    y = decays(times, [(2j, 0.2, 0)]).real
    z, (axis,) = back_project(Sinusoids(times, real=True), y[None], 0.01, [(0.1, 0.4)])
    assert axis[z.abs().argmax()].item() == pytest.approx(0.2)
    assert z[0, z.abs().argmax()].item() == pytest.approx(2j)


LINES = [(100, 300.0, 1.0), (2j, -200.0, 6.0), (1.5, -197.0, 9.0), (-1, -499.0, 2.0)]


def long_decay():
    times = (torch.arange(1400, dtype=DOUBLE) + 10.3) / 1000
    y = decays(times, LINES) + 0.01 * torch.randn(1400, dtype=torch.complex128)
    y[:20] = torch.nan
    return Sinusoids(times, damping=(0, 30), origin=0), y[None]


def test_a_long_decay_is_right_in_every_band():
    operator, y = long_decay()
    with torch.device("meta"):
        (found,) = estimate(operator, y, separation=1)
    amplitudes, *columns = zip(*LINES, strict=True)
    amplitudes, truth = torch.tensor(amplitudes), torch.tensor(columns, dtype=DOUBLE).T
    points = torch.cat([found.positions, found.shapes], 1)
    errors = torch.cat([found.position_std, found.shape_std], 1)
    assert found.converged
    assert ((points - truth).abs() < 4 * errors).all()
    assert ((found.amplitudes - amplitudes).abs() < 4 * found.amplitude_std).all()
    noise = torch.where(y.isnan(), torch.inf, 0.01)
    excess = errors / cramer_rao(operator, truth[None], amplitudes[None], noise)[0]
    assert 0.9 < excess.min() <= excess.max() < 1.5
    assert found.noise == pytest.approx(0.01, rel=0.1)
    fitted = operator(found.positions[None], found.amplitudes[None], found.shapes[None])
    assert (y - fitted - found.background)[0, 20:].std() == pytest.approx(0.01, rel=0.1)


def test_the_tail_of_a_strong_line_adds_none_to_an_empty_band():
    operator, y = long_decay()
    (found,) = estimate(operator, y.cfloat(), separation=1, domain=[(200, 290)])
    assert found.converged
    assert found.positions.shape == (0, 1)
    assert found.positions.dtype == torch.float32


@pytest.mark.parametrize("real", [False, True])
def test_data_of_the_other_kind_are_refused(real):
    y = torch.ones(1, 9, dtype=torch.complex64 if real else torch.float32)
    with pytest.raises(ValueError, match=f"real={not real}"):
        estimate(Sinusoids(range(9), real=real), y, separation=0.1)
