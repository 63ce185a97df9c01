"""The image of one emitter, and how it varies from one emitter to the next."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.ndimage import map_coordinates, spline_filter
from scipy.optimize import least_squares

from torchsparse.core.checks import as_constant, check_number

SIGMA_RANGE = 0.4, 8.0  # in pixels
KNOTS_PER_WIDTH = 3.0  # a quadratic spline then follows a Gaussian to 0.05% of its peak
GAUSSIAN_RADIUS = 3.9  # widths at which a Gaussian has fallen to 0.05% of its peak
LARGEST_RADIUS = 6.0  # widths; this holds an Airy pattern's first ring
LEAST_SPREAD = 0.015  # of the widths from emitter to emitter; no optics are steadier
LEAST_MISMATCH = 0.025
NARROWEST = 0.4  # pixels: the least width of an emitter, the pixel's own included
LARGEST_SHEAR = 0.6  # at which an ellipse on the diagonal is four times as long as wide
PIXEL_VARIANCE = 1 / 12  # what a pixel's area adds to the variance of a spot

_HALF = math.ceil(LARGEST_RADIUS * KNOTS_PER_WIDTH) + 2
KNOTS = np.mgrid[-_HALF : _HALF + 1, -_HALF : _HALF + 1] / KNOTS_PER_WIDTH
RADII = np.hypot(*KNOTS)
GAUSSIAN = np.exp(-(RADII**2) / 2) / (2 * math.pi)
MAD_TO_STD = 1.48  # a Gaussian's standard deviation over its median absolute deviation
_ONE_PEAK = 0.7  # the share of a given image that a Gaussian must explain
_FADED = 2e-3  # of the peak, where a profile is cut
_LEAST_VARIANCE = 1e-4  # square pixels: keeps the width of a spot inside one pixel real


@dataclass(frozen=True, eq=False)
class Spot:
    """A point-spread function of any profile, which each emitter stretches in its own way.

    An emitter of shape ``(a, b, h)`` has the image ``(1 - h²) / eᵃ⁺ᵇ · φ(y - h x, x - h y)``,
    with ``y = Δrow / eᵃ`` and ``x = Δcolumn / eᵇ``. The profile ``φ`` is scaled so that the
    Gaussian that fits it best is the standard one.

    Attributes:
        shape: The mean of ``(a, b, h)`` over the emitters.
        spread: Their covariance, ``(3, 3)``.
        profile: ``φ`` on a square grid of three points per unit.
        radius: Where ``φ`` ends.
        mismatch: The relative error of the model around an emitter, which no further emitter is
            added to explain.

    Example:
        >>> spot = Spot.from_image(Spot.gaussian(1.2).image())
        >>> spot.widths.round(2).tolist()
        [1.2, 1.2]
    """

    shape: np.ndarray
    spread: np.ndarray = field(default_factory=lambda: LEAST_SPREAD**2 * np.eye(3))
    profile: np.ndarray = field(default_factory=lambda: GAUSSIAN, repr=False)
    radius: float = GAUSSIAN_RADIUS
    mismatch: float = LEAST_MISMATCH

    @classmethod
    def gaussian(cls, sigma: float) -> "Spot":
        """A round Gaussian of this standard deviation in pixels."""
        log_width = math.log(sigma**2 + PIXEL_VARIANCE) / 2
        return cls(np.array([log_width, log_width, 0.0]))

    @classmethod
    def from_image(cls, image: Any) -> "Spot":
        """The spot in a ``(rows, columns)`` image of one emitter, taken with the frames' pixels.

        The image's edge sets the background, and the emitter may lie anywhere near the middle.
        """
        values = as_constant("spot", image).numpy(force=True)
        if values.ndim != 2 or min(values.shape) < 5 or np.iscomplexobj(values):
            raise ValueError(
                f"spot must be a real image of at least 5 × 5 pixels, found shape {values.shape}"
            )
        edge = np.concatenate([values[0], values[-1], values[1:-1, 0], values[1:-1, -1]])
        values = values.astype(float) - np.median(edge)
        if values.max() <= 2 * np.ptp(edge):
            raise ValueError("spot must show one bright emitter, well inside a dark edge")
        profile, shape, share = _standardize(values / values.max())
        if share < _ONE_PEAK:
            raise ValueError("spot must show one emitter with a single peak; crop the image")
        return cls(shape).with_profile(profile)

    @property
    def widths(self) -> np.ndarray:
        """The standard deviation along the rows and along the columns, in pixels."""
        return widths_of(self.shape)

    @property
    def sigma(self) -> float:
        """The geometric mean of the standard deviations along the spot's own axes, in pixels."""
        return float(np.sqrt(self.axes[0] * self.axes[1]))

    @property
    def scale(self) -> float:
        """The pixels in one unit of the profile: about ``sigma``, widened by the pixel's area."""
        return math.exp(self.shape[:2].mean())

    @property
    def axes(self) -> tuple[float, float, float]:
        """The major and the minor standard deviation, and the major axis's angle in degrees.

        The angle runs from the direction of rising columns towards that of rising rows.
        """
        root = np.linalg.inv(whitening(self.shape))
        variances, vectors = np.linalg.eigh(root @ root.T)
        minor, major = np.sqrt(np.maximum(variances - PIXEL_VARIANCE, _LEAST_VARIANCE)).tolist()
        return major, minor, math.degrees(math.atan2(*vectors[:, 1])) % 180

    def image(self, zoom: int = 1) -> np.ndarray:
        """The share of the light in each pixel around an emitter, at ``zoom`` points per pixel."""
        half = zoom * math.ceil(self.radius * math.hypot(self.axes[0], PIXEL_VARIANCE**0.5))
        matrix = whitening(self.shape)
        points = np.tensordot(matrix, np.mgrid[-half : half + 1, -half : half + 1] / zoom, 1)
        values = map_coordinates(self.profile, points * KNOTS_PER_WIDTH + _HALF, order=2)
        return values * np.linalg.det(matrix)

    def with_profile(self, profile: np.ndarray) -> "Spot":
        """This spot with another profile, cut where it fades and scaled to a total of one."""
        lit = np.abs(profile) > _FADED * profile.max()
        radius = float(np.clip(RADII[lit].max() + 0.5, GAUSSIAN_RADIUS, LARGEST_RADIUS))
        profile = profile * np.clip((radius - RADII) * KNOTS_PER_WIDTH, 0, 1)
        return replace(self, profile=profile * KNOTS_PER_WIDTH**2 / profile.sum(), radius=radius)

    def standardized(self) -> "Spot":
        """The same spot, with the Gaussian part of a changed profile moved into its shape."""
        profile, change, _ = _standardize(self.profile / self.profile.max())
        change[:2] -= math.log(KNOTS_PER_WIDTH)
        return replace(self, shape=self.shape + change).with_profile(profile)

    def spline(self) -> np.ndarray:
        """The profile's quadratic B-spline coefficients."""
        return spline_filter(self.profile, 2)


