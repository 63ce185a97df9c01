"""What a solver asks of a penalty."""

from typing import Any, Self

import torch
from torch import Tensor

from torchsparse.core.modules import variant
from torchsparse.core.numerics.batch import total
from torchsparse.core.runtime.devices import Portable

#: Lower and upper limits that broadcast against the unknown; an open side is infinite.
Bounds = tuple[Tensor, Tensor]


class Penalty(Portable):
    """A cost of the unknown that carries its weight. Calling it gives ``(batch,)`` values.

    A subclass defines its value, by ``elementwise`` or ``forward``. If that is all, it counts as
    smooth, and solvers take its derivatives from autograd. One with kinks defines ``prox`` too,
    and ``majorizer`` opens it to ``ReweightedL1`` and ``GaussNewton``.
    """

    #: Whether each entry's cost depends on that entry alone.
    separable = True
    convex = False
    #: Whether it is infinite outside a set, onto which ``prox`` projects.
    constraint = False
    #: Whether it penalises a transform of the unknown, as total variation does. ``prox`` then has
    #: no closed form, and a problem hands the penalty to solvers as a term.
    of_transform = False
    _counts = False  # whether it depends on the number of nonzeros alone

    def forward(self, x: Tensor) -> Tensor:
        return total(self.elementwise(x))

    def elementwise(self, x: Tensor) -> Tensor:
        """Each entry's share of the value, shaped as ``x``."""
        raise NotImplementedError

    def prox(self, x: Tensor, step: Tensor | float = 1.0, bounds: Bounds | None = None) -> Tensor:
        """``argmin_z ||z - x||² / (2 step) + penalty(z)`` within ``bounds``.

        ``step`` is a number or a tensor that broadcasts against ``x``.
        """
        raise NotImplementedError

    def pool(self, values: Tensor) -> Tensor:
        """At each entry, the sum of ``values`` over the entries that are penalised with it."""
        return values

    def magnitude(self, x: Tensor) -> Tensor:
        """The size that the penalty acts on, at each entry: ``|x|``, or its group's norm."""
        return x.abs()

    def majorizer(self, x: Tensor) -> Tensor:
        """The weights ``w`` of the tangent ``Σ w |z|`` at ``x``, shaped as ``x``.

        For a penalty that is concave in ``|x|``, the tangent lies above it up to a constant.
        """
        raise NotImplementedError

    def unpenalized(self, x: Tensor) -> Tensor:
        """Which entries the penalty does not hold at zero, since it has no kink or jump there."""
        if self.has_majorizer:
            return self.majorizer(torch.zeros_like(x)) == 0
        if self.constraint or not self.separable:
            return torch.zeros_like(x, dtype=torch.bool)
        return self.elementwise(torch.ones_like(x)) == 0

    def tangent(self, x: Tensor) -> "Penalty | None":
        """The convex penalty that majorises this one at ``x``, if it is not ``Σ w |z|``."""
        return None

    @property
    def has_majorizer(self) -> bool:
        """Whether ``majorizer`` is defined."""
        return type(self).majorizer is not Penalty.majorizer

    def select(self, index: Tensor, ndim: int) -> Self:
        """The penalty for the items ``index`` of a batch of unknowns with ``ndim`` axes."""
        raise NotImplementedError

    def _feasible(self, x: Tensor, bounds: Bounds | None) -> Tensor:
        """``x``, projected if the penalty is a constraint."""
        return self.prox(x, 1.0, bounds) if self.constraint else x

    def _is_norm(self) -> bool:
        """Whether the value is ``Σ weight · magnitude + ridge · |x|²``."""
        return False

    def _factors(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """That ``weight`` and ``ridge``, which broadcast against ``x``."""
        return x.real.new_zeros(()), x.real.new_zeros(())

    def _is_ridge(self) -> bool:
        """Whether it has no kink, and its majoriser at one is its second derivative."""
        return False

    def _at_start(self, problem: Any, x: Tensor) -> "Penalty":
        """The penalty for one solve, if it takes a setting from the ``problem`` of its unknown."""
        return self

    def _select_tensors(self, index: Tensor, ndim: int) -> Self:
        tensors = [*self.named_buffers(recurse=False), *self.named_parameters(recurse=False)]
        return variant(self, **{name: select_rows(t, index, ndim) for name, t in tensors})


class NoPenalty(Penalty):
    """Zero everywhere: what ``penalty=None`` means to a solver."""

    convex = True

    def elementwise(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x.real)

    def prox(self, x: Tensor, step: Tensor | float = 1.0, bounds: Bounds | None = None) -> Tensor:
        return clip(x, bounds)

    def majorizer(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x.real)

    def select(self, index: Tensor, ndim: int) -> Self:
        return self

    def _is_norm(self) -> bool:
        return True

    def _is_ridge(self) -> bool:
        return True


NO_PENALTY = NoPenalty()


def is_smooth(penalty: Penalty | None) -> bool:
    """Whether a penalty is given by its value alone."""
    if penalty is None or penalty.has_majorizer or "prox" in vars(penalty):
        return False
    return type(penalty).prox is Penalty.prox


def free_entries(penalty: Penalty, x: Tensor, bounds: Bounds | None) -> Tensor:
    """The entries of ``x`` that are neither at a kink of the penalty nor at a bound."""
    free = (penalty.magnitude(x) > 0) | penalty.unpenalized(x)
    return free if bounds is None else free & (x > bounds[0]) & (x < bounds[1])


def check_penalty(penalty: Penalty | None) -> Penalty | None:
    """Return a penalty or None, and refuse anything else."""
    if penalty is not None and not isinstance(penalty, Penalty):
        raise TypeError(
            f"penalty must come from torchsparse.penalties, found {penalty!r}; "
            "use for example penalties.L1(weight)"
        )
    return penalty


def clip(x: Tensor, bounds: Bounds | None) -> Tensor:
    """The nearest point within the bounds."""
    return x if bounds is None else x.clamp(*bounds)


def select_rows(constant: Tensor, index: Tensor, ndim: int) -> Tensor:
    """The items ``index`` of a constant that broadcasts against ``ndim`` axes, if it has items."""
    if constant.ndim == ndim and len(constant) > 1:
        return constant[index.to(constant.device)]
    return constant
