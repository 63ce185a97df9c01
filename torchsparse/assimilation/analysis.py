"""What an assimilation returns, and the tests of its misfit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NoReturn

import torch
from torch import Tensor

from torchsparse.assimilation import tables
from torchsparse.assimilation.labels import Labels
from torchsparse.assimilation.parameters import named
from torchsparse.core.checks import check_count
from torchsparse.core.derivatives.linear_map import refusing
from torchsparse.core.numerics.batch import cast, ratio
from torchsparse.core.result import Status

# The chance that a right fit is called a poor one, and the factor by which the stated variances may
# be too small before it is.
_FALSE_ALARM, _LENIENCE = 1e-4, 1.3
# A local minimum spoils a few times in a row, which the whole window's misfit would dilute.
_STRETCH = 5
# A correlation of successive residuals that is allowed beside chance, in standard errors of that.
_CORRELATION, _CHANCE = 0.1, 4.0
SECOND_ORDER = (
    "the gradient of an analysis needs second derivatives of the step and the observer, and "
)
REMEDY = (
    "The fit may not have converged, or the data leave a variable undetermined; give a background "
    "or a larger model_error."
)


class Uncertainty:
    """A posterior, whose parts are computed on request. All are flat and batch first."""

    def std(self) -> Tensor:
        """Of the states, ``(batch, times, n)``."""
        raise NotImplementedError

    def sample(self, count: int, seed: int) -> tuple[Tensor, Tensor]:
        """States and parameters, ``(batch, count, ...)``."""
        raise NotImplementedError

    def __getattr__(self, name: str) -> NoReturn:
        if name in {"covariance", "jump_std", "jump_times", "residuals", "log_likelihood"}:
            raise ValueError(f"this analysis has no {name}: that needs a call on small states")
        raise AttributeError(name)

    def parameter_std(self) -> Tensor:
        """``(batch, all)``."""
        return self.covariance().diagonal(dim1=1, dim2=2).sqrt()


@dataclass(frozen=True)
class Fit:
    """The estimate in a window, flat and in the window's precision."""

    states: Tensor  # (batch, times, n)
    values: Tensor  # of the parameters
    jumps: Tensor
    outliers: Tensor
    objective: Tensor
    misfit: Tensor
    implausible: Tensor  # the misfit is too large for the stated errors
    patterned: Tensor  # the errors are estimated, and the residuals are not white
    status: tuple[Status, ...]

    def refusing(self, source: Tensor, message: str) -> "Fit":
        """The same, but that a backward pass from it to ``source`` raises this message."""
        names = "states", "values", "jumps", "objective", "misfit"
        changes: dict[str, Any] = {k: refusing(getattr(self, k), source, message) for k in names}
        return replace(self, **changes)


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """The estimated trajectory of each item. ``print`` gives a table of its parameters.

    It is a record: what it computes later belongs to the model and the data that gave it.

    Attributes:
        states: ``(batch, times, *state shape)``.
        jumps: The sparse part of the model error from each time to the next,
            ``(batch, times - 1, *state shape)``, exactly zero where there is none.
        outliers: Which readings were found bad and left out; booleans shaped as ``y``.
        parameters: The estimates of the unknown parameters, ``(batch, ...)`` by name.
        objective: That of ``FourDVar.problem``, ``(batch,)``. For ``filter`` it is the sum of the
            squared standardised innovations.
        misfit: The objective without any penalty, over its expected value. It is near one if the
            fit is good and the stated errors are right.
        status: One per item. A nonlinear fit whose misfit is too large is ``stalled``.
    """

    states: Tensor
    jumps: Tensor
    parameters: dict[str, Tensor]
    objective: Tensor
    misfit: Tensor
    status: tuple[Status, ...]
    _uncertainty: Uncertainty
    # Release 0.2's constructor ended here.
    outliers: Tensor = field(default_factory=lambda: torch.zeros(0, dtype=torch.bool))
    _labels: Labels | None = None
    _observes_states: bool = False

    def __repr__(self) -> str:
        return tables.summary(self)

    @property
    def converged(self) -> Tensor:
        """Which items met the tolerance, ``(batch,)`` booleans."""
        met = [status is Status.CONVERGED for status in self.status]
        return torch.tensor(met, dtype=torch.bool, device=self.states.device)

    def _constant(self, name: str, value: Tensor) -> Tensor:
        message = f"an analysis has no derivative of {name}; detach it to hold it constant"
        return refusing(cast(value.detach(), self.states), self.states, message)

    def _named(self, values: Tensor) -> dict[str, Tensor]:
        return named(values, {name: value.shape[1:] for name, value in self.parameters.items()})

    @cached_property
    def std(self) -> Tensor:
        """The standard errors of the states, given where the jumps are; computed on first use."""
        return self._constant("std", self._uncertainty.std()).reshape(self.states.shape)

    @cached_property
    def parameter_std(self) -> dict[str, Tensor]:
        """The standard errors of the parameters."""
        if not self.parameters:
            return {}
        return self._named(self._constant("std", self._uncertainty.parameter_std()))

    @cached_property
    def parameter_covariance(self) -> Tensor:
        """``(batch, p, p)``, of the flattened entries of ``parameters`` in their order."""
        return self._constant("parameter_covariance", self._uncertainty.covariance())

    @cached_property
    def jump_std(self) -> Tensor:
        """The standard error of each jump's size, given its time; zero where there is no jump."""
        return self._constant("jump_std", self._uncertainty.jump_std()).reshape(self.jumps.shape)

    @cached_property
    def jump_times(self) -> Tensor:
        """``(jumps, 2)``: the first and last interval of a 95% range for the time of each jump.

        Its rows follow ``jumps.nonzero()``.
        """
        return self._uncertainty.jump_times().to(self.states.device)

    @cached_property
    def residuals(self) -> Tensor:
        """Standardised innovations, shaped as ``y``: white noise if the model and errors are right.

        They are taken at the estimates of the parameters, the jumps and a vague first state.
        They are NaN where there is no reading, or where one alone determines an unknown.
        """
        return self._constant("residuals", self._uncertainty.residuals()).reshape(
            self.outliers.shape
        )

    @cached_property
    def log_likelihood(self) -> Tensor:
        """``log p(y)`` at the parameters, with the states integrated out, ``(batch,)``.

        A vague first state, a jump and an outlier count as in Durbin and Koopman's diffuse
        likelihood, so compare only fits that have as many of those.
        """
        return cast(self._uncertainty.log_likelihood(), self.states)

    def _draws(self, count: int, seed: int) -> list[Tensor]:
        count, seed = check_count("count", count), check_count("seed", seed, minimum=0)
        return [
            self._constant("sample", v.transpose(0, 1))
            for v in self._uncertainty.sample(count, seed)
        ]

    def sample(self, count: int, seed: int = 0) -> Tensor:
        """``(count, batch, times, *state shape)`` plausible trajectories.

        After ``filter``, each time is drawn alone.
        """
        return self._draws(count, seed)[0].reshape(count, *self.states.shape)

    def sample_parameters(self, count: int, seed: int = 0) -> dict[str, Tensor]:
        """``(count, batch, ...)`` draws by name, which go with those of ``sample(count, seed)``."""
        return self._named(self._draws(count, seed)[1])

    def to_xarray(self, names: Sequence[str] | None = None) -> Any:
        """An ``xarray.Dataset`` with the labels of ``y``; ``names`` are the state's variables."""
        return tables.dataset(self, names)

    def to_pandas(self, names: Sequence[str] | None = None) -> Any:
        """A ``DataFrame`` of ``states``, ``std`` and ``jumps``, with a row for each time."""
        return tables.frame(self, names)


