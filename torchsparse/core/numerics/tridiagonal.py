"""Positive definite block-tridiagonal systems, by cyclic reduction."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsparse.core.numerics.linalg import cholesky


class BlockCholesky:
    """The Cholesky factorisation ``H = L Lᵀ`` with the odd blocks ordered first, recursively.

    Eliminating every second block leaves a block-tridiagonal matrix of half the length. Time and
    memory are linear in the length ``T``, and each of the ``log₂ T`` levels is one batched call.
    Right-hand sides are ``(batch, T, n, k)``. An item that is not positive definite gets NaN.

    Args:
        diagonal: ``H[t, t]``, ``(batch, T, n, n)``.
        below: ``H[t + 1, t]``, ``(batch, T - 1, n, n)``.
    """

    def __init__(self, diagonal: Tensor, below: Tensor) -> None:
        single = diagonal.shape[1] == 1
        lower, failed = cholesky(diagonal if single else diagonal[:, 1::2])
        self._lower = lower.masked_fill(failed[..., None, None], torch.nan)
        self._rest: BlockCholesky | None = None
        if single:
            return
        # L⁻¹ times the coupling of each odd block to the even block before it, and after it.
        self._before = self._forward(below[:, ::2])
        self._after = self._forward(self._fit(below[:, 1::2].mT))
        even = diagonal[:, ::2]
        even = even - self._to_even(self._before, self._after, even.shape[1])
        coupling = -(self._after.mT @ self._before)[:, : even.shape[1] - 1]
        self._rest = BlockCholesky(even, coupling)

    def _forward(self, b: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._lower, b, upper=False)

    def _backward(self, b: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._lower.mT, b, upper=True)

    def _fit(self, blocks: Tensor) -> Tensor:
        """One block for each odd index, cut or filled with zeros at the end."""
        return pad(blocks, (0, 0, 0, 0, 0, self._lower.shape[1] - blocks.shape[1]))

    def _to_even(self, for_before: Tensor, for_after: Tensor, count: int) -> Tensor:
        """What the odd blocks pass to their ``count`` even neighbours."""
        missing = count - self._lower.shape[1]
        before = pad(self._before.mT @ for_before, (0, 0, 0, 0, 0, missing))
        return before + pad(self._after.mT @ for_after, (0, 0, 0, 0, 1, 0))[:, :count]

    def _substitute(self, odd: Tensor, even: Tensor) -> Tensor:
        odd = odd - self._before @ self._fit(even) - self._after @ self._fit(even[:, 1:])
        return _interleave(even, self._backward(odd))

    def solve(self, b: Tensor) -> Tensor:
        """``H⁻¹ b``."""
        if self._rest is None:
            return self._backward(self._forward(b))
        odd, even = self._forward(b[:, 1::2]), b[:, ::2]
        even = self._rest.solve(even - self._to_even(odd, odd, even.shape[1]))
        return self._substitute(odd, even)

    def color(self, noise: Tensor) -> Tensor:
        """``L⁻ᵀ noise``, which turns white noise into draws with covariance ``H⁻¹``."""
        if self._rest is None:
            return self._backward(noise)
        return self._substitute(noise[:, 1::2], self._rest.color(noise[:, ::2]))

    def inverse(self) -> tuple[Tensor, Tensor]:
        """The blocks ``[t, t]`` and ``[t + 1, t]`` of ``H⁻¹``, by Takahashi's recursion."""
        size, lower = self._lower.shape[-1], self._lower
        own = self._backward(self._forward(torch.eye(size, dtype=lower.dtype, device=lower.device)))
        if self._rest is None:
            return own, own[:, :0]
        even, across = self._rest.inverse()
        before, after, across = *map(self._backward, (self._before, self._after)), self._fit(across)
        with_before = -(before @ self._fit(even) + after @ across)
        with_after = -(before @ across.mT + after @ self._fit(even[:, 1:]))
        odd = own - with_before @ before.mT - with_after @ after.mT
        below = _interleave(with_before, with_after.mT[:, : even.shape[1] - 1])
        return _interleave(even, odd), below


def _interleave(even: Tensor, odd: Tensor) -> Tensor:
    count = odd.shape[1]
    pairs = torch.stack([even[:, :count], odd], 2).flatten(1, 2)
    return torch.cat([pairs, even[:, count:]], 1)
