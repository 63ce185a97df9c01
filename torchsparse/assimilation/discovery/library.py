"""Equations that are linear in their coefficients, and their Runge-Kutta steps with Jacobians."""

from collections.abc import Sequence
from functools import cached_property

import torch
from sympy import Expr, Symbol
from torch import Tensor

from torchsparse.assimilation.discovery.terms import derivative, evaluate
from torchsparse.core.numerics.batch import cast
from torchsparse.core.runtime.devices import Portable
from torchsparse.dynamics.runge_kutta import rk4

# The weights of the classical Runge-Kutta stages, and their times in half steps.
_WEIGHTS, _HALVES = (1 / 6, 1 / 3, 1 / 3, 1 / 6), (0, 1, 1, 2)


class Library:
    """Terms in the states, and in known symbols: the inputs and, last, the time.

    With ``order`` two the second half of the states are the derivatives of the first, and the
    terms give their derivatives in turn.
    """

    def __init__(
        self, terms: Sequence[Expr], states: Sequence[Symbol], known: Sequence[Symbol], order: int
    ) -> None:
        self.terms, self.states, self.known, self.order = list(terms), states, known, order
        self.symbols, self.count = [*states, *known], len(states) // order

    def values(self, states: Tensor, known: Tensor) -> Tensor:
        """``(rows, terms)``."""
        return evaluate(self.terms, self.symbols, (*states.unbind(1), *known.unbind(1)))

    @cached_property
    def slopes(self) -> list[list[tuple[Expr, Expr]]]:
        """The derivative of each term in each state, as a number and the rest."""
        return [[derivative(term, s).as_coeff_Mul() for s in self.states] for term in self.terms]


class Stepper:
    """Classical Runge-Kutta steps of the equations that have a ``(count, terms)`` support.

    The terms and their derivatives share a basis, as monomials do, so one product of matrices
    gives the tendency and its Jacobian.
    """

    def __init__(self, library: Library, support: Tensor) -> None:
        self.library, n = library, len(library.states)
        used = support.any(0).nonzero()[:, 0].tolist()
        basis = {library.terms[k]: place for place, k in enumerate(used)}
        self.used, entries = len(used), []
        for place, k in enumerate(used):
            entries.append((place, place, 0, 1.0))
            for i, (number, rest) in enumerate(library.slopes[k], 1):
                if number:
                    entries.append((place, basis.setdefault(rest, len(basis)), i, float(number)))
        table = torch.tensor(entries, dtype=torch.float64).view(-1, 4)
        self.basis, self.table = list(basis), table.new_zeros(len(used), len(basis), 1 + n)
        self.table[*table[:, :3].long().T] = table[:, 3]
        self.places = support[:, used].flatten().nonzero()[:, 0]

    def __call__(
        self, states: Tensor, values: Tensor, spans: Tensor, known: Tensor, jacobians: bool
    ) -> tuple[Tensor, Tensor]:
        """The ``(rows, n)`` states after their spans, and ``(rows, n, n + values)`` derivatives.

        ``known`` is ``(rows, 2 substeps + 1, known)``, at every half step.
        """
        (rows, n), m, substeps = states.shape, self.library.count, known.shape[1] // 2
        coefficients = values.new_zeros(m * self.used).index_copy(0, self.places, values)
        weights = torch.einsum("jk,kbi->bji", coefficients.view(m, self.used), self.table)
        of_terms, given = weights[: self.used, :, 0].contiguous(), known.flatten(1).unbind(1)
        basis = self.basis if jacobians else self.basis[: self.used]
        h = spans[:, None] / substeps
        stages: list[Tensor] = []
        identity = torch.eye(n, dtype=states.dtype).expand(rows, n, n)

        def rate(s: Tensor) -> Tensor:
            substep, stage = divmod(len(stages), len(_HALVES))
            first = (2 * substep + _HALVES[stage]) * known.shape[2]
            columns = *s.unbind(1), *given[first : first + known.shape[2]]
            stages.append(found := evaluate(basis, self.library.symbols, columns))
            tendency = found[:, : self.used] @ of_terms
            return h * (tendency if m == n else torch.cat([s[:, m:], tendency], 1))

        for _ in range(substeps):
            states = rk4(rate, states, 1.0)
        if not jacobians:
            return states, states[:, :0]
        # The adjoint of a step is a step of the same scheme, which meets the stages last first.
        found, seeds = torch.stack(stages[::-1]), []
        slopes = (found @ weights[..., 1:].flatten(1)).view(len(stages), rows, m, n)
        if m < n:
            slopes = torch.cat([identity[:, m:].expand_as(slopes), slopes], 2)
        remaining = iter(h[..., None] * slopes)

        def adjoint(seed: Tensor) -> Tensor:
            seeds.append(seed)
            return torch.bmm(seed, next(remaining))

        by_state = identity
        for _ in range(substeps):
            by_state = rk4(adjoint, by_state, 1.0)
        shares = h * h.new_tensor(_WEIGHTS * substeps)
        terms = shares[..., None] * found[..., : self.used].transpose(0, 1)
        by_value = torch.stack(seeds, 3)[:, :, n - m :].flatten(1, 2) @ terms
        by_value = by_value.view(rows, n, m * self.used)
        if len(self.places) < by_value.shape[2]:
            by_value = by_value[..., self.places]
        return states, torch.cat([by_state, by_value], 2)


class Tendency(Portable):
    """The right-hand side of found equations, whose ``coefficients`` are ``(equations, terms)``."""

    coefficients: Tensor

    def __init__(self, library: Library, coefficients: Tensor) -> None:
        super().__init__()
        used = coefficients.any(0)
        terms = [term for term, kept in zip(library.terms, used.tolist(), strict=True) if kept]
        self.library = Library(terms, library.states, library.known, library.order)
        self.input_shape = (len(library.states),)
        self.register_buffer("coefficients", coefficients[:, used])

    def forward(self, t: Tensor, s: Tensor, input: Tensor | None = None) -> Tensor:
        library, time = self.library, s.new_zeros(len(s), 1) + t
        inputs = s[:, :0] if input is None else cast(input, s).reshape(len(s), -1)
        if inputs.shape[1] != len(library.known) - 1:
            raise ValueError(f"these equations have the inputs {list(library.known[:-1])}")
        terms = library.values(s, torch.cat([inputs, time.to(s.dtype)], 1))
        return torch.cat([s[:, library.count :], terms @ cast(self.coefficients, s).T], 1)
