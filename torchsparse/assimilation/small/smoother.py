"""The linear smoother, with exact columns for all that has no finite prior (de Jong, 1991).

A parameter, a vague first state, a jump and an outlier each force the linear model in a known
pattern, with an unknown size ``β``. The sweeps run on those patterns as they do on the data. That
leaves a small least-squares problem in ``β``, whose matrix is called ``gram`` here.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

# A variance added to a vague first state changes no result, and keeps the columns of an unstable
# model from growing without bound. It is that of this share of the resolution.
STABILISER = 1e-3
# A first state's prior that is this many resolutions wide would lose digits in the sweeps, and
# becomes a column too.
_WIDE = 1e2
# With a unit diagonal, smaller eigenvalues of the Gram matrix are rounding. A variable is
# undetermined if such a direction moves it by this share of its standard error.
_SINGULAR, _MOVED = 1e-13, 1e-5


class System(NamedTuple):
    """A linear Gaussian model of increments. Axes of ``errors`` may have length one."""

    steps: Tensor  # (batch, times - 1, n, n + p), with the parameters last
    observers: Tensor  # (batch, times, m, n + p)
    first: Tensor  # (batch, n, n)
    errors: Tensor  # (batch, times - 1, n, n)
    variances: Tensor  # (batch, times, m), infinite where there is no reading
    resolution: Tensor  # (batch, 1, n)
    prior: Tensor  # the parameters' precision, (p, p)
    # Where a free shock acts, in a flattened (times, n + m): on a state, or on a reading.
    places: Tensor


class Response(NamedTuple):
    """The smoother's answer to right-hand sides, which are on the last axis."""

    states: Tensor
    multipliers: Tensor  # λ; the model error is Q λ
    scores: Tensor  # u; the error of the readings is R u
    innovations: Tensor


class Root(NamedTuple):
    """A positive semidefinite matrix has the pseudo-inverse ``inverse @ inverse.mT``."""

    inverse: Tensor
    null: Tensor  # its columns span the undetermined directions
    log_determinant: Tensor

    def solve(self, b: Tensor) -> Tensor:
        """The pseudo-inverse times ``(batch, k)`` vectors."""
        return (self.inverse @ (self.inverse.mT @ b[..., None]))[..., 0]

    def variance(self, loadings: Tensor, own: Tensor | float = 0.0) -> Tensor:
        """``own`` plus that of ``loadings @ β``, ``(batch, rows)``; infinite if undetermined."""
        variance = own + squares(loadings @ self.inverse)
        if not self.null.any():
            return variance
        return variance.masked_fill(squares(loadings @ self.null) > _MOVED**2 * variance, torch.inf)


def squares(x: Tensor) -> Tensor:
    """The sum of squares over a short last axis, for which a product is the quickest way."""
    return x.square() @ x.new_ones(x.shape[-1])


def root(matrix: Tensor, free: Tensor) -> Root:
    """That of the ``free`` rows and columns of ``(batch, k, k)`` matrices, in any units."""
    if not matrix.shape[1]:
        return Root(matrix, matrix, matrix.new_zeros(len(matrix)))
    diagonal = matrix.diagonal(dim1=1, dim2=2)
    scale = diagonal.where(diagonal > 0, 1.0).rsqrt() * free
    scaled = matrix * scale[:, None] * scale[..., None] + (~free).diag_embed()
    values, vectors = torch.linalg.eigh(scaled.nan_to_num(0, 0, 0))
    kept, vectors = values > _SINGULAR, vectors * scale[..., None]
    values = values.where(kept, 1.0) + 0 * scaled.sum(2)  # keeps a failure visible
    logarithm = values.log().sum(1) - 2 * scale.where(free, 1.0).log().sum(1)
    return Root(vectors * (kept / values.sqrt())[:, None], vectors * ~kept[:, None], logarithm)


def _copy(x: Tensor) -> Tensor:
    return x.clone(memory_format=torch.contiguous_format)


