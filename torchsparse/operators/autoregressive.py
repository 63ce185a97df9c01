"""A recursive filter."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsparse.core.checks import as_constant, check_batched, check_count
from torchsparse.core.derivatives.linearization import Linearization
from torchsparse.core.modules import store, variant
from torchsparse.core.numerics.batch import cast, energy
from torchsparse.core.runtime.devices import widened
from torchsparse.operators.convolution import Filter
from torchsparse.operators.linear import LinearMap, LinearOperator, on_host

# Rounding moves a repeated pole on the unit circle by about this much.
_POLE_TOLERANCE = 1e-4


class AR(LinearOperator):
    """``out[t] = x[t] + Σ_k coefficients[k - 1] out[t - k]`` along the last axis, from rest.

    With one coefficient each spike decays by that factor in each sample. A rise and a decay with
    the factors ``r`` and ``d`` have the coefficients ``(r + d, -r d)``.

    Args:
        coefficients: ``(p,)``, or ``(batch, p)`` for a filter per item. The response must not
            grow exponentially.

    Example:
        >>> AR([0.5])(torch.tensor([[4.0, 0.0, 1.0]]))
        tensor([[4., 2., 2.]])
    """

    keeps_shape = True
    coefficients: Tensor
    unrounded = ("coefficients",)

    def __init__(self, coefficients: Tensor | Sequence[float] | float) -> None:
        super().__init__()
        given = as_constant("coefficients", coefficients)
        if given.ndim == 0 and given.requires_grad:
            raise ValueError("coefficients must have shape (1,) to be trained, found ()")
        given = given[None] if given.ndim == 0 else given
        if given.ndim > 2 or given.numel() == 0:
            raise ValueError(
                f"coefficients must have shape (p,) or (batch, p), found {tuple(given.shape)}"
            )
        store(self, "coefficients", given)
        rows = np.atleast_2d(given.numpy(force=True))
        largest = max(np.abs(np.roots([1, *-row])).max() for row in rows)
        if largest > 1 + _POLE_TOLERANCE:
            raise ValueError(
                f"these coefficients give a response that grows by {largest:.4g} in each sample; "
                "check their signs: out[t] = x[t] + c1 out[t-1] + c2 out[t-2] + ..."
            )

    def forward(self, x: Tensor) -> Tensor:
        coefficients = self._rows(x)
        if (signals := on_host(x, coefficients)) is None:
            return Filter(self._response_for(x), [0]).apply(x)
        from scipy.signal import lfilter

        # In double precision, since the recursion amplifies rounding by the filter's gain.
        one = np.ones(1)
        filters = [np.concatenate([one, -row]) for row in coefficients.numpy(force=True)]
        if len(filters) == 1:
            out = lfilter(one, filters[0], signals)
        else:
            out = np.stack([lfilter(one, *pair) for pair in zip(filters, signals, strict=True)])
        return cast(torch.from_numpy(out), x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.forward(y.flip(-1).conj()).flip(-1).conj().resolve_conj()

    def inverse(self, y: Tensor) -> Tensor:
        """The input behind an output: ``x[t] = y[t] - Σ_k coefficients[k - 1] y[t - k]``."""
        x = y
        for lag, column in enumerate(cast(self._rows(y), y).unbind(1), 1):
            x = x - column.view(-1, *[1] * (y.ndim - 1)) * pad(y, (lag, 0))[..., :-lag]
        return x

    def impulse_response(self, length: int) -> Tensor:
        """The first samples of the response to one spike, ``(length,)`` or ``(batch, length)``."""
        length, given = check_count("length", length), self.coefficients
        # Powers of the companion matrix, by repeated squaring, need double precision.
        exact = widened(given)
        identity = torch.eye(given.shape[-1], dtype=exact.dtype, device=exact.device)
        identity = identity.expand(*given.shape, -1)
        power, states = torch.cat([exact[..., None], identity[..., :-1]], -1), identity[..., :1, :]
        while states.shape[-2] < length:
            power, states = power @ power, torch.cat([states, states @ power], -2)
        return cast(states[..., :length, 0], given)

    def linearize(self, x: Tensor) -> Linearization:
        return _ARMap(self, x)

    def select(self, index: Tensor, batch: int) -> Self:
        if self._is_shared(batch):
            return self
        return variant(self, coefficients=self.coefficients[index.to(self.coefficients.device)])

    def _is_shared(self, batch: int) -> bool:
        return self.coefficients.ndim == 1 or len(self.coefficients) == 1

    def _rows(self, x: Tensor) -> Tensor:
        check_batched("x", x)
        rows = torch.atleast_2d(self.coefficients)
        if len(rows) not in (1, len(x)):
            raise ValueError(f"coefficients has {len(rows)} rows and the batch {len(x)} items")
        return rows

    def _response_for(self, x: Tensor) -> Tensor:
        length = x.shape[-1]
        return cast(self.impulse_response(length), x).reshape(-1, *[1] * (x.ndim - 2), length)


class _ARMap(LinearMap):
    _operator: AR

    def column_energy(self, weights: Tensor) -> Tensor:
        squares = energy(self._operator._response_for(weights))
        return Filter(squares, [0]).apply(weights, adjoint=True).relu()
