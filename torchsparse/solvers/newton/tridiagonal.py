"""The Gauss-Newton model of a trajectory, whose matrix couples neighbouring times only."""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsparse.core.checks import check_memory
from torchsparse.core.derivatives.linearization import Operator
from torchsparse.core.numerics.batch import norm, standard_normal
from torchsparse.core.numerics.linalg import cholesky, widest
from torchsparse.core.numerics.tridiagonal import BlockCholesky
from torchsparse.core.problem import Problem
from torchsparse.solvers.newton.quadratic import Model

# Blocks three apart share no row of the matrix, so three probes tell all of them apart.
_COLORS = 3
# Entries of the probes that one product carries.
_CHUNK = 2**23
# Bytes for each entry of the diagonal blocks: the probes' images, the bands and their factors.
_BYTES = 8 * 16


class BorderedFactor:
    """Factorises ``[[H, E], [Eᵀ, F]]``, with ``H`` block tridiagonal and a few columns in ``E``.

    Vectors are ``(batch, T n + p, k)``.
    """

    def __init__(self, diagonal: Tensor, below: Tensor, border: Tensor) -> None:
        self._shape, self._size = diagonal.shape[1:3], diagonal.shape[1] * diagonal.shape[2]
        self._chain, self._bordered = BlockCholesky(diagonal, below), border.shape[2] > 0
        if self._bordered:
            edge = border[:, : self._size]
            self._response = self._chain.solve(edge.unflatten(1, self._shape))  # H⁻¹ E
            schur = border[:, self._size :] - edge.mT @ self._response.flatten(1, 2)
            lower, failed = cholesky(schur)
            identity = torch.eye(schur.shape[1], dtype=schur.dtype, device=schur.device)
            root = torch.linalg.solve_triangular(lower.mT, identity, upper=True)
            self._root = root.masked_fill(failed[:, None, None], torch.nan)

    def _joined(self, chain: Tensor, border: Tensor) -> Tensor:
        return torch.cat([chain.flatten(1, 2) - self._response.flatten(1, 2) @ border, border], 1)

    def solve(self, b: Tensor) -> Tensor:
        """The inverse times ``b``."""
        top = b[:, : self._size]
        chain = self._chain.solve(top.unflatten(1, self._shape))
        if not self._bordered:
            return chain.flatten(1, 2)
        reduced = b[:, self._size :] - self._response.flatten(1, 2).mT @ top
        return self._joined(chain, self._root @ (self._root.mT @ reduced))

    def color(self, noise: Tensor) -> Tensor:
        """Draws whose covariance is the inverse, from white noise."""
        chain = self._chain.color(noise[:, : self._size].unflatten(1, self._shape))
        if not self._bordered:
            return chain.flatten(1, 2)
        return self._joined(chain, self._root @ noise[:, self._size :])

    def inverse(self) -> tuple[Tensor, Tensor, Tensor]:
        """Of the inverse, the blocks ``[t, t]`` and ``[t + 1, t]``, and the border's columns."""
        diagonal, below = self._chain.inverse()
        if not self._bordered:
            return diagonal, below, diagonal.new_zeros(len(diagonal), self._size, 0)
        spread = self._response @ self._root[:, None]
        columns = self._joined(torch.zeros_like(spread), self._root @ self._root.mT)
        return diagonal + spread @ spread.mT, below + spread[:, 1:] @ spread[:, :-1].mT, columns


