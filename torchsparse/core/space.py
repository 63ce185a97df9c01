"""Several named unknowns as one flat tensor, so that a solver need not tell them apart."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchsparse.core.numerics.batch import as_real, cast
from torchsparse.core.penalty import NO_PENALTY, Bounds, Penalty


class Space:
    """The layout of parts, from a ``(batch, *shape)`` example of each, in one ``(batch, n)``.

    Where real and complex parts meet, the flat tensor is real and a complex entry takes two.
    """

    def __init__(self, examples: Mapping[str, Tensor]) -> None:
        self.shapes = {name: tuple(part.shape[1:]) for name, part in examples.items()}
        pairs = {name for name, part in examples.items() if part.is_complex()}
        #: The parts that are stored as pairs of reals.
        self.paired = pairs if len(pairs) < len(examples) else set()
        self.sizes = [math.prod(s) * (1 + (n in self.paired)) for n, s in self.shapes.items()]

    def pack(self, parts: Mapping[str, Tensor]) -> Tensor:
        """The flat tensor."""
        rows = [(parts[name].reshape(len(parts[name]), -1), name) for name in self.shapes]
        return torch.cat([as_real(row) if n in self.paired else row for row, n in rows], 1)

    def unpack(self, x: Tensor) -> dict[str, Tensor]:
        """The parts in the last axis of ``x``."""
        parts = {}
        for (name, shape), part in zip(self.shapes.items(), x.split(self.sizes, -1), strict=True):
            part = torch.complex(part[..., ::2], part[..., 1::2]) if name in self.paired else part
            parts[name] = part.reshape((*x.shape[:-1], *shape))
        return parts

    def spread(self, values: Mapping[str, Tensor], like: Tensor) -> Tensor:
        """Real values that broadcast against each part, as ``(1 or batch, n)``."""
        rows = []
        for name, shape in self.shapes.items():
            value = values[name]
            value = cast(value, like) if value.is_floating_point() else value
            row = value.expand(torch.broadcast_shapes(value.shape, (1, *shape)))
            rows.append(row.reshape(len(row), -1, 1).expand(-1, -1, 1 + (name in self.paired)))
        return torch.cat([row.flatten(1).expand(max(map(len, rows)), -1) for row in rows], 1)

    def mean(self, values: Tensor) -> Tensor:
        """At each entry, the mean of ``values`` over its part."""
        parts = values.split(self.sizes, 1)
        return torch.cat([part.mean(1, keepdim=True).expand_as(part) for part in parts], 1)

    def bounds(self, bounds: Mapping[str, Bounds | None], like: Tensor) -> Bounds | None:
        """The flat tensor's, from those of the parts that have any."""
        if not any(bounds.values()):
            return None
        ends = like.real.new_full((), -math.inf), like.real.new_full((), math.inf)
        low, high = ({n: (bounds.get(n) or ends)[i] for n in self.shapes} for i in (0, 1))
        return self.spread(low, like), self.spread(high, like)

    def penalty(self, penalties: Mapping[str, Penalty | None], like: Tensor) -> Penalty | None:
        """The flat tensor's, from those of the parts that have one.

        Penalties of one kind become one of that kind, which keeps every solver's shortcuts open.
        """
        given = {name: penalty for name, penalty in penalties.items() if penalty is not None}
        if not given:
            return None
        join = getattr(next(iter(given.values())), "_joined", None)
        return (join and join(self, given, like)) or Parts(self, given)


@dataclass(frozen=True, eq=False)
class Part:
    """The linear operator that takes one part from the flat tensor."""

    space: Space
    name: str
    linear = True

    def __call__(self, x: Tensor) -> Tensor:
        part = self.space.unpack(x)[self.name]
        return part if part.ndim > 1 else part[:, None]

    def select(self, index: Tensor, batch: int) -> Self:
        """All items share it."""
        return self


