"""The unknown parameters of a window: of its model, of its loss, and the sizes of its errors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsparse.assimilation.adapters import attribute
from torchsparse.assimilation.errors import as_matrices
from torchsparse.core.checks import as_constant, check_broadcast
from torchsparse.core.covariance import Covariance, Diagonal
from torchsparse.core.numerics.batch import cast
from torchsparse.core.penalty import Penalty, is_smooth
from torchsparse.core.space import Space
from torchsparse.core.unknown import Unknown
from torchsparse.penalties import L0

_ROLES = "model", "loss", "error"
# The median of |second differences| of white noise, in standard deviations.
_SECOND_DIFFERENCE = 0.6745 * 6**0.5


class Part(NamedTuple):
    """One named parameter. An error that is a covariance, or varies in time, has one factor."""

    role: str
    start: Tensor  # (batch, *shape)
    prior: Covariance | None = None
    bounds: Any = None
    penalty: Penalty | None = None

    @property
    def shape(self) -> torch.Size:
        """That of one item's value."""
        return self.start.shape[1:]


@dataclass(frozen=True, eq=False)
class Unknowns:
    """Named parts of flat ``(batch, all)`` values, of which the model's come first."""

    parts: dict[str, Part]

    @cached_property
    def shapes(self) -> dict[str, torch.Size]:
        """Of each part."""
        return {name: part.shape for name, part in self.parts.items()}

    @cached_property
    def of_model(self) -> dict[str, Part]:
        """Those of the step and the observer."""
        return {name: part for name, part in self.parts.items() if part.role == "model"}

    def named(self, values: Tensor) -> dict[str, Tensor]:
        """The parts of ``(..., all)`` values."""
        return named(values, self.shapes)

    def penalty(self, values: Tensor) -> Tensor:
        """The sum of the penalties of ``(batch, all)`` values."""
        pairs = zip(self.parts.values(), self.named(values).values(), strict=True)
        costs = (p.penalty(v if p.shape else v[:, None]) for p, v in pairs if p.penalty is not None)
        return sum(costs, values.new_zeros(len(values)))

    def flat(self, pieces: Sequence[Any]) -> Tensor:
        """``(all,)`` on the host, from a number or a tensor for each part."""
        pairs = zip(pieces, self.shapes.values(), strict=True)
        filled = (
            torch.as_tensor(v, dtype=torch.float64, device="cpu").expand(s).flatten()
            for v, s in pairs
        )
        return torch.cat([torch.zeros(0, dtype=torch.float64, device="cpu"), *filled])

    def start(self, like: Tensor) -> Tensor:
        """The given values."""
        values = (cast(part.start, like).reshape(len(like), -1) for part in self.parts.values())
        return torch.cat([like.new_zeros(len(like), 0), *values], 1)

    def of_role(self, role: str) -> Tensor:
        """``(all,)`` booleans."""
        return self.flat([part.role == role for part in self.parts.values()]) > 0

    def free(self, start: Tensor) -> Tensor:
        """All but the errors that are zero."""
        return (start != 0) | ~self.of_role("error")

    @cached_property
    def limits(self) -> tuple[Tensor, Tensor]:
        """The lower and upper bounds."""
        pairs = [part.bounds or (None, None) for part in self.parts.values()]
        lower = self.flat([-torch.inf if low is None else low for low, _ in pairs])
        return lower, self.flat([torch.inf if high is None else high for _, high in pairs])

    @cached_property
    def typical(self) -> Tensor:
        """The root mean square of each part's given value, for each of its entries."""
        return self.flat(
            [part.start.detach().square().mean().sqrt() for part in self.parts.values()]
        )

    def precision(self, like: Tensor) -> Tensor:
        """That of the priors, ``(all, all)``; zero where there is none."""
        blocks = [like.new_zeros(0, 0)]
        for part in self.parts.values():
            shape = part.shape or (1,)
            matrix = as_matrices(part.prior, like.new_empty(1, *shape), len(shape))[0]
            blocks.append(matrix if part.prior is None else torch.linalg.inv(matrix))
        return torch.block_diag(*blocks)

    def owners(self, name: str, shape: tuple[int, ...]) -> Tensor | None:
        """For each entry of an error of this ``shape``, the index of the value that sizes it."""
        if name not in self.parts or self.parts[name].role != "error":
            return None
        indices = self.named(torch.arange(len(self.limits[0]), device="cpu"))[name]
        return indices.expand(shape).flatten()


