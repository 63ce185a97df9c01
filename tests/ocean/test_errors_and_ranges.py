"""Error maps, ranges, quality control, separate seas and the test for motion, on generated seas."""

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

from torchsparse.ocean import assimilate, report, seas
from torchsparse.ocean.analysis import validation, walls
from torchsparse.ocean.quantity import Quantity


def smooth(seed, shape, widths):
    values = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), widths)
    return (values - values.mean()) / values.std()


def labelled(values, name="sst", units="degC"):
    count, ny, nx = values.shape
    coords = {
        "time": ("time", np.arange(count), {"units": "days since 2020-01-01"}),
        "lat": 40 + 0.04 * np.arange(ny),
        "lon": 5 + 0.04 * np.arange(nx),
    }
    return xr.DataArray(values, coords, tuple(coords), name, {"units": units})


def fill(values, *names, sea=True, **options):
    return assimilate(labelled(values, *names), sea=sea, dynamics=False, **options)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def test_errors_follow_an_amplitude_that_the_prior_lacks_and_samples_have_them():
    shape = (6, 36, 36)
    truth = np.geomspace(0.3, 2, 36) * smooth(0, shape, (0.6, 1.5, 1.5))
    measured, cloud = truth + 0.05 * smooth(1, shape, 0), smooth(2, shape, (0, 2.5, 2.5)) > 0.2
    result = fill(np.where(cloud, np.nan, measured), samples=20)
    errors, stated = (result.sst.values - truth)[cloud], result.sst_error.values[cloud]
    inside = (result.sst_low.values <= measured) & (measured <= result.sst_high.values)
    assert 0.85 <= inside[cloud].mean() <= 0.95
    surest, *_, vaguest = np.array_split(errors[stated.argsort()], 4)
    assert rms(vaguest) > 3 * rms(surest)
    filled = cloud | (result.rejected.values > 0)
    assert result.expected_error == pytest.approx(rms(result.sst_error.values[filled]))
    assert result.expected_error == pytest.approx(rms(errors), rel=0.3)
    spread = ((result.sst_samples - result.sst) / result.sst_error).values
    assert rms(spread[:, cloud]) == pytest.approx(1, rel=0.25)


def test_a_wide_cloud_has_a_large_error_though_validation_sees_a_small_one():
    shape = (4, 24, 24)
    truth, (image, row, _) = smooth(0, shape, (0.7, 2.5, 2.5)), np.indices(shape)
    cloud = (image < 2) == (row < 12)
    result = fill(np.where(cloud, np.nan, truth + 0.03 * smooth(1, shape, 0)))
    error = rms((result.sst.values - truth)[cloud])
    assert 2 * result.cross_validated_error < error
    assert 1 / 1.5 < result.expected_error / error < 1.5


@pytest.mark.parametrize("keep", [False, True])
def test_chlorophyll_stays_positive_and_keeps_a_bloom_but_not_a_spike(keep):
    shape = (3, 20, 20)
    truth = 0.3 * np.exp(0.5 * smooth(0, shape, (2, 3, 3)) + 0.05 * smooth(1, shape, 0))
    cloud = smooth(2, shape, (0, 2, 2)) > 0.5
    truth[1, 9:11, 9:11], cloud[1, 6:14, 6:14] = 20.0, False
    truth[2, 3, 4], cloud[2, :7, :7] = 20.0, False
    result = fill(np.where(cloud, np.nan, truth), "chlor_a", "mg m-3", keep_observed=keep)
    assert result.chlor_a_low.min() > 0
    assert result.chlor_a[1, 9:11, 9:11].min() > 15
    assert np.argwhere(result.rejected.values).tolist() == [[2, 3, 4]]
    assert result.chlor_a[2, 3, 4] < 2
    assert (result.chlor_a.values == truth)[~cloud & (result.rejected.values == 0)].all() == keep


def test_open_water_beside_ice_stays_at_zero():
    ice = (3 * smooth(0, (1, 60, 60), (0, 6, 6))).clip(0, 1)
    result, water = fill(ice, "sea_ice_fraction", "1"), ndimage.maximum_filter(ice, 7) == 0
    assert result.sea_ice_fraction.values[water].mean() < result.noise_std / 4


