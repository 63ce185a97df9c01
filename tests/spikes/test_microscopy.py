import pytest
import torch

from torchsparse.datasets.spikes import emitter_frames
from torchsparse.spikes import GaussianPSF, localize, match, microscopy
from torchsparse.spikes.microscopy.camera import measure_noise

pytestmark = pytest.mark.filterwarnings("error")


def pooled(found, truth):
    parts = [match(f.positions, t, 0.5) for f, t in zip(found, truth, strict=True)]
    return sum(parts[1:], parts[0])


def test_overlapping_emitters_are_fitted_jointly():
    data = emitter_frames(35, (24, 24), batch=3)
    assert pooled(localize(data.frames, 1.1, fit_sigma=False), data.positions).jaccard > 0.7


@pytest.mark.parametrize(
    "camera",
    [
        {"gain": 25.0, "offset": 3000.0, "read_noise": 30.0},
        {"offset": -500.0},
        {"offset": 0.0, "background": 0.0, "read_noise": 0.0},
        {"dtype": torch.float64},
    ],
)
def test_any_camera(camera):
    data = emitter_frames(5, (24, 40), batch=4, **camera)
    with torch.inference_mode(), torch.device("meta"):
        found = list(localize(data.frames, 1.1, fit_sigma=False))
    assert pooled(found, data.positions).jaccard >= 0.9
    flux = torch.cat([f.intensities for f in found]).median() / camera.get("gain", 1)
    assert flux.item() == pytest.approx(data.photons.median().item(), rel=0.1)


def test_emitters_that_never_blink_are_found_once_and_errors_are_as_stated():
    truth = torch.tensor([[20.0, 20.0], [20.0, 7.0], [31.0, 20.0]]).expand(30, 3, 2)
    light = GaussianPSF((40, 40), 1.1)(truth, torch.full((30, 3), 1000.0)) + 30
    found = list(localize(torch.poisson(light), 1.1, fit_sigma=False))
    pairing = pooled(found, truth)
    assert pairing.jaccard == 1
    stated = (2 * torch.cat([f.uncertainties for f in found]).square().mean()).sqrt()
    assert 0.75 < pairing.error / stated < 1.25
    assert torch.cat([f.backgrounds for f in found]).mean().item() == pytest.approx(30, abs=1.5)


@pytest.mark.parametrize("given", [0.9, 1.1, 1.35])
def test_a_wrong_sigma_is_corrected_and_a_right_one_kept(given):
    data = emitter_frames(3, (24, 24), batch=4)
    found = list(localize(data.frames, given))
    assert found[0].sigma == pytest.approx(1.1, rel=0 if given == 1.1 else 0.04)
    assert pooled(found, data.positions).jaccard >= 0.9


def three_emitters(background):
    truth = torch.tensor([[6.2, 15.3], [12.4, 11.1], [18.7, 6.5]]).expand(4, 3, 2)
    light = GaussianPSF((24, 24), 1.1)(truth, torch.full((4, 3), 2000.0))
    return 100 + torch.poisson(light + background), truth


def test_an_uneven_background_adds_no_emitter():
    frames, truth = three_emitters(100 + 60 * torch.sin(torch.arange(24) / 4))
    assert pooled(localize(frames, 1.1), truth).jaccard == 1


def test_hot_saturated_padded_and_missing_pixels_are_left_out():
    frames, truth = three_emitters(50)
    frames = torch.nn.functional.pad(frames.clamp(max=320), (0, 6))
    frames[:, 3, 3], frames[:, 12, 12] = 300, torch.nan
    assert pooled(localize(frames, 1.1), truth).jaccard == 1


def test_empty_frames_hold_no_emitter():
    noise = emitter_frames(0, (30, 30), batch=10).frames
    blank = torch.zeros(2, 9, 9)
    for frames in (noise, blank, blank + 100, blank * torch.nan, torch.cat([noise, 0 * noise])):
        assert [len(found.positions) for found in localize(frames, 1.1)] == [0] * len(frames)


def test_frames_are_consumed_a_block_at_a_time(monkeypatch):
    monkeypatch.setattr(microscopy.movie, "BLOCK", 500)
    frames = iter(emitter_frames(0, (20, 20), batch=40).frames)
    next(localize(frames, 1.1))
    assert len(list(frames)) == 8  # the camera is measured on the first 32


def test_the_noise_curve_is_the_cameras():
    data = emitter_frames(150, (64, 64), batch=10, gain=4.0, offset=700.0, read_noise=6.0)
    counts = torch.tensor([1000.0, 2000.0])
    expected = 4 * (counts - 700) + 36
    curve = measure_noise(data.frames.numpy(), 1.1)
    assert curve(counts.numpy()) == pytest.approx(expected.numpy(), rel=0.15)


@pytest.mark.parametrize(
    ("frames", "sigma", "message"),
    [
        (torch.ones(9, 9), 1.0, r"frame\[None\]"),
        ([torch.ones(9, 9), torch.ones(9, 8)], 1.0, "shape of the first"),
        (torch.ones(1, 9, 9), 110.0, "pixels"),
    ],
)
def test_bad_arguments_are_named(frames, sigma, message):
    with pytest.raises(ValueError, match=message):
        list(localize(frames, sigma))
