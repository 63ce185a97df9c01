"""The moment relaxation as a differentiable layer."""

import warnings
from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from torchsparse.certified.constants import refuse_trainable
from torchsparse.certified.moments.compiled import FAILED, Compiled, clarabel_settings, delivered
from torchsparse.certified.moments.toeplitz import (
    ToeplitzRelaxation,
    check_order,
    geman_mcclure,
    relax,
    saturating,
)
from torchsparse.core.checks import (
    as_constant,
    check_batched,
    check_broadcast,
    check_count,
    check_number,
    check_tensor,
)
from torchsparse.core.errors import ConvergenceWarning
from torchsparse.core.numerics.batch import cast, ratio
from torchsparse.core.runtime.devices import widened

# The change of the cost in the backward pass, relative to the cost. The solver's error grows
# below it, and the curvature of the solution above.
_STEP = 2e-4
# A solve is unfinished if its duality gap or its infeasibility exceeds this, for each sample and
# with costs of size one. The backward pass divides the solver's error by `_STEP`.
_FINISHED = 1e-7


def _Compiled(relaxation: ToeplitzRelaxation, settings: dict[str, Any]) -> Compiled:
    """Layers pickled by release 0.2 call this by name."""
    return Compiled(relaxation.program, relaxation.means, settings)


def _means(compiled: Compiled, factors: Tensor) -> tuple[Tensor, Tensor]:
    """The optimal means ``(batch, 4, length)``, and a true bound on ``Σ factors · means``."""
    flat, program = factors.flatten(1).numpy(force=True), compiled.program
    moments, duals = compiled(flat)
    if not np.isfinite(moments).all():
        raise FloatingPointError(FAILED)
    costs = flat @ compiled.means
    bounds = [program.lower_bound(cost, *dual) for cost, dual in zip(costs, duals, strict=True)]
    gaps = ((costs * moments).sum(1) - bounds) / factors.shape[-1]
    errors = np.maximum(abs(gaps), [program.violation(item) for item in moments])
    if count := (errors > _FINISHED).sum():
        warnings.warn(
            f"MomentLayer stopped short on {count} of {len(errors)} solves, with an error of "
            f"up to {errors.max():.1e}: the bound holds, but the estimate and the gradients "
            "are not reliable. Raise max_iter or tighten the tolerances in solver_args.",
            ConvergenceWarning,
            stacklevel=2,
        )
    means = factors.new_tensor(np.asarray(moments @ compiled.means.T))
    return means.reshape(factors.shape), factors.new_tensor(bounds)


class _Solve(torch.autograd.Function):
    """The bound is a concave function of the factors, and the means are its gradient.

    Their Jacobian is therefore symmetric, and a central difference along a vector is also the
    vector-Jacobian product. cvxpylayers' own backward pass solves a system that is singular for
    moment programs, and is often wrong on them.
    """

    @staticmethod
    def forward(ctx: Any, factors: Tensor, compiled: Compiled) -> tuple[Tensor, Tensor]:
        size = factors.abs().amax((1, 2), keepdim=True)
        means, bound = _means(compiled, factors / size)
        ctx.save_for_backward(factors / size, size, means)
        ctx.compiled = compiled
        return means.clone(), bound * size.flatten()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, of_means: Tensor, of_bound: Tensor) -> tuple[Tensor, None]:
        factors, size, means = ctx.saved_tensors
        gradient = of_bound[:, None, None] * means
        strength = of_means.abs().amax((1, 2), keepdim=True)
        (needed,) = strength.flatten().nonzero(as_tuple=True)
        if len(needed):
            change = _STEP * ratio(of_means, strength)
            both = torch.cat([(factors + change)[needed], (factors - change)[needed]])
            above, below = _means(ctx.compiled, both)[0].chunk(2)
            gradient[needed] += (above - below) * (strength / size)[needed] / (2 * _STEP)
        return gradient, None


