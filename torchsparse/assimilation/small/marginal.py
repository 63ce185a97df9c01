"""Parameters and sizes of errors that maximise the likelihood with the states integrated out.

Far from the maximum the curvature is the average information of Gilmour, Thompson and Cullis
(1995), which the smoother gives. Near it, that is corrected by BFGS. The sizes of errors move on a
logarithmic scale.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsparse.assimilation.small.optimality import deviance, deviance_graph
from torchsparse.assimilation.small.record import Estimate, Record
from torchsparse.assimilation.small.shooting import (
    DAMPING,
    Effort,
    Solution,
    minimise,
    newton_step,
    reins,
    statuses,
)
from torchsparse.assimilation.small.smoother import Root, root
from torchsparse.core.numerics.batch import choose, dot, ratio
from torchsparse.core.result import Status

# The most that the logarithm of an error changes in a step, and how far it may fall in all.
_STRIDE, _LEAST = 1.5, 1e-7
# The states are solved to this share of the last step in the parameters.
_INNER = 1e-2
# A smaller decrease of the deviance is lost in the error of that solve, and is taken on trust.
_TRUSTED = 1e-3
# The length of a difference of gradients, in standard errors, and the tolerance of its solves.
_DIFFERENCE, _FINE = 1e-2, Effort(50, 1e-7)


class Point(NamedTuple):
    """The deviance at some values, with half its gradient and curvature on the search's scale."""

    value: Tensor
    slope: Tensor
    curvature: Tensor