def named(values: Tensor, shapes: Mapping[str, torch.Size]) -> dict[str, Tensor]:
    """The parts of ``(..., all)`` values."""
    examples = {name: values.new_empty(0, *shape) for name, shape in shapes.items()}
    return Space(examples).unpack(values) if shapes else {}


def as_priors(parameters: Any) -> dict[str, Any]:
    """The names of the unknown parameters, each with its prior or None."""
    if not isinstance(parameters, Mapping):
        parameters = dict.fromkeys([parameters] if isinstance(parameters, str) else parameters)
    if not all(isinstance(name, str) for name in parameters):
        raise TypeError("parameters must be names of attributes, such as ['forcing']")
    for name, prior in parameters.items():
        plain = not (prior is None or isinstance(prior, Covariance | Unknown))
        if plain and not (as_constant(f"the prior of {name}", prior) > 0).all():
            raise ValueError(f"the prior of {name} must be positive standard deviations")
    return dict(parameters)


def rough_noise(y: Tensor) -> Tensor:
    """Each variable's noise from second differences of its readings, ``(batch, ...)``."""
    if y.isnan().any():
        y = y.take_along_dim(y.isnan().to(torch.uint8).argsort(dim=1, stable=True), 1)
    found = y.abs().nanmean(1)
    rounding = 4 * torch.finfo(y.dtype).eps * found
    if y.shape[1] > 2:
        sizes = y.diff(2, dim=1).abs() / _SECOND_DIFFERENCE
        for better in (sizes.nanmean(1), sizes.nanmedian(1).values):
            found = better.where(better > rounding, found)
    return found.where(found > 0, 1.0)


def _check_unknown(name: str, given: Unknown, part: Part) -> None:
    if given.shape not in (None, tuple(part.shape)):
        raise ValueError(f"{name} has shape {tuple(part.shape)}, and its Unknown {given.shape}")
    for side in given.bounds or ():
        check_broadcast(f"a bound of {name}", side, "its value", part.start[0])
    if (penalty := given.penalty) is None:
        return
    known = isinstance(penalty, L0) or is_smooth(penalty) or penalty.has_majorizer
    if part.role != "model" or penalty.of_transform or not known:
        raise ValueError(
            f"{name} cannot have the penalty {type(penalty).__name__}; a parameter of the step or "
            "the observer takes L0, a smooth penalty or one with a majoriser"
        )


def find_unknowns(
    wanted: Mapping[str, Any],
    modules: Sequence[nn.Module],
    loss: nn.Module | None,
    errors: Mapping[str, tuple[Any, int]],
    y: Tensor,
) -> Unknowns:
    """``errors`` has each error as it was given, and how many axes one time of it has."""
    parts = {}
    for name, prior in wanted.items():
        value, role = (
            next((v for m in modules if (v := attribute(m, name)) is not None), None),
            "model",
        )
        if value is None and name.startswith("loss."):
            value, role = attribute(loss, name.removeprefix("loss.")), "loss"
        elif value is None and name in errors:
            (value, axes), role = errors[name], "error"
            if value is None or (loss is not None and name == "noise"):
                raise ValueError(
                    f"parameters names {name!r}, which needs a positive value to start from"
                    + ", and Gaussian noise; a loss's own scale is estimated as 'loss.NAME'"
                    * (name == "noise")
                )
            if not isinstance(value, Tensor) or value.shape[:-axes].numel() > 1:
                value = 1.0
            elif value.ndim > axes:
                value = value.reshape(value.shape[-axes:])
        if not isinstance(value, Tensor | Real):
            raise ValueError(
                f"parameters names {name!r}, which is no tensor or number of the step or observer"
            )
        start = cast(as_constant(name, value), y)
        part = Part(role, start.expand(len(y), *start.shape))
        if isinstance(prior, Unknown):
            _check_unknown(name, prior, part)
            part = part._replace(bounds=prior.bounds, penalty=prior.penalty)
        elif isinstance(prior, Covariance):
            part = part._replace(prior=prior)
        elif prior is not None:
            std = cast(as_constant(name, prior), y)
            check_broadcast(f"the prior of {name}", std, "its value", start)
            part = part._replace(prior=Diagonal(std.square()))
        parts[name] = part
    return Unknowns(dict(sorted(parts.items(), key=lambda pair: _ROLES.index(pair[1].role))))
