"""The Gauss-Newton model of the misfit at a point: matrix-free, explicit, or on a support."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchsparse.core.batch import as_real, energy, from_real, per_item, ratio, total
from torchsparse.core.checks import check_memory
from torchsparse.core.linalg import conjugate_gradient, factor_positive
from torchsparse.core.linearization import Operator
from torchsparse.core.problem import Problem

_EXPLICIT_ENTRIES = 2**19
_RELIEF_STEPS = 8
_PROBES = 8
# The variance of the logarithm of a mean of 8 squared Gaussians.
_PROBE_VARIANCE = 0.284


def is_small(outputs: int, inputs: int) -> bool:
    """Whether one item's Jacobian is worth forming. The batch size has no say in this."""
    return outputs * inputs <= _EXPLICIT_ENTRIES or min(outputs, inputs) <= 32


def _root(values: Tensor) -> Tensor:
    return values.where(values > 0, 1.0).sqrt() * (values > 0)


class Model:
    """``f(x + d) ≈ misfit + <gradient, d> + <d, H d> / 2`` with ``H = Dhᵀ C Dh``, matrix-free.

    ``C`` is the curvature of the loss. Vectors are shaped and typed as ``x``.
    """

    _inverse_is_exact = False

    def __init__(self, problem: Problem, x: Tensor, cg_iter: int = 20) -> None:
        self.x = x
        self._cg_iter = cg_iter
        self._local = problem.linearize(x)
        self.misfit = problem.cost(self._local.value)
        self._slope = problem.slope(self._local.value)
        self._curvature = problem.curvature(self._local.value)

    @cached_property
    def gradient(self) -> Tensor:
        return self._local.vjp(self._slope)

    def apply(self, d: Tensor) -> Tensor:
        """``H d``."""
        return self._local.vjp(self._curvature * self._local.jvp(d))

    def bend(self, d: Tensor) -> Tensor:
        """``<d, H d>``."""
        return total(self._curvature * energy(self._local.jvp(d)))

    def solve(
        self, b: Tensor, shift: Tensor, free: Tensor, diagonal: Tensor, relief: Operator | None
    ) -> Tensor:
        """Solve ``(H + shift - relief) d = b`` on the entries ``free``, with zero on the others."""
        inverse = self._inverse(shift, free, diagonal)
        if relief is None and self._inverse_is_exact:
            return inverse(b)

        def system(d: Tensor) -> Tensor:
            image = self.apply(d) + shift * d
            return image if relief is None else image - relief(d)

        count = _RELIEF_STEPS if self._inverse_is_exact else self._cg_iter
        return conjugate_gradient(system, b * free, iterations=count, precondition=inverse)

    def _inverse(self, shift: Tensor, free: Tensor, diagonal: Tensor) -> Operator:
        """The inverse of ``H + shift`` on the entries ``free``, or an approximation."""
        return (free / (self._unshared(shift, diagonal * free) * diagonal + shift)).mul

    def _unshared(self, shift: Tensor, diagonal: Tensor) -> Tensor:
        """The share ``τ`` of a column's curvature that the other columns cannot absorb.

        With more unknowns than data, the plain diagonal overstates how firmly an entry is held,
        and CG crawls. For ``m`` rows in general position, ``1 / (τ diagonal + shift)`` is the
        diagonal of the inverse when ``Σ τ diagonal / (τ diagonal + shift) = m (1 - τ)``.
        """
        rows = total(self._curvature > 0) * (1 + self._slope.is_complex())
        firmness = ratio(diagonal, shift).detach().flatten(1)
        share = torch.full_like(firmness[:, :1], 2.0**-16)
        for bits in (8, 4, 2, 1, 0.5):  # bisection on the exponent
            held = share * firmness
            used = total(held / (1 + held)) * (1 + self.x.is_complex())
            share = torch.where(
                used[:, None] > rows[:, None] * (1 - share), share / 2**bits, share * 2**bits
            )
        return per_item(share, diagonal)

    def diagonal(self) -> Tensor:
        """The diagonal of ``H``: exact if that is affordable, and estimated otherwise."""
        exact = self._local.column_energy(self._curvature)
        if exact is not None:
            return exact
        if is_small(as_real(self._slope).shape[1], as_real(self.x).shape[1]):
            return self._per_entry(self._weighted_jacobian().square().sum(1))
        return self._probed_diagonal()

    def _weighted_jacobian(self) -> Tensor:
        size = as_real(self._slope).shape[1] * as_real(self.x).numel()
        remedy = "solve fewer items at a time, or use FISTA or GaussNewton(explicit=False)"
        check_memory("forming the Jacobians", 32 * size, remedy, self.x.device)
        roots = as_real(_both_parts(_root(self._curvature), self._slope))
        return roots[..., None] * self._local.matrix()

    def _per_entry(self, real_coordinates: Tensor) -> Tensor:
        if self.x.is_complex():
            real_coordinates = real_coordinates.unflatten(1, (-1, 2)).mean(2)
        return real_coordinates.view(self.x.shape)

    def _probed_diagonal(self) -> Tensor:
        # The same probes for every item and every call keep a solve repeatable.
        generator = torch.Generator().manual_seed(0)
        size, root = as_real(self._slope).shape[1], _root(self._curvature)
        estimate = torch.zeros_like(self.x.real)
        for _ in range(_PROBES):
            signs = 2 * torch.randint(2, (1, size), generator=generator, device="cpu") - 1
            probe = from_real(signs.to(root), self._slope)
            estimate = estimate + energy(self._local.vjp(root * probe))
        estimate = estimate / (_PROBES * (1 + self.x.is_complex()))
        # Shrink towards the mean by as much as sampling noise explains, or equal columns would
        # come out unequal and slow CG down.
        seen = estimate > 0
        logs = estimate.where(seen, 1.0).log()
        mean = per_item(ratio(total(logs), total(seen)), logs)
        spread = ratio(total((logs - mean) ** 2 * seen), total(seen))
        trust = per_item(ratio(spread - _PROBE_VARIANCE, spread).relu(), logs)
        return torch.exp(mean + _PROBE_VARIANCE / 2 + trust * (logs - mean)) * seen


