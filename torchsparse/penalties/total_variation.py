"""Sparsity of the gradient."""

import warnings
from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor

from torchsparse.core.errors import ConvergenceWarning
from torchsparse.core.numerics.batch import cast, dot, energy, per_item, total
from torchsparse.core.numerics.differences import (
    add_adjoint,
    add_differences,
    batch_dims,
    check_axes,
    differences,
    differences_adjoint,
)
from torchsparse.core.penalty import Bounds, clip
from torchsparse.penalties.convex import L1
from torchsparse.penalties.group import GroupL1, last_axis_energy
from torchsparse.penalties.weighted import Weighted

_PROX_ITERATIONS = 20_000
_BETWEEN_GAPS = 20
# Chambolle and Dossal's momentum (k - 1) / (k + a), which for a > 2 makes the iterates converge.
_FRICTION = 3


class TV(Weighted):
    """``Σ weight |∇x|``, the total variation, which favours piecewise constant unknowns.

    ``∇x`` holds the forward differences of ``operators.Gradient``, with none across a boundary.
    The unknown may be complex and have any number of axes. ``PrimalDual`` minimises it.

    Args:
        weight: A number, or a tensor that broadcasts against the unknown.
        isotropic: ``|∇x|`` is the Euclidean norm of a point's differences; otherwise it is the
            sum of their moduli.
        axes: The axes of one item to difference; by default all. Leave out that of the colours.

    Example:
        >>> TV(2.0)(torch.tensor([[1.0, 1.0, 4.0, 3.0]]))
        tensor([8.])
    """

    separable = False
    convex = True
    of_transform = True

    def __init__(
        self,
        weight: Tensor | float,
        isotropic: bool = True,
        *,
        axes: int | Sequence[int] | None = None,
    ) -> None:
        super().__init__(weight)
        self.isotropic = isotropic
        self.axes = check_axes(axes)

    @property
    def norm(self) -> Weighted:
        """The penalty of the differences: ``tv(x) = tv.norm(Gradient(axes=tv.axes)(x))``."""
        return _unweighted(self.isotropic).with_weight(self.weight[..., None])

    def elementwise(self, x: Tensor) -> Tensor:
        return self.norm.elementwise(differences(x, self.axes)).sum(-1)

    def forward(self, x: Tensor) -> Tensor:
        return self.norm(differences(x, self.axes))

    def prox(self, x: Tensor, step: Tensor | float = 1.0, bounds: Bounds | None = None) -> Tensor:
        """The proximal map, by iterating until the relative duality gap is ``√eps / 4``."""
        step = torch.as_tensor(step, dtype=x.real.dtype, device=x.device)
        tol = torch.finfo(x.dtype).eps ** 0.5 / 4
        dual = previous = torch.zeros_like(differences(x, self.axes))
        for done in range(0, _PROX_ITERATIONS, _BETWEEN_GAPS):
            z, dual, previous = self.ascend(x, step, bounds, dual, previous, done, _BETWEEN_GAPS)
            value, gap = self.value_and_gap(z, dual)
            # The last term is what rounding the result alone can add to the penalty.
            noise = torch.finfo(x.dtype).eps * total(cast(self.weight, x) * z.abs())
            if (
                gap <= tol * (value + total(energy(z - x) / (2 * step).clamp(min=1e-30))) + noise
            ).all():
                return z
        warnings.warn(
            "TV.prox stopped short of its tolerance; use torchsparse.solve, which is faster "
            "under a heavy weight.",
            ConvergenceWarning,
            stacklevel=2,
        )
        return z

    def ascend(
        self,
        x: Tensor,
        step: Tensor,
        bounds: Bounds | None,
        dual: Tensor,
        previous: Tensor,
        done: int,
        count: int,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """``count`` iterations of FISTA on the dual of ``prox`` (Beck and Teboulle's FGP).

        It takes the last two dual points after ``done`` iterations, shaped as the differences,
        and returns the estimate of ``prox(x, step, bounds)`` and the new last two.
        """
        tiny = torch.finfo(x.dtype).tiny
        weight = cast(self.weight, x)[..., None]
        longest = per_item(step.expand(x.shape).flatten(1).amax(1), x) if step.ndim else step
        bound = 4 * len(batch_dims(self.axes, x.ndim))  # on the squared norm of the differences
        length = 1 / (bound * longest.clamp(min=tiny**0.5))
        start, limit = length * x, weight.square().clamp(min=tiny)
        box = bounds and (length * bounds[0], length * bounds[1])
        # Fresh memory costs more than the arithmetic, so it is reused unless autograd needs it.
        reuse = not (torch.is_grad_enabled() and (start.requires_grad or weight.requires_grad))
        if reuse:
            dual, previous, scaled = dual.clone(), previous.clone(), torch.empty_like(start)
        for k in range(done, done + count):
            momentum = 1 + k / (k + 1 + _FRICTION)
            ahead = previous.lerp_(dual, momentum) if reuse else previous.lerp(dual, momentum)
            if reuse and step.ndim == 0:
                scaled = add_adjoint(scaled.copy_(start), ahead, self.axes, -1 / bound)
            else:
                scaled = start - length * step * differences_adjoint(ahead, self.axes)
            moved = add_differences(ahead if reuse else ahead.clone(), clip(scaled, box), self.axes)
            squares = last_axis_energy(moved) if self.isotropic else energy(moved)
            if reuse:
                moved.mul_(squares.clamp_(min=limit).rsqrt_().mul_(weight))
            else:
                moved = moved * (squares.maximum(limit).rsqrt() * weight)
            previous, dual = dual, moved
        estimate = x.addcmul(step, differences_adjoint(dual, self.axes), value=-1)
        return clip(estimate, bounds), dual, previous

    def value_and_gap(self, z: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        """The penalty at an estimate from :meth:`ascend`, and the duality gap of ``prox`` there."""
        slopes = differences(z, self.axes)
        value = self.norm(slopes)
        return value, value - dot(dual.movedim(-1, 1), slopes.movedim(-1, 1))

    def extra_repr(self) -> str:
        axes = "" if self.axes is None else f", axes={self.axes}"
        return f"{super().extra_repr()}, isotropic={self.isotropic}{axes}"


@cache
def _unweighted(isotropic: bool) -> Weighted:
    return GroupL1(1.0) if isotropic else L1(1.0)
