"""Gauss-Newton by multiple shooting: every state is an unknown, and each step is a smoother.

The model's equations are constraints wherever its error is zero, so steps are judged by an
augmented Lagrangian. That equals the objective where the errors are independent and not small.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsparse.assimilation.small.record import Estimate, Local, Record
from torchsparse.assimilation.small.smoother import Response, Root, Smoother, System, root
from torchsparse.core.numerics.batch import choose, dot, ratio, total
from torchsparse.core.numerics.damping import Damping
from torchsparse.core.result import Status

# A damping of λ shortens a step by 1 + λ, and adds this share of λ to the parameters' diagonal.
DAMPING, _ON_PARAMETERS = Damping(restart=1.0, rejection=4.0, least=0.0, most=1e5), 1e-2
# Far from a minimum, a step changes the parameters by at most their own size.
_REACH = 2.0
# The merit function weighs a broken constraint as an error of this share of the resolution.
_SOFTENING = 0.3
# A step of this many standard errors that cannot be taken is lost in the model's own rounding.
NEGLIGIBLE = 1e-3
_ROUNDINGS = 16
# A state at a bound is a reading with this share of the resolution as its error.
_PINNED, _PINNING_ROUNDS = 1e-5, 50
# Model errors, in resolutions, through which a nonlinear fit is tightened.
SLACKS = tuple(10 ** (-power / 2) for power in range(7))


class Effort(NamedTuple):
    """A solve ends when its next step is ``tol`` standard errors long, over all the unknowns."""

    max_iter: int
    tol: float


ROUGH = Effort(8, 1.0)


class Step(NamedTuple):
    """The solution of a linearised problem."""

    smoother: Smoother
    response: Response
    sizes: Tensor  # of the columns: changes of the parameters, and whole shocks
    reduced: tuple[Response, Tensor]  # the normal equations that gave them
    pins: Tensor | None = None  # the bound at which each state is held, or NaN


@dataclass(frozen=True, eq=False)
class Solution:
    """The last point at which the model was linearised, and the step from there."""

    record: Record
    at: Estimate
    local: Local
    step: Step
    gain: Tensor  # the decrease that the step promises
    status: tuple[Status, ...]

    @cached_property
    def converged(self) -> Tensor:
        """``(batch,)`` booleans."""
        return torch.tensor([status is Status.CONVERGED for status in self.status])

    @cached_property
    def estimate(self) -> Estimate:
        """The point after that step, unless the solve stopped short."""
        taken = self.converged
        after = _moved(self.record, self.at, self.step, taken.double())
        states, values = (choose(taken, a, b) for a, b in zip(after[:2], self.at, strict=False))
        return self.at._replace(states=states, values=values)

    @property
    def scores(self) -> Tensor:
        """``u`` of the readings."""
        return self.step.response.scores[..., : self.record.y.shape[2]]

    @property
    def sizes(self) -> Tensor:
        """Of the shocks at the places."""
        return self.step.sizes[:, self.record.count : self.step.smoother.count]

    @cached_property
    def smoother(self) -> Smoother:
        """That of the model without the bounds, which the likelihood and error bars ignore."""
        if self.step.pins is None:
            return self.step.smoother
        system, m = self.step.smoother.system, self.record.y.shape[2]
        observers, variances = system.observers[:, :, :m], system.variances[:, :, :m]
        return Smoother(system._replace(observers=observers, variances=variances))

    @cached_property
    def _squares(self) -> tuple[Tensor, Tensor]:
        """Of the standardised errors of the model, and of the readings."""
        multipliers = self.step.response.multipliers
        errors = self.record.scaled(self.step.smoother.system.errors, multipliers)
        model = dot(multipliers, errors) + self.gain.where(~self.converged, 0.0)
        return model, dot(self.scores, self.local.variances * self.scores)

    @cached_property
    def squares(self) -> Tensor:
        """Their sum, which is expected to be the number of readings less that of the unknowns."""
        (model, readings), seen = self._squares, self.record.seen
        if self.record.window.loss is not None:
            # In a heavy tail the curvature is small, but its mean is still the slope's variance.
            pooled = dot(self.scores, self.scores) / total(seen / self.local.variances)
            readings = readings.minimum(pooled * total(seen))
        return model + readings

    @cached_property
    def objective(self) -> Tensor:
        """``J`` at the estimate, without the cost of any jump."""
        value, local = sum(self._squares, self.record.prior(self.estimate.values)), self.local
        if self.record.window.loss is not None:
            value = value + local.cost - dot(local.residuals, local.residuals / local.variances)
        return value.nan_to_num(torch.inf, torch.inf)


def newton_step(matrix: Tensor, pull: Tensor, free: Tensor, room: tuple[Tensor, Tensor]) -> Tensor:
    """Minimise ``xᵀ matrix x - 2 pullᵀ x`` over the ``free`` entries, within ``room``."""
    step = root(matrix, free).solve(pull)
    for item in ((step < room[0]) | (step > room[1])).any(1).nonzero()[:, 0].tolist():
        from scipy.optimize import lsq_linear

        own = free[item] & (room[0][item] < room[1][item]) & (matrix[item].diagonal() > 0)
        scale = matrix[item].diagonal()[own].sqrt()
        values, vectors = torch.linalg.eigh(matrix[item][own][:, own] / scale / scale[:, None])
        roots = values.clamp(min=1e-13).sqrt()
        target = vectors.T @ (pull[item, own] / scale) / roots
        limits = [(side[item, own] * scale).numpy() for side in room]
        found = lsq_linear((vectors * roots).T.numpy(), target.numpy(), limits, "bvls").x
        step[item] = 0.0
        step[item, own] = torch.from_numpy(found) / scale
    return step


def system(record: Record, estimate: Estimate, local: Local, slack: float = 0.0) -> System:
    """The linear model, with ``slack`` resolutions of further model error."""
    errors, p = record.model_errors(estimate.values), record.count
    if slack:
        errors = errors + (slack * record.resolution).square().diag_embed()
    variances = local.variances.where(record.seen, torch.inf)
    prior = record.precision[:p, :p]
    parts = local.steps, local.observers, record.first, errors, variances, record.resolution, prior
    return System(*(part.detach() for part in (*parts, estimate.places)))


def normal_equations(
    record: Record, estimate: Estimate, local: Local, smoother: Smoother
) -> tuple[Response, Tensor]:
    """The response with every column held, and the pull on the columns."""
    own, pull = smoother.reduced(-local.defects, local.residuals)
    slope = (estimate.values - record.start) @ record.precision + record.tilt / 2
    pull[:, : record.count] -= slope[:, : record.count]
    return own, pull


def _solved(
    record: Record,
    estimate: Estimate,
    smoother: Smoother,
    reduced: tuple[Response, Tensor],
    ridge: Tensor | None = None,
) -> Step:
    p, gram = record.count, smoother.gram
    rest, free = (0, gram.shape[1] - p), smoother.free(estimate.free[:, :p])
    gram = gram if ridge is None else gram + pad(ridge, rest).diag_embed()
    lower, upper = ((side - estimate.values)[:, :p] for side in record.window.unknowns.limits)
    room = pad(lower, rest, value=-torch.inf), pad(upper, rest, value=torch.inf)
    sizes = newton_step(gram, reduced[1], free, room)
    return Step(smoother, smoother.combined(reduced[0], sizes), sizes, reduced)


def reins(record: Record, values: Tensor, gain: Tensor) -> Tensor:
    """A ridge that keeps a parameter which the data hardly see from running away.

    It is proportional to the promised ``gain`` (Fan and Yuan, 2005), and so vanishes at a minimum.
    """
    typical = record.window.unknowns.typical
    sizes = values.abs().maximum(typical) * ((typical > 0) & (record.precision.diagonal() == 0))
    return ratio(gain[:, None].expand_as(sizes), (_REACH * sizes) ** 2)


def _step(
    record: Record, estimate: Estimate, local: Local, slack: float, pins: Tensor | None
) -> Step:
    """The step, within the bounds: states that cross one are held there while they press on it."""
    linear, bounds = system(record, estimate, local, slack), record.window.bounds
    if bounds is None:
        smoother = Smoother(linear)
        return _solved(
            record, estimate, smoother, normal_equations(record, estimate, local, smoother)
        )
    states, (n, m) = estimate.states, (estimate.states.shape[2], local.residuals.shape[2])
    rows = torch.eye(n, n + record.count).to(states).expand(*states.shape, -1)
    places = linear.places + linear.places // (n + m) * n
    linear = linear._replace(observers=torch.cat([linear.observers, rows], 2), places=places)
    held = torch.full_like(states, torch.nan) if pins is None else pins
    for _ in range(_PINNING_ROUNDS):
        pins, variances = held, (_PINNED * record.resolution).square()
        variances = torch.cat([linear.variances, variances.where(pins.isfinite(), torch.inf)], 2)
        smoother = Smoother(linear._replace(variances=variances))
        smoother.system = smoother.system._replace(places=estimate.places)
        pinned = local._replace(
            residuals=torch.cat([local.residuals, (pins - states).nan_to_num()], 2)
        )
        step = _solved(
            record, estimate, smoother, normal_equations(record, estimate, pinned, smoother)
        )
        after, force = states + step.response.states, step.response.scores[..., m:]
        pressing = torch.where(pins == bounds[0], force > 0, force < 0)
        crossing = (after != record.clipped(after)) & pins.isnan()
        held = record.clipped(after).where(crossing, pins.where(pressing, torch.nan))
        if held.isnan().equal(pins.isnan()):
            break
    return step._replace(pins=pins)


def _moved(record: Record, estimate: Estimate, step: Step, length: Tensor) -> Estimate:
    states = record.clipped(estimate.states + length[:, None, None] * step.response.states)
    values = estimate.values + length[:, None] * record.widened(step.sizes[:, : record.count])
    return estimate._replace(states=states, values=values.clamp(*record.window.unknowns.limits))


class _Merit:
    """The augmented Lagrangian with the multipliers of a step, which minimises its linearisation.

    ``gain`` is the decrease that the whole step promises: its squared length in standard errors.
    """

    def __init__(self, record: Record, estimate: Estimate, local: Local, step: Step) -> None:
        linear, self.record = step.smoother.system, record
        self.multipliers = step.response.multipliers, step.response.scores[..., : record.y.shape[2]]
        self.errors = (
            record.scaled(linear.errors, self.multipliers[0]),
            local.variances * self.multipliers[1],
        )
        first = record.first.diagonal(dim1=1, dim2=2)[:, None].expand(len(record.y), -1, -1)
        later = linear.errors.diagonal(dim1=2, dim2=3).expand_as(local.defects[:, 1:])
        soft, readings = (_SOFTENING * record.resolution).square(), local.variances
        if not readings.all():
            readings = readings.where(
                readings > 0,
                local.observers[..., : soft.shape[2]].square().mul(soft[:, None]).sum(3),
            )
        self.weights = [1 / (torch.cat([first, later], 1) + soft), record.seen / readings]
        self.weights[1] = self.weights[1].nan_to_num(0, 0)
        taken = record.spread(
            estimate.places, record.y.new_ones(len(record.y), len(estimate.places)) > 0
        )
        self.weights = [
            w.masked_fill(mask, 0.0) for w, mask in zip(self.weights, taken, strict=True)
        ]

        change = record.widened(step.sizes[:, : record.count])
        self.gain = dot(change @ record.precision, change)
        self.rounding = self.noise = torch.zeros_like(self.gain)
        sizes = estimate.states, record.y if record.whitener is None else local.residuals
        for side, size in enumerate(sizes):
            broken, blur = local[side] - self.errors[side], _ROUNDINGS * record.window.eps * size
            self.gain = self.gain + dot(broken, self.weights[side] * broken)
            self.rounding = self.rounding + dot(blur, self.weights[side] * blur)
            self.noise = self.noise + (blur * self.multipliers[side]).flatten(1).norm(dim=1)
        self.noise = self.noise + _ROUNDINGS * record.window.eps * local.cost.abs()

    def decrease(self, old: tuple[Estimate, Local], new: tuple[Estimate, Local]) -> Tensor:
        """From one point to another, ``(batch,)``."""
        fall = self.record.prior(old[0].values) - self.record.prior(new[0].values)
        for side in range(2 if self.record.window.loss is None else 1):
            a, b = old[1][side], new[1][side]
            slope = 2 * self.multipliers[side] + self.weights[side] * (
                a + b - 2 * self.errors[side]
            )
            fall = fall + dot(a - b, slope)
        return fall + old[1].cost - new[1].cost


def minimise(
    record: Record,
    estimate: Estimate,
    effort: Effort,
    slack: float = 0.0,
    local: Local | None = None,
) -> Solution:
    """Minimise over the states, the shocks and the model's free parameters.

    ``local`` is the model about the estimate, if that is at hand.
    """
    local = record.at(*estimate[:2]) if local is None else local
    damping = record.y.new_zeros(len(record.y))
    step, pins = None, None
    for iteration in range(effort.max_iter + 1):
        if step is None:
            step = _step(record, estimate, local, slack, pins)
            merit, pins = _Merit(record, estimate, local, step), step.pins
        settled, stuck = merit.gain <= effort.tol**2 + merit.rounding, damping >= DAMPING.most
        settled |= (damping >= DAMPING.rejection) & (merit.gain <= NEGLIGIBLE**2)
        moving = ~(settled | stuck) & merit.gain.isfinite()
        if iteration == effort.max_iter or not moving.any():
            break
        taken, judge = step, merit
        if (p := record.count) and not record.linear:
            ridge = (
                _ON_PARAMETERS
                * damping[:, None]
                * step.smoother.gram.diagonal(dim1=1, dim2=2)[:, :p]
            )
            ridge = ridge + reins(record, estimate.values, merit.gain)[:, :p]
            if (matters := dot(ridge, step.sizes[:, :p] ** 2) > _ON_PARAMETERS * merit.gain).any():
                taken = _solved(
                    record, estimate, step.smoother, step.reduced, ridge * matters[:, None]
                )
                judge = _Merit(record, estimate, local, taken)
        length = moving / (1 + damping)
        trial = _moved(record, estimate, taken, length)
        there = record.at(*trial[:2], jacobians=not record.linear)
        fall = judge.decrease((estimate, local), (trial, there))
        promised = length * (2 - length) * judge.gain
        exact = (fall - promised).abs() <= 1e-9 * promised + judge.noise
        if record.linear and pins is None and (exact & (damping == 0))[moving].all():
            settled, moving = settled | moving, moving & False
            break  # the linear model holds, so the step is the answer
        if record.linear:
            there = record.at(*trial[:2])
        finite = (there.steps.sum((1, 2, 3)) + there.observers.sum((1, 2, 3))).isfinite()
        accepted = moving & finite & (fall > -judge.noise)
        quality = (fall / promised).where(promised > judge.noise, DAMPING.good)
        damping = DAMPING.update(damping, accepted, quality).where(moving, damping)
        damping = damping.maximum(moving * (quality < DAMPING.poor) * DAMPING.restart / 2)
        if accepted.all():
            estimate, local, step = trial, there, None
        elif accepted.any():
            states, values = (
                choose(accepted, a, b) for a, b in zip(trial[:2], estimate, strict=False)
            )
            estimate, step = estimate._replace(states=states, values=values), None
            local = Local(*(choose(accepted, a, b) for a, b in zip(there, local, strict=True)))
    assert step is not None
    return Solution(
        record, estimate, local, step, merit.gain, statuses(settled, moving, merit.gain.isfinite())
    )


def statuses(settled: Tensor, moving: Tensor, finite: Tensor) -> tuple[Status, ...]:
    """Of items that met the tolerance, could go on, or could not."""
    order = Status.CONVERGED, Status.MAX_ITER, Status.STALLED, Status.DIVERGED
    flags = torch.stack([settled, moving, finite, torch.ones_like(finite)], 1)
    return tuple(order[index] for index in flags.to(torch.uint8).argmax(1).tolist())


def slacks(record: Record, estimate: Estimate, local: Local) -> list[float]:
    """Those from about the size of the present defects down to the model's own error."""
    if not record.steps:
        return []
    own = record.model_errors(estimate.values).diagonal(dim1=2, dim2=3) / record.resolution**2
    defects = (local.defects[:, 1:] / record.resolution).square().mean((1, 2)).nan_to_num(1.0).max()
    return [slack for slack in SLACKS if 3 * own.min() < slack**2 <= 10 * defects]


def tightened(record: Record, estimate: Estimate, effort: Effort) -> Solution:
    """Minimise, from a model error that lets the states stay near the data."""
    local = record.at(*estimate[:2])
    for slack in () if record.linear else slacks(record, estimate, local):
        found = minimise(record, estimate, ROUGH, slack, local)
        estimate, local = found.at, found.local
    return minimise(record, estimate, effort, local=local)


def column_root(solution: Solution) -> Root:
    """The Gauss-Newton covariance of the columns, with the model's free parameters among them."""
    smoother = solution.smoother
    return root(smoother.gram, smoother.free(solution.at.free[:, : solution.record.count]))