class TridiagonalModel(Model):
    """``H`` from its products with ``3 block + border`` probes (Curtis, Powell and Reid).

    The flattened unknown is ``T`` blocks of ``block`` entries, then ``border`` entries that may
    couple to everything.
    """

    direct = True

    def __init__(self, problem: Problem, x: Tensor, block: int, border: int) -> None:
        super().__init__(problem, x)
        self._block, self._border = block, border
        self._length = (x[0].numel() - border) // block
        # Unlike ExplicitModel's, these normal equations are formed in the precision of x.
        self.least_damping = 50 * torch.finfo(x.dtype).eps

    @cached_property
    def _bands(self) -> tuple[Tensor, Tensor, Tensor]:
        x, n, length, border = self.x, self._block, self._length, self._border
        remedy = "use ConjugateGradient, or solve fewer items at a time"
        check_memory("the block-tridiagonal matrix", _BYTES * n * x.numel(), remedy, x.device)
        times, colors = torch.arange(length, device=x.device), min(_COLORS, length)
        entries = (times[:, None] % _COLORS * n + torch.arange(n, device=x.device)).flatten()
        entries = torch.cat([entries, colors * n + torch.arange(border, device=x.device)])
        images = []
        for part in torch.arange(colors * n + border, device=x.device).split(
            max(1, _CHUNK // x.numel())
        ):
            probes = (entries == part[:, None]).to(x.dtype).unflatten(1, x.shape[1:])
            images.append(self.apply_many(probes.expand(len(x), *probes.shape)).flatten(2))
        found = torch.cat(images, 1).to(widest(x))
        # By time and colour: (batch, time, colour, row, column).
        blocks = found[:, : colors * n, : length * n].unflatten(2, (length, n))
        blocks = blocks.unflatten(1, (colors, n)).permute(0, 3, 1, 4, 2)
        diagonal = blocks[:, times, times % _COLORS]
        return diagonal, blocks[:, times[1:], times[:-1] % _COLORS], found[:, colors * n :].mT

    def has_structure(self) -> bool:
        """Whether the bands reproduce a product with ``H``, as they do if nothing lies outside."""
        diagonal, below, border = self._bands
        size = self._length * self._block
        probe = standard_normal(self.x, torch.Generator().manual_seed(0))
        v = probe.flatten(1).to(diagonal)[..., None]
        chain = v[:, :size].unflatten(1, (self._length, self._block))
        image = diagonal @ chain + pad(below @ chain[:, :-1], (0, 0, 0, 0, 1, 0))
        image = image + pad(below.mT @ chain[:, 1:], (0, 0, 0, 0, 0, 1))
        image = torch.cat([image.flatten(1, 2), border[:, :size].mT @ v[:, :size]], 1)
        image, true = (image + border @ v[:, size:])[..., 0], self.apply(probe).flatten(1)
        # A missing coupling errs in the first digits; rounding leaves well over half of them.
        return not (norm(image - true) > torch.finfo(true.dtype).eps ** 0.4 * norm(true)).any()

    def _diagonal_of(self, blocks: Tensor, border: Tensor) -> Tensor:
        corner = border[:, self._length * self._block :].diagonal(dim1=1, dim2=2)
        joined = torch.cat([blocks.diagonal(dim1=2, dim2=3).flatten(1), corner], 1)
        return joined.view(self.x.shape).to(self.x.dtype)

    def diagonal(self) -> Tensor:
        return self._diagonal_of(self._bands[0], self._bands[2])

    def factor(self, shift: Tensor, free: Tensor | None = None) -> BorderedFactor:
        """Of ``H + shift`` on the entries ``free``, and of the identity on the others."""
        diagonal, below, border = self._bands
        size, shape = self._length * self._block, (self._length, self._block)
        shift = shift.expand(self.x.shape).flatten(1).to(diagonal)
        if free is not None:
            on = free.flatten(1)
            chain, shift = on[:, :size].unflatten(1, shape), shift.where(on, 1.0)
            diagonal = diagonal * (chain[..., None] & chain[..., None, :])
            below = below * (chain[:, 1:, :, None] & chain[:, :-1, None])
            border = border * (on[..., None] & on[:, None, size:])
        diagonal = diagonal + shift[:, :size].unflatten(1, shape).diag_embed()
        border = torch.cat([border[:, :size], border[:, size:] + shift[:, size:].diag_embed()], 1)
        return BorderedFactor(diagonal, below, border)

    def inverse(self, shift: Tensor, free: Tensor | None, diagonal: Tensor) -> Operator:
        factor, dtype = self.factor(shift, free), widest(self.x)

        def solve(b: Tensor) -> Tensor:
            column = (b if free is None else b * free).flatten(1).to(dtype)[..., None]
            return factor.solve(column).view(b.shape).to(b.dtype)

        return solve

    def variance(self, shift: Tensor, free: Tensor) -> Tensor:
        diagonal, _, border = self.factor(shift, free).inverse()
        return self._diagonal_of(diagonal, border) * free

    def draw(self, count: int, generator: torch.Generator, shift: Tensor, free: Tensor) -> Tensor:
        like = self.x.new_empty(count, *self.x.flatten(1).shape, dtype=widest(self.x))
        draws = self.factor(shift, free).color(standard_normal(like, generator).permute(1, 2, 0))
        return draws.permute(2, 0, 1).reshape(count, *self.x.shape).to(self.x.dtype) * free
