"""Tracks, swaths, curved and rotated grids, and what the command's output inherits."""

import numpy as np
import pytest
import xarray as xr

from torchsparse.cli.main import main
from torchsparse.io.netcdf import Selection, read_field, regrid
from torchsparse.ocean import assimilate
from torchsparse.ocean.geometry import Geometry

START = np.datetime64("2020-06-01")


def plane(lat, lon):
    """A height that rises by 0.1 m for each degree north and 0.05 m for each east."""
    return 0.1 * (lat + 30) + 0.05 * (lon % 360 - 180)


def curved(shift=0.0):
    i, j = np.mgrid[:20, :20]
    lat, lon = -30 - 0.05 * i + 0.02 * j, (shift + 0.02 * i + 0.05 * j - 0.5) % 360 - 180
    coords = {name: (name, np.arange(20), {"units": "1"}) for name in "IJ"}
    coords |= {"LATITUDE": (("I", "J"), lat), "LONGITUDE": (("I", "J"), lon)}
    return xr.DataArray(plane(lat, lon), coords, ("I", "J"), "ssh", {"units": "m"})


def run(folder, line, monkeypatch):
    monkeypatch.chdir(folder)
    assert main(["assimilate", *line.split(), "--no-dynamics", "-o", "out.nc"]) == 0
    assert not list(folder.glob(".*"))
    return xr.load_dataset("out.nc")


def test_a_curved_grid_across_the_date_line_gives_geostrophic_currents():
    with pytest.raises(ValueError, match=r"about 0\.05\d?° apart.*--resolution"):
        assimilate(curved(), sea=True)
    result = assimilate(curved(), sea=np.ones((20, 20)), resolution=0.08)
    assert 0.5 < result.ssh.notnull().mean() < 0.8  # the corners lie off the grid
    assert abs(result.ssh - plane(result.lat, result.lon)).max() < 0.01
    balance = 9.81 / (2 * 7.2921e-5 * np.sin(np.radians(-30.3))) / 111195
    assert result.u.median() == pytest.approx(-0.1 * balance, rel=0.1)
    assert result.v.median() == pytest.approx(0.05 * balance / np.cos(np.radians(30.3)), rel=0.1)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_points_are_averaged_by_cell_and_day(monkeypatch, calendar):
    monkeypatch.setattr(regrid, "_GRANULE_VALUES", 64)
    rng = np.random.default_rng(0)
    days, lat, lon = np.sort(rng.uniform(0, 3, 500)), *rng.uniform(-2, 3, (2, 500))
    time = ("obs", days, {"units": "days since 2020-02-28", "calendar": calendar})
    data = xr.Dataset({"a": ("obs", rng.normal(size=500))}, {"time": time})
    points = xr.decode_cf(data).a.assign_coords(lat=("obs", lat), lon=("obs", lon))
    grid = regrid.regrid([points[:200], points[200:]], 1.0)
    edges = np.arange(4), np.arange(-2, 4), np.arange(-2, 4)
    totals, counts = (np.histogramdd((days, lat, lon), edges, weights=w)[0] for w in (data.a, None))
    np.testing.assert_allclose(grid, totals / np.where(counts, counts, np.nan))
    np.testing.assert_allclose(grid[1:, [3, 0], 2], grid.values[1:, [3, 0], 2])
    assert grid.time.dt.day.values.tolist() == [28, 29, 1 if calendar == "standard" else 30]
    assert grid.lon.values.tolist() == [-1.5, -0.5, 0.5, 1.5, 2.5]


def test_swaths_of_several_files_are_gathered_with_their_masks(tmp_path, monkeypatch):
    for number, shift in enumerate((0.0, 0.6)):
        data = curved(shift).drop_vars(["I", "J"]).to_dataset()
        data["flags"] = (data.LATITUDE > -29.9).astype("i1")
        data = data.assign(ssh=data.ssh.where(data["flags"] == 0))
        data.expand_dims(time=[START + np.timedelta64(3 + 5 * number, "h")]).to_netcdf(
            tmp_path / f"{number}.nc",
            encoding={"LATITUDE": {"dtype": "i4", "scale_factor": 1e-6, "_FillValue": 0}},
        )
    result = run(tmp_path, "0.nc 1.nc --var ssh --land flags --resolution 0.1", monkeypatch)
    assert result.time.values == [START + np.timedelta64(12, "h")]
    assert abs(result.ssh - plane(result.lat, result.lon)).max() < 0.01
    assert result.ssh.sel(lat=-30.35, lon=[179.95, 180.95], method="nearest").notnull().all()
    assert result.ssh.where(result.lat > -29.8).isnull().all()


