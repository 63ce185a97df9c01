import numpy as np
import pytest
import torch
import xarray as xr

from torchsparse.datasets.clouds import cloudy_sea
from torchsparse.ocean import assimilate, windows
from torchsparse.ocean.quantity import Quantity


def rms(values):
    return float((values**2).mean() ** 0.5)


def on_globe(values, *, name="sst", units="degC", south=36.0, west=-1.0, days=None):
    count, ny, nx = values.shape
    coords = {
        "time": ("time", days or list(range(count)), {"units": "days since 2020-01-01"}),
        "lat": south + 0.1 * np.arange(ny),
        "lon": west + 0.1 * np.arange(nx),
    }
    return xr.DataArray(np.asarray(values), coords, tuple(coords), name, {"units": units})


@pytest.fixture(scope="module")
def small():
    return on_globe(cloudy_sea(24, 3, cloud=0.5, dtype=torch.float64).observed[:, :14, :18])


@pytest.fixture(scope="module")
def filled(small):
    return assimilate(small, sea=True, dynamics=False)


def test_dynamics_halve_the_error_and_find_the_currents_at_irregular_times():
    sea = cloudy_sea(32, 9, cloud=0.7, seed=2).to_xarray().drop_isel(time=3)
    cloudy = sea.sst.where(sea.time != sea.time[5])
    with torch.device("meta"), torch.inference_mode():
        on = assimilate(cloudy, sea=True)
    off = assimilate(cloudy, sea=True, dynamics=False)
    error_on, error_off = (rms((r.sst - sea.truth).where(cloudy.isnull())) for r in (on, off))
    assert error_on < 0.5 * error_off
    assert on.coupling == pytest.approx(0.25, rel=0.1)
    assert rms(on.u - sea.u) + rms(on.v - sea.v) < 0.2 * (rms(sea.u) + rms(sea.v))
    assert 0.3 < on.cross_validated_error / error_on < 3
    assert (on.dynamics, off.dynamics, off.coupling) == ("on", "off", 0)


def test_a_drifting_tracer_gives_its_speed_and_no_coupling():
    sea = cloudy_sea(24, 5, cloud=0.5)
    moved = np.stack([np.roll(sea.truth[0], day, 1) for day in range(5)])
    field = on_globe(np.where(sea.observed.isnan(), np.nan, moved), name="salt", units="1e-3")
    result = assimilate(field, sea=True)
    speed = 11119.5 * np.cos(np.radians(37.15)) / 86400
    assert result.drift_u == pytest.approx(speed, rel=0.1)
    assert rms(np.hypot(result.u - speed, result.v)) < 0.2 * speed


def test_unrelated_images_switch_the_dynamics_off():
    images = [cloudy_sea(20, 1, cloud=0.4, seed=seed).observed[0] for seed in range(4)]
    result = assimilate(on_globe(np.stack(images)), sea=True)
    assert (result.dynamics, result.coupling) == ("off", 0)
    assert np.isfinite(result.cross_validated_error_dynamics_on)


def test_offsets_and_cold_outliers_do_not_leak_into_the_gaps():
    sea = cloudy_sea(32, 5, cloud=0.5, speed=0.03, noise=0.05).to_xarray()
    rng = np.random.default_rng(0)
    offsets = xr.DataArray(rng.normal(0, 1, 5), dims="time")
    edge = sea.sst.roll(x=1).isnull() & (rng.random(sea.sst.shape) < 0.3)
    errors = []
    for truth, cloudy in [
        (sea.truth, sea.sst),
        (sea.truth + offsets, sea.sst + offsets - 3 * edge),
    ]:
        result = assimilate(cloudy.rename("sst"), sea=True, dynamics=False)
        errors.append(rms((result.sst - truth).where(cloudy.isnull())))
    assert errors[1] < errors[0] + 0.1


@pytest.mark.parametrize(("south", "units", "factor"), [(40.0, "m", 1), (-42.0, "cm", 100)])
def test_one_image_of_height_gives_geostrophic_currents(south, units, factor):
    y, x = np.mgrid[:24, :28] - 12.0
    height = 0.2 * np.exp(-(x**2 + y**2) / 40)
    field = on_globe(factor * height[None], name="adt", units=units, south=south)
    result = assimilate(field.isel(time=0))
    latitude = np.radians(field.lat.values)[:, None]
    balance = 9.81 / (2 * 7.2921e-5 * np.sin(latitude)) * height / 20 / 11119.5
    u, v = balance * y, -balance * x / np.cos(latitude)
    assert result.u.dims == ("lat", "lon")
    assert rms(result.u - u) + rms(result.v - v) < 0.05 * (rms(u) + rms(v))


