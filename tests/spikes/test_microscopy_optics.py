"""Localisation on frames that its own model did not make: diffraction, cameras, illumination."""

import numpy as np
import pytest
import torch
from scipy.special import j1

from torchsparse import plot
from torchsparse.datasets import diffraction_movie, emitter_frames
from torchsparse.spikes import Astigmatism, Emitters, Spot, estimate_drift, localize, match
from torchsparse.spikes.microscopy import movie
from torchsparse.spikes.microscopy.camera import measure_camera

pytestmark = pytest.mark.filterwarnings("error")


def pooled(found, truth):
    parts = [match(f.positions, t, 0.5) for f, t in zip(found, truth, strict=True)]
    return sum(parts[1:], parts[0])


def joined(found, name):
    return torch.cat([getattr(frame, name) for frame in found])


def airy(offsets, sigma):
    """The share of the light in the pixels around an emitter, by the closed form."""
    fine = (offsets[:, None] + np.linspace(-0.4, 0.4, 5)).ravel()
    scale = 1.3238 / sigma
    v = scale * np.hypot(fine[:, None], fine) + 1e-9
    density = (2 * j1(v) / v) ** 2 * scale**2 / (4 * np.pi)
    return density.reshape(len(offsets), 5, -1, 5).mean((1, 3))


def test_the_simulated_spot_in_focus_is_airys():
    options = {"photons": 1e9, "background": 0.0, "camera": "ideal", "jitter": 0.0}
    frame = diffraction_movie(1, (16, 16), **options).frames[0].numpy() - 100
    expected = airy(np.arange(16) - 7.5, 1.1)
    np.testing.assert_allclose(frame / 1e9, expected, atol=0.01 * expected.max())


@pytest.mark.parametrize(("photons", "camera"), [(1e3, "emccd"), (6e3, "scmos"), (5e4, "emccd")])
@pytest.mark.parametrize(
    "optics",
    [{}, {"sigma": (1.05, 1.25)}, {"sigma": (1.0, 1.4), "angle": 35}, {"defocus": 2.5}],
    ids=str,
)
def test_real_spots_come_back_once_with_the_stated_errors(optics, photons, camera):
    data = diffraction_movie(12, photons=photons, camera=camera, seed=1, **optics)
    found = list(localize(data.frames, 1.1))
    pairing = pooled(found, data.positions)
    assert pairing.jaccard >= 0.97
    stated = (2 * joined(found, "uncertainties").square().mean()).sqrt()
    assert pairing.error / stated == pytest.approx(1, abs=0.2)