def test_tracks_are_mapped_with_a_mask_from_another_file(tmp_path, monkeypatch):
    lat, lon = np.tile(np.linspace(-31, -29, 20), 4), 179.1 + np.repeat(np.arange(4) * 0.4, 20)
    time = START + np.arange(-2, 400, 5)[:80].astype("m8[m]")
    coords = {"time": time, "latitude": ("time", lat), "longitude": ("time", lon)}
    xr.Dataset({"sla": ("time", plane(lat, lon), {"units": "m"})}, coords).to_netcdf(
        tmp_path / "a.nc"
    )
    coords = {"lat": np.arange(-89.5, 90), "lon": np.arange(-179.5, 180)}
    mask = xr.DataArray(np.zeros((180, 360)), coords, name="m")
    mask.where(abs(mask.lon + 178.5) > 0.1, 1).to_netcdf(tmp_path / "mask.nc")
    line = "a.nc --land mask.nc --resolution 0.2 --region 179,-178.4,-31,-29"
    result = run(tmp_path, line, monkeypatch)
    assert result.time.values == [START + np.timedelta64(12, "h")]
    assert (result.sla.notnull() == (result.lon < 181)).all()
    assert abs(result.sla - plane(result.lat, result.lon)).where(result.lon < 180.4).max() < 0.01
    assert "anomaly" in result.u.long_name
    for names, land in (["a.nc"], "mask.nc:m"), (["a.nc", "mask.nc"], "m"):
        _, sea = read_field([tmp_path / name for name in names], Selection(land=land))
        assert (sea == (mask.lon != -178.5)).all()


def test_a_rotated_grid_keeps_its_axes_its_mapping_and_its_licence(tmp_path, monkeypatch):
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    coords = {
        f"r{name[:3]}": (f"r{name[:3]}", np.arange(10) / 10, {"standard_name": f"grid_{name}"})
        for name in ("latitude", "longitude")
    }
    height = np.tile(0.01 * np.arange(10.0)[:, None], 10)
    data = xr.Dataset(
        {
            "zos": (("rlat", "rlon"), height, {"units": "m", "grid_mapping": "crs"}),
            "crs": ((), 0, pole | {"grid_mapping_name": "rotated_latitude_longitude"}),
        },
        coords,
        {"license": "CC-BY", "history": "made", "source": "a model", "Conventions": "CF-1.6"},
    )
    data.to_netcdf(tmp_path / "in.nc")
    result = run(tmp_path, "in.nc --sea all", monkeypatch)
    assert (result.rlat.standard_name, result.rlat.units) == ("grid_latitude", "degrees")
    assert {result[name].grid_mapping for name in set(result) - {"crs"}} == {"crs"}
    assert (result.lat[0, 0], result.lon[0, 0]) == pytest.approx((50.75, 18))
    assert result.crs.grid_north_pole_latitude == 39.25
    assert (result.license, result.source.rpartition("from: ")[2]) == ("CC-BY", "a model")
    made, added = result.history.splitlines()
    assert made == "made"
    assert "torchsparse assimilate in.nc --sea all --no-dynamics" in added
    # The rotated equator lies at 50.75°N, where the balance with rotation holds.
    speed = 9.81 / (2 * 7.2921e-5 * np.sin(np.radians(51.2))) * 0.1 / 111195
    assert result.u.median() == pytest.approx(-speed, rel=0.05)
    assert result.u.standard_name == "sea_water_x_velocity"


def test_a_projected_grid_takes_its_latitudes_from_each_pixel():
    line = {"units": "km"}
    coords = {"y": ("y", np.arange(5.0)[::-1], line), "x": ("x", np.arange(6.0), line)}
    field = xr.DataArray(np.zeros((5, 6)), coords)
    field = field.assign_coords(lat=60 + field.y + field.x / 10, lon=field.x - field.y / 10)
    dy, dx, latitude = Geometry(field).metrics()
    assert (dy == 1000).all() & (dx == 1000).all()
    np.testing.assert_allclose(latitude, field.lat[::-1])