def test_a_fraction_stays_in_its_range_and_a_flag_value_is_rejected():
    shape = (2, 16, 16)
    ice = (0.5 + smooth(0, shape, (1, 3, 3))).clip(0, 1)
    ice[smooth(1, shape, (0, 2, 2)) > 0.3], ice[0, :2, :2] = np.nan, 2.53
    result = fill(ice, "sea_ice_fraction", "1", samples=2)
    for part in ("", "_low", "_high", "_samples"):
        values = result[f"sea_ice_fraction{part}"]
        assert 0 <= values.min() < 0.2 < 0.8 < values.max() <= 1
    assert result.rejected[0, :2, :2].all()


@pytest.mark.parametrize(
    ("name", "units", "options", "transform", "limits"),
    [
        ("CHL", "milligram m-3", {}, "log", (0, np.inf)),
        ("no3", "mmol/m^3", {}, "log", (0, np.inf)),
        ("CHL_NN", "lg(re mg.m-3)", {}, "linear", (-np.inf, np.inf)),
        ("chl_anomaly", "mg m-3", {}, "linear", (-np.inf, np.inf)),
        ("ice_conc", "%", {}, "linear", (0, 100)),
        ("sea_ice_concentration", "1", {}, "linear", (0, 1)),
        ("density", "kg m-3", {}, "linear", (-np.inf, np.inf)),
        ("chl", "mg m-3", {"transform": "linear"}, "linear", (0, np.inf)),
        ("sst", "degC", {"limits": (-1.8, None)}, "linear", (-1.8, np.inf)),
    ],
)
def test_ranges_come_from_names_and_units(name, units, options, transform, limits):
    found = Quantity.of(xr.DataArray(0.0, name=name, attrs={"units": units}), **options)
    assert (found.transform, found.limits) == (transform, limits)


def test_values_that_contradict_a_range_are_warned_of_or_refused():
    values = smooth(0, (1, 8, 8), (0, 1, 1))
    with pytest.warns(UserWarning, match="--transform"):
        assert fill(values, "chl", "1").chl.min() < -1
    with pytest.raises(ValueError, match="does not suit"):
        fill(values, transform="log")
    with pytest.raises(ValueError, match="low < high"):
        fill(values, limits=(1, 0))


def test_a_lone_cold_pixel_does_not_cool_its_cloud():
    shape = (3, 28, 28)
    sst = 0.7 * smooth(0, shape[1:], 4) + 0.7 * smooth(1, shape, (0, 6, 6))
    sst += 0.25 * smooth(2, shape, (0, 1.5, 1.5)) + 0.05 * smooth(3, shape, 0)
    cloudy = sst.copy()
    cloudy[1, :14, 14:] = np.nan
    cloudy[1, 5, 22] = sst[1, 5, 22] - 4
    result = fill(cloudy)
    assert np.argwhere(result.rejected.values).tolist() == [[1, 5, 22]]
    assert abs((result.sst.values - sst)[1, :14, 14:].mean()) < 0.5


def test_a_sea_does_not_see_across_land():
    shape = (2, 14, 22)
    sst = smooth(0, shape, (1, 3, 3)) + 0.05 * smooth(1, shape, 0)
    sea = np.ones(shape[1:], bool)
    sea[:, 9:13], sea[6, 11], sst[1, 3:11, 13:18] = False, True, np.nan
    warm = sst.copy()
    warm[1, :, :12] += 3
    before, after = (fill(values, sea=sea) for values in (sst, warm))
    xr.testing.assert_equal(before.sst[..., 13:], after.sst[..., 13:])
    assert np.allclose(after.sst[:, 6, 11], warm[:, 6, 11])  # a pond keeps its own values
    assert after.sst_error[:, 6, 11].max() < 0.1  # and is as certain as they are
    assert after.seas == 2


def test_a_peninsula_is_a_wall_and_the_error_behind_it_says_so():
    shape = (3, 32, 24)
    sst = 0.5 * smooth(0, shape, (1, 3, 3)) + 0.03 * smooth(1, shape, 0)
    _, y, x = np.indices(shape)
    sst[2] += (3 * np.exp(-((y - 4) ** 2 + (x - 10) ** 2) / 50) * (x < 11))[2]
    sea, cloudy = np.ones(shape[1:], bool), sst.copy()
    sea[:26, 11:13], cloudy[2, :14, 13:21] = False, np.nan
    result = fill(cloudy, sea=sea)
    shore = (2, slice(10), 13)
    assert rms((result.sst.values - sst)[shore]) < 0.5  # of the 3 K beyond the wall
    # The shore is now the furthest from data, and no longer three pixels from them.
    assert result.sst_error[2, :6, 13].mean() > result.sst_error[2, :6, 17].mean()


