"""The Gaussian posterior of a solution. It owns its matrices, and never calls the model again."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsparse.assimilation.analysis import Uncertainty, with_graph
from torchsparse.assimilation.small.search import plausible_times
from torchsparse.assimilation.small.shooting import Solution
from torchsparse.assimilation.small.smoother import Root, root, squares


class Piece:
    """That of the items of one solution.

    Args:
        outer: The covariance of the values that maximise the likelihood, on the search's scale.
        inner: Which of the model's parameters were instead found with the states.
    """

    def __init__(self, solution: Solution, outer: Root, inner: Tensor, likelihood: Tensor) -> None:
        record, smoother, p = solution.record, solution.smoother, solution.record.count
        self.smoother, self.likelihood = smoother, likelihood
        self.states, self.values = (v.clone() for v in solution.estimate[:2])
        self.bounds, self.limits = record.window.bounds, record.window.unknowns.limits
        self.logarithmic = record.window.unknowns.of_role("error")
        own, rest = root(smoother.gram, smoother.free(inner)), smoother.gram.shape[1] - p
        for_columns, for_values = [], []
        for mine, theirs in zip(own[:2], outer[:2], strict=True):
            # The other columns follow an outer parameter as their normal equations say.
            moved = pad(theirs[:, :p], (0, 0, 0, rest))
            for_columns.append(
                torch.cat(
                    [mine, moved - own.inverse @ (own.inverse.mT @ (smoother.gram @ moved))], 2
                )
            )
            for_values.append(
                torch.cat([pad(mine[:, :p], (0, 0, 0, theirs.shape[1] - p)), theirs], 2)
            )
        self.columns, self.parameters = (Root(a, b, own[2]) for a, b in (for_columns, for_values))
        self.innovations = solution.step.response.innovations[..., : record.y.shape[2]]
        self.first = len(record.vague)
        self.places, self.times = (
            solution.at.places[self.first :],
            solution.at.places[:0].view(0, 2),
        )
        if len(self.places):
            self.times = plausible_times(solution, self.first)
        self.graph: Callable[[], Tensor] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"graph": None}

    def std(self) -> Tensor:
        return self.smoother.state_variances(self.columns).sqrt()

    def covariance(self) -> Tensor:
        stretch, inverse = self.values.where(self.logarithmic, 1.0), self.parameters.inverse
        variances = self.parameters.variance(torch.eye(stretch.shape[1]).to(stretch))
        matrix = (inverse @ inverse.mT).diagonal_scatter(variances, dim1=1, dim2=2)
        return matrix * stretch[:, None] * stretch[..., None]

    def _jumps(self) -> tuple[Tensor, Tensor, Tensor]:
        n, width = self.states.shape[2], self.states.shape[2] + self.innovations.shape[2]
        jumping = self.places % width < n
        return jumping, self.places[jumping] // width - 1, self.places[jumping] % width

    def jump_std(self) -> Tensor:
        (jumping, time, entry), count = self._jumps(), self.smoother.count
        rows = torch.eye(self.smoother.gram.shape[1]).to(self.states)[count - len(jumping) : count]
        found = torch.zeros_like(self.states[:, 1:])
        found[:, time, entry] = self.columns.variance(rows[jumping]).sqrt()
        return found

    def jump_times(self) -> Tensor:
        return (self.times[self._jumps()[0]] - 1).clamp(min=0)

    def residuals(self) -> Tensor:
        whitened = self.smoother.columns.innovations
        left = 1 - squares(
            whitened @ root(self.smoother.gram, self.columns.inverse.any(2)).inverse[:, None]
        )
        return (self.innovations / left.sqrt()).where(
            (left > 1e-4) & (self.smoother.W > 0), torch.nan
        )

    def log_likelihood(self) -> Tensor:
        if self.graph is None or not torch.is_grad_enabled():
            return self.likelihood
        return with_graph(self.likelihood, self.graph())

    def sample(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        shape = len(self.states), self.columns.inverse.shape[2], count
        white = torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")
        errors = self.smoother.columns.states @ (self.columns.inverse @ white)[:, None]
        states = self.states[:, None] + (errors + self.smoother.draws(count, generator)).movedim(
            3, 1
        )
        change, values = (self.parameters.inverse @ white).mT, self.values[:, None]
        values = torch.where(self.logarithmic, (values * (1 + change)).abs(), values + change)
        values = values.clamp(*self.limits)
        return states if self.bounds is None else states.clamp(*self.bounds), values


class Smoothed(Uncertainty):
    """That of a batch, whose items may have been solved one at a time."""

    def __init__(self, pieces: Sequence[Piece]) -> None:
        self.pieces = pieces

    def std(self) -> Tensor:
        return torch.cat([piece.std() for piece in self.pieces])

    def covariance(self) -> Tensor:
        return torch.cat([piece.covariance() for piece in self.pieces])

    def jump_std(self) -> Tensor:
        return torch.cat([piece.jump_std() for piece in self.pieces])

    def jump_times(self) -> Tensor:
        return torch.cat([piece.jump_times() for piece in self.pieces])

    def residuals(self) -> Tensor:
        return torch.cat([piece.residuals() for piece in self.pieces])

    def log_likelihood(self) -> Tensor:
        return torch.cat([piece.log_likelihood() for piece in self.pieces])

    def sample(self, count: int, seed: int) -> tuple[Tensor, Tensor]:
        generator = torch.Generator().manual_seed(seed)
        states, values = zip(
            *(piece.sample(count, generator) for piece in self.pieces), strict=True
        )
        return torch.cat(states), torch.cat(values)