class Parts(Penalty):
    """The sum of each part's own penalty. A pair of reals is penalised as a complex entry."""

    def __init__(self, space: Space, penalties: Mapping[str, Penalty]) -> None:
        Penalty.__init__(self)
        members = [penalties.get(name, NO_PENALTY) for name in space.shapes]
        self.space, self.members = space, nn.ModuleList(members)
        self.convex = all(member.convex for member in members)
        self.separable = not space.paired and all(member.separable for member in members)
        self.constraint = any(member.constraint for member in members)

    def _each(self, function: Callable[..., Any], x: Tensor, *reals: Tensor) -> dict[str, Any]:
        """``function(penalty, part, *its share of the reals)`` for each part."""
        shares = [self.space.unpack(v.expand(x.shape)) for v in reals]
        found = {}
        for penalty, (name, part) in zip(self.members, self.space.unpack(x).items(), strict=True):
            own = [part, *(share[name].real for share in shares)]
            found[name] = function(penalty, *(v if v.ndim > 1 else v[:, None] for v in own))
        return found

    def _entries(self, function: Callable[..., Tensor], x: Tensor) -> Tensor:
        """A real value for each entry, which the two of a pair share."""
        found = self._each(lambda p, v: function(p, v).expand(v.shape), x).items()
        return self.space.spread({n: v.reshape(-1, *self.space.shapes[n]) for n, v in found}, x)

    def _moved(self, function: Callable[..., Tensor], x: Tensor, *reals: Tensor) -> Tensor:
        """``function(penalty, part, *reals, bounds)``, where the last two ``reals`` are bounds."""

        def bounded(penalty: Penalty, part: Tensor, *own: Tensor) -> Tensor:
            box = own[-2:] if len(own) > 1 and not part.is_complex() else None
            return function(penalty, part, *own[: len(own) % 2], box)

        return self.space.pack(self._each(bounded, x, *reals))

    def replaced(self, function: Callable[[Penalty, Tensor], Penalty], x: Tensor) -> "Parts":
        """The sum of ``function(penalty, part)`` in place of each penalty."""
        return Parts(self.space, self._each(function, x))

    def forward(self, x: Tensor) -> Tensor:
        return torch.stack([*self._each(lambda p, v: p(v), x).values()]).sum(0)

    def elementwise(self, x: Tensor) -> Tensor:
        return self._entries(lambda p, v: p.elementwise(v) / self._reals(v, x), x)

    def prox(self, x: Tensor, step: Tensor | float = 1.0, bounds: Bounds | None = None) -> Tensor:
        step = torch.as_tensor(step, dtype=x.real.dtype, device=x.device)
        return self._moved(lambda p, *rest: p.prox(*rest), x, step, *(bounds or ()))

    def pool(self, values: Tensor) -> Tensor:
        return self._entries(lambda p, v: p.pool(v.real + v.imag if v.is_complex() else v), values)

    def magnitude(self, x: Tensor) -> Tensor:
        return self._entries(lambda p, v: p.magnitude(v), x)

    def majorizer(self, x: Tensor) -> Tensor:
        return self._entries(lambda p, v: p.majorizer(v), x)

    def unpenalized(self, x: Tensor) -> Tensor:
        return self._entries(lambda p, v: p.unpenalized(v), x)

    @property
    def has_majorizer(self) -> bool:
        return all(member.has_majorizer for member in self._members)

    def select(self, index: Tensor, ndim: int) -> Self:
        pairs = zip(self._members, self.space.shapes.items(), strict=True)
        chosen = {name: p.select(index, 1 + max(1, len(shape))) for p, (name, shape) in pairs}
        return type(self)(self.space, chosen)

    @property
    def _members(self) -> Sequence[Penalty]:
        return self.members  # type: ignore[return-value]

    @staticmethod
    def _reals(part: Tensor, x: Tensor) -> int:
        return 1 + (part.is_complex() and not x.is_complex())

    def _feasible(self, x: Tensor, bounds: Bounds | None) -> Tensor:
        return self._moved(lambda p, *rest: p._feasible(*rest), x, *(bounds or ()))

    def _is_norm(self) -> bool:
        return all(member._is_norm() for member in self._members)

    def _factors(self, x: Tensor) -> tuple[Tensor, Tensor]:
        weight, ridge = (self._entries(lambda p, v, i=i: p._factors(v)[i], x) for i in (0, 1))
        return weight, ridge

    def _is_ridge(self) -> bool:
        return all(member._is_ridge() for member in self._members)