def test_the_layout_of_the_input_is_kept_and_does_not_matter(small, filled):
    def scramble(field):
        field = field.assign_coords(lon=field.lon % 360).sortby("lon")
        field = field.isel(lat=slice(None, None, -1), time=[2, 0, 1]).expand_dims(depth=[0.5])
        return field.transpose("lon", "depth", "time", "lat").rename(lat="Latitude", lon="XLONG")

    result = assimilate(scramble(small), sea=True, dynamics=False)
    for name in ("sst", "u", "v"):
        xr.testing.assert_allclose(result[name], scramble(filled[name]), atol=1e-3)


@pytest.mark.parametrize(("scale", "offset"), [(1e6, 0), (1e-6, 0), (1, 273.15)])
def test_the_scale_of_the_field_does_not_matter(small, filled, scale, offset):
    result = assimilate(small * scale + offset, sea=True, dynamics=False)
    assert rms((result.sst - offset) / scale - filled.sst) < 1e-3


def test_land_stays_missing_and_its_values_are_ignored(small):
    sea = (small.lat > 36.25) | (small.lon > 0)
    before = small.where(sea | (small.time > 0), 99.0)
    spoiled = before.copy(deep=True)
    result = assimilate(spoiled, sea=sea, dynamics=False)
    assert (result.sst.notnull() == sea).all()
    assert (result.u.notnull() == sea).all()
    assert result.sst.max() < 25
    assert (result.observed == (small.notnull() & sea)).all()
    xr.testing.assert_identical(spoiled, before)
    with pytest.warns(UserWarning, match="look like land"):
        assert assimilate(small.where(sea), dynamics=False).sst.where(~sea).isnull().all()


def test_repeated_times_and_long_pauses(small):
    field = on_globe(small.values[[0, 0, 1, 2, 1, 0, 2]], days=[0, 0, 1, 2, 3, 4, 400])
    result = assimilate(field[:, :10, :10], sea=True)
    assert result.sst.notnull().all()
    assert (result.sst[0].values == result.sst[1].values).all()


@pytest.mark.parametrize("count", [1, 3, 40, 41, 365])
@pytest.mark.parametrize("pixels", [100, 10**6])
def test_windows_are_bounded_never_empty_and_weigh_each_image_once(count, pixels):
    informative = (np.arange(count) < 50) | (np.arange(count) > 200)
    total = np.zeros(count)
    for part, weights in windows.split(informative, pixels):
        total[part] += weights
        assert 0 < informative[part].sum() <= (40 if pixels == 100 else 12)
    assert np.allclose(total, 1)


def test_a_long_sequence_is_joined_from_windows():
    sea = cloudy_sea(10, 44, cloud=0.3, speed=0.02).to_xarray()
    season = xr.DataArray(np.linspace(0, 8, 44), dims="time")
    result = assimilate((sea.sst + season).rename("sst"), sea=True, dynamics=False)
    assert result.windows == 2
    assert (((result.sst - sea.truth - season) ** 2).mean(("y", "x")) ** 0.5).max() < 0.15


@pytest.mark.parametrize("value", [0.0, 7.0])
def test_a_constant_field_stays_constant(small, value):
    assert (assimilate(small * 0 + value, sea=True).sst == value).all()


def test_a_few_pixels_are_enough_but_give_no_validation(small):
    result = assimilate(small[:2, :4, :5].fillna(18.0).where(small.lon < -0.75), sea=True)
    assert result.sst.notnull().all()
    assert np.isnan(result.cross_validated_error)


@pytest.mark.parametrize(
    ("name", "units", "quantity"),
    [
        ("analysed_sst", "kelvin", "temperature"),
        ("thetao", "degree Celsius", "temperature"),
        ("SST", "", "temperature"),
        ("zos", "", "height"),
        ("h", "cm", "height"),
        ("chl", "mg m-3", "tracer"),
    ],
)
def test_quantities(name, units, quantity):
    assert Quantity.of(xr.DataArray(0.0, name=name, attrs={"units": units})).kind == quantity


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda f: f.to_dataset(), {}, "take one variable"),
        (lambda f: f * np.nan, {}, "missing everywhere"),
        (lambda f: f.fillna(np.inf), {}, "Inf"),
        (lambda f: f.rename("u"), {}, "rename"),
        (lambda f: f.rename(lat="a", lon="b"), {}, "which of the dimensions"),
        (lambda f: f.expand_dims(depth=[0, 5]), {}, "isel"),
        (lambda f: f.drop_isel(lon=[5, 6]), {}, "regular grid"),
        (lambda f: f[:, :2], {}, "at least 4"),
        (lambda f: f, {"sea": np.ones((3, 3))}, "shape"),
        (lambda f: f, {"sea": False}, "mask says land"),
        (lambda f: f, {"quantity": "wind"}, "quantity must"),
    ],
)
def test_bad_input_is_named(small, spoil, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        assimilate(spoil(small), **options)


def test_a_field_too_large_for_memory_is_refused_unread():
    huge = np.broadcast_to(np.float32(0), (4000, 4000, 4000))
    with pytest.raises(ValueError, match="--region"):
        assimilate(xr.DataArray(huge, dims=("time", "lat", "lon")))
