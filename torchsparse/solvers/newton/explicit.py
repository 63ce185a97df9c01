"""The Gauss-Newton model from an explicit Jacobian: of the whole unknown, or of a support."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchsparse.core.derivatives.linearization import Operator
from torchsparse.core.numerics.batch import (
    as_real,
    both_parts,
    dot,
    from_real,
    ratio,
    standard_normal,
    total,
)
from torchsparse.core.numerics.linalg import cholesky, factor_positive, widest
from torchsparse.core.problem import Problem
from torchsparse.core.runtime.torch_private import map_second_axis
from torchsparse.solvers.newton.quadratic import EXPLICIT_ENTRIES, ROOT_OF_TWO, Model


def _typed(values: Tensor, dtype: torch.dtype) -> Tensor:
    """``values.to(dtype)``, which takes as long as a small product even if it does nothing."""
    return values if values.dtype == dtype else values.to(dtype)


class ExplicitModel(Model):
    """The same model from the Jacobian, solved in the smaller of data and unknown space."""

    direct = True

    @cached_property
    def gradient(self) -> Tensor:
        return self.local.vjp_before_matrix(self._slope)

    @cached_property
    def _matrix(self) -> Tensor:
        # Normal equations square the condition number, which single precision cannot afford.
        return _typed(self._weighted_jacobian(), widest(self.x))

    @cached_property
    def least_damping(self) -> float:  # type: ignore[override]
        # Woodbury's identity divides by the damping. A rounded Jacobian has singular values of
        # about eps in place of zeros, which the damping must cover.
        solvable = 50 * torch.finfo(self._matrix.dtype).eps * (1 if self._tall else 1e3)
        return max(solvable, (30 * torch.finfo(self.x.dtype).eps) ** 2)

    @cached_property
    def _gram(self) -> Tensor:
        gram = torch.bmm(self._matrix.mT, self._matrix)
        for hessian in self.hessians:
            units = map_second_axis(self._unpack, torch.ones_like(gram[:, 0]).diag_embed())
            gram = gram + map_second_axis(self._pack, hessian.vjp_many(units))
        return gram

    @cached_property
    def _tall(self) -> bool:
        """Whether the system is solved in the space of the unknown."""
        return self._matrix.shape[2] <= self._matrix.shape[1] or bool(self.hessians)

    def _pack(self, v: Tensor) -> Tensor:
        return _typed(as_real(v), self._matrix.dtype)

    def _unpack(self, flat: Tensor) -> Tensor:
        return from_real(_typed(flat, self.x.dtype.to_real()), self.x)

    def _times(self, flat: Tensor) -> Tensor:
        return torch.bmm(flat.unsqueeze(1), self._matrix.mT).squeeze(1)

    def _transpose_times(self, flat: Tensor) -> Tensor:
        return torch.bmm(flat.unsqueeze(1), self._matrix).squeeze(1)

    def apply(self, d: Tensor) -> Tensor:
        if self.hessians:
            return self._unpack(torch.bmm(self._pack(d).unsqueeze(1), self._gram).squeeze(1))
        return self._unpack(self._transpose_times(self._times(self._pack(d))))

    def curvature_along(self, d: Tensor) -> Tensor:
        if self.hessians:
            return dot(d, self.apply(d))
        return _typed(total(self._times(self._pack(d)).square()), self.misfit.dtype)

    def diagonal(self) -> Tensor:
        tall = self._tall
        energies = self._gram.diagonal(dim1=1, dim2=2) if tall else self._matrix.square().sum(1)
        return _typed(self._per_entry(energies.contiguous()), self.misfit.dtype)

    def pull(self, w: Tensor) -> Tensor:
        weighted = as_real(self._observed(w).mul(ROOT_OF_TWO if self._uniform else self._weights))
        return self._unpack(self._transpose_times(_typed(weighted, self._matrix.dtype)))

    def _pack_real(self, values: Tensor) -> Tensor:
        return self._pack(both_parts(_typed(values, self.misfit.dtype), self.x))

    def _normal_matrix(self, shift: Tensor, on: Tensor | None) -> Tensor:
        if on is None:
            return self._gram + shift.diag_embed()
        return self._gram * (on[:, None] * on[..., None]) + shift.where(on > 0, 1.0).diag_embed()

    def _inverse_root(self, shift: Tensor, free: Tensor) -> Tensor:
        """``R`` with ``Rᵀ R = (H + shift)⁻¹`` on the entries ``free``."""
        on = self._pack_real(free)
        lower, failed = cholesky(self._normal_matrix(self._pack_real(shift), on))
        root = torch.linalg.solve_triangular(lower, on.diag_embed(), upper=False)
        return root.masked_fill(failed[:, None, None], torch.nan)

    def root(self, shift: Tensor, free: Tensor) -> Tensor:
        """``(batch, k, *shape)`` directions whose outer products sum to the inverse."""
        return map_second_axis(self._unpack, self._inverse_root(shift, free))

    def variance(self, shift: Tensor, free: Tensor) -> Tensor:
        parts = self._unpack(self._inverse_root(shift, free).square().sum(1))
        return parts.real + parts.imag if parts.is_complex() else parts

    def draw(self, count: int, generator: torch.Generator, shift: Tensor, free: Tensor) -> Tensor:
        root = self._inverse_root(shift, free)
        noise = standard_normal(root.new_empty(count, *root.shape[:2]), generator)
        return map_second_axis(self._unpack, noise.transpose(0, 1) @ root).transpose(0, 1)

    def inverse(self, shift: Tensor, free: Tensor | None, diagonal: Tensor) -> Operator:
        shift, on = self._pack_real(shift), None if free is None else self._pack_real(free)
        if self._tall:
            solve = factor_positive(self._normal_matrix(shift, on))
            return lambda b: self._unpack(solve(self._pack(b if free is None else b * free)))
        # Woodbury's identity moves the system to data space.
        variances = ratio(torch.ones_like(shift) if on is None else on, shift)
        system = (self._matrix * variances[:, None]) @ self._matrix.mT
        system.diagonal(dim1=1, dim2=2).add_(1)
        solve = factor_positive(system)

        def inverse(b: Tensor) -> Tensor:
            target = self._pack(b)
            multipliers = solve(self._times(variances * target))
            return self._unpack(variances * (target - self._transpose_times(multipliers)))

        return inverse


class SupportModel(ExplicitModel):
    """The model for moves within a support of at most ``width`` entries, from their columns."""

    def __init__(self, problem: Problem, x: Tensor, support: Tensor, width: int) -> None:
        super().__init__(problem, x)
        self._index = support.flatten(1).to(torch.uint8).topk(width, sorted=False).indices

    def _weighted_jacobian(self) -> Tensor:
        columns = self.local.columns(self._index)
        if self.x.is_complex():
            units = self.x.new_zeros(*self._index.shape, math.prod(self.x.shape[1:]))
            units.scatter_(2, self._index[..., None], 1j)
            turned = self.local.jvp_many(units.unflatten(2, self.x.shape[1:]))
            columns = torch.stack([columns, turned], 2).flatten(1, 2)
        columns = columns * self._weights[:, None]
        return as_real(columns.flatten(0, 1)).unflatten(0, columns.shape[:2]).mT

    def _pack(self, v: Tensor) -> Tensor:
        return super()._pack(v.flatten(1).gather(1, self._index))

    def _unpack(self, flat: Tensor) -> Tensor:
        zeros = torch.zeros_like(self.x).flatten(1)
        values = from_real(flat.to(self.x.real.dtype), zeros[:, : self._index.shape[1]])
        return zeros.scatter(1, self._index, values).view(self.x.shape)

    def diagonal(self) -> Tensor:
        own = self._gram.diagonal(dim1=1, dim2=2) if self.hessians else self._matrix.square().sum(1)
        packed = self._unpack(own)
        return (packed.real + packed.imag) / 2 if packed.is_complex() else packed


class BareLoss:
    """An operator whose output is the cost itself, so that it has no residuals to linearise."""

    def local_model(self, problem: Problem, x: Tensor) -> Model:
        """Its own quadratic model at ``x``."""
        raise NotImplementedError


def local_model(
    problem: Problem, x: Tensor, support: Tensor | None = None, width: int | None = None
) -> Model:
    """The cheapest model for moves within ``support``, or for a look at gradient and diagonal."""
    if isinstance(problem.operator, BareLoss):
        return problem.operator.local_model(problem, x)
    if support is not None and width is not None:
        width = min(width, x[0].numel())
        if width * (x[0].numel() + problem.y[0].numel()) <= 8 * EXPLICIT_ENTRIES:
            return SupportModel(problem, x, support, width)
    return Model(problem, x)