def check_sigma(sigma: float) -> float:
    """Return a width in pixels that is within the range that can be fitted."""
    if not SIGMA_RANGE[0] <= (value := check_number("sigma", sigma)) <= SIGMA_RANGE[1]:
        raise ValueError(
            f"sigma must be from {SIGMA_RANGE[0]} to {SIGMA_RANGE[1]} pixels, found {value:g}"
        )
    return value


def widths_of(shapes: np.ndarray) -> np.ndarray:
    """Standard deviations along the rows and the columns, ``(..., 2)``, of ``(..., 3)`` shapes."""
    shear = shapes[..., 2:] ** 2
    variances = np.exp(2 * shapes[..., :2]) * (1 + shear) / (1 - shear) ** 2
    return np.sqrt(np.maximum(variances - PIXEL_VARIANCE, _LEAST_VARIANCE))


def whitening(shapes: np.ndarray) -> np.ndarray:
    """The matrices, ``(..., 2, 2)``, from an offset in pixels to the profile's coordinates."""
    shear = np.eye(2) - shapes[..., 2, None, None] * (1 - np.eye(2))
    return shear * np.exp(-shapes[..., None, :2])


def _standardize(image: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Fit a Gaussian, and resample the image in its coordinates.

    Returns that profile, the Gaussian's shape, and the share of the squared image that it fits.
    """
    pixels = np.indices(image.shape).reshape(2, -1)
    bright = image.ravel() > 0.5

    def misfit(p: np.ndarray) -> np.ndarray:
        points = whitening(p[3:]) @ (pixels - p[:2, None])
        return p[2] * np.exp(-(points**2).sum(0) / 2) - image.ravel()

    log_width = math.log(bright.sum() / (2 * math.pi * math.log(2))) / 2
    start = np.array([*pixels[:, bright].mean(1), 1.0, log_width, log_width, 0.0])
    best = least_squares(misfit, start, method="lm", xtol=1e-4, ftol=1e-4)
    shape = best.x[3:]
    shape[2] = np.clip(shape[2], -LARGEST_SHEAR, LARGEST_SHEAR)
    points = np.tensordot(np.linalg.inv(whitening(shape)), KNOTS, 1) + best.x[:2, None, None]
    # The Gaussian is exact between the pixels; only what it leaves is interpolated.
    rest = map_coordinates(-best.fun.reshape(image.shape), points, order=3)
    share = 1 - 2 * best.cost / np.sum(image**2)
    return 2 * math.pi * best.x[2] * GAUSSIAN + rest, shape, float(share)