def _run(name: str, *tensors: Tensor) -> None:
    from torchsparse.assimilation.small import kernels

    getattr(kernels, name)(*(tensor.detach().contiguous().numpy() for tensor in tensors))


class Smoother:
    """The covariances of a system, and the responses to its columns.

    The columns are the parameters, the places, and last those of a wide prior on the first state.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        batch, times, m, _ = system.observers.shape
        n, p, places = system.first.shape[1], len(system.prior), system.places
        self.M, self.H = (_copy(v[..., :n]) for v in (system.steps, system.observers))
        new, small = self.H.new_zeros, (STABILISER * system.resolution).square()

        first = system.first.expand(batch, n, n)
        own = first.diagonal(dim1=1, dim2=2)
        wide = (own > (_WIDE * system.resolution[:, 0]) ** 2) & (first.count_nonzero(2) == 1)
        self.count = p + len(places)
        total = self.count + n * bool(wide.any())
        self.first = first * ~wide[..., None]
        self.precision = pad(system.prior, (0, total - p, 0, total - p)).expand(batch, -1, -1)

        d, y = new(batch, times, n, total), new(batch, times, m, total)
        self.added = new(batch, times, n)
        d[:, 1:, :, :p], y[..., :p] = system.steps[..., n:], -system.observers[..., n:]
        if len(places):
            time, entry = places // (n + m), places % (n + m)
            on, column = entry < n, p + torch.arange(len(places))
            d[:, time[on], entry[on], column[on]] = 1.0
            y[:, time[~on], entry[~on] - n, column[~on]] = -1.0
            self.added[:, 0, places[places < n]] = small[:, 0, places[places < n]]
        self._hidden = new(batch)
        if total > self.count:
            d[:, 0, :, self.count :] = wide.diag_embed()
            self.added[:, 0] += wide * small[:, 0]
            rest = (own - small[:, 0]).where(wide, 1.0)
            self.precision = self.precision + pad(1 / rest, (self.count, 0)).diag_embed()
            self._hidden = rest.log().sum(1)

        self.P, self.K = new(batch, times, n, n), new(batch, times, m, n)
        self.W = new(batch, times, m)
        given = system.errors, self.first, self.added, self.H, system.variances
        _run("covariances", self.M, *given, self.P, self.K, self.W)
        self.columns = self.respond(d, y)
        whitened = self.columns.innovations.flatten(1, 2)
        self.gram = whitened.mT @ whitened + self.precision

    def respond(self, d: Tensor, y: Tensor, forces: Tensor | None = None) -> Response:
        """With every column held at zero; the arguments must be contiguous, and are overwritten."""
        found = Response(
            d, torch.zeros_like(d) if forces is None else forces, y, torch.empty_like(y)
        )
        if d.shape[3]:
            _run("means", self.M, self.H, self.P, self.K, self.W, d, y, found[1], found[3])
        return found

    def reduced(
        self, d: Tensor, y: Tensor, forces: Tensor | None = None
    ) -> tuple[Response, Tensor]:
        """The response to one right-hand side, and the right-hand side that it leaves for ``β``."""
        given = [d, y] if forces is None else [d, y, forces]
        own = self.respond(*(_copy(v)[..., None] for v in given))
        pairs = [(-own.innovations, self.columns.innovations)]
        if forces is not None:
            pairs = list(zip((forces, d, -y), self.columns, strict=False))
        pulls = [(v.flatten(1)[:, None] @ column.flatten(1, 2))[:, 0] for v, column in pairs]
        return own, torch.stack(pulls).sum(0)

    def combined(self, own: Response, sizes: Tensor) -> Response:
        """A response with the columns added at these ``(batch, columns)`` sizes."""
        pairs = zip(own, self.columns, strict=True)
        return Response(
            *(a[..., 0] + (b.flatten(1, 2) @ sizes[..., None]).view(a.shape[:3]) for a, b in pairs)
        )

    def free(self, parameters: Tensor) -> Tensor:
        """The mask of the columns, from that of the ``(batch, p)`` parameters."""
        return pad(parameters, (0, self.gram.shape[1] - parameters.shape[1]), value=True)

    @cached_property
    def integrated(self) -> Root:
        """Of the columns that the likelihood integrates out: all but the parameters."""
        held = self.gram.new_zeros(len(self.gram), len(self.system.prior), dtype=torch.bool)
        return root(self.gram, self.free(held))

    @cached_property
    def spreads(self) -> tuple[Tensor, Tensor, Tensor]:
        """``N``, ``D`` and ``Z`` of ``kernels.variances``, with the columns held."""
        found = torch.empty_like(self.P), torch.zeros_like(self.W), torch.zeros_like(self.K)
        _run("variances", self.M, self.H, self.K, self.W, *found)
        return found

    @cached_property
    def filtered(self) -> Tensor:
        """The covariance of each state given the data up to its time, with the columns held."""
        return self.P - self.K.mT @ (self.K / self.W.where(self.W > 0, 1.0)[..., None])

    def state_variances(self, columns: Root) -> Tensor:
        """``(batch, times, n)``, when the sizes of the columns have this covariance."""
        shrinkage = ((self.P @ self.spreads[0]) * self.P) @ self.P.new_ones(self.P.shape[3])
        own = (self.P.diagonal(dim1=2, dim2=3) - shrinkage).relu()
        return columns.variance(self.columns.states.flatten(1, 2), own.flatten(1)).view(own.shape)

    def log_determinant(self) -> Tensor:
        """That of the covariance of the readings, without the infinite part of vague columns."""
        own = -self.W.where(self.W > 0, 1.0).log().sum((1, 2))
        return own + self.integrated.log_determinant + self._hidden

    def error_slopes(self) -> tuple[Tensor, Tensor]:
        """The derivatives of the log-determinant in each ``Q_t`` and ``R_t``."""
        (N, D, _), inverse = self.spreads, self.integrated.inverse[:, None]
        multipliers, scores = (v @ inverse for v in self.columns[1:3])
        return N - multipliers @ multipliers.mT, D - squares(scores)

    def model_slopes(self) -> tuple[Tensor, Tensor]:
        """Its derivatives in each ``M_t`` and ``H_t``."""
        (N, _, Z), inverse = self.spreads, self.integrated.inverse[:, None]
        states, multipliers, scores = (v @ inverse for v in self.columns[:3])
        steps = N[:, 1:] @ self.M @ self.filtered[:, :-1] - multipliers[:, 1:] @ states[:, :-1].mT
        # A row of Z meets the covariance that the earlier readings of its time have left.
        earlier = (Z @ self.K.mT).tril(-1) / self.W.where(self.W > 0, 1.0)[:, :, None]
        return 2 * steps, 2 * (Z @ self.P - earlier @ self.K - scores @ states.mT)

    def draws(self, count: int, generator: torch.Generator) -> Tensor:
        """``(batch, times, n, count)`` errors of the states, with the columns held.

        They are the response to simulated errors of the model and of the readings.
        """

        def normal(like: Tensor) -> Tensor:
            return torch.randn(
                *like.shape, count, generator=generator, dtype=like.dtype, device="cpu"
            )

        white, variances = normal(self.added), self.system.variances
        first = square_root(self.first)[:, None] @ white[:, :1]
        d = torch.cat([first, square_root(self.system.errors) @ white[:, 1:]], 1)
        d += self.added.sqrt()[..., None] * normal(self.added)
        return self.respond(d, variances.nan_to_num(posinf=0).sqrt()[..., None] * normal(self.W))[0]


def square_root(covariance: Tensor) -> Tensor:
    """``L`` with ``L Lᵀ`` equal to covariances that may be singular and in mixed units."""
    scale = covariance.diagonal(dim1=-2, dim2=-1).relu().sqrt()
    safe = scale.where(scale > 0, 1.0)
    correlation = covariance / safe[..., None] / safe[..., None, :]
    values, vectors = torch.linalg.eigh(correlation.nan_to_num(0, 0, 0))
    return scale[..., None] * vectors * values.relu().sqrt()[..., None, :]
