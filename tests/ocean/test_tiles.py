import numpy as np
import pytest
import xarray as xr

from torchsparse.io.tiling import Mosaic, overlapping
from torchsparse.ocean import assimilate, tiles, windows


@pytest.fixture(scope="module")
def sea():
    """Two halves with waves of different height and noise, and clouds across the seams."""
    rng, (t, y, x) = np.random.default_rng(0), np.mgrid[:2, :20, :60]
    truth = 18 + np.sin(x / 6 + t / 5) * np.cos(y / 7)
    values = truth + np.where(x < 30, 0.01, 0.1) * rng.normal(size=truth.shape)
    values[(abs(y - 6 - 6 * t) < 3) & (x % 18 < 7)] = np.nan
    coords = {
        "time": np.arange(2).astype("M8[D]"),
        "lat": 35 + y[0, :, 0] / 10,
        "lon": x[0, 0] / 10,
    }
    return xr.DataArray(values, coords, name="sst", attrs={"units": "degC"}), truth


OPTIONS = {"sea": True, "dynamics": False, "tile": 24, "samples": 2}


@pytest.fixture(scope="module")
def alone(sea):
    return assimilate(sea[0], **OPTIONS)


@pytest.mark.parametrize("circular", [False, True])
@pytest.mark.parametrize("length", [12, 13, 25, 100])
def test_spans_are_bounded_and_weigh_each_index_once(length, circular):
    total = np.zeros(length)
    for span in overlapping(length, 12, circular):
        assert len(set(span.indices)) == len(span.indices) <= 12
        total[span.indices] += span.weights
    np.testing.assert_allclose(total, 1)


def test_blended_draws_keep_their_variance():
    rng, (whole,) = np.random.default_rng(0), overlapping(4000, 4000)
    mosaic = Mosaic()
    for span in overlapping(40, 24):
        centre = np.broadcast_to(span.indices, (4000, len(span.indices)))
        part = {"centre": centre, "draw": centre + rng.normal(size=centre.shape)}
        mosaic.pieces.append(((whole, span), part.get))
    at = [np.arange(4000), np.arange(40)[::-1]]
    np.testing.assert_allclose(mosaic.mean("centre", at)[0], at[1], atol=1e-12)
    np.testing.assert_allclose(mosaic.draw("draw", "centre", at).std(0), 1, atol=0.05)


def test_a_polar_night_does_not_lengthen_a_window():
    informative = (np.arange(365) < 100) | (np.arange(365) > 280)
    spans = windows.spans(informative, 384**2)
    assert max(len(span.indices) for span in spans) <= 40
    assert set(np.flatnonzero(informative)) < {i for span in spans for i in span.indices}


def test_each_tile_has_its_own_prior_and_the_seams_do_not_show(sea, alone):
    field, truth = sea
    error = (alone.sst - truth).values
    gaps = alone.sst_error.where((alone.observed == 0) | (alone.rejected == 1))
    assert (alone.tiles, alone.filled_pixels) == (3, gaps.count())
    assert alone.expected_error == pytest.approx(float((gaps**2).mean() ** 0.5))
    assert np.sqrt(np.mean(error[np.isnan(field)] ** 2)) < 0.06
    steps = abs(np.diff(error)).mean((0, 1))  # the tiles are columns 0-22, 19-40 and 37-59
    assert steps[[18, 22, 40]].max() < 0.01
    assert steps[36] < steps[30:36].mean()
    noise = abs(alone.sst - field).mean(("time", "lat"))
    assert noise[45:].mean() > 5 * noise[:15].mean()


def test_tiles_join_across_the_date_line_and_an_unobserved_one_stays_missing():
    lat, lon = np.arange(-11.0, 12, 2), np.arange(-177.5, 180, 5)
    truth = np.sin(np.radians(3 * lon)) + lat[:, None] / 20
    field = xr.DataArray(truth, {"lat": lat, "lon": lon}, name="a")
    field = field.where((abs(field.lon) > 130) & (abs(field.lon) < 175))
    with pytest.warns(UserWarning, match="stay missing.*--tile"):
        filled = assimilate(field, sea=True, tile=24).a
    assert abs(filled - truth)[:, [0, -1]].max(skipna=False) < 0.1
    assert filled.sel(lon=2.5).isnull().all()


def test_a_killed_run_resumes_from_its_finished_tiles(sea, alone, tmp_path, monkeypatch):
    complete, calls = tiles.complete, []

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return complete(*arguments)

    monkeypatch.setattr(tiles, "complete", interrupted)
    with pytest.raises(KeyboardInterrupt):
        assimilate(sea[0], parts=tmp_path / "parts", **OPTIONS)
    xr.testing.assert_identical(assimilate(sea[0], parts=tmp_path / "parts", **OPTIONS), alone)
    assert len(calls) == 4