def with_graph(value: Tensor, tracked: Tensor) -> Tensor:
    """``value`` to the last digit, with the graph of ``tracked``."""
    return value.detach() + (tracked - tracked.detach()).nan_to_num(0.0)


def is_implausible(objective: Tensor, freedom: Tensor, costs: Tensor, counts: Tensor) -> Tensor:
    """Whether the objective, or the misfit of some stretch of times, is too large to be chance.

    ``costs`` and ``counts`` are each time's squared standardised residuals and their number.
    """

    def limit(freedom: Tensor, tests: int) -> Tensor:
        # Laurent and Massart's bound on the tail of the chi-squared distribution.
        rarity = math.log(tests / _FALSE_ALARM)
        return _LENIENCE * (freedom + 2 * (freedom * rarity).sqrt() + 2 * rarity)

    times = costs.shape[1]
    costs, counts = (v.unfold(1, min(_STRETCH, times), 1).sum(2) for v in (costs, counts))
    return (objective > limit(freedom, 1)) | (costs > limit(counts, times)).any(1)


def is_patterned(innovations: Tensor, seen: Tensor) -> Tensor:
    """Whether successive ``(batch, times, m)`` innovations of some variable are correlated."""
    if not seen.all():
        innovations = innovations.take_along_dim(
            (~seen).to(torch.uint8).argsort(dim=1, stable=True), 1
        )
    correlation = ratio(
        (innovations[:, 1:] * innovations[:, :-1]).sum(1), innovations.square().sum(1)
    )
    return (correlation > _CORRELATION + _CHANCE / seen.sum(1).sqrt()).any(1)