def test_walls_are_long_thin_land_and_no_water_is_on_both_sides():
    y, x = np.indices((60, 90))
    assert not walls.sides(np.hypot(y - 30, x - 45) > 20, (72, 108))
    fingers = (y > 40) | (x % 30 > 1) | (x < 2)
    one, other = (side.weights for side in walls.sides(fingers, (72, 108)))
    assert not (one * other).any()
    assert abs(one - other)[5, 29] == 1
    assert (one - other)[5, 29] == (other - one)[5, 32]
    assert not (one + other)[55:].any()


def test_an_observed_pixel_in_rough_water_is_as_certain_as_its_measurement():
    shape = (4, 20, 20)
    values = smooth(0, shape, (1, 3, 3)) + 0.03 * smooth(1, shape, 0)
    values[..., :3] += 3 * smooth(2, shape, (0, 1, 1))[..., :3]
    cloud = smooth(3, shape, (0, 2, 2)) > 0.5
    result = fill(np.where(cloud, np.nan, values))
    stated, kept = result.sst_error.values, ~cloud & (result.rejected.values == 0)
    noise = np.hypot(result.noise_std, result.cloud_edge_noise_std)
    assert (stated <= 1.001 * np.hypot(noise, result.sst.values - values))[kept].all()
    assert stated[..., :3][cloud[..., :3]].mean() > 3 * noise


def test_a_logarithm_gets_an_offset_only_where_noise_does_not_shrink_with_the_values():
    shape = (2, 40, 40)
    field, noise = smooth(0, shape, (0, 4, 4)), smooth(1, shape, 0)
    chlorophyll = Quantity.of(xr.DataArray(0.0, name="chl"))
    assert chlorophyll.fitting(np.exp(field + 0.1 * noise)).offset == 0
    values = abs(np.exp(0.7 * field + 0.1 * noise) - 0.4)
    shifted = chlorophyll.fitting(values)
    assert shifted.offset == pytest.approx(0.4, rel=0.5)
    assert np.allclose(shifted.inverse(shifted.forward(values)), values, atol=shifted.floor)
    assert 0 < shifted.inverse(np.array(-50.0)) < 0.05
    assert Quantity.of(xr.DataArray(0.0, name="chl"), transform="log").fitting(values).offset == 0


def test_seas_join_across_a_periodic_edge_and_a_pond_fills_from_its_own_pixels():
    water = np.ones((8, 12), bool)
    water[:, 5] = False
    assert [len(seas.separate(water, 9 * water, (False, wraps))) for wraps in (False, True)] == [
        2,
        1,
    ]
    departures = np.array([[1, np.nan, np.nan], [3, 5, np.nan], [np.nan] * 3])
    found = seas.pond_departures(departures, np.array([4, 4, 7]))
    assert found.tolist() == [[1, 1, 0], [3, 5, 0], [3, 3, 0]]


@pytest.mark.parametrize("seed", range(2))
def test_a_fixed_front_that_follows_the_season_costs_no_descent(seed, monkeypatch):
    monkeypatch.delattr(validation, "descend")
    month, y, x = np.indices((12, 14, 14))
    season = np.cos(month * np.pi / 6)
    sst = 22 - 3 * season - (3 + 2.5 * season) * np.tanh((y - 0.5 * x - 4) / 2)
    sst += 0.3 * smooth(seed, sst.shape, (0, 2, 2)) + 0.1 * smooth(9, sst.shape, 0)
    sst[smooth(seed + 5, sst.shape, (0, 3, 3)) > 0.1] = np.nan
    result = assimilate(labelled(sst), sea=True)
    assert (result.dynamics, result.coupling) == ("off", 0)
    assert "not fitted" in result.u.comment


def test_currents_of_an_anomaly_are_called_anomalies():
    result = fill(0.1 * smooth(0, (1, 8, 8), (0, 2, 2)), "sla", "m")
    assert "anomaly" in result.u.long_name
    assert "standard_name" not in result.u.attrs


def test_pooling_keeps_the_worst_status_and_weighs_errors_by_their_pixels():
    common = {"dynamics": "off", "descent_status": "none", "range_ignored": 0, "used_pixels": 1}
    good = common | {"status": "converged", "filled_pixels": 3, "expected_error": 1.0}
    bad = common | {"status": "max_iter", "filled_pixels": 1, "expected_error": 5.0}
    pooled = report.pooled([good, bad])
    assert pooled["expected_error"] == pytest.approx(7**0.5)
    with pytest.warns(Warning, match="stopped short"):
        report.warn(pooled)