class MomentLayer(nn.Module):
    """The relaxation of ``||d - φ(h * x)||² + λ Σ |x| / (δ + |x|)`` as a cvxpylayers layer.

    ``layer(d, weight)`` takes data ``(batch, length)``, with NaN for missing samples, and ``λ`` as
    a number or a tensor that broadcasts against them. It returns the first moments
    ``(batch, length)``, unpolished, and a true lower bound ``(batch,)``. Both are differentiable
    once in both arguments: the bound at no cost, the estimate by two more solves.

    The other arguments shape the program and have no gradient, so a tensor that requires one is
    refused. The layer compiles again when one of its tensors has been edited.

    Args:
        taps: The filter ``h``.
        length: The number of samples.
        chi: The knee of ``φ(u) = u / (χ + |u|)``.
        delta: The penalty's ``δ``.
        bounds: The finite range of every unknown.
        order: The order of the relaxation.
        solver_args: Settings for Clarabel, through diffcp. Other solvers are refused, and a solve
            that ends unfinished gives a ``ConvergenceWarning``.

    Example:
        >>> layer = MomentLayer([0.1, 0.8, 0.1], 6, chi=0.3, delta=0.01, bounds=(0, 1), order=2)
        >>> weight = torch.tensor(0.15, requires_grad=True)
        >>> x, bound = layer(torch.tensor([[0.0, 0.2, 0.7, 0.2, 0.0, 0.0]]), weight)
        >>> bound.sum().backward()
        >>> x.argmax().item(), round(weight.grad.item())
        (1, 1)
    """

    # The arguments for which the program was compiled. A layer pickled by release 0.2 has none.
    _values: tuple[Any, ...] = ()

    def __init__(
        self,
        taps: Tensor | Sequence[float],
        length: int,
        *,
        chi: float = 0.3,
        delta: float = 0.01,
        bounds: Sequence[float] = (0.0, 1.0),
        order: int = 2,
        solver_args: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.length, self.order, self.solver_args = length, order, solver_args
        given = {"taps": taps, "chi": chi, "delta": delta, "bounds": bounds}
        # Tensors are shared with the caller, and stay out of the state dict; the rest is copied.
        vars(self).update(given)
        self._compile()
        for name, value in zip(given, self._values, strict=False):
            vars(self)[name] = given[name] if isinstance(given[name], Tensor) else copy(value)

    def _compile(self) -> None:
        """Compile the relaxation, unless that was done for the present arguments."""
        taps, chi, delta, bounds = (getattr(self, n) for n in ("taps", "chi", "delta", "bounds"))
        refuse_trainable("MomentLayer", taps=taps, chi=chi, delta=delta, bounds=bounds)
        response = as_constant("taps", taps)
        if response.ndim != 1 or response.is_complex() or not response.any():
            raise ValueError(f"taps must be a list of real numbers, not all zero, found {taps}")
        box = as_constant("bounds", [float(bound) for bound in bounds]).tolist()
        if len(box) != 2 or box[0] >= box[1]:
            raise ValueError(f"bounds must be (low, high) with low < high, found {bounds}")
        chi, delta = check_number("chi", chi), check_number("delta", delta)
        length, order = check_count("length", self.length), check_order(self.order)
        settings = clarabel_settings("MomentLayer", self.solver_args)
        values = response.tolist(), chi, delta, box, length, order, settings
        if values != self._values:
            shapes = (box[0], box[1]), saturating(chi), geman_mcclure(delta)
            relaxation = relax(values[0], [True] * length, *shapes, order)
            self._compiled, self._values = _Compiled(relaxation, settings), values

    def forward(self, d: Tensor, weight: Tensor | float) -> tuple[Tensor, Tensor]:
        """``(x, lower_bound)``, with the precision and device of ``d``."""
        check_batched("d", check_tensor("d", d, allow_nan=True), (self.length,))
        weight = as_constant("weight", weight)
        if d.is_complex() or weight.is_complex() or (weight < 0).any():
            raise ValueError("d must be real, and weight real and zero or positive")
        check_broadcast("weight", weight, "d", d)
        data = widened(d)
        seen = ~data.isnan()
        if not seen.any(1).all():
            raise ValueError("an item of d has no observed sample; leave it out")
        data = data.where(seen, 0.0)
        weight = cast(weight.to(data.device), data)
        parts = [0 * data, -2 * data, seen.double(), weight.expand_as(data)]
        if self._values:
            self._compile()
        means, value = _Solve.apply(torch.stack(parts, 1), self._compiled)
        return delivered(means[:, 0], value + data.square().sum(1), d)

    def extra_repr(self) -> str:
        return f"length={self.length}, order={self.order}"
