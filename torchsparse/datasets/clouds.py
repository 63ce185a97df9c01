"""A sea that obeys SQG, seen through clouds."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor, nn

from torchsparse.core.checks import check_count, check_number
from torchsparse.dynamics import SQG, Nested

if TYPE_CHECKING:
    import xarray as xr

__all__ = ["CloudySea", "cloudy_sea"]

_PIXEL = 8e3  # m
_DAY = 86400.0  # s
_MEAN = 18.0  # °C
_EDDY = 20  # pixels in the wavelength that holds the most variance at the start
_SPIN_UP = 6  # eddy radii travelled before the first image, so that fronts have formed


@dataclass(frozen=True, eq=False)
class CloudySea:
    """Daily images of sea-surface temperature on 8 km pixels, each ``(time, y, x)``.

    Attributes:
        truth: The temperature in °C.
        observed: The same with noise, and NaN under the clouds.
        u: The current along x, in m/s.
        v: The current along y, in m/s.
    """

    truth: Tensor
    observed: Tensor
    u: Tensor
    v: Tensor

    def to_xarray(self) -> "xr.Dataset":
        """The four fields with coordinates and units; ``observed`` is named ``sst``."""
        import xarray as xr

        count, ny, nx = self.truth.shape
        fields = {"sst": self.observed, "truth": self.truth, "u": self.u, "v": self.v}
        units = ["degree_Celsius"] * 2 + ["m s-1"] * 2
        return xr.Dataset(
            {
                name: (("time", "y", "x"), values.numpy(force=True), {"units": unit})
                for (name, values), unit in zip(fields.items(), units, strict=True)
            },
            coords={
                "time": np.datetime64("2000-01-01", "ns") + np.arange(count).astype("m8[D]"),
                "y": ("y", np.arange(ny) * _PIXEL / 1e3, {"units": "km"}),
                "x": ("x", np.arange(nx) * _PIXEL / 1e3, {"units": "km"}),
            },
        )


def cloudy_sea(
    size: int = 64,
    images: int = 12,
    *,
    cloud: float = 0.8,
    speed: float = 0.25,
    noise: float = 0.02,
    seed: int = 0,
    dtype: torch.dtype = torch.float32,
    device: torch.device | str = "cpu",
) -> CloudySea:
    """Simulate SQG turbulence on a periodic square and hide most of each image.

    The temperature starts with a spread of 1 °C. Clouds are ragged banks some 20 pixels across,
    drawn anew for each image. A seed gives the same numbers on every device.

    Args:
        size: Pixels along each side.
        images: The number of days.
        cloud: The share of each image that is hidden.
        speed: The root-mean-square current at the start, in m/s.
        noise: The standard deviation of the error of a pixel, in °C.
        seed: Fixes the sea, the clouds and the noise.
        dtype: The precision of the tensors.
        device: Where they live.

    Example:
        >>> sea = cloudy_sea(20, 3, cloud=0.75)
        >>> sea.observed.isnan().sum((1, 2)).tolist()
        [300, 300, 300]
    """
    size, images = check_count("size", size, minimum=8), check_count("images", images)
    speed, noise = check_number("speed", speed), check_number("noise", noise, allow_zero=True)
    if check_number("cloud", cloud, allow_zero=True) > 1:
        raise ValueError(f"cloud must be a share of at most 1, found {cloud}")
    random = np.random.default_rng(check_count("seed", seed, minimum=0))

    k = np.hypot(np.fft.fftfreq(size)[:, None], np.fft.rfftfreq(size))
    amplitude = k / (1 + (k * _EDDY) ** 4) * (k < 1 / 3)
    start = np.fft.irfft2(np.fft.rfft2(random.normal(size=(size, size))) * amplitude, (size, size))
    # In pixels and days. SQG's currents have the spread of its buoyancy over N.
    pace = speed * _DAY / _PIXEL
    steps = math.ceil(6 * pace)
    day = SQG(
        (size, size),
        dt=1 / steps,
        steps=steps,
        size=(size, size),
        stratification=1 / pace,
        viscosity=0.01 * pace,
    )
    spin_up = nn.Sequential(*[day] * min(30, math.ceil(_SPIN_UP * _EDDY / math.tau / pace)))
    model = Nested([spin_up, *[day] * (images - 1)], [nn.Identity()] * images)
    anomaly = torch.cat(model.states(torch.from_numpy(start / start.std())[None]))
    u, v = (part * _PIXEL / _DAY for part in day.velocity(anomaly))

    white = random.normal(size=(images, size, size))
    sky = sum(w**1.5 * gaussian_filter(white, (0, w, w), mode="wrap") for w in (1.5, 5.0))
    rank = np.reshape(sky, (images, -1)).argsort().argsort().reshape(white.shape)
    errors = np.where(rank < round(cloud * size**2), np.nan, random.normal(0, noise, white.shape))
    truth = _MEAN + anomaly
    observed = truth + torch.from_numpy(errors)
    return CloudySea(*(part.to(device, dtype) for part in (truth, observed, u, v)))