class Marginal:
    """The deviance as a function of the ``(batch, all)`` values that are ``outer``.

    The model's other free parameters are minimised over with the states. ``moving`` is as for
    ``deviance_graph``.
    """

    def __init__(self, record: Record, outer: Tensor, moving: bool) -> None:
        self.record, self.outer, self.moving = record, outer, moving
        self.logarithmic = record.window.unknowns.of_role("error")
        self._changes_model = bool((outer & ~self.logarithmic).any())

    def stretch(self, values: Tensor) -> Tensor:
        """The derivative of the values in the search's coordinates."""
        return values.where(self.logarithmic, 1.0)

    def shifted(self, values: Tensor, step: Tensor) -> Tensor:
        """The values after a step in those coordinates."""
        moved = torch.where(self.logarithmic, values * step.exp(), values + step)
        return moved.clamp(*self.record.window.unknowns.limits)

    def solve(self, near: Solution, values: Tensor, effort: Effort) -> Solution:
        """The solution at these outer values, from one nearby."""
        start, local = near.estimate, None
        if self.record.linear and not self._changes_model:
            start, local = near.at, near.local._replace(variances=self.record.variances(values))
        values = values.where(self.outer, start.values)
        start = start._replace(values=values, free=start.free & ~self.outer)
        return minimise(self.record, start, effort, local=local)

    def slope(self, solution: Solution) -> Tensor:
        """Half the gradient in the search's coordinates."""
        values = solution.estimate.values.clone().requires_grad_()
        with torch.enable_grad():
            graph = deviance_graph(self.record, solution, values, self.moving).sum()
        (slope,) = torch.autograd.grad(graph, values, retain_graph=True)
        return slope * self.stretch(values.detach()) / 2

    def information(self, solution: Solution) -> Tensor:
        """The average information: the Gram matrix of what each value does to the fit."""
        record, smoother, values = self.record, solution.smoother, solution.estimate.values
        p, total = record.count, values.shape[1]
        stretch, inverse = self.stretch(values), smoother.integrated.inverse
        matrix = record.precision * stretch[:, None] * stretch[..., None]
        coupling = smoother.gram[:, :p] @ inverse
        matrix[:, :p, :p] = smoother.gram[:, :p, :p] - coupling @ coupling.mT
        if self.logarithmic.any():
            errors = record.scaled(smoother.system.errors, solution.step.response.multipliers)
            errors[:, 0], patterns = 0, []
            for name, v in (
                ("model_error", errors),
                ("noise", -solution.local.variances * solution.scores),
            ):
                owners = record.owners(name)
                owners = torch.full(v.shape[2:], -1) if owners is None else owners
                patterns.append(v[..., None] * (owners[:, None] == torch.arange(p, total)))
            whitened = smoother.respond(*(v.contiguous() for v in patterns)).innovations.flatten(
                1, 2
            )
            coupling = whitened.mT @ smoother.columns.innovations.flatten(1, 2) @ inverse
            matrix[:, p:, p:] += 2 * (whitened.mT @ whitened - coupling @ coupling.mT)
        for index in record.window.unknowns.of_role("loss").nonzero()[:, 0].tolist():
            with torch.enable_grad():
                given = values.clone().requires_grad_()
                cost = record.at(solution.estimate.states, given, jacobians=False).cost.sum()
                (slope,) = torch.autograd.grad(cost, given, create_graph=True)
                second = torch.autograd.grad(slope[:, index].sum(), given)[0]
            matrix[:, index, index] += second[:, index].abs() / 2
        return matrix

    def _point(self, solution: Solution) -> Point:
        slope = self.slope(solution)
        # Where an error tends to zero, its logarithm has the curvature of an exponential.
        bend = (slope * self.logarithmic).relu() / _STRIDE
        return Point(deviance(solution), slope, self.information(solution) + bend.diag_embed())

    def _room(self, values: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = self.record.window.unknowns.limits
        least = lower.maximum(_LEAST * self.record.start)
        down, up = (
            (side / values).log().nan_to_num().clamp(-_STRIDE, _STRIDE) for side in (least, upper)
        )
        return down.clamp(max=0).where(self.logarithmic, lower - values), up.where(
            self.logarithmic, upper - values
        )

    def maximise(self, near: Solution, effort: Effort) -> Solution:
        """Iterate until the next step is ``effort.tol`` standard errors long."""
        solution = self.solve(near, near.estimate.values, Effort(effort.max_iter, _INNER**2))
        point, damping = self._point(solution), self.record.y.new_zeros(len(self.outer))
        for iteration in range(effort.max_iter + 1):
            values = solution.estimate.values
            step = newton_step(point.curvature, -point.slope, self.outer, self._room(values))
            gain = -dot(step, point.slope)
            settled = (gain <= effort.tol**2) | (damping >= DAMPING.rejection) & (gain <= _TRUSTED)
            moving = ~settled & (damping < DAMPING.most) & gain.isfinite()
            if iteration == effort.max_iter or not moving.any():
                break
            ridge = reins(self.record, values, gain) * ~self.logarithmic
            step = newton_step(
                point.curvature + ridge.diag_embed(), -point.slope, self.outer, self._room(values)
            )
            step = (step * (moving / (1 + damping))[:, None]).nan_to_num()
            inner = Effort(effort.max_iter, _INNER * min(float(gain[moving].min().sqrt()), 1.0))
            trial = self.solve(solution, self.shifted(values, step), inner)
            there = self._point(trial)
            # The trapezoid rule on the gradients is the sharper measure of a small decrease.
            fall = (point.value - there.value).where(
                gain > _TRUSTED, -dot(step, point.slope + there.slope)
            )
            accepted = moving & (fall > 0) & there.slope.sum(1).isfinite()
            damping = DAMPING.update(damping, accepted).where(moving, damping)
            corrected = _bfgs(point.curvature, step, (there.slope - point.slope) * self.outer)
            there = there._replace(curvature=choose(gain < 1, corrected, there.curvature))
            point = Point(*(choose(accepted, a, b) for a, b in zip(there, point, strict=True)))
            if (accepted | ~moving).all():
                solution = trial
            elif accepted.any():
                solution = minimise(
                    self.record, chosen(accepted, trial.estimate, solution.estimate), inner
                )
        solution = minimise(
            self.record,
            solution.at,
            Effort(effort.max_iter, _INNER * effort.tol),
            local=solution.local,
        )
        pairs = zip(solution.status, statuses(settled, moving, gain.isfinite()), strict=True)
        return replace(solution, status=tuple(b if a is Status.CONVERGED else a for a, b in pairs))

    def interior(self, solution: Solution) -> Tensor:
        """The outer values that are not at a bound."""
        values, (lower, upper) = solution.estimate.values, self.record.window.unknowns.limits
        return self.outer & (values > lower) & (values < upper)

    def differences(self, solution: Solution) -> tuple[Tensor, list[tuple[Solution, Solution]]]:
        """Short directions that span the outer values, and the solutions ahead and behind."""
        free, values = self.interior(solution), solution.estimate.values
        guess = root(self.information(solution) + self.logarithmic.diag_embed(), free)
        directions = _DIFFERENCE * guess.inverse
        used = directions.any(1)
        order = used.to(torch.uint8).argsort(dim=1, descending=True, stable=True)
        directions = directions.take_along_dim(order[:, None], 2)[..., : int(used.sum(1).max())]
        lower, upper = self.record.window.unknowns.limits
        room = (values - lower).minimum(upper - values) / self.stretch(values)
        directions = directions / (2 * directions.abs() / room[..., None]).nan_to_num().amax(
            1, True
        ).clamp(min=1)
        ends = [
            (
                self.solve(solution, self.shifted(values, v), _FINE),
                self.solve(solution, self.shifted(values, -v), _FINE),
            )
            for v in directions.unbind(2)
        ]
        return directions, ends

    def observed(self, directions: Tensor, ends: list[tuple[Solution, Solution]]) -> Root:
        """The inverse of the observed information, from differences of the exact gradient."""
        changes = [(self.slope(ahead) - self.slope(behind)) / 2 for ahead, behind in ends]
        matrix = directions.mT @ torch.stack(changes, 2).where(self.outer[..., None], 0.0)
        found = root((matrix + matrix.mT) / 2, directions.any(1))
        return Root(directions @ found.inverse, directions @ found.null / _DIFFERENCE, found[2])


def chosen(mask: Tensor, yes: Estimate, no: Estimate) -> Estimate:
    """Items of two estimates that have the same places."""
    return yes._replace(
        states=choose(mask, yes.states, no.states), values=choose(mask, yes.values, no.values)
    )


def _bfgs(matrix: Tensor, step: Tensor, change: Tensor) -> Tensor:
    """The update with Powell's damping, which keeps the matrix positive definite."""
    image = (matrix @ step[..., None])[..., 0]
    expected, found = dot(step, image), dot(step, change)
    share = ratio(0.8 * expected, expected - found, 1.0).clamp(max=1)[:, None]
    change = share * change + (1 - share) * image

    def outer(v: Tensor, size: Tensor) -> Tensor:
        return ratio(v[:, None] * v[..., None], size[:, None, None])

    return matrix + outer(change, dot(step, change)) - outer(image, expected)
