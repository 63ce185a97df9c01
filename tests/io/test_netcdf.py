import netCDF4
import numpy as np
import pytest
import xarray as xr

from torchsparse.io.netcdf import Selection, find_files, read_field, write_dataset
from torchsparse.io.netcdf import reader as netcdf
from torchsparse.ocean.geometry import Geometry

DAYS = [0.0, 1.0, 3.0]


@pytest.fixture
def clean():
    values = np.random.default_rng(0).uniform(15, 25, (3, 6, 8)).round(2)
    values[0, :2], values[:, 5] = np.nan, np.nan
    return xr.Dataset(
        {
            "sst": (("time", "lat", "lon"), values, {"units": "degC"}),
            "mask": (("lat", "lon"), np.isfinite(values[1]).astype("i1")),
        },
        {
            "time": ("time", DAYS, {"units": "days since 2017-02-28"}),
            "lat": 35.0 + np.arange(6),
            "lon": -3.5 + np.arange(8),
        },
    )


@pytest.fixture
def read(tmp_path):
    def read(*datasets, save=None, **wanted):
        for number, data in enumerate(datasets):
            data.to_netcdf(tmp_path / f"{9 - number}.nc", **(save or {}))
        return read_field(find_files([tmp_path]), Selection(**({"var": "sst"} | wanted)))

    return read


def assert_same(found, clean):
    field, sea = found
    geometry = Geometry(field)
    np.testing.assert_allclose(geometry.images(), clean.sst, atol=1e-4)
    np.testing.assert_allclose(geometry.seconds, np.multiply(DAYS, 86400))
    np.testing.assert_allclose(geometry.metrics()[1][0], 111195 * np.cos(np.radians(35)), rtol=1e-4)
    if sea is not None:
        assert (geometry.mask(sea) == clean["mask"].values).all()


def calendar(name):
    return lambda d: d.assign_coords(time=d.time.assign_attrs(calendar=name))


def plain_variables(data, lat, lon):
    bare = data.drop_vars(["lat", "lon"]).rename(lat="a", lon="b")
    return bare.assign(nav_lat=lat, nav_lon=lon)


