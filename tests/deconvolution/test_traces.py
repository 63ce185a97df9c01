import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter1d

from torchsparse import operators as ops
from torchsparse.datasets import calcium_traces, saturated_spikes
from torchsparse.deconvolution import deconvolve

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DATA = calcium_traces(1, 4000)
JUMPS = calcium_traces(1, 4000, rise=0)


def correlation(found, true):
    return np.corrcoef(gaussian_filter1d(torch.cat([found, true]).numpy(), 3))[0, 1]


def ricker():
    u = (np.pi * 0.05 * np.arange(-20, 21)) ** 2
    return (1 - 2 * u) * np.exp(-u)


@pytest.mark.parametrize(("decay", "rise"), [(3, 0), (20, 0), (20, 3), (40, 8)])
def test_estimates_everything_under_a_drifting_baseline(decay, rise):
    data = calcium_traces(1, 6000, decay=decay, rise=rise, rate=0.15 / max(decay, 10), noise=0.1)
    found = deconvolve(data.y, ar=2 if rise else 1)
    assert found.decay.item() == pytest.approx(decay, rel=0.12)
    assert found.rise is None if not rise else found.rise.item() == pytest.approx(rise, rel=0.35)
    assert found.noise.item() == pytest.approx(0.1, rel=0.06)
    assert (found.baseline - data.baseline).square().mean().sqrt() < 0.04
    assert correlation(found.x, data.x) > 0.95
    assert found.x.min() == 0
    assert found.gap < 1e-6
    torch.testing.assert_close(found.objective, found.problem.objective(found.x))


@pytest.mark.parametrize(("gain", "offset"), [(1, 1), (3e4, 1e6), (1e-9, -1e-7)])
def test_units_and_offsets_change_nothing(gain, offset):
    plain, other = deconvolve(DATA.y), deconvolve(gain * DATA.y + offset)
    torch.testing.assert_close(other.x / gain, plain.x, atol=1e-4, rtol=0)


def test_a_batch_in_float32_is_a_loop():
    y = calcium_traces(2, 1500, dtype=torch.float32).y * torch.tensor([[1.0], [50.0]])
    with torch.device("meta"):
        together = deconvolve(y)
    torch.testing.assert_close(together.x[1:], deconvolve(y[1:].numpy()).x)
    assert together.x.dtype == together.baseline.dtype == torch.float32


def test_missing_samples_and_a_long_gap():
    y, x = JUMPS.y.clone(), JUMPS.x.clone()
    y[torch.rand(y.shape) < 0.1] = y[:, 1000:1600] = torch.nan
    x[:, 1000:1600] = 0
    found = deconvolve(y, ar=1)
    assert found.decay.item() == pytest.approx(20, rel=0.12)
    assert correlation(found.x, x) > 0.9
    assert found.fit.isfinite().all()


def test_a_shape_that_the_model_did_not_make():
    """A linear rise, a power-law tail, and noise that grows with the signal."""
    time = torch.arange(200.0).double()
    signal = ops.FIR((time + 1).clamp(max=3) / 3 / (1 + time / 40) ** 3)(DATA.x)
    y = (signal + DATA.baseline + 0.1 * (1 + signal).sqrt() * torch.randn(signal.shape)) * 20
    assert correlation(deconvolve(y.round()).x, DATA.x) > 0.9


@pytest.mark.parametrize("noise", [0.0, 0.2])
def test_no_spikes_at_all(noise):
    y = calcium_traces(1, 3000, rate=0, noise=noise, drift=5 * noise).y + 7
    with pytest.warns(UserWarning, match="no spike stands above the noise"):
        found = deconvolve(y)
    assert found.x.count_nonzero() <= 1
    assert found.noise.item() == pytest.approx(noise, abs=0.01)


def test_l0_finds_each_spike_with_an_exact_certificate():
    data = calcium_traces(1, 3000, rise=0, noise=0.1)
    found = deconvolve(data.y, ar=1, penalty="l0")
    assert (found.method, found.gap.item() < 1e-9) == ("chain", True)
    assert torch.equal(found.x > 0.3, data.x > 0)


def test_l0_with_a_rise_is_local_and_says_so():
    found = deconvolve(DATA.y[:, :1500], penalty="l0")
    assert (found.method, found.lower_bound) == ("local", None)
    assert correlation(found.x, DATA.x[:, :1500]) > 0.9


def test_a_centred_wavelet_on_a_slope():
    x = torch.zeros(1, 600).double()
    x[0, [60, 200, 215, 480]] = torch.tensor([1.0, -0.7, 0.8, -1.0]).double()
    y = ops.FIR(ricker(), "centre")(x) + torch.linspace(2, 3, 600) + 0.02 * torch.randn(600)
    found = deconvolve(y, taps=ricker(), origin="centre")
    assert torch.equal(found.x.abs() > 0.35, x != 0)
    assert found.gap < 1e-6
    with pytest.warns(UserWarning, match="20 samples before its peak"):
        deconvolve(y, taps=ricker())


def test_a_saturation_with_an_offset_and_no_weight():
    data = saturated_spikes(1, 400, density=0.05, noise=0.08)
    found = deconvolve(data.y + 1, taps=data.taps, chi=0.3, bounds=(0, None))
    assert found.baseline.mean().item() == pytest.approx(1, abs=0.04)
    assert torch.equal(found.x > 0.2, data.x > 0)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (calcium_traces(1, 4000, drift=0).y.clamp(max=1.3), {}, "seem clipped"),
        (-calcium_traces(1, 4000, drift=0).y, {}, "deflect downwards"),
        (JUMPS.y, {"ar": 1, "bounds": (0, 0.7)}, "presses on the bound 0.7"),
        (JUMPS.y - JUMPS.baseline + 1, {"decay": 20, "ar": 1, "baseline": 0}, "off the baseline"),
        (calcium_traces(1, 4000, decay=3, rise=0, noise=0.01).y, {"decay": 60}, "does not fit"),
        (JUMPS.y, {"ar": 1, "weight": 0, "bounds": (-9, 9)}, "of the samples hold a spike"),
    ],
    ids=["clipped", "inverted", "bound", "offset", "filter", "dense"],
)
def test_says_when_the_model_does_not_hold(y, options, message, recwarn):
    deconvolve(y, **options)
    assert any(message in str(warning.message) for warning in recwarn)


def test_downward_spikes_by_their_bounds():
    torch.testing.assert_close(deconvolve(-DATA.y, bounds=(None, 0)).x, -deconvolve(DATA.y).x)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ar": 3}, "1 or 2"),
        ({"ar": 1, "rise": 2}, "no rise"),
        ({"ar": 1, "taps": [1.0]}, "either taps"),
        ({"origin": "centre"}, "needs taps"),
        ({"baseline": "flat"}, "auto, constant"),
        ({"weight": [1.0, 2.0]}, "broadcast"),
        ({"method": "chain"}, "needs taps"),
        ({"method": "convex", "penalty": "l0"}, "l1 penalty"),
        ({"y": torch.full((1, 20), torch.nan)}, "0 observed samples"),
        ({"y": torch.zeros(20)}, r"y\[None\]"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        deconvolve(**{"y": DATA.y, **options})
