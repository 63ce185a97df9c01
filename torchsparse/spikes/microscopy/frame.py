"""One frame: the weights of its pixels, the search for its emitters, and their final fit."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import lambertw

from torchsparse.spikes.microscopy.camera import Camera, NoiseCurve
from torchsparse.spikes.microscopy.kernels import errors, filters, fit, groups, search
from torchsparse.spikes.microscopy.kernels.spot import PARAMETERS, Model
from torchsparse.spikes.microscopy.preparation import Prepared, prepare
from torchsparse.spikes.microscopy.spot import KNOTS_PER_WIDTH, LARGEST_SHEAR, NARROWEST, Spot

_WIDTHS = 0.55, 2.5  # times the usual width; light that is wider still is background
_CORE_ERROR = 0.02  # the share of a pixel's signal by which any model of a spot may be wrong
_FINAL_MISMATCH = 0.15  # the search allows for the worst emitter; the last fit, for a usual one
_SEARCH_FLOOR, _FINAL_FLOOR = 0.5, 0.25  # photons; see _shot_noise
_HALO = 3.5  # widths over which the spot's mismatch spreads
_SPLIT = 16.0  # χ² that noise exceeds beside about one emitter in a thousand
_CROWD_DISCOUNT = 0.3  # off that price where every emitter has a neighbour, as one is likelier
_CANDIDATE = 0.65  # of the signal-to-noise ratio that an emitter needs in the end
_ROUNDS, _SWEEPS = 5, 4
_TILE = 22  # widths; a smaller frame has the threshold of a square of this side
_LOOSE = 0.3  # the spread of the weak prior under which an emitter's own shape is reported
_NOISE_SPREAD = 0.15  # of the log widths: what noise does to the shape of a barely detected spot
# In so dense a crowd, a spot with so little spread keeps one shape, which separates pairs better.
_RIGID_CROWDING, _RIGID_SPREAD = 0.4, 0.04


class Fits(NamedTuple):
    """The emitters of a frame, in the units of :class:`Prepared`."""

    parameters: np.ndarray  # row, column, flux and the shape under its prior, (k, 6)
    variances: np.ndarray  # of the first three, (k, 3)
    shapes: np.ndarray  # what the pixels say of the shape with almost no prior, (k, 3)
    shape_covariances: np.ndarray
    backgrounds: np.ndarray
    chi2: np.ndarray
    residual: np.ndarray  # the frame, less its background and all emitters
    variance: np.ndarray  # of each pixel


@dataclass
class Fitter:
    """Fits frames of one shape with one spot.

    Attributes:
        crowding: The share of the emitters that have another within 2.5 widths.
        clutter: The factor by which the background's texture raises the price of an emitter.
        false_alarm: A bound on the mean number of emitters that noise adds to a frame.
    """

    spot: Spot
    frame_shape: tuple[int, ...]
    crowding: float
    clutter: float
    false_alarm: float

    def __post_init__(self) -> None:
        spot = self.spot
        self._width = spot.scale
        deviations = np.sqrt(spot.spread.diagonal())
        lower = np.maximum(spot.shape[:2] + math.log(_WIDTHS[0]), math.log(NARROWEST))
        upper = spot.shape[:2] + math.log(_WIDTHS[1])
        # The heavy tail admits the odd defocused emitter. In a crowd, a wide blob is several.
        freedom = 8 + (40 * self.crowding**2) ** 2
        self._model = Model(
            spot.spline(),
            KNOTS_PER_WIDTH,
            spot.radius,
            spot.shape,
            np.linalg.inv(spot.spread),
            freedom,
            np.append(lower, -LARGEST_SHEAR),
            np.append(upper, LARGEST_SHEAR),
        )
        area = max(math.prod(self.frame_shape) / self._width**2, _TILE**2)
        # A spot that can change its shape has more ways to fit noise.
        flexibility = float(np.linalg.slogdet(np.eye(3) + spot.spread / _NOISE_SPREAD**2)[1])
        rigid = self.crowding > _RIGID_CROWDING and deviations.max() < _RIGID_SPREAD
        self._rules = search.Rules(
            self.clutter * _threshold(area, self.false_alarm) + flexibility,
            self.clutter * _SPLIT * (1 - _CROWD_DISCOUNT * self.crowding) + flexibility,
            3 if rigid else PARAMETERS,
        )
        widest = _WIDTHS[1] * math.exp(spot.shape[:2].max())
        side = min(
            math.ceil(2 * widest * (spot.radius + 2 * groups.OVERLAP)), max(self.frame_shape)
        )
        self._window = fit.new_window(groups.GROUP + 1, side**2)
        self._cell = 2 * groups.OVERLAP * math.exp((spot.shape + deviations)[:2].max() + 0.2)

    def __call__(self, counts: np.ndarray, camera: Camera, saturation: float) -> Fits:
        frame = prepare(counts, camera, self.spot, self.crowding, saturation)
        width, squares = self._width, (frame.level - frame.background).clip(0, math.inf) ** 2
        # The model's error is alike over a spot's area, so it does not average out over pixels.
        mismatch = (width * self.spot.mismatch) ** 2 * filters.blur(squares, _HALO * width)
        variance = _shot_noise(frame.curve, frame.level, _SEARCH_FLOOR)
        variance += (width * _CORE_ERROR) ** 2 * squares
        variance += mismatch
        images, catalogue = self._search(frame, variance)
        size = catalogue.size[0]
        kept = np.flatnonzero(catalogue.state[:size] != groups.REMOVED)
        catalogue.state[kept] = groups.PENDING
        # Weights from the fitted model make the last fit one of maximum likelihood.
        expected = filters.blur(images.residual * (images.weight > 0), 2 * width)
        expected += frame.counts
        expected -= images.residual
        noise = _shot_noise(frame.curve, expected, _FINAL_FLOOR)
        noise += frame.excess
        variance = noise + _FINAL_MISMATCH**2 * mismatch
        images = images._replace(weight=1 / np.sqrt(variance), variance=noise)
        table = np.empty((size, errors.COLUMNS))
        self._sweep(images, catalogue, table)
        return self._fits(frame, table[kept], images.residual, variance)

    def _search(
        self, frame: Prepared, variance: np.ndarray
    ) -> tuple[groups.Images, groups.Catalogue]:
        """Alternately add an emitter at each peak of the residual, and let them settle."""
        width = self._width
        weight = 1 / np.sqrt(variance + frame.excess)
        noise = np.sqrt(_shot_noise(frame.curve, frame.background, _SEARCH_FLOOR))
        residual = frame.counts - frame.background
        images = groups.Images(residual, weight, frame.background, noise, variance, frame.margin)
        catalogue = self._catalogue()
        # A difference of Gaussians is a matched filter that is blind to the background. These
        # are its response to a spot of unit flux, and to white noise.
        response = (1 / 2 - 1 / 10) / (2 * math.pi * width**2)
        deviation = math.sqrt((1 / 2 - 2 / 10 + 1 / 18) / (2 * math.pi * width**2))
        floor = _CANDIDATE * math.sqrt(self._rules.alone) * deviation / response * np.sqrt(variance)
        tried = np.zeros(residual.shape, bool)
        group = np.zeros((2, PARAMETERS))
        for round_ in range(_ROUNDS):
            # At first, a saturated emitter must show although its pixels have no weight.
            narrow = filters.blur(residual * (weight > 0) if round_ else residual, width)
            flux = (narrow - filters.blur(narrow, math.sqrt(8) * width)) / np.float32(response)
            before = catalogue.size[0]
            candidates = np.flatnonzero(flux > floor)
            search.seed(self._model, images, catalogue, group, flux, candidates, tried)
            for _ in range(_SWEEPS):
                if (catalogue.state[: catalogue.size[0]] == groups.PENDING).any():
                    self._sweep(images, catalogue)
            if (catalogue.state[before : catalogue.size[0]] == groups.REMOVED).all():
                break
        return images, catalogue

    def _catalogue(self) -> groups.Catalogue:
        capacity = 64 + int(math.prod(self.frame_shape) / (2 * self._width**2))
        cells = [math.ceil(size / self._cell) for size in self.frame_shape]
        return groups.Catalogue(
            np.zeros(1, np.int64),
            np.zeros((capacity, PARAMETERS)),
            np.zeros(capacity, np.int8),
            np.zeros(capacity, np.int64),
            np.zeros(cells, np.int64),
            self._cell,
            np.zeros(groups.GROUP + 2, np.int64),
            np.zeros(groups.GROUP + 2),
        )

    def _sweep(
        self, images: groups.Images, catalogue: groups.Catalogue, table: np.ndarray | None = None
    ) -> None:
        catalogue.first[:] = -1
        group, trial = np.zeros((2, groups.GROUP + 2, PARAMETERS))
        final, out = table is not None, np.empty((0, 0)) if table is None else table
        search.sweep(
            self._model, self._rules, images, catalogue, self._window, group, trial, final, out
        )

    def _fits(
        self,
        frame: Prepared,
        table: np.ndarray,
        residual: np.ndarray,
        variance: np.ndarray,
    ) -> Fits:
        # Noise moves an emitter at the frame's edge a little outside it.
        size, slack = np.array(self.frame_shape), self._width / 4
        inside = ((table[:, :2] > -slack) & (table[:, :2] < size + slack)).all(1)
        # What has grown to the largest width along both axes is background.
        table = table[inside & (table[:, 3:5] < self._model.upper[:2] - 0.01).any(1)]
        parameters = table[:, :PARAMETERS]
        parameters[:, :2] = parameters[:, :2].clip(0, size)
        covariances = table[:, PARAMETERS:-3].reshape(-1, PARAMETERS, PARAMETERS)
        weights, corrections, goodness = table[:, -3:].T
        # Exchange the stack's prior for a weak one in each shape's Gaussian posterior.
        precision = np.linalg.inv(covariances[:, 3:, 3:])
        prior = weights[:, None, None] * self._model.precision
        own = np.linalg.inv(precision - prior + np.eye(3) / _LOOSE**2)
        offsets = own @ precision @ (parameters[:, 3:] - self.spot.shape)[:, :, None]
        shapes = (self.spot.shape + offsets[:, :, 0]).clip(self._model.lower, self._model.upper)
        rows, columns = np.minimum(parameters[:, :2].astype(int), size - 1).T
        return Fits(
            parameters,
            covariances.diagonal(0, 1, 2)[:, :3],
            shapes,
            own,
            frame.background[rows, columns] + corrections,
            goodness,
            residual,
            variance,
        )


def _shot_noise(curve: NoiseCurve, counts: np.ndarray, floor: float) -> np.ndarray:
    """The variance, but no less than ``floor`` photons' worth: single photons are not Gaussian."""
    return curve(counts, (floor * curve.slope) ** 2)


def _threshold(area: float, false_alarm: float) -> float:
    """The χ² that peaks of noise exceed a third as often as allowed, in ``area`` squared widths.

    A matched filter's output has ``area · z exp(-z² / 2) / (2 (2π)^1.5)`` peaks above ``z``.
    """
    ratio = false_alarm / 3 * 2 * (2 * math.pi) ** 1.5 / area
    return float(-lambertw(-(ratio**2), -1).real)
