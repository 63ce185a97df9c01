"""Stored values against the netCDF4 library's own reading; masks, dates and lazy reading."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

from torchsparse.io.netcdf import Selection, axes, lazy, masks, read_field, write_dataset

RAMP = np.arange(96).reshape(2, 6, 8)
PACKED = {"scale_factor": np.float32(0.15), "add_offset": np.float32(-3)}


def save(path, stored, fill=None, written=slice(None), **attrs):
    with netCDF4.Dataset(path, "w") as file:
        for name, size in zip(("time", "lat", "lon"), stored.shape, strict=True):
            file.createDimension(name, size)
            file.createVariable(name, "f4", name)[:] = np.arange(size)
        variable = file.createVariable("a", stored.dtype, ("time", "lat", "lon"), fill_value=fill)
        variable.set_auto_maskandscale(False)
        variable.setncatts(attrs)
        variable[written] = stored[written]
    return [path]


STORED = {
    "unsigned bytes": (
        (RAMP + 160).astype("u1").view("i1"),
        {"fill": -1, "_Unsigned": "true", "valid_range": np.uint8([0, 250]).view("i1"), **PACKED},
    ),
    "default fill of int32": (RAMP.astype("i4"), {"written": 0, "scale_factor": 1e-4}),
    "default fill of uint16": (RAMP.astype("u2"), {"written": 1, **PACKED}),
    "default fill of floats": (RAMP.astype("f8"), {"written": 0}),
    "mostly out of range": (np.where(RAMP < 70, -5, RAMP).astype("f4"), {"valid_min": -2.0}),
    "all cloud": (np.full(RAMP.shape, -5, "f4"), {"valid_range": np.float32([-2, 40])}),
    "several missing values": (RAMP.astype("i2"), {"fill": 3, "missing_value": np.int16([5, 7])}),
    "stored range as floats": (RAMP.astype("u1"), {"valid_range": [10.0, 80.0], **PACKED}),
    "negative scale": (RAMP.astype("i2"), {"scale_factor": -0.5, "valid_max": np.int16(60)}),
}


@pytest.mark.parametrize("case", STORED)
def test_values_are_those_of_netcdf4(tmp_path, case):
    files = save(tmp_path / "a.nc", STORED[case][0], **STORED[case][1])
    with netCDF4.Dataset(files[0]) as file:
        expected = file["a"][:].astype(float).filled(np.nan)
    assert np.isnan(expected).any()
    np.testing.assert_allclose(read_field(files, Selection())[0], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("attrs", "sea"),
    [
        ({"flag_masks": [3, 3, 3], "flag_values": [1, 2, 3]}, [1, 0, 1, 1, 1, 0]),
        ({"flag_masks": [1, 2, 4]}, [1, 0, 1, 0, 1, 0]),
        ({"flag_values": [1, 2, 3]}, [1, 0, 1, 1, 1, 1]),
    ],
)
def test_flags_of_land(attrs, sea):
    mask = xr.DataArray(np.arange(6.0), attrs=attrs | {"flag_meanings": "land lake coast"})
    assert masks.sea_from(mask, marks_land=False).values.tolist() == sea


def test_a_mask_is_read_by_its_standard_name_and_an_empty_one_is_named():
    mask = xr.DataArray([0.0, 1.0], attrs={"standard_name": "land_binary_mask"})
    assert masks.sea_from(mask, marks_land=False).values.tolist() == [True, False]
    with pytest.raises(ValueError, match="is empty"):
        masks.sea_from(mask * np.nan, marks_land=True)


def grid(lat, lon, values=0.0):
    return xr.DataArray(np.broadcast_to(values, (len(lat), len(lon))), {"lat": lat, "lon": lon})


def is_sea(lat, lon):
    return ((lon + 180) % 360 - 180 > -2) & (lat < 42)


@pytest.mark.parametrize("step", [0.25, 2])
def test_a_global_mask_is_looked_up_across_its_seam(monkeypatch, step):
    monkeypatch.setattr(lazy, "BLOCK_VALUES", 3000)
    lat, lon = np.arange(90 - step / 2, -90, -step), np.arange(step / 2, 360, step)
    mask = grid(lat, lon, is_sea(lat[:, None], lon)).rename(lat="latitude", lon="x").T
    mask.x.attrs["units"] = "degrees_east"
    field = grid(np.arange(39.3, 45), np.arange(-5.4, 5))
    assert (masks.mask_on(mask, field) == is_sea(field.lat, field.lon).T.values).all()
    with pytest.raises(ValueError, match="the mask covers latitude"):
        masks.mask_on(mask.sel(latitude=slice(40, 0)), field)


def test_rotated_axes_give_true_positions():
    # Two corners of the EURO-CORDEX domain, and its origin.
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    coords = {"rlat": [-23.375, 0, 21.835], "rlon": [-28.375, 0, 18.155], "crs": ((), 0, pole)}
    field = xr.DataArray(np.zeros((3, 3)), coords, ("rlat", "rlon"), attrs={"grid_mapping": "crs"})
    lat, lon = (c.values.diagonal() for c in axes.positions(field))
    np.testing.assert_allclose([lat, lon], [[21.99, 50.75, 66.69], [-10.06, 18, 64.96]], atol=0.01)
    assert not axes.is_irregular(field)


@pytest.mark.parametrize("form", ["2020-06-0{}T{}:00:00.000Z", "2020060{}T{}0000Z"])
def test_a_file_is_dated_by_the_middle_of_its_coverage(tmp_path, form):
    files = [tmp_path / f"{day}.nc" for day in (2, 3)]
    for day, path in zip((2, 3), files, strict=True):
        attrs = {"time_coverage_start": form.format(day - 1, 22), "license": f"terms {day}"}
        attrs |= {"time_coverage_end": form.format(day + 1, "02"), "orbit": day, "sensor": "one"}
        grid(range(4), range(4), day).to_dataset(name="a").assign_attrs(attrs).to_netcdf(path)
    field, _ = read_field(files, Selection(period="2020-06-02"))
    assert (field.time, field.mean()) == (np.datetime64("2020-06-02T12"), 2)
    attrs = read_field(files, Selection())[0].encoding["global_attrs"]
    assert (attrs["license"], attrs["sensor"]) == ("terms 2\nterms 3", "one")
    assert "orbit" not in attrs


def test_attributes_that_a_selection_makes_untrue_are_set_aside(tmp_path):
    data = (
        grid(range(6), range(6)).expand_dims(time=np.arange(3).astype("M8[D]")).to_dataset(name="a")
    )
    data.attrs = {"geospatial_lat_max": 5, "time_coverage_end": "1970-01-03"}
    data.to_netcdf(tmp_path / "a.nc")
    for wanted, names in [
        ({"period": "1970"}, {"geospatial_lat_max", "time_coverage_end"}),
        ({"period": "1970-01-02"}, {"geospatial_lat_max", "input_time_coverage_end"}),
        ({"region": "0,3,0,3"}, {"input_geospatial_lat_max", "time_coverage_end"}),
    ]:
        field, _ = read_field([tmp_path / "a.nc"], Selection(**wanted))
        assert field.encoding["global_attrs"].keys() == names


def test_a_dataset_is_written_in_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(lazy, "BLOCK_VALUES", 100)
    values, asked = np.random.default_rng(0).normal(size=(7, 6, 8)), []

    def read(at):
        asked.append(values[np.ix_(*at.values())])
        return asked[-1]

    variable = lazy.on_demand({"time": 7, "lat": 6, "lon": 8}, float, read)
    times = np.arange(7).astype("M8[D]").astype("M8[ns]")
    data = xr.Dataset({"a": variable}, {"time": times, "depth": 5})
    write_dataset(data, tmp_path / "a.nc")
    assert max(block.size for block in asked) <= 100
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "a.nc"), data)
