"""Whether a penalty's proximal map and majoriser belong to the value that it computes."""

import copy
from functools import cache

import torch

from torchsparse.core.derivatives.shortcuts import offers
from torchsparse.core.numerics.batch import per_item, standard_normal
from torchsparse.core.penalty import Penalty
from torchsparse.core.problem import Problem
from torchsparse.core.space import Parts

_VALUE = ("__call__", "forward", "elementwise", "_profile")
_DEFINED_BY = {"prox": ("prox", "_shrink"), "majorizer": ("majorizer",)}
_PROBE_SIZES = (1e-3, 1.0, 1e3)


@cache
def _owner(kind: type, names: tuple[str, ...]) -> type:
    return next(base for base in kind.__mro__ if any(name in vars(base) for name in names))


def matches(problem: Problem, method: str, penalty: Penalty | None = None) -> bool:
    """Whether ``"prox"`` or ``"majorizer"`` is that of the penalty, by default the problem's.

    A hook, or a subclass that redefines the value alone, may change the value or only watch it.
    A few evaluations beside the class that wrote the method tell which.
    """
    own = problem.regularizer if penalty is None else penalty
    if isinstance(own, Parts):
        return all(matches(problem, method, member) for member in own._members)
    kind: type = type(own)
    author = _owner(kind, _DEFINED_BY[method])
    if author is Penalty or (offers(own, "forward") and issubclass(author, _owner(kind, _VALUE))):
        return True
    parent = copy.copy(own)
    parent.__class__ = author
    vars(parent).pop("forward", None)
    shape = problem.shape if penalty is None else None
    like = problem.y.real.new_empty(len(problem.y), *(shape or (1,)))
    draws = standard_normal(like, torch.Generator().manual_seed(0))
    sparse = draws * (draws.abs() >= per_item(draws.abs().flatten(1).amax(1), draws))
    probes = [size * point for size in _PROBE_SIZES for point in (draws, sparse)]
    try:
        return all(torch.allclose(own(x), parent.forward(x), atol=0) for x in probes)
    except (ValueError, RuntimeError, NotImplementedError):
        return False  # it cannot be shown, since the shape is unknown or the parent has no value


def require_match(
    solver: object, problem: Problem, method: str, penalty: Penalty | None = None
) -> None:
    """Refuse a penalty that would be minimised as its parent."""
    if not matches(problem, method, penalty):
        name = type(problem.regularizer if penalty is None else penalty).__name__
        raise ValueError(
            f"{type(solver).__name__} needs the {method} of {name}, but a hook or a subclass has "
            f"changed the penalty's value and not its {method}; define both in one subclass"
        )
