"""The linear system of the primal update, ``H = Σ Drᵀ C Dr + shift``, and its preconditioners."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsparse.core.derivatives.linearization import Linearization, Operator
from torchsparse.core.numerics.batch import (
    as_real,
    energy,
    from_real,
    per_item,
    ratio,
    standard_normal,
)
from torchsparse.core.numerics.differences import Axes, batch_dims, differences
from torchsparse.core.numerics.linalg import cholesky, conjugate_gradient, widest
from torchsparse.operators import DCT
from torchsparse.solvers.convex.splitting.blocks import Splitting
from torchsparse.solvers.scaling import column_energy

# Up to this many real unknowns, and entries in the Jacobian of the data, H is inverted.
_DIRECT_UNKNOWNS, _DIRECT_ENTRIES = 512, 2**20
# Four random probes, averaged over five neighbouring frequencies along each axis.
_PROBES, _REACH = 4, 2


def is_direct(x: Tensor, y: Tensor) -> bool:
    """Whether one item's system is small enough to invert. The batch size has no say in this."""
    unknowns = as_real(x[:1]).shape[1]
    return unknowns <= _DIRECT_UNKNOWNS and unknowns * y[0].numel() <= _DIRECT_ENTRIES


def laplacian_spectrum(x: Tensor, axes: Axes) -> Tensor:
    """The eigenvalues of ``∇ᵀ∇``, whose eigenvectors are the DCT's atoms."""
    spectrum = x.real.new_zeros((1,) * x.ndim)
    for dim in batch_dims(axes, x.ndim):
        size = x.shape[dim]
        angles = torch.arange(size, dtype=spectrum.dtype, device=x.device) * (math.pi / 2 / size)
        spectrum = spectrum + (4 * angles.sin().square()).view(-1, *[1] * (x.ndim - 1 - dim))
    return spectrum


def _to_cosines(v: Tensor) -> Tensor:
    return DCT(v.shape[1:]).adjoint(v)


def _from_cosines(v: Tensor) -> Tensor:
    return DCT(v.shape[1:])(v)


def least_field(v: Tensor, axes: Axes) -> Tensor:
    """The smallest ``p`` with ``∇ᵀp = v``, but for the mean of ``v``, which no ``p`` can give."""
    spectrum = laplacian_spectrum(v, axes)
    return differences(
        _from_cosines(ratio(torch.ones_like(spectrum), spectrum) * _to_cosines(v)), axes
    )


