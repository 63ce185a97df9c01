"""A window as plain matrices, and its linearisation about a trajectory."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsparse.assimilation.adapters import with_attribute
from torchsparse.assimilation.errors import as_matrices, narrowed
from torchsparse.assimilation.timewise import Framewise, FramewiseLinearization, Timewise
from torchsparse.assimilation.trajectory import Parts
from torchsparse.assimilation.window import Window
from torchsparse.core.covariance import Diagonal
from torchsparse.core.loss import Loss
from torchsparse.core.numerics.batch import per_item, ratio, total

# The least curvature of a loss, as a share of its mean. A reading needs a finite variance.
_FLAT = 1e-10
# A slope this much smaller than that at the prediction is zero.
_CENTRED = 1e-6
# Far from a fit the second derivatives can sum to nothing, so their stand-ins keep this share.
_LEAST_SHARE = 0.25


class Estimate(NamedTuple):
    """What is sought. The sizes of jumps and outliers follow from it."""

    states: Tensor  # (batch, times, n)
    values: Tensor  # (batch, all): the model's parameters, then the loss's, then sizes of errors
    free: Tensor  # which of them are not held
    places: Tensor  # of free shocks; see `System`. A vague first state comes first.


class Local(NamedTuple):
    """The model about a trajectory. A loss appears as the parabola that it has there."""

    defects: Tensor  # s_0 - b, then s_t - f(s_{t-1})
    residuals: Tensor  # y_t - h(s_t), and zero where there is no reading
    variances: Tensor  # of the readings
    cost: Tensor  # the loss, (batch,)
    steps: Tensor
    observers: Tensor


def _curvature(loss: Loss, predicted: Tensor, y: Tensor, seen: Tensor) -> Tensor:
    """Positive and continuous, with the sum of the second derivatives.

    Where the loss is least at ``y``, it is at least that of the parabola centred there. For counts
    that is Fisher's information, and for heavy tails the weight of reweighted least squares.
    """
    second, positive = loss._curvatures(predicted, y)
    slope, distance = loss.slope(predicted, y).abs(), (predicted - y).abs()
    centred = loss.slope(y, y).abs() <= _CENTRED * slope
    secant = slope / distance.where(distance > 0, 1.0)
    positive = second.maximum(secant).where(centred, positive)
    share = ratio(total(second * seen), total(positive * seen), 1.0).clamp(_LEAST_SHARE, 1)
    return positive * per_item(share, y)


@dataclass(frozen=True, eq=False)
class Record:
    """A window of small states, in double precision on the host. Axes may have length one.

    Attributes:
        y: ``(batch, times, m)``, with zero where it is not ``seen``.
        noise: The variance of each reading, after the ``whitener`` if they are correlated.
        mean, first: Of the first state. The mean is None if that is vague.
        resolution: The error to which one time's data determine each variable, ``(batch, 1, n)``.
        start: The given values of all unknown parameters, ``(batch, all)``.
        precision: Of their prior.
        tilt: The slope of a further, linear cost of them.
    """

    window: Window
    steps: Timewise
    observers: Timewise
    y: Tensor
    seen: Tensor
    noise: Tensor
    whitener: Tensor | None
    errors: Tensor
    mean: Tensor | None
    first: Tensor
    resolution: Tensor
    start: Tensor
    precision: Tensor
    tilt: Tensor
    linear: bool

    @classmethod
    def of(cls, window: Window, resolution: Tensor, linear: bool) -> Self:
        """The record of a window, with the graphs of its tensors."""
        y, shape, n = window.y, window.state_shape, window.layout.size
        seen, whitener = y.isfinite(), None
        if isinstance(window.noise, Diagonal):
            variance = window.noise.variance.to(y)
            variance = variance.reshape(*[1] * (y.ndim - variance.ndim), *variance.shape)
            noise = variance.expand(*variance.shape[:2], *y.shape[2:]).flatten(2)
        else:
            basis = torch.eye(y[0, 0].numel()).to(y).view(-1, 1, 1, *y.shape[2:])
            whitener = window.noise.factor(y, seen).whiten(basis.expand(-1, *y.shape))
            whitener = whitener.flatten(3).movedim(0, -1)
            noise = y.new_ones(1, 1, len(basis))
        like = y.new_empty(()).expand(len(y), len(window.steps), *shape)
        mean, first = None, y.new_zeros(1, n, n)
        if window.background is not None:
            mean = window.background.flatten(1)
            first = as_matrices(window.background_error, window.background, len(shape))
        start, precision = window.unknowns.start(y), window.unknowns.precision(y)
        return cls(
            *(window, window.steps, window.observers, y.nan_to_num().flatten(2), seen.flatten(2)),
            *(noise, whitener, as_matrices(window.model_error, like, len(shape)), mean, first),
            *(resolution, start, precision, torch.zeros_like(start), linear),
        )

    @property
    def count(self) -> int:
        """That of the model's parameters."""
        return self.window.parameters.shape[1]

    @property
    def vague(self) -> Tensor:
        """The places of a vague first state."""
        return torch.arange(self.first.shape[1] * (self.mean is None))

    def estimate(self, states: Tensor) -> Estimate:
        """These states with the given parameters, and no jumps."""
        free = self.window.unknowns.free(self.start)
        return Estimate(self.clipped(states), self.start.detach(), free, self.vague)

    def clipped(self, states: Tensor) -> Tensor:
        """The states within their bounds."""
        return states if self.window.bounds is None else states.clamp(*self.window.bounds)

    def item(self, index: int) -> Self:
        """The record of one item, as a batch of one."""
        names = "y", "seen", "noise", "whitener", "errors", "mean", "first", "resolution", "start"
        tensors = {name: narrowed(getattr(self, name), 0, index, index + 1) for name in names}
        maps = {"steps": self.steps.item(index), "observers": self.observers.item(index)}
        return replace(self, **tensors, **maps, tilt=self.tilt[:1])  # type: ignore[arg-type]

    def part(self, start: int, stop: int) -> Self:
        """The times from ``start`` up to ``stop``, with the same background."""
        names = "y", "seen", "noise", "whitener"
        tensors = {name: narrowed(getattr(self, name), 1, start, stop) for name in names}
        tensors["errors"] = narrowed(self.errors, 1, start, stop - 1)
        maps = {"steps": self.steps[start : stop - 1], "observers": self.observers[start:stop]}
        return replace(self, **tensors, **maps)

    def owners(self, name: str) -> Tensor | None:
        """For each variable, the index of the value that sizes its error of this name."""
        shape = self.window.y.shape[2:] if name == "noise" else self.window.state_shape
        return self.window.unknowns.owners(name, tuple(shape))

    def _factor(self, name: str, values: Tensor) -> Tensor | None:
        if (owners := self.owners(name)) is None:
            return None
        given = self.start[:, None, owners]
        return values[:, None, owners] / given.where(given > 0, 1.0)

    def model_errors(self, values: Tensor) -> Tensor:
        """``Q`` at these values of the parameters."""
        factor = self._factor("model_error", values)
        return self.errors if factor is None else self.errors * factor[..., None] * factor[:, None]

    def variances(self, values: Tensor) -> Tensor:
        """``R`` of Gaussian noise."""
        factor = self._factor("noise", values)
        return (self.noise if factor is None else self.noise * factor**2).expand(self.y.shape)

    def scaled(self, errors: Tensor, multipliers: Tensor) -> Tensor:
        """``Q_t λ_t`` at every time, where the background's error is the first ``Q``."""
        first, later = multipliers[:, :1] @ self.first, multipliers[:, 1:]
        later = (
            later @ errors[:, 0] if errors.shape[1] == 1 else (later[:, :, None] @ errors)[:, :, 0]
        )
        return torch.cat([first, later], 1)

    def prior(self, values: Tensor) -> Tensor:
        """The cost of the parameters, ``(batch,)``."""
        change = values - self.start
        return ((change @ self.precision + self.tilt) * change).sum(1)

    def whitening(self) -> Tensor:
        """The log-determinant of a correlated noise, which whitening removes, ``(batch,)``."""
        if self.whitener is None:
            return self.y.new_zeros(len(self.y))
        precision = self.whitener.mT @ self.whitener + (~self.seen).diag_embed()
        return -precision.logdet().sum(1)

    @cached_property
    def _maps(self) -> tuple[Framewise, Framewise]:
        shape = self.window.layout.frame_shape
        return Framewise(self.steps, shape, True), Framewise(self.observers, shape, True)

    def _loss(self, values: Tensor) -> Loss:
        loss: Any = self.window.loss
        for name, value in self.window.unknowns.named(values).items():
            if self.window.unknowns.parts[name].role == "loss":
                loss = with_attribute(loss, name.removeprefix("loss."), value[0])
        assert isinstance(loss, Loss)
        return loss

    def parabolas(self, predicted: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The loss, and the residuals and variances of a Gaussian with its slope and curvature."""
        loss, seen, scale = self._loss(values), self.seen, self.noise.rsqrt()
        # One reading stands in for those that are missing, so that the loss sees valid values.
        index = seen.flatten(1).to(torch.uint8).argmax(1, keepdim=True)
        pair = [
            v.where(seen, v.detach().flatten(1).gather(1, index)[..., None]).unflatten(
                2, self.window.y.shape[2:]
            )
            for v in (predicted * scale, self.y * scale)
        ]
        cost, slope = (f(*pair).flatten(2) for f in (loss, loss.slope))
        curvature = _curvature(loss, pair[0], pair[1], seen.view(pair[1].shape)).flatten(2)
        curvature = curvature.maximum(_FLAT * curvature.detach().mean((1, 2), keepdim=True))
        residuals = (-slope / curvature / scale).where(seen, 0.0)
        return cost.where(seen, 0.0).sum((1, 2)), residuals, 2 / curvature * self.noise

    def at(self, states: Tensor, values: Tensor, jacobians: bool = True) -> Local:
        """The model about these states. It can be differentiated if gradients are enabled."""
        frames, found = Parts(states, None, values[:, : self.count]).frames(), []
        for maps, given in zip(self._maps, (frames[:, :-1], frames), strict=True):
            if not given.shape[1]:
                found += [states[:, 1:], given[:, :, None].expand(-1, -1, states.shape[2], -1)]
            elif jacobians:
                local = FramewiseLinearization(maps, given)
                found += [local.value, local.matrices]
            else:
                found += [maps(given), given[:, :0]]
        forecasts, steps, predicted, observers = found
        mean = states[:, 0].detach() if self.mean is None else self.mean
        defects = states - torch.cat([mean[:, None], forecasts], 1)
        if jacobians and not self.seen.all():
            observers = observers.where(self.seen[..., None], 0.0)
        if self.window.loss is not None:
            cost, residuals, variances = self.parabolas(predicted, values)
            return Local(defects, residuals, variances, cost, steps, observers)
        residuals = (self.y - predicted).where(self.seen, 0.0)
        if self.whitener is not None:
            residuals = (self.whitener @ residuals[..., None])[..., 0]
            observers = self.whitener @ observers if jacobians else observers
        cost = states.new_zeros(len(states))
        return Local(defects, residuals, self.variances(values), cost, steps, observers)

    def spread(self, places: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
        """``(batch, places)`` sizes as tensors like the states and like the readings."""
        n, (batch, times, m) = self.first.shape[1], self.y.shape
        grid = sizes.new_zeros(batch, times * (n + m)).index_copy(1, places, sizes)
        grid = grid.view(batch, times, n + m)
        return grid[..., :n], grid[..., n:]

    def freedom(self, estimate: Estimate) -> Tensor:
        """The expected least objective: the readings less the unknowns that have no prior."""
        vague = (estimate.free & (self.precision.diagonal() == 0))[:, : self.count].sum(1)
        return (self.seen.sum((1, 2)) - vague - len(estimate.places)).clamp(min=1)

    def widened(self, parameters: Tensor) -> Tensor:
        """A tensor for the model's parameters, with zeros for the other values."""
        return pad(parameters, (0, self.start.shape[1] - self.count))
