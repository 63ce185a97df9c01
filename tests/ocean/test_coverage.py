import numpy as np
import pytest
from scipy import ndimage

from torchsparse.datasets.clouds import cloudy_sea
from torchsparse.ocean import coverage


def infer_sea(seen):
    return coverage.sea_from_counts(seen.sum(0), len(seen))


@pytest.fixture(scope="module")
def sea():
    return cloudy_sea(48, 10, seed=1)


def test_places_where_all_clouds_met_are_not_land(sea):
    seen = sea.observed.isfinite().numpy()
    assert not seen.any(0).all()
    assert infer_sea(seen).all()


@pytest.mark.parametrize("images", [1, 3, 10])
def test_coasts_and_islands_are_land(images):
    seen = cloudy_sea(48, images, cloud=0.3).observed.isfinite().numpy()
    land = np.zeros((48, 48), bool)
    land[:9], land[25:31, 20:27] = True, True
    assert not infer_sea(seen & ~land)[land].any()


@pytest.mark.parametrize("axis", [1, 2])
def test_a_periodic_field_wraps_and_a_window_of_it_does_not(sea, axis):
    assert coverage.wraps(sea.observed.numpy(), axis)
    assert not coverage.wraps(sea.observed.numpy()[:, :36, :36], axis)


@pytest.mark.parametrize("cloud", [0.0, 0.7])
def test_held_out_pixels_come_in_patches(cloud):
    seen = cloudy_sea(48, 4, cloud=cloud).observed.isfinite().numpy()
    hidden = coverage.hold_out(seen, np.ones((48, 48), bool), seed=0)
    assert not (hidden & ~seen).any()
    assert hidden.sum() / seen.sum() == pytest.approx(0.15, abs=0.01)
    touching = ndimage.binary_dilation(seen & ~hidden, np.ones((1, 3, 3)))
    assert touching[hidden].mean() < 0.6  # nearly all random pixels would touch a kept one


def test_a_continent_behind_a_cloudy_coast_is_land():
    seen = cloudy_sea(48, 6, cloud=0.5).observed.isfinite().numpy()
    seen[:, :20], seen[1:, 20:23] = False, False
    assert not infer_sea(seen)[:20].any()