class ExplicitModel(Model):
    """The same model from the Jacobian, solved in the smaller of data and unknown space."""

    _inverse_is_exact = True

    @cached_property
    def _matrix(self) -> Tensor:
        # Normal equations square the condition number, which single precision cannot afford.
        matrix = self._weighted_jacobian()
        return matrix if matrix.device.type == "mps" else matrix.double()

    @cached_property
    def _gram(self) -> Tensor:
        return self._matrix.mT @ self._matrix

    def _pack(self, v: Tensor) -> Tensor:
        return as_real(v).to(self._matrix.dtype)

    def _unpack(self, flat: Tensor) -> Tensor:
        return from_real(flat.to(self.x.real.dtype), self.x)

    def _times(self, flat: Tensor) -> Tensor:
        return (flat[:, None] @ self._matrix.mT)[:, 0]

    def _transpose_times(self, flat: Tensor) -> Tensor:
        return (flat[:, None] @ self._matrix)[:, 0]

    def apply(self, d: Tensor) -> Tensor:
        return self._unpack(self._transpose_times(self._times(self._pack(d))))

    def bend(self, d: Tensor) -> Tensor:
        return total(self._times(self._pack(d)).square()).to(self.misfit.dtype)

    def diagonal(self) -> Tensor:
        return self._per_entry(self._matrix.square().sum(1)).to(self.misfit.dtype)

    def _inverse(self, shift: Tensor, free: Tensor, diagonal: Tensor) -> Operator:
        shift, on = (self._pack(_both_parts(v, self.x)) for v in (shift, free.to(shift)))
        outputs, inputs = self._matrix.shape[1:]
        if inputs <= outputs:
            system = self._gram * (on[:, None] * on[..., None])
            solve = factor_positive(system + shift.where(on > 0, 1.0).diag_embed())
            return lambda b: self._unpack(solve(self._pack(b) * on))
        # Woodbury's identity moves the system to data space.
        compliance = ratio(on, shift)
        system = (self._matrix * compliance[:, None]) @ self._matrix.mT
        system.diagonal(dim1=1, dim2=2).add_(1)
        solve = factor_positive(system)

        def inverse(b: Tensor) -> Tensor:
            target = self._pack(b)
            multipliers = solve(self._times(compliance * target))
            return self._unpack(compliance * (target - self._transpose_times(multipliers)))

        return inverse


class SupportModel(ExplicitModel):
    """The model for moves within a support of at most ``width`` entries, from their columns."""

    def __init__(self, problem: Problem, x: Tensor, support: Tensor, width: int) -> None:
        super().__init__(problem, x)
        self._index = support.flatten(1).to(torch.uint8).topk(width, sorted=False).indices

    def _weighted_jacobian(self) -> Tensor:
        columns = self._local.columns(self._index)
        if self.x.is_complex():
            units = self.x.new_zeros(*self._index.shape, math.prod(self.x.shape[1:]))
            units.scatter_(2, self._index[..., None], 1j)
            turned = self._local.jvp_many(units.unflatten(2, self.x.shape[1:]))
            columns = torch.stack([columns, turned], 2).flatten(1, 2)
        columns = columns * _root(self._curvature)[:, None]
        return as_real(columns.flatten(0, 1)).unflatten(0, columns.shape[:2]).mT

    def _pack(self, v: Tensor) -> Tensor:
        return super()._pack(v.flatten(1).gather(1, self._index))

    def _unpack(self, flat: Tensor) -> Tensor:
        zeros = torch.zeros_like(self.x).flatten(1)
        values = from_real(flat.to(self.x.real.dtype), zeros[:, : self._index.shape[1]])
        return zeros.scatter(1, self._index, values).view(self.x.shape)

    def diagonal(self) -> Tensor:
        packed = self._unpack(self._matrix.square().sum(1))
        return (packed.real + packed.imag) / 2 if packed.is_complex() else packed


def _both_parts(values: Tensor, like: Tensor) -> Tensor:
    """One real value per entry of ``like``, repeated for its real and its imaginary part."""
    values = values.expand(like.shape)
    return torch.complex(values, values) if like.is_complex() else values


def local_model(
    problem: Problem, x: Tensor, support: Tensor | None = None, width: int | None = None
) -> Model:
    """The cheapest model for moves within ``support``, or for a look at gradient and diagonal."""
    if hasattr(problem.operator, "local_model"):
        return problem.operator.local_model(problem, x)
    if support is not None and width is not None:
        width = min(width, x[0].numel())
        if width * (x[0].numel() + problem.y[0].numel()) <= 8 * _EXPLICIT_ENTRIES:
            return SupportModel(problem, x, support, width)
    return Model(problem, x)
