import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from torchsparse import operators as ops
from torchsparse.datasets import calcium_traces, saturated_spikes
from torchsparse.deconvolution import deconvolve
from torchsparse.deconvolution.diagnostics import dark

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


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("frames", "values"),
    [([0], -1), ([0], -0.3), (range(30), -1), (range(3), [-1, -0.7, -0.3]), ([400, 401, 899], -1)],
    ids=["first", "shallow", "thirty", "opening", "dropped"],
)
def test_dark_frames_count_as_missing(frames, values, sign):
    random, frames = np.random.default_rng(0), list(frames)
    spikes = np.zeros(900)
    spikes[random.choice(np.arange(100, 880), 25, replace=False)] = 0.25
    y = lfilter([1], [1, -np.exp(-1 / 18)], spikes) + 0.025 * random.normal(size=900)
    y[frames], bounds = values, (0, None) if sign > 0 else (None, 0)
    with pytest.warns(UserWarning, match=f"^{len(frames)} of the samples, from index {frames[0]},"):
        found = deconvolve(sign * y[None], bounds=bounds)
    y[frames] = np.nan
    torch.testing.assert_close(found.x, deconvolve(sign * y[None], bounds=bounds).x)
    assert found.baseline.abs().max() < 0.1
    assert found.x[0, :90].abs().sum() < 0.05
    assert correlation(sign * found.x, torch.tensor(spikes)[None]) > 0.95


def test_a_short_rest_before_steady_firing_is_not_dark():
    spikes = np.zeros(1000)
    spikes[60::15] = 1
    y = lfilter([1], [1, -0.9], spikes) + 0.01 * np.random.default_rng(0).normal(size=1000)
    assert not dark(y, 1).any()
    y[0] = -1
    assert dark(y, 1).nonzero()[0].tolist() == [0]


@pytest.mark.parametrize("seed", range(3))
def test_a_cell_that_fires_in_every_third_frame_below_the_noise(seed):
    """OASIS reaches 0.87 to 0.89 here."""
    random = np.random.default_rng(seed)
    rate = np.exp(gaussian_filter1d(random.normal(size=2400), 3) / 0.307)
    fired = random.poisson(0.3 * rate / rate.mean()).astype(float)
    y = lfilter([0.02], [1, -np.exp(-1 / 15)], fired) + 0.03 * random.normal(size=2400)
    with pytest.warns(UserWarning, match="x is a firing rate"):
        found = deconvolve(y[None])
    assert np.corrcoef(gaussian_filter1d(np.stack([found.x[0], fired]), 1))[0, 1] > 0.85
    assert found.decay.item() == pytest.approx(15, rel=0.2)
    assert found.noise.item() == pytest.approx(0.03, rel=0.1)


@pytest.mark.parametrize("poles", [([1], [1, -0.4]), ([1, 1, 1], [1])], ids=["red", "smoothed"])
def test_correlated_noise_is_not_taken_for_dense_firing(poles):
    data = calcium_traces(1, 3000, rise=0, noise=0)
    noise = lfilter(*poles, np.random.default_rng(0).normal(size=3000))
    assert (
        correlation(deconvolve(data.y + torch.tensor(0.25 * noise / noise.std())).x, data.x) > 0.9
    )


@pytest.mark.parametrize(
    "options",
    [{}, {"ar": 1, "penalty": "l0"}, {"penalty": "log-sum"}, {"taps": [1, 0.5], "penalty": "l0"}],
    ids=["convex", "segments", "local", "chain"],
)
def test_an_empty_trace_does_not_stop_the_others(options):
    y = calcium_traces(3, 200, decay=2, rise=0, rate=0.04, drift=0, noise=0.05).y
    y[0], y[2, 5:] = torch.nan, torch.nan
    with pytest.warns(UserWarning, match="trace 1 of 3: 0 observed .* more: 3"):
        found = deconvolve(y, **options)
    assert found.status == ("undetermined", "converged", "undetermined")
    assert found.x[::2].isnan().all()
    assert found.noise.isnan().tolist() == [True, False, True]
    torch.testing.assert_close(found.x[1:2], deconvolve(y[1:2], **options).x)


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
