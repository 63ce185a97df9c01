"""The statistics of a sequence of images, fitted to its observed pixels."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from torchsparse.core.numerics.linalg import cholesky
from torchsparse.covariances import SpaceTime
from torchsparse.covariances.space_time import affordable_reach
from torchsparse.ocean.analysis.grid import Grid

_GROUPS = 480
_GROUP_SIZE = 48
_REACH = 3  # a group spans at least this many images on either side of its centre
_CENTRES = 16  # images that groups are centred on; this bounds the number of time lags
_KNOTS = 8
_SMOOTHNESS = 5.0  # the weight of the second differences of the curves
_DEGREES = 6.0  # of the Student law that lets calm and stormy groups share one shape of spectrum
_LEAST_NOISE = 1e-4
_ANCHOR = 0.02  # the pull of each parameter to its start: a deviation of seven in a logarithm
_SCALES = 8.0  # a group's pixels lie at distances that span this ratio, so that it sees a slope
# Bounds that keep exponentials finite: on log spectra, on log rates and noises, on the anisotropy.
_BOUNDS = [(-30.0, 5.0)] * (3 * _KNOTS) + [(-10.0, 5.0)] * (_KNOTS + 3) + [(-6.0, 6.0)] * 2
# Past this, the likelihood gains less than it varies with the choice of groups.
_SEARCH = {"maxfun": 60, "maxcor": 30, "ftol": 1e-6}
_SINGULAR = 1e6  # the cost of a prior without a likelihood; a line search cannot back off from inf


@dataclass(frozen=True)
class Prior:
    """The covariance of a field of unit variance, and the variance of its pixels' errors.

    Attributes:
        covariance: In usual intervals between images. The first entry of its transient spectrum
            is each image's offset.
        noise: In clear sky.
        edge_noise: What is added for a pixel surrounded by cloud.
    """

    covariance: SpaceTime
    noise: Tensor
    edge_noise: Tensor


class _Family:
    """Priors whose logarithms are piecewise linear in the logarithm of a stretched wavenumber."""

    def __init__(self, grid: Grid, times: Tensor) -> None:
        self.shape, self.times = grid.shape, times
        self.ky, self.kx = grid.wavenumbers(times)
        self.cross = -(grid.derivatives(times).prod(0)).real
        self.lowest = math.tau / max(grid.size)
        self.step = math.log(math.pi * math.sqrt(2) / self.lowest) / (_KNOTS - 1)
        self.origin = (self.ky == 0) & (self.kx == 0)
        # Variance per unit of log k falling as 1/k: between the usual slopes of SST and height.
        slope = -self.step * torch.arange(_KNOTS, dtype=times.dtype, device=times.device)
        curves = torch.stack([slope - 1.5, slope - 1.0, slope - 3.0, -2.0 - slope / 2])
        self.start = torch.cat([curves.flatten(), times.new_tensor([-4, -4, -4, 0, 0])])

    def __call__(self, parameters: Tensor) -> Prior:
        curves = parameters[:-5].view(4, _KNOTS)
        offset, noise, edge_noise = parameters[-5:-2].exp()
        stretch, shear = parameters[-2:] / 4
        squared = (
            (1 + shear**2).sqrt() * (self.ky**2 * stretch.exp() + self.kx**2 / stretch.exp())
            + 2 * shear * self.cross
        ).clamp(min=self.lowest**2 / 4)
        place = ((squared.log() / 2 - math.log(self.lowest)) / self.step).clamp(0, _KNOTS - 1)
        knot = place.detach().long().clamp(max=_KNOTS - 2).flatten()
        below, above = (curves.index_select(1, knot + i).view(4, *place.shape) for i in (0, 1))
        values = torch.lerp(below, above, place - knot.view_as(place)).exp()
        steady, evolving, transient = values[:3] * (math.tau / squared)
        covariance = SpaceTime(
            self.shape,
            self.times,
            evolving,
            values[3],
            steady=torch.where(self.origin, math.prod(self.shape), steady),
            transient=torch.where(self.origin, math.prod(self.shape) * offset, transient),
        )
        return Prior(covariance, noise + _LEAST_NOISE, edge_noise)

    def roughness(self, parameters: Tensor) -> Tensor:
        """Keeps the curves smooth, and near their start where the data say nothing."""
        curves = parameters[:-5].view(4, _KNOTS)
        # A spectrum that flattens out at the pixel scale is noise, and must be counted as such.
        rises = curves[:3, -4:].diff().relu()
        shape = curves.diff(n=2).square().sum() + 20 * rises.square().sum()
        return _SMOOTHNESS * shape + _ANCHOR * (parameters - self.start).square().sum()


def _draw_groups(seen: np.ndarray, reach: int, rng: np.random.Generator) -> np.ndarray:
    """``(groups, size, 3)`` indices of observed pixels at every range; -1 fills a short group."""
    count, ny, nx = seen.shape
    totals = seen.sum((1, 2))
    chosen = rng.choice(count, min(_CENTRES, (totals > 0).sum()), False, totals / totals.sum())
    number = np.clip(totals.sum() // 12, 16, _GROUPS)
    shares = rng.multinomial(number, totals[chosen] / totals[chosen].sum())
    groups = []
    for image, share in zip(chosen, shares, strict=True):
        near = np.arange(max(0, image - reach), min(count, image + reach + 1))
        for centre in rng.choice(np.argwhere(seen[image]), share):
            widest = math.exp(rng.uniform(math.log(4), math.log(max(ny, nx, 5))))
            distance = widest * _SCALES ** -rng.random((6 * _GROUP_SIZE, 1))
            places = np.rint(centre + distance * rng.normal(size=(len(distance), 2)) / 2)
            places = np.vstack([centre, places.astype(int)])
            places = places[((places >= 0) & (places < (ny, nx))).all(1)]
            y, x = places[np.sort(np.unique(places @ (nx, 1), return_index=True)[1])].T
            place, time = np.nonzero(seen[near, y[:, None], x[:, None]])
            found = np.stack([near[time], y[place], x[place]], 1)[:_GROUP_SIZE]
            groups.append(
                np.pad(found, ((0, _GROUP_SIZE - len(found)), (0, 0)), constant_values=-1)
            )
    return np.stack(groups)


class _Likelihood:
    """Minus the log-likelihood of small groups of pixels, taken as independent of each other."""

    def __init__(self, y: Tensor, edge: Tensor, times: Tensor, grid: Grid, seed: int) -> None:
        seen = y.isfinite().numpy(force=True)
        # Gaps are filled over the time between two looks at a pixel, so a group spans as much.
        reach = affordable_reach(times, _REACH, len(seen) * seen.any(0).sum() / seen.sum() / 2)
        groups = _draw_groups(seen, reach, np.random.default_rng(seed))
        image, row, column = torch.as_tensor(groups, device=y.device).unbind(-1)
        self.used = image >= 0
        self.values = torch.where(self.used, y[image, row, column], 0).double()
        self.edge = edge[image, row, column].double()
        pairs = self.used[:, :, None] & self.used[:, None]

        def gaps(values: Tensor) -> Tensor:
            return (values[:, :, None] - values[:, None]) * pairs

        self.lags, lag = gaps(times[image]).abs().round(decimals=9).unique(return_inverse=True)
        ny, nx = grid.shape
        index = (lag * ny + gaps(row) % ny) * nx + gaps(column) % nx
        self.index = index.where(pairs, len(self.lags) * ny * nx).flatten()  # or a zero at the end

    def __call__(self, prior: Prior) -> tuple[Tensor, Tensor] | None:
        """The value, and a surrogate with its gradient that spares differentiating Cholesky.

        None if rounding leaves the covariance of some group singular.
        """
        table = torch.nn.functional.pad(prior.covariance.table(self.lags).flatten(), (0, 1))
        noise = torch.where(self.used, prior.noise + prior.edge_noise * self.edge, 1.0)
        with torch.no_grad():
            matrix = table.index_select(0, self.index).view(*noise.shape, -1)
            matrix.diagonal(dim1=1, dim2=2).add_(noise)
            factor, failed = cholesky(matrix)
            if failed.any():
                return None
            inverse = torch.cholesky_inverse(factor).mT  # the same, and contiguous
            solved = (inverse @ self.values[..., None])[..., 0]
            spread = _DEGREES + (solved * self.values).sum(1)
            power = _DEGREES + self.used.sum(1)
            value = 2 * factor.diagonal(dim1=1, dim2=2).log().sum() + (power * spread.log()).sum()
            solved *= (power / spread).sqrt()[:, None]
            slope = inverse.addcmul_(solved[:, :, None], solved[:, None], value=-1)
            pulled = torch.zeros_like(table).index_add_(0, self.index, slope.flatten())
        return value, pulled @ table + (slope.diagonal(dim1=1, dim2=2) * noise).sum()


def fit_prior(y: Tensor, edge: Tensor, times: Tensor, grid: Grid, seed: int) -> Prior:
    """Maximise a composite likelihood of the observed pixels.

    Args:
        y: Images of about unit variance, ``(time, y, x)``, NaN where not observed, not padded.
        edge: The share of cloud around each pixel.
        times: Of the images, in float64 and in units of the usual interval.
        grid: The grid that the spectra are for.
        seed: Of the choice of groups.
    """
    likelihood = _Likelihood(y, edge, times, grid, seed)
    family, groups = _Family(grid, times), len(likelihood.values)

    def cost(point: np.ndarray) -> tuple[float, np.ndarray]:
        with torch.enable_grad():
            parameters = times.new_tensor(point).requires_grad_()
            if (found := likelihood(family(parameters))) is None:
                return _SINGULAR, np.zeros_like(point)
            value, surrogate = found
            roughness = family.roughness(parameters)
            (gradient,) = torch.autograd.grad(surrogate + roughness, parameters)
        return (value + roughness).item() / groups, gradient.numpy(force=True) / groups

    start = family.start.numpy(force=True)
    best = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=_BOUNDS, options=_SEARCH)
    if not best.fun < _SINGULAR:
        raise ValueError(
            "no covariance could be fitted to the field; check its values, times and coordinates, "
            "or take a part of it (--region, --period)"
        )
    return family(times.new_tensor(best.x))
