"""Named unknowns, and the problem in one flat tensor that stands for them."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchsparse.core.checks import check_bounds, check_shape
from torchsparse.core.derivatives import structure
from torchsparse.core.modules import select_items
from torchsparse.core.numerics.batch import cast
from torchsparse.core.objective import Objective, checked_start
from torchsparse.core.penalty import Penalty, check_penalty, is_smooth
from torchsparse.core.runtime.tree import Record, substituted
from torchsparse.core.space import Part, Space
from torchsparse.core.term import Term


class Unknown(Record):
    """One of a problem's several unknowns, as in ``Problem(model, y, unknowns={name: ...})``.

    Args:
        shape: That of one item, and ``()`` for a number. By default that of its ``x0``.
        penalty: Its own penalty. By default the problem's.
        bounds: Its own ``(low, high)``. By default the problem's.
        dtype: Real or complex, at the precision of ``y``. By default that of its ``x0``.

    Example:
        >>> import torchsparse as ts
        >>> unknowns = {"slope": Unknown(()), "offset": Unknown((), bounds=(0, None))}
        >>> line = lambda u: u["slope"][:, None] * torch.arange(3.0) + u["offset"][:, None]
        >>> found = ts.solve(ts.Problem(line, torch.tensor([[-1.0, 1.0, 2.0]]), unknowns=unknowns))
        >>> {name: round(value.item(), 3) for name, value in found.x.items()}
        {'slope': 1.0, 'offset': 0.0}
    """

    def __init__(
        self,
        shape: int | Sequence[int] | None = None,
        *,
        penalty: Penalty | None = None,
        bounds: Sequence[Tensor | float | None] | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        number = isinstance(shape, Sequence) and len(shape) == 0
        self.shape = None if shape is None else () if number else check_shape("shape", shape)
        self.penalty, self.bounds, self.dtype = check_penalty(penalty), check_bounds(bounds), dtype


def check_unknowns(unknowns: Any) -> dict[str, Unknown] | None:
    """Return a dict of ``Unknown`` or None, and refuse anything else."""
    if unknowns is None:
        return None
    if not (isinstance(unknowns, Mapping) and unknowns):
        raise TypeError(f"unknowns must map names to torchsparse.Unknown, found {unknowns!r}")
    if wrong := [name for name, item in unknowns.items() if not isinstance(item, Unknown)]:
        raise TypeError(f"unknowns[{wrong[0]!r}] must be a torchsparse.Unknown(shape, ...)")
    return dict(unknowns)


@dataclass(frozen=True, eq=False)
class Unpacking:
    """An operator of named unknowns, on their flat tensor."""

    operator: Any
    space: Space

    def __call__(self, x: Tensor) -> Tensor:
        return self.operator(self.space.unpack(x))

    @property
    def linear(self) -> bool:
        """Whether the operator says that it is."""
        return structure.is_linear(self.operator)

    def select(self, index: Tensor, batch: int) -> Self:
        """The operator for some of the items."""
        return replace(self, operator=select_items(self.operator, index, batch))


class ParameterModel(nn.Module):
    """``module(inputs)`` as a function of a dict of batches of some of its parameters."""

    def __init__(self, module: nn.Module, inputs: Any, names: Sequence[str]) -> None:
        super().__init__()
        self.module, self.inputs, self.names = module, inputs, tuple(names)

    def values(self) -> dict[str, Tensor]:
        """The present values of those parameters."""
        held = dict(self.module.named_buffers()) | dict(self.module.named_parameters())
        if absent := [name for name in self.names if name not in held]:
            raise ValueError(f"the module has no parameter {absent[0]!r}, only {list(held)}")
        return {name: held[name] for name in self.names}

    def forward(self, unknowns: Mapping[str, Tensor]) -> Tensor:
        held, batches = [*self.values().values()], [unknowns[name] for name in self.names]

        inputs = self.inputs
        if isinstance(inputs, Tensor) and inputs.is_floating_point():  # y sets the precision
            inputs = inputs.to(torch.promote_types(inputs.dtype, batches[0].dtype.to_real()))

        def predict(*values: Tensor) -> Tensor:
            return substituted(self.module, held, [*values])(inputs)

        if len(batches[0]) > 1:
            with suppress(RuntimeError):  # the loop raises again what had another cause
                return torch.vmap(predict)(*batches)
        return torch.stack([predict(*values) for values in zip(*batches, strict=True)])

    def select(self, index: Tensor, batch: int) -> Self:
        """All items share the module and its inputs."""
        return self


def flattened(problem: Objective, x0: Mapping[str, Any] | None) -> Any:
    """The frozen ``problem`` in one flat unknown, with its ``space`` and its start."""
    if not isinstance(x0, Mapping | None):
        raise TypeError(f"x0 must be a dict of the unknowns, found {type(x0).__name__}")
    y, given = problem.y, dict(x0 or {})
    operator: Any = problem.operator
    unknowns = check_unknowns(problem.unknowns or {name: Unknown() for name in given}) or {}
    if others := [name for name in given if name not in unknowns]:
        raise ValueError(f"x0 names {others[0]!r}, and the unknowns are {list(unknowns)}")
    if isinstance(operator, ParameterModel):
        present = {name: cast(v.detach(), y) for name, v in operator.values().items()}
        given = {name: v.expand(len(y), *v.shape) for name, v in present.items()} | given
    start, penalties, bounds = {}, {}, {}
    for name, own in unknowns.items():
        penalties[name] = problem.penalty if own.penalty is None else own.penalty
        bounds[name] = check_bounds(own.bounds, y) or problem.bounds
        dtype = own.dtype or problem._dtype
        if dtype is None and name not in given:
            dtype = y.dtype if bounds[name] is None else y.dtype.to_real()
        settings = own.shape, dtype, bounds[name], penalties[name]
        start[name] = checked_start(given.get(name), y, *settings, name=name)

    space = Space(start)
    terms = [term.variant(operator=Unpacking(term.operator, space)) for term in problem.terms]
    for name, penalty in penalties.items():
        if penalty is not None:
            alone = problem.variant(
                operator=lambda part, name=name: operator(start | {name: part}),
                unknowns=None,
                shape=space.shapes[name],
                bounds=bounds[name],
                terms=(),
                linear=False,
            )
            penalties[name] = penalty = penalty._at_start(alone, start[name])
            if penalty.of_transform or is_smooth(penalty):
                terms.append(Term(Part(space, name), penalty=penalty).frozen())
                penalties[name] = None
    x, shared = space.pack(start), problem.regularizer.constraint and problem.regularizer._counts
    if shared and (space.paired or any(own.penalty for own in unknowns.values())):
        raise ValueError("these unknowns cannot share one Sparsity; give each Unknown its own")
    return problem.variant(
        operator=Unpacking(operator, space),
        penalty=problem.penalty if shared else space.penalty(penalties, y),
        bounds=space.bounds(bounds, y),
        terms=tuple(terms),
        shape=tuple(x.shape[1:]),
        dtype=x.dtype,
        _dtype=None,
        unknowns=None,
        space=space,
        _start=x,
    )
