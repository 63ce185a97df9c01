"""Real sequences with some pixels hidden, for scoring a fill against what was measured there."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter


@dataclass(frozen=True)
class Case:
    """The measurements, those of them to hide, and the sea; errors may be scored in log10."""

    truth: xr.DataArray
    hidden: xr.DataArray
    sea: xr.DataArray
    logarithmic: bool = False

    @property
    def given(self) -> xr.DataArray:
        """What a method is shown."""
        return self.truth.where(~self.hidden & self.sea)

    def scored(self, field: xr.DataArray) -> np.ndarray:
        """The values at the hidden pixels, in the units of the score."""
        values = field.values[(self.hidden & self.truth.notnull() & self.sea).values]
        return np.log10(values.clip(float(self.truth.min()))) if self.logarithmic else values

    def errors(self, field: xr.DataArray) -> np.ndarray:
        """Of a fill, at the hidden pixels."""
        return self.scored(field) - self.scored(self.truth)


def clouds(field: xr.DataArray, share: float, width: float) -> xr.DataArray:
    """Ragged banks some ``4 width`` pixels across, drawn anew for each image."""
    white = np.random.default_rng(1).normal(size=field.shape)
    sky = sum(w**1.5 * gaussian_filter(white, (0, w, w)) for w in (width / 3, width))
    return field.copy(data=sky < np.quantile(sky, share))


def halves(field: xr.DataArray) -> xr.DataArray:
    """One half of the earlier images, and the other half of the later ones."""
    image, row, _ = np.indices(field.shape)
    return field.copy(data=(image < field.shape[0] // 2) == (row < field.shape[1] // 2))


def borrowed(field: xr.DataArray, shift: int, least: int) -> xr.DataArray:
    """In image t, what image t + shift misses, unless under ``least`` pixels would stay."""
    hidden = field.notnull() & field.roll(time=-shift).isnull()
    return hidden & ((field.notnull() & ~hidden).sum(field.dims[1:]) >= least)


def alboran(folder: Path, shift: int = 3) -> Case:
    data = xr.load_dataset(folder / "alboranSST_small.nc")
    return Case(data.SST, borrowed(data.SST, shift, 1500), data["mask"] > 0)


def gulf_stream(folder: Path, step: int = 1) -> Case:
    field = xr.load_dataset(folder / "gulf_stream_sst.nc").sea_surface_temperature
    field = field[:, ::step, ::step]
    return Case(field, clouds(field, 0.6, 10 / step), field.notnull().any("time"))


def _western_mediterranean(folder: Path, days: int) -> xr.DataArray:
    with xr.open_dataset(folder / "dt_med_allsat_phy_l4_2005T2.nc") as data:
        return data.adt.isel(time=slice(days), latitude=slice(36, 120), longitude=slice(176)).load()


def height_under_clouds(folder: Path) -> Case:
    field = _western_mediterranean(folder, 12)
    return Case(field, clouds(field, 0.7, 6), field.notnull().any("time"))


def height_along_tracks(folder: Path) -> Case:
    """Six straight passes a day, ascending and descending, at random longitudes."""
    field, random = _western_mediterranean(folder, 30), np.random.default_rng(2)
    row, column = np.indices(field.shape[1:])
    seen = np.zeros(field.shape, bool)
    for image in seen:
        for slope in (0.5, -0.5) * 3:
            image |= (column - np.rint(slope * row) - random.integers(176)) % 176 == 0
    return Case(field, field.copy(data=~seen), field.notnull().any("time"))


def oahu(folder: Path) -> Case:
    field = xr.load_dataset(folder / "oahu_chlorophyll.nc").chlor_a.isel(time=slice(-40, None))
    return Case(field, clouds(field, 0.4, 3), field.notnull().any("time"), logarithmic=True)


def north_sea(folder: Path) -> Case:
    field = xr.load_dataset(folder / "north_sea_chlorophyll.nc").conc_chl
    return Case(field, clouds(field, 0.4, 5), field.notnull().any("time"), logarithmic=True)


def wide_cloud(folder: Path) -> Case:
    """A generated smooth field without noise; the only case that needs no file."""
    values = gaussian_filter(np.random.default_rng(0).normal(size=(6, 40, 40)), (0.7, 4, 4))
    coords = {
        "time": np.arange("2020-06-01", "2020-06-07", dtype="M8[D]").astype("M8[ns]"),
        "lat": 40 + 0.04 * np.arange(40),
        "lon": 5 + 0.04 * np.arange(40),
    }
    values = 18 + (values - values.mean()) / values.std()
    field = xr.DataArray(values, coords, tuple(coords), "sst", {"units": "degC"})
    return Case(field, halves(field), field.notnull().any("time"))


def alboran_wide_cloud(folder: Path) -> Case:
    case = alboran(folder)
    return Case(case.truth, halves(case.truth), case.sea)


CASES: dict[str, Callable[[Path], Case]] = {
    "Alboran": alboran,
    "Alboran, other clouds": lambda folder: alboran(folder, 6),
    "Alboran, wide cloud": alboran_wide_cloud,
    "Gulf Stream": gulf_stream,
    "Gulf Stream, every third pixel": lambda folder: gulf_stream(folder, 3),
    "height, clouds": height_under_clouds,
    "height, tracks": height_along_tracks,
    "Oahu": oahu,
    "North Sea": north_sea,
    "generated, wide cloud": wide_cloud,
}
