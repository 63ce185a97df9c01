"""What ``discover`` returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import sympy
import torch
from sympy import Expr, Symbol
from torch import Tensor

from torchsparse.assimilation.analysis import Analysis, Uncertainty
from torchsparse.assimilation.discovery.library import Library, Tendency
from torchsparse.assimilation.small.posterior import Piece
from torchsparse.assimilation.tables import with_error
from torchsparse.dynamics import ODEFlow

# The items, and the rivals of each, that are printed.
_ITEMS, _RIVALS = 3, 3


class Rival(NamedTuple):
    """Other equations that fit almost as well, and by how much their criterion is higher."""

    equations: list[Expr]
    excess: float


def as_equations(terms: Sequence[Expr], coefficients: Tensor) -> list[Expr]:
    """One sum for each row of the coefficients."""
    pairs = (zip(row, terms, strict=True) for row in coefficients.tolist())
    return [sympy.Add(*(value * term for value, term in row if value)) for row in pairs]


@dataclass(frozen=True, eq=False, repr=False)
class Discovery:
    """The equations of each item. ``print`` gives them with their standard errors and rivals.

    Attributes:
        analysis: The states, and as parameters ``coefficients``, ``model_error`` and ``noise``.
            With ``order=2`` the states end with the first derivatives.
        rivals: For each item, pairs of other ``equations`` and their criterion's ``excess``.
        explained: ``(batch,)`` booleans. Where one is False, the residuals show that the library
            lacks something, and the equations are only its best approximation.
    """

    analysis: Analysis
    rivals: list[list[Rival]]
    explained: Tensor
    _library: Library
    _span: float

    @property
    def symbols(self) -> list[Symbol]:
        """The variables of the state, in their order."""
        return list(self._library.states)

    @property
    def terms(self) -> list[Expr]:
        """The library."""
        return list(self._library.terms)

    @property
    def coefficients(self) -> Tensor:
        """``(batch, equations, terms)``, exactly zero for the terms that were not chosen."""
        return self.analysis.parameters["coefficients"]

    @property
    def std(self) -> Tensor:
        """The standard errors of the coefficients, given the choice of terms."""
        return self.analysis.parameter_std["coefficients"]

    @property
    def equations(self) -> list[list[Expr]]:
        """For each item, the derivative of each variable as a SymPy expression."""
        return [as_equations(self.terms, own) for own in self.coefficients]

    def flow(self, duration: float | None = None, item: int = 0, **options: Any) -> ODEFlow:
        """The equations of one item as a flow, by default over the record's median interval.

        Call it as ``flow(states)`` or ``flow(states, inputs)``. The options are ``ODEFlow``'s.
        """
        tendency = Tendency(self._library, self.coefficients[item].clone())
        return ODEFlow(tendency, self._span if duration is None else duration, **options)

    def _lines(self, item: int) -> list[str]:
        library, lines = self._library, []
        heads = [symbol.name + "'" * library.order for symbol in library.states[: library.count]]
        rows = zip(heads, self.coefficients[item].tolist(), self.std[item].tolist(), strict=True)
        for head, values, errors in rows:
            text = "".join(
                f" {'-' if value < 0 else '+'} ({with_error(abs(value), error)})"
                + ("" if term == 1 else f" ({term})" if term.is_Add else f" {term}")
                for value, error, term in zip(values, errors, library.terms, strict=True)
                if value
            )
            lines.append(f"{head} ={text.removeprefix(' +') or ' 0'}")
        if not self.explained[item]:
            lines.append("The library cannot explain this record; these terms only approximate it.")
        elif not self.analysis.converged[item]:
            lines.append(f"status: {self.analysis.status[item]}")
        for rival in self.rivals[item][:_RIVALS]:
            pairs = zip(heads, rival.equations, self.equations[item], strict=True)
            changed = (
                f"{head} = {theirs.xreplace({v: v.n(3) for v in theirs.atoms(sympy.Float)})}"
                for head, theirs, ours in pairs
                if set(theirs.as_coefficients_dict()) != set(ours.as_coefficients_dict())
                or (theirs == 0) != (ours == 0)
            )
            lines.append(f"rival, {rival.excess:.1f} worse: {'; '.join(changed)}")
        if (more := len(self.rivals[item]) - _RIVALS) > 0:
            lines.append(f"and {more} more in rivals")
        return lines

    def __repr__(self) -> str:
        batch = len(self.coefficients)
        if (self.coefficients == self.coefficients[0]).all():
            return "\n".join(self._lines(0))
        shown = ("\n  ".join([f"item {i}:", *self._lines(i)]) for i in range(min(batch, _ITEMS)))
        return "\n".join([*shown, *[f"and {batch - _ITEMS} more items"] * (batch > _ITEMS)])


class Posterior(NamedTuple):
    """That of one fit, whose states are on the nodes and whose values are those of its terms.

    Attributes:
        nodes: That of each time of its items, ``(items, times)``.
        chosen: Which of all the parameters it has.
        widening: The factor on the standard error of each of those.
    """

    piece: Piece
    nodes: Tensor
    chosen: Tensor
    widening: Tensor

    def at_times(self, values: Tensor) -> Tensor:
        """``(1, nodes, ...)`` values as ``(items, times, ...)``, with NaN outside every piece."""
        return torch.cat([values[0], torch.full_like(values[0, :1], torch.nan)])[self.nodes]

    def placed(self, values: Tensor) -> Tensor:
        """``(1, ..., chosen)`` values as ``(items, ..., all)``."""
        found = values.new_zeros(len(self.nodes), *values.shape[1:-1], len(self.chosen))
        found[..., self.chosen] = values
        return found


class Gathered(Uncertainty):
    """The posteriors of all fits, at the given times and for the whole library."""

    def __init__(self, parts: Sequence[Posterior]) -> None:
        self.parts = parts

    def std(self) -> Tensor:
        return torch.cat([p.at_times(p.piece.std()) for p in self.parts])

    def residuals(self) -> Tensor:
        return torch.cat([p.at_times(p.piece.residuals()) for p in self.parts])

    def covariance(self) -> Tensor:
        own = ((p, p.piece.covariance() * p.widening.outer(p.widening)) for p in self.parts)
        return torch.cat([p.placed(p.placed(matrix).mT) for p, matrix in own])

    def log_likelihood(self) -> Tensor:
        shares = ((p.piece.log_likelihood(), len(p.nodes)) for p in self.parts)
        return torch.cat([value.expand(items) / items for value, items in shares])

    def jump_std(self) -> Tensor:
        return torch.cat([p.at_times(p.piece.states)[:, 1:] * 0 for p in self.parts])

    def jump_times(self) -> Tensor:
        return self.parts[0].nodes.new_zeros(0, 2)

    def sample(self, count: int, seed: int) -> tuple[Tensor, Tensor]:
        generator, states, values = torch.Generator().manual_seed(seed), [], []
        for p in self.parts:
            drawn, own = p.piece.sample(count, generator)
            states.append(p.at_times(drawn.transpose(1, 2)).transpose(1, 2))
            values.append(p.placed(p.piece.values.lerp(own, p.widening)))
        return torch.cat(states), torch.cat(values)
