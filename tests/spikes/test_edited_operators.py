"""An operator whose tensors were trained, edited or loaded acts as a new one with those values."""

import pickle

import pytest
import torch

from torchsparse.spikes import Fourier, GaussianPSF, Lines, Sinusoids, estimate

EVEN = torch.arange(64, dtype=torch.float64)
HARMONICS = Fourier.regular(10).frequencies
DETUNED = HARMONICS + 0.3 * torch.arange(21.0)[:, None].sin()
CASES = {
    "detuned": (Fourier, HARMONICS, DETUNED, [[0.02], [0.97]], 0.08),
    "tuned": (Fourier, DETUNED, HARMONICS, [[0.5], [0.999]], 0.08),
    "sinusoids": (Sinusoids, EVEN, 5 + EVEN / 4, [[1.3], [-0.4]], 0.05),
    "uneven": (Sinusoids, EVEN, 3 + EVEN + 0.3 * EVEN.sin(), [[0.3], [-0.2]], 0.05),
    "lines": (Lines, EVEN, 900 + 10 * EVEN, [[1100, 60], [1400, 40]], 20),
    "psf": (lambda s: GaussianPSF(20, s), EVEN[1], EVEN[2], [[5.2], [14.0]], 3),
}


@pytest.mark.parametrize("case", CASES)
def test_after_loading(case):
    build, before, after, truth, separation = CASES[case]
    used, fresh = build(before.clone()), build(after)
    spikes = torch.tensor([truth], dtype=torch.float64), torch.tensor([[2.0, 1.0]])
    y = fresh(*spikes)
    estimate(used, used(*spikes).mul(0), separation=separation)
    used.load_state_dict(fresh.state_dict())
    for operator in (used, pickle.loads(pickle.dumps(used))):
        for name in ("domain", "period", "shapes", "origin", "widths"):
            assert getattr(operator, name, None) == getattr(fresh, name, None)
        torch.testing.assert_close(operator(*spikes), y)
    (found,) = estimate(used, y, separation=separation)
    torch.testing.assert_close(torch.cat([found.positions, found.shapes], 1), spikes[0][0])


def test_frequencies_that_are_trained_leave_their_torus():
    frequencies = torch.nn.Parameter(HARMONICS / 2)
    operator = Fourier(frequencies, period=2.0)
    assert operator.period == 2
    frequencies.sin().add(frequencies**2).sum().backward()
    torch.optim.SGD([frequencies], 0.01).step()
    assert (operator.period, operator.domain) == (None, [(0, 2)])


def test_what_was_stated_stays():
    record = Sinusoids(EVEN.clone(), origin=-1, domain=[(0, 0.2)])
    lines = Lines(EVEN.clone(), widths=(3, 9), domain=[(10, 20)])
    record.times.mul_(2), lines.samples.mul_(2)
    assert (record.origin, record.domain) == (-1, [(0, 0.2)])
    assert (lines.shapes, lines.domain) == ([(3, 9)], [(10, 20)])


@pytest.mark.parametrize("kind", [Lines, Sinusoids])
def test_samples_may_be_a_parameter(kind):
    samples = torch.nn.Parameter(EVEN.clone())
    operator = kind(samples)
    (trained,) = operator.parameters()
    row = torch.tensor([[[20.3, 9.0][: 1 + operator.shape_count]]], dtype=torch.float64)
    y = operator(row, torch.ones(1, 1))
    y.real.sum().backward()
    assert trained is samples
    assert samples.grad.any()
    assert len(estimate(operator, y.detach(), separation=0.05)[0].positions) == 1