FORMS = {
    "order": lambda d: d.transpose("lon", "time", "lat"),
    "spelling": lambda d: d.rename(lat="LATITUDE", lon="Longitude", time="valid_time"),
    "descending": lambda d: d.sortby("lat", ascending=False),
    "seam": lambda d: d.assign_coords(lon=d.lon % 360).sortby("lon"),
    "date line": lambda d: d.assign_coords(lon=(d.lon + 360) % 360 - 180).sortby("lon"),
    "depth": lambda d: d.expand_dims(zlev=[0.0], axis=1),
    "unsorted": lambda d: d.isel(time=[2, 0, 1]),
    "noleap": calendar("noleap"),
    "360_day": calendar("360_day"),
    "text dates": lambda d: d.assign_coords(time=["2017-02-28", "2017-03-01", "2017-03-03"]),
    "digit dates": lambda d: d.assign_coords(time=[20170228, 20170301, 20170303]),
    "hours": lambda d: d.assign_coords(time=("time", [0, 24, 72], {"units": "hours"})),
    "variables": lambda d: plain_variables(d, ("a", d.lat.values), ("b", d.lon.values)),
    "meshes": lambda d: plain_variables(
        d, *((("a", "b"), m) for m in np.meshgrid(d.lat, d.lon, indexing="ij"))
    ),
    "default fill": lambda d: d.assign(sst=d.sst.fillna(9.96921e36)),
    "valid range": lambda d: d.assign(sst=d.sst.fillna(-5).assign_attrs(valid_range=[-2.0, 40.0])),
    "missing land": lambda d: d.assign(mask=d["mask"].where(d["mask"] == 1)),
    "mask in time": lambda d: d.assign(
        mask=d["mask"].expand_dims(time=d.time.values)
    ).assign_coords(time=d.time),
    "flags": lambda d: d.assign(
        mask=(2 - d["mask"]).assign_attrs(flag_masks=[1, 2, 4], flag_meanings="water land lake")
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_field(read, clean, form):
    assert_same(read(FORMS[form](clean), sea="mask"), clean)


@pytest.mark.parametrize("version", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_packed_integers_with_a_packed_range(read, clean, version):
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 20.0, "_FillValue": -32768}
    data = clean.copy(deep=True)
    data.sst[0, 0, 0] = 90
    data.sst.attrs |= {"valid_min": np.int16(-600), "valid_max": np.int16(600)}
    assert_same(read(data, save={"format": version, "encoding": {"sst": packing}}), clean)


def test_an_undeclared_fill_is_missing_with_a_warning(read, clean):
    with pytest.warns(UserWarning, match="-999"):
        assert_same(read(clean.fillna(-999)), clean)


def test_a_range_that_no_value_is_in_is_ignored_with_a_warning(read, clean):
    with pytest.warns(UserWarning, match="left over"):
        assert_same(read(clean.assign(sst=clean.sst.assign_attrs(valid_min=270.0))), clean)


def test_a_group_and_a_land_mask(read, clean):
    data = clean.assign(mask=1 - clean["mask"])
    assert_same(read(data, save={"group": "ocean"}, var="ocean/sst", land="mask"), clean)


@pytest.mark.parametrize("stated", ["axis", "scalar", "attribute"])
def test_one_file_a_day(read, clean, stated):
    def day(index):
        if stated != "attribute":
            return clean.isel(time=[index] if stated == "axis" else index)
        date = xr.decode_cf(clean).time.values[index]
        return clean.isel(time=index, drop=True).assign_attrs(time_coverage_start=f"{date}Z")

    days = [day(index) for index in range(3)]
    assert_same(read(*days, sea="mask"), clean)
    assert read(*days, period="2017-03")[0].sizes["time"] == 2


@pytest.mark.parametrize("form", ["order", "descending", "seam"])
@pytest.mark.parametrize("region", ["-2,2,36,39", "358,2,36,39"])
def test_a_region_in_either_convention(read, clean, form, region):
    field, sea = read(FORMS[form](clean), region=region, sea="mask")
    np.testing.assert_array_equal(Geometry(field).images(), clean.sst[:, 1:5, 2:6])
    assert (np.diff(field.lon) == 1).all()
    assert sea.size == 16


@pytest.mark.parametrize(
    ("period", "count"), [("2017-02-28,2017-03-01", 2), (",2017-02", 1), ("2017-03-02,", 1)]
)
def test_a_period_includes_its_ends(read, clean, period, count):
    assert read(calendar("noleap")(clean), period=period)[0].sizes["time"] == count


def test_levels_and_quality(read, clean):
    deep = xr.concat([clean.sst + 1, clean.sst], "depth")
    data = clean.assign(sst=deep, quality_level=(clean.sst > 20) * 5)
    field, _ = read(data, select="depth=1", min_quality=4)
    np.testing.assert_array_equal(field.squeeze(), clean.sst.where(clean.sst > 20))


@pytest.mark.parametrize(
    ("wanted", "message"),
    [
        ({"var": "SST"}, "--var from sst, mask"),
        ({"var": None}, "several variables"),
        ({"sea": "sst"}, "not a mask"),
        ({"sea": "lat"}, "must have the dimensions"),
        ({"region": "1,2,3"}, "WEST,EAST"),
        ({"region": "50,60,0,5"}, "covers -3.5,3.5,35,40"),
        ({"period": "14/05/2017"}, "START,END"),
        ({"period": "2020"}, "no image in --period"),
        ({"select": "depth=0"}, "DIMENSION=INDEX"),
        ({"min_quality": 3}, "no quality_level"),
    ],
)
def test_bad_options_name_their_flag(read, clean, wanted, message):
    with pytest.raises(ValueError, match=message):
        read(clean, **wanted)


def test_files_of_different_grids_are_refused(read, clean):
    with pytest.raises(ValueError, match="differ in grid"):
        read(clean, clean.assign_coords(lon=clean.lon + 0.5))


@pytest.mark.parametrize("version", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_file_cut_short_is_refused(tmp_path, clean, version, kept):
    path = tmp_path / "in.nc"
    clean.to_netcdf(path, format=version)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=r"cannot read in\.nc"):
        read_field([path], Selection("sst"))


def test_the_size_limit_applies_after_selection(read, clean, monkeypatch):
    monkeypatch.setattr(netcdf, "MAX_VALUES", 100)
    with pytest.raises(ValueError, match="--region or --period"):
        read(clean)
    assert read(clean, period="2017-02")[0].size == 48


def test_writing_keeps_the_calendar(read, clean, tmp_path):
    field, _ = read(calendar("360_day")(clean))
    write_dataset(field.to_dataset(), tmp_path / "out.nc")
    with xr.open_dataset(tmp_path / "out.nc", decode_cf=False) as written:
        assert (written.time.calendar, list(written.time.values)) == ("360_day", DAYS)
        assert "_FillValue" not in written.lat.attrs


def test_files_whose_axes_run_either_way(clean, read):
    back = slice(None, None, -1)
    parts = clean.isel(time=[0]), clean.isel(time=[1], lat=back), clean.isel(time=[2], lon=back)
    assert_same(read(*parts, sea="mask"), clean)


@pytest.mark.parametrize("var", ["sst", "inner/sst"])
def test_a_group_may_have_its_own_time(clean, tmp_path, var):
    clean.to_netcdf(path := tmp_path / "a.nc")
    clean.drop_vars(clean.coords).to_netcdf(path, "a", group="inner")
    with netCDF4.Dataset(path, "a") as file:
        group = file.createGroup("diagnostics")
        group.createDimension("time", 5)
        group.createVariable("time", "f8", ("time",))[:] = np.arange(5)
    assert_same(read_field([path], Selection(var, "mask")), clean)


@pytest.mark.parametrize(
    ("units", "values", "calendar", "dates"),
    [
        ("d since 2020-01-01", [0, 1, 3], "standard", "01-01T00 01-02T00 01-04T00"),
        ("hr since 2020-01-01", [0, 1, 3], "standard", "01-01T00 01-01T01 01-01T03"),
        ("min since 2020-01-01", [0, 60, 180], "noleap", "01-01T00 01-01T01 01-01T03"),
        ("s since 2020-01-01", [0, 3600, 7200], "standard", "01-01T00 01-01T01 01-01T02"),
        ("months since 2020-01-01", [0, 1, 3], "360_day", "01-01T00 02-01T00 04-01T00"),
        (
            "day as %Y%m%d.%f",
            [20200130.5, 20200131.5, 20200201.25],
            "standard",
            "01-30T12 01-31T12 02-01T06",
        ),
        (
            "day as %Y%m%d.%f",
            [20200229, 20200230, 20200301],
            "360_day",
            "02-29T00 02-30T00 03-01T00",
        ),
        ("month as %Y%m.%f", [201912, 202001, 202004.5], "standard", "12-01T00 01-01T00 04-16T00"),
    ],
)
def test_times_are_read_and_written_in_any_units(
    clean, read, tmp_path, units, values, calendar, dates
):
    stored = clean.assign_coords(time=("time", values, {"units": units, "calendar": calendar}))
    field, _ = read(stored)
    write_dataset(field.to_dataset(), tmp_path / "out.nc")
    written = xr.load_dataset(tmp_path / "out.nc").time
    assert " ".join(written.dt.strftime("%m-%dT%H").values) == dates
    if " as " in units:  # as xarray opens it, for a call from Python
        np.testing.assert_allclose(Geometry(stored.sst).seconds, Geometry(field).seconds)


@pytest.mark.parametrize("fill", [{}, {"_FillValue": 0}])
def test_pixels_that_the_file_calls_bad_are_left_out_and_counted(clean, read, fill):
    levels = (np.arange(clean.sst.size).reshape(clean.sst.shape) % 4).astype("i1")
    flags = {
        "flag_values": np.arange(4, dtype="i1"),
        "flag_meanings": "no_data bad_data worst best",
    }
    rated = clean.assign(quality_level=(clean.sst.dims, levels, flags | fill))
    count = int(clean.sst.where(levels < 2).count())
    with pytest.warns(UserWarning, match=f"^{count} values that quality_level calls bad") as said:
        field, _ = read(rated.isel(time=[0]), rated.isel(time=[1, 2]))
    assert len(said) == 1
    np.testing.assert_array_equal(field, clean.sst.where(levels >= 2))
    field, _ = read(rated.isel(time=[0]), rated.isel(time=[1, 2]), min_quality=0)
    np.testing.assert_array_equal(field, clean.sst)


def test_levels_without_meanings_are_not_guessed(clean, read):
    with pytest.warns(UserWarning, match="does not say which levels are bad"):
        assert_same(read(clean.assign(quality_level=clean["mask"] * 0)), clean)