def test_the_learned_spot_has_the_ring_and_the_tilt():
    (found, *_) = localize(diffraction_movie(6, photons=2e4).frames, 1.3)
    image = found.spot.image()
    expected = airy(np.arange(len(image)) - len(image) // 2, 1.1)
    np.testing.assert_allclose(image / image.max(), expected / expected.max(), atol=0.012)
    (found, *_) = localize(diffraction_movie(4, sigma=(1.0, 1.4), angle=35).frames, 1.1)
    major, minor, angle = found.spot.axes
    assert major / minor == pytest.approx(1.4, rel=0.04)
    assert angle == pytest.approx(35, abs=2)
    assert "σ = " in plot.spot(found.spot, 100).get_title()
    assert len(plot.emitters(torch.rand(64, 64), found).patches) == 16


@pytest.mark.parametrize("fit_sigma", [True, False])
def test_each_emitter_has_its_own_widths(fit_sigma):
    sigmas = torch.linspace(1.0, 1.6, 24)
    options = {"photons": (8000, 8000), "shape": (16, 16), "count": 1}
    draws = [emitter_frames(sigma=s, seed=i, **options) for i, s in enumerate(sigmas.tolist())]
    found = list(localize(torch.cat([d.frames for d in draws]), 1.2, fit_sigma=fit_sigma))
    assert pooled(found, [d.positions[0] for d in draws]).jaccard == 1
    assert (joined(found, "widths") / sigmas[:, None] - 1).abs().median() < 0.025


def test_chi2_singles_out_what_the_spot_does_not_fit():
    data = diffraction_movie(8, photons=2e4, camera="ideal")
    row, column = data.positions[0, 5].long()
    data.frames[0, row, column] -= 1000
    found = list(localize(data.frames, 1.1))
    chi2 = joined(found, "chi2")
    assert chi2.median() == pytest.approx(1, abs=0.2)
    assert chi2.max() > 5
    assert (joined(found, "positions")[chi2.argmax()] - data.positions[0, 5]).norm() < 2


def test_a_given_image_is_the_spot():
    image = 50 + 1e4 * airy(np.arange(15) - 7.3, 1.1)
    data = diffraction_movie(2, (32, 32), photons=5e4)
    found = list(localize(data.frames, spot=image))
    assert pooled(found, data.positions).jaccard == 1
    np.testing.assert_array_equal(found[0].spot.profile, Spot.from_image(image).profile)
    with pytest.raises(ValueError, match="one bright emitter"):
        localize(data.frames, spot=np.ones((9, 9)))


@pytest.mark.parametrize("camera", ["emccd", "scmos"])
@pytest.mark.parametrize("form", [lambda frames: frames, iter], ids=["tensor", "stream"])
def test_a_dark_start_adds_no_emitter_and_locks_nothing(camera, form, monkeypatch):
    monkeypatch.setattr(movie, "BLOCK", 20 * 64 * 64)
    lit = (torch.arange(63) >= 60)[:, None]
    light = {"photons": 3000.0 * lit, "background": 0.05 + 20 * lit[:, None]}
    data = diffraction_movie(63, camera=camera, **light)
    found = list(localize(form(data.frames), 1.3))
    assert len(joined(found[:60], "positions")) == 0
    assert pooled(found[60:], data.positions[60:]).jaccard == 1
    assert found[-1].sigma == pytest.approx(1.07, abs=0.04)


@pytest.mark.parametrize("camera", ["emccd", "scmos"])
@pytest.mark.parametrize("background", [0.05, 2.0, 50.0])
def test_empty_frames_stay_empty(camera, background):
    frames = diffraction_movie(150, photons=0.0, background=background, camera=camera).frames
    assert len(joined(list(localize(frames, 1.1)), "positions")) <= 1


@pytest.mark.parametrize("edge", ["straight", "sharp", "oblique", "round", "corner"])
def test_the_edge_of_the_illumination_is_no_emitter(edge):
    y, x = torch.meshgrid(torch.arange(64.0), torch.arange(64.0), indexing="ij")
    inside = {
        "straight": (29 - x) / 1.5,
        "sharp": (29.3 - x) / 0.3,
        "oblique": (45 - 0.8 * x - 0.6 * y) / 1.5,
        "round": (27 - torch.hypot(x - 32, y - 32)) / 1.5,
        "corner": torch.minimum(45 - x, 45 - y) / 1.5,
    }[edge]
    glow = 5 + 195 * torch.special.ndtr(inside)
    empty = diffraction_movie(5, photons=0.0, background=glow, camera="ideal")
    assert len(joined(list(localize(empty.frames, 1.1)), "positions")) == 0
    data = diffraction_movie(5, photons=5000.0, background=glow, camera="ideal")
    assert pooled(localize(data.frames, 1.1), data.positions).jaccard >= 0.95


@pytest.mark.parametrize("dark", [20, 40, 60, 110])
def test_dark_frames_do_not_lower_the_noise_of_lit_ones(dark):
    lit = (torch.arange(dark + 15) >= dark)[:, None]
    light = {"photons": 7000.0 * lit, "background": 0.05 + 20 * lit[:, None]}
    frames = diffraction_movie(len(lit), (48, 48), camera="emccd", **light).frames
    assert measure_camera(frames.numpy(), 1.1).noise.slope == pytest.approx(2 * 30, rel=0.2)


def test_hot_and_noisy_pixels_are_found_and_measured():
    rng = np.random.default_rng(0)
    frames = diffraction_movie(80, (32, 32), camera="ideal", spacing=32).frames.numpy()
    frames[:, 3, 4] += 40
    frames[:, 27, 8] += rng.normal(0, 20, 80)
    camera = measure_camera(frames, 1.1)
    hot, noisy = (camera.faulty.tolist().index(pixel) for pixel in (3 * 32 + 4, 27 * 32 + 8))
    assert camera.offsets[hot] == pytest.approx(40, abs=3)
    assert camera.variances[noisy] == pytest.approx(400, rel=0.4)
    assert len(camera.faulty) <= 5
    assert camera.noise.slope == pytest.approx(1, rel=0.2)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_units_of_the_counts_do_not_matter(unit):
    frames = diffraction_movie(3, (32, 32)).frames
    plain, scaled = (list(localize(f, 1.1)) for f in (frames, unit * frames))
    assert pooled(scaled, [f.positions for f in plain]).distances.max() < 0.005
    assert pooled(scaled, [f.positions for f in plain]).jaccard == 1


@pytest.mark.parametrize("sigma", [0.6, 3.0])
def test_narrow_and_wide_spots(sigma):
    side = round(45 * sigma)
    data = diffraction_movie(4, (side, side), spacing=side / 3, sigma=sigma, photons=2e4)
    assert pooled(localize(data.frames, sigma), data.positions).jaccard == 1


def test_a_dask_cluster_gives_the_same_emitters(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(movie, "BLOCK", 2 * 32 * 32)
    frames = diffraction_movie(9, (32, 32)).frames
    loopback = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    options = {"processes": False, "protocol": "tcp", "n_workers": 1, "dashboard_address": None}
    with distributed.Client(**options, **loopback) as client:
        spread = list(localize(frames, 1.1, scheduler=client))
    alone = list(localize(frames, 1.1))
    assert torch.equal(joined(spread, "positions"), joined(alone, "positions"))


@pytest.mark.parametrize("angle", [0, 45])
def test_astigmatism_gives_z_with_the_stated_errors(angle):
    optics = {"astigmatism": 1.2, "angle": angle}
    planes = torch.linspace(3, -3, 25)[:, None]
    beads = diffraction_movie(25, (32, 32), defocus=planes, photons=5e4, **optics)
    astigmatism = Astigmatism.from_beads(beads.frames, -0.25, 1.2)
    data = diffraction_movie(10, defocus=1.8, seed=2, **optics)
    found = list(localize(data.frames, astigmatism=astigmatism))
    pairing = pooled(found, data.positions)
    assert pairing.jaccard >= 0.97
    ours, true = pairing.pairs.T
    error = (joined(found, "z")[ours] - data.defocus.flatten()[true]).square().mean().sqrt()
    assert error < 0.15
    stated = joined(found, "z_uncertainties").square().mean().sqrt()
    assert error / stated == pytest.approx(1, abs=0.25)


def test_beads_without_a_lens_are_refused():
    beads = diffraction_movie(11, (32, 32), defocus=torch.linspace(-2, 2, 11)[:, None])
    with pytest.raises(ValueError, match="cylindrical lens"):
        Astigmatism.from_beads(beads.frames, 0.4, 1.1)


def blinking(drift, repeat=True):
    """Twenty of 300 sites, or of ever new places, in each frame; located to 0.1 pixel."""
    rng = np.random.default_rng(0)
    sites = rng.uniform(0, 40, (300, 3))
    for shift in drift:
        chosen = sites[rng.integers(0, 300, 20)] if repeat else rng.uniform(0, 40, (20, 3))
        points = torch.from_numpy(chosen + shift + rng.normal(0, [0.1, 0.1, 1.0], (20, 3)))
        yield Emitters(points[:, :2], *[torch.ones(20)] * 4, 1.1, z=points[:, 2])


def test_drift_is_recovered_in_three_dimensions():
    t = np.linspace(0, 1, 400)
    drift = np.column_stack([3 * t, np.sin(4 * t), -5 * t**2])
    error = estimate_drift(list(blinking(drift))).numpy() - drift
    assert (error.std(0) < [0.03, 0.03, 0.2]).all()
    assert (np.abs(error[0]) < 1e-12).all()


def test_no_drift_is_claimed_without_a_recurring_structure():
    frames = [Emitters(f.positions, *[f.z] * 4, 1.1) for f in blinking(np.zeros((200, 3)), False)]
    with pytest.warns(UserWarning, match="no drift could be measured"):
        assert not estimate_drift(frames).any()