class System:
    """``H`` at one point, from each block's derivatives and curvature ``C``."""

    def __init__(
        self,
        splitting: Splitting,
        links: Sequence[Linearization],
        curvatures: Sequence[Tensor],
        shift: Tensor | None = None,
    ) -> None:
        self.links, self.curvatures, self.shift = links, curvatures, shift
        self.blocks, self._space, self._units = (
            splitting.blocks,
            splitting.problem.space,
            splitting.units,
        )
        self.x = links[0].x
        self.direct = is_direct(self.x, links[0].value)
        self._hessians = [link.hessian for link in links if link.hessian is not None]

    def pull(self, slopes: Sequence[Tensor]) -> Tensor:
        """``Σ Drᵀ slope``."""
        first, *rest = (link.vjp(slope) for link, slope in zip(self.links, slopes, strict=True))
        return sum(rest, first)

    def push(self, d: Tensor) -> list[Tensor]:
        """``C Dr d`` for each block."""
        return [c * link.jvp(d) for link, c in zip(self.links, self.curvatures, strict=True)]

    def apply(self, d: Tensor) -> Tensor:
        """``H d``."""
        image = sum((hessian.vjp(d) for hessian in self._hessians), self.pull(self.push(d)))
        return image if self.shift is None else image.addcmul(self.shift, d)

    def diagonals(self) -> list[Tensor]:
        """Each block's share of the diagonal, shaped as ``x``; estimated if the system is large."""
        found = []
        for link, curvature in zip(self.links, self.curvatures, strict=True):
            if self.direct:
                squares = _real_rows(curvature, link.value)[..., None] * link.matrix().square()
                found.append(squares.sum(1).view(*self.x.shape, -1).mean(-1))
            else:
                found.append(column_energy(link, curvature.expand(link.value.shape)))
        return found

    def solve(self, b: Tensor, inverse: Tensor, iterations: int) -> Tensor:
        """``H⁻¹ b`` by conjugate gradients, preconditioned by the result of :meth:`inverse`."""
        precondition = self.preconditioner(inverse)
        return conjugate_gradient(self.apply, b, iterations=iterations, precondition=precondition)

    def preconditioner(self, inverse: Tensor) -> Operator:
        """The product with the result of :meth:`inverse`."""
        if self.direct:
            return partial(_multiply, inverse)
        return lambda v: self._in_units(self._by_part(_from_cosines, inverse * self._analysed(v)))

    def _in_units(self, v: Tensor) -> Tensor:
        return v if self._units is None else v * self._units.rsqrt()

    def _analysed(self, v: Tensor) -> Tensor:
        return self._by_part(_to_cosines, self._in_units(v))

    def _by_part(self, function: Operator, v: Tensor) -> Tensor:
        if self._space is None:
            return function(v)
        parts = self._space.unpack(v).items()
        return self._space.pack({name: function(p) if p.ndim > 1 else p for name, p in parts})

    def inverse(self) -> Tensor:
        """``H⁻¹`` as a matrix if it is small; otherwise one over its diagonal in the DCT basis.

        That basis diagonalises differences exactly, and convolutions nearly.
        """
        return self._inverted_matrix() if self.direct else self._inverted_spectrum()

    def _inverted_matrix(self) -> Tensor:
        x, real = self.x, self.x.real.dtype
        exact = widest(x)
        grams = []
        for link, curvature in zip(self.links, self.curvatures, strict=True):
            jacobian = link.matrix().to(exact)
            grams.append(jacobian.mT @ (_real_rows(curvature, link.value)[..., None] * jacobian))
        matrix = sum(grams[1:] + [h.matrix() for h in self._hessians], grams[0])
        diagonal = matrix.diagonal(dim1=1, dim2=2)
        # The ridge keeps rounding out of directions that nothing determines.
        extra = torch.finfo(real).eps ** (2 / 3) * diagonal + (diagonal == 0)
        if self.shift is not None:
            extra = extra + _real_rows(self.shift, x)
        factor, failed = cholesky(matrix + extra.diag_embed())
        identity = torch.eye(matrix.shape[1], dtype=exact, device=x.device)
        root = torch.linalg.solve_triangular(factor, identity, upper=False)
        return (root.mT @ root).masked_fill(failed[:, None, None], torch.nan).to(real)

    def _inverted_spectrum(self) -> Tensor:
        x = self.x
        known, probed = torch.zeros_like(x.real), []
        share = torch.ones_like(known) if self._units is None else 1 / self._units
        if self.shift is not None:
            known = known + _mean(self.shift * share, x)
        for block, link, curvature in zip(self.blocks, self.links, self.curvatures, strict=True):
            if block.gradient is not None:
                level = _mean(curvature, x) * _mean(share, x)
                known = known + level * laplacian_spectrum(x, block.gradient.axes)
            elif block.identity:
                known = known + _mean(curvature * share, x)
            else:
                probed.append((link, curvature.clamp(min=torch.finfo(known.dtype).tiny).sqrt()))
        # The same probes for every item and every call keep a solve repeatable.
        generator, power = torch.Generator().manual_seed(0), torch.zeros_like(known)
        for _ in range(_PROBES * bool(probed)):
            noise = (
                root * standard_normal(link.value[:1], generator).expand_as(link.value)
                for link, root in probed
            )
            first, *rest = (link.vjp(w) for (link, _), w in zip(probed, noise, strict=True))
            power = power + energy(self._analysed(sum(rest, first))) / _PROBES
        known = known + self._by_part(_smoothed, power) if probed else known
        floor = torch.finfo(known.dtype).eps * per_item(known.flatten(1).amax(1), known)
        return 1 / (known + floor.where(floor > 0, 1.0))


def _multiply(matrix: Tensor, v: Tensor) -> Tensor:
    return from_real((as_real(v)[:, None] @ matrix)[:, 0], v)


def _real_rows(values: Tensor, like: Tensor) -> Tensor:
    """A real value for each entry of ``like``, repeated for a complex entry's two parts."""
    rows = values.expand(like.shape).flatten(1)
    return rows.repeat_interleave(2, 1) if like.is_complex() else rows


def _mean(values: Tensor, x: Tensor) -> Tensor:
    return per_item(values.flatten(1).mean(1), x)


def _smoothed(values: Tensor) -> Tensor:
    """The mean over each entry's neighbours."""
    for _ in range(1, values.ndim):
        values = values.movedim(1, -1)
        sums, counts = (
            pad(part, (_REACH, _REACH)).unfold(-1, 2 * _REACH + 1, 1).sum(-1)
            for part in (values, values.new_ones(values.shape[-1]))
        )
        values = sums / counts
    return values.contiguous()
