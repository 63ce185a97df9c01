"""Four-dimensional variational assimilation."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsparse.assimilation import cycling, forecast
from torchsparse.assimilation.analysis import Analysis, Fit, Uncertainty
from torchsparse.assimilation.errors import as_error
from torchsparse.assimilation.first_guess import Climate, climate
from torchsparse.assimilation.inputs import Known, as_modules, make_window
from torchsparse.assimilation.labels import Labels, as_record, as_series, as_times, unlabelled
from torchsparse.assimilation.large.gradient import differentiable
from torchsparse.assimilation.large.posterior import Joint
from torchsparse.assimilation.large.smoothing import joint, smooth
from torchsparse.assimilation.large.weak import Settings
from torchsparse.assimilation.parameters import as_priors
from torchsparse.assimilation.report import reported
from torchsparse.assimilation.selection import threshold
from torchsparse.assimilation.small.results import analyse, warn_of_bias
from torchsparse.assimilation.window import Window
from torchsparse.core.checks import (
    as_constant,
    check_broadcast,
    check_count,
    check_number,
    check_shape,
)
from torchsparse.core.covariance import Covariance
from torchsparse.core.derivatives.linearization import Operator
from torchsparse.core.loss import Loss, as_loss
from torchsparse.core.modules import store, variant
from torchsparse.core.numerics.batch import cast
from torchsparse.core.penalty import Penalty
from torchsparse.core.problem import Problem
from torchsparse.core.runtime.devices import Portable
from torchsparse.core.runtime.precision import full_precision
from torchsparse.core.trial import solving, trial_points
from torchsparse.penalties import L0

Error = Covariance | Tensor | float | Sequence[float]


class FourDVar(Portable):
    """Estimate a trajectory ``s_t`` from noisy, partial observations, by minimising

    ``Σ ||y_t - h_t(s_t)||²_R + Σ ||s_{t+1} - f_t(s_t) - c_t||²_Q + ||s_0 - b||²_B + penalty(c)``.

    Call it as ``method(y)``, where ``y`` is ``(batch, times, ...)`` and NaN where not observed, or
    a pandas or xarray object with a row for each time. Unknown parameters and sizes of errors
    maximise the likelihood with the states integrated out. Time and memory are linear in the number
    of times, and states of more than about a thousand entries are matrix-free.

    The analysis carries gradients to whatever requires one in the data, the modules, the errors,
    the background and the penalty. They are those of the optimum, from its exact Hessian, so their
    memory does not depend on the number of iterations.

    Args:
        step: ``f``: a module from a batch of states to the next, or a list with one for each
            interval.
        observe: ``h``: a module, or a list with one for each time. None observes the state itself.
            Where an observer gives fewer values than ``y`` has, the rest of ``y`` must be NaN.
        noise: ``R``. This and the other errors are covariances, or standard deviations of which
            any may be zero. None estimates one for each observed variable.
        model_error: ``Q``, or a list of covariances with one for each interval. Zero is the strong
            constraint.
        jumps: Whether the model error has a sparse part ``c``, or a boolean mask of the variables
            that may jump. Each jump costs so much that one window in a hundred gets a false one.
            A penalty with a majoriser may replace that.
        outliers: Whether to find bad readings and leave them out, at the same cost.
        loss: Replaces the Gaussian noise, as ``losses.Likelihood`` does for counts or angles.
        bounds: ``(lower, upper)`` of the states; each is None, a number or one for each variable.
        background: ``b``, ``(batch, *state shape)``. Without it the prior is vague.
        background_error: ``B``.
        parameters: What to estimate for each item, from its present value: attributes of the step
            or observer such as ``"forcing"``, ``"noise"``, ``"model_error"``, and ``"loss.NAME"``.
            A mapping gives each a prior around that value: None, standard deviations or a
            covariance. A ``ts.Unknown`` gives it bounds or a penalty; ``L0`` selects its entries.
        shape: Of one state, if neither the modules, the data nor the background tell.
        max_iter: The most iterations of a solve.
        tol: A solve ends when its next step is this many standard errors long: by default 1e-5,
            and 1e-3 for the likelihood. For large states it is that of ``solvers.GaussNewton``.
        progress: Whether to show a progress bar.

    Example:
        >>> level = torch.tensor([1.0, 1.1, 0.9, 1.0, 5.0, 5.1, torch.nan, 4.9]).view(1, 8, 1)
        >>> analysis = FourDVar(torch.nn.Identity(), noise=0.1, jumps=True)(level)
        >>> analysis.jumps.flatten().round(decimals=2)
        tensor([0., 0., 0., 4., 0., 0., 0.])
        >>> analysis.std[0, 0].round(decimals=2)
        tensor([0.0500])
    """

    noise: Covariance | Tensor | None
    model_error: Covariance | Tensor | nn.ModuleList | None
    background: Tensor | None
    background_error: Covariance | Tensor | None

    def __init__(
        self,
        step: Operator | Sequence[Operator],
        observe: Operator | Sequence[Operator | None] | None = None,
        *,
        noise: Error | None = None,
        model_error: Error | Sequence[Covariance] = 0.0,
        jumps: bool | Tensor | Sequence[bool] | Penalty = False,
        outliers: bool = False,
        loss: Loss | None = None,
        bounds: tuple[Any, Any] | None = None,
        background: Tensor | None = None,
        background_error: Error | None = None,
        parameters: Sequence[str] | Mapping[str, Any] = (),
        shape: int | Sequence[int] | None = None,
        max_iter: int = 100,
        tol: float | None = None,
        progress: bool = False,
    ) -> None:
        super().__init__()
        if (background is None) != (background_error is None):
            raise ValueError("background and background_error go together; give both or neither")
        self.step, self.observe = as_modules("step", step), as_modules("observe", observe)
        self.jumps, self.outliers = _as_jumps(jumps), bool(outliers)
        self.loss = None if loss is None else as_loss(loss)
        if self.loss is not None and (outliers or not (noise is None or self.loss.of_residual)):
            raise ValueError(
                "this loss states the noise itself, so give neither noise nor outliers; a "
                "heavy-tailed likelihood allows for bad readings"
            )
        if not (bounds is None or (isinstance(bounds, Sequence) and len(bounds) == 2)):
            raise TypeError(f"bounds must be (lower, upper), found {bounds!r}")
        self.bounds = bounds
        errors = {"noise": noise, "model_error": model_error, "background_error": background_error}
        constants = {name: as_error(name, value) for name, value in errors.items()}
        zero = {k for k, v in constants.items() if isinstance(v, Tensor) and not v.any()}
        if "model_error" in zero:
            constants["model_error"] = None
        if "noise" in zero and constants["model_error"] is None:
            raise ValueError("noise must be positive for an exact model; None estimates it")
        constants["background"] = (
            None if background is None else as_constant("background", background)
        )
        for name, value in constants.items():
            store(self, name, value) if isinstance(value, Tensor) else setattr(self, name, value)
        self.unknowns = as_priors(parameters)
        self.shape = None if shape is None else check_shape("shape", shape)
        self.max_iter = check_count("max_iter", max_iter)
        self.tol = None if tol is None else check_number("tol", tol)
        self.progress = progress

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 0.2 pickled none of these.
        added = {"outliers": False, "bounds": None} | (
            {} if "outliers" in state else {"loss": None}
        )
        super().__setstate__(added | state)

    @property
    def _penalty(self) -> Penalty | None:
        return self.jumps if isinstance(self.jumps, Penalty) else None

    def _window(
        self,
        y: Tensor,
        labels: Labels | None,
        known: Known,
        promote: bool = True,
        span: int | None = None,
    ) -> Window:
        """The window, with the graphs of its tensors. It shares no memory with the data."""
        count, tracking = y.shape[1], torch.is_grad_enabled()
        with (
            torch.inference_mode(False),
            torch.set_grad_enabled(tracking),
            trial_points(),
            full_precision(y),
        ):
            inputs, covariates = (
                None if value is None else as_series(name, value, y, length, labels).clone()
                for name, value, length in zip(
                    Known._fields, known, (count - 1, count), strict=False
                )
            )
            times = None if known.times is None else as_times(known.times, len(y), count).clone()
            data = (y[..., None] if y.ndim == 2 else y).clone()
            return make_window(self, data, promote, span, Known(inputs, covariates, times))

    def forward(
        self,
        y: Any,
        x0: Any = None,
        *,
        inputs: Any = None,
        covariates: Any = None,
        times: Any = None,
    ) -> Analysis:
        """The analysis of the whole window, in which every state uses all the data.

        Args:
            y: The record.
            x0: States to start from, in place of the method's own first guess.
            inputs: ``(batch, times - 1, ...)``; the step is called as ``step(state, input)``.
            covariates: ``(batch, times, ...)``, for ``observe(state, covariate)``.
            times: ``(times,)`` or ``(batch, times)``; dates count in days. An ``ODEFlow`` then runs
                over each interval, and ``model_error`` is that of one unit of time.
        """
        y, labels = as_record(y, times is not None)
        window = self._window(y, labels, Known(inputs, covariates, times))
        tracking = torch.is_grad_enabled()
        start = None if x0 is None else _start(x0, window)
        spread: Uncertainty
        with torch.inference_mode(False), torch.set_grad_enabled(tracking), full_precision(y):
            if window.small:
                fit, spread, linear = analyse(window, start, self.max_iter, self.tol, self.progress)
                return reported(y, labels, window, fit, spread, linear)
            with solving(y):
                settings = Settings(self.max_iter, self.tol, self.progress)
                fit, solved, linear = smooth(window, self._penalty, start, settings)
            spread = Joint(solved, fit)
            if window.parameters.shape[1] and window.model_error is not None and not linear:
                warn_of_bias("the state is too large or the problem has a penalty")
            if tracking:
                with trial_points():
                    tracked = joint(window, lambda: _climate(window, start), window.dense)
                    fit = differentiable(
                        tracked, fit, window.jumps is not None and (self._penalty or True)
                    )
        return reported(y, labels, window, fit, spread, linear)

    def filter(
        self,
        y: Any,
        lag: int = 4,
        *,
        inflation: float | None = None,
        inputs: Any = None,
        covariates: Any = None,
        times: Any = None,
    ) -> Analysis:
        """The analysis in which each state uses only the data up to its own time.

        A window of ``lag`` intervals ends at each time. The state that leaves it passes its
        posterior on as the next background, so a linear model gives Kalman's filter. Large states
        pass on the mean alone, and need a ``background_error`` that serves for every window. A jump
        or an outlier is reported as the last window that held it found it.

        Args:
            y, inputs, covariates, times: As for a call.
            lag: Longer windows correct more of a model's nonlinearity, and take more time.
            inflation: Multiplies the carried covariance at each time. By default it follows the
                model's nonlinearity, and is one for a linear model.
        """
        y, labels = as_record(y, times is not None)
        lag = max(1, check_count("lag", lag, minimum=0))
        inflation = None if inflation is None else check_number("inflation", inflation)
        if self.unknowns or (self.noise is None and self.loss is None):
            raise ValueError(
                "filter does not estimate parameters or the noise; call the method on a window to "
                "fit them and give their values, or make them variables of the state"
            )
        counting = variant(self)
        if self._penalty is not None:  # which only places the jumps that the smoother then fits
            vars(counting)["jumps"] = True
        window = counting._window(y, labels, Known(inputs, covariates, times), span=lag + 1)
        with solving(y):
            settings = Settings(self.max_iter, self.tol, self.progress)
            fit, spread, linear = cycling.cycle(window, lag, self._penalty, inflation, settings)
        if torch.is_grad_enabled():
            fit = _without_derivative(window, fit)
        return reported(y, labels, window, fit, spread, linear)

    def problem(
        self, y: Any, *, inputs: Any = None, covariates: Any = None, times: Any = None
    ) -> Problem:
        """The joint problem in the states and the model's parameters, for any other solver.

        Its unknown is the first state under the strong constraint, and the states under a Gaussian
        model error. With jumps it is ``(times, 2, *state shape)``: each state and the jump into it.
        With unknown parameters it is flat, and ends with those. Errors that are zero get a floor.
        If errors or outliers are unknown, this makes the analysis and takes them from it.
        """
        known, (data, labels) = Known(inputs, covariates, times), as_record(y, times is not None)
        window = self._window(data, labels, known, promote=False)
        cost = threshold(
            (0 if window.jumps is None else int(window.jumps.sum())) * len(window.steps)
            + self.outliers * int(data[0].isfinite().sum())
        )
        if self.outliers or any(part.role != "model" for part in window.unknowns.parts.values()):
            with torch.no_grad():
                analysis = self(y, **known._asdict())
            window = window.fitted(analysis.parameters, analysis.outliers)
        window = joint(window, lambda: _climate(window, None))
        if window.jumps is None:
            return window.strong() if window.model_error is None else window.weak()
        return window.penalized(self._penalty or L0(cost))

    def forecast(
        self,
        analysis: Analysis,
        steps: int | None = None,
        *,
        start: Tensor | None = None,
        inputs: Any = None,
        covariates: Any = None,
        times: Any = None,
        count: int = 0,
        seed: int = 0,
    ) -> forecast.Forecast:
        """Run the model with the parameters of an analysis, from its last state.

        Args:
            analysis: One that this method made.
            steps: The number of intervals, unless ``inputs`` or ``times`` tell it.
            start: ``(batch, *state shape)``: another state to start from, as for a new record.
            inputs, covariates, times: As for a call, for a record that begins at the start.
            count, seed: Of the ``samples``.
        """
        if steps is None and inputs is None and times is None:
            raise ValueError("give steps, inputs or times, to say how far the forecast goes")
        if steps is None and times is not None:
            steps = np.shape(times)[-1] - 1
        elif steps is None:
            steps = np.shape(unlabelled("inputs", inputs)[0])[1]
        past, readings = analysis.states, analysis.outliers.shape[2:]
        like = past.new_full((len(past), 1 + check_count("steps", steps), *readings), torch.nan)
        window = self._window(like, None, Known(inputs, covariates, times), promote=False)
        first = past[:, -1]
        if start is not None:
            start = cast(as_constant("start", start), past)
            start = start.squeeze(-1) if first.ndim == 1 < start.ndim else start  # as a background
            check_broadcast("start", start, "a batch of states", first)
            first = start.expand_as(first)
        states = first.reshape(len(past), 1, -1)
        flat = [value.reshape(len(past), 1, -1) for value in analysis.parameters.values()]
        values = torch.cat([states[..., :0], *flat], 2)
        if check_count("count", count, minimum=0):
            draws, drawn = (cast(v, past) for v in analysis._uncertainty.sample(count, seed))
            states = torch.cat(
                [states, draws[:, :, -1] if start is None else states.expand(-1, count, -1)], 1
            )
            values = torch.cat([values, drawn], 1)
        with trial_points():
            runs, seen = forecast.run(window, states, values, seed + 1)
        runs = runs.reshape(*runs.shape[:3], *past.shape[2:])
        return forecast.Forecast(runs[:, 0], seen.reshape(like.shape), runs[:, 1:].transpose(0, 1))


def _as_jumps(jumps: Any) -> bool | Tensor | Penalty:
    if isinstance(jumps, Penalty) and not jumps.has_majorizer:
        raise ValueError(
            f"jumps takes a penalty with a majoriser, such as L1 or LogSum, found {jumps!r}; "
            "jumps=True counts them, as L0 does"
        )
    if isinstance(jumps, bool | Penalty):
        return jumps
    if isinstance(jumps, str) or jumps is None or torch.as_tensor(jumps).dtype != torch.bool:
        raise TypeError(f"jumps must be True, False, a boolean mask or a penalty, found {jumps!r}")
    return torch.as_tensor(jumps).cpu()


def _climate(window: Window, start: Tensor | None) -> Climate:
    with solving(window.y):
        return climate(window, start)


def _without_derivative(window: Window, fit: Fit) -> Fit:
    """The fit of a filter, which tells a backward pass what to use in its place."""
    with trial_points():
        start = window.part(0, min(2, window.layout.times))
        x = start.layout.of_frames(fit.states[:, :2])
        errors = window.noise, window.model_error, window.background_error
        sources = [t for c in errors if c is not None for t in (*c.parameters(), *c.buffers())]
        sources += [
            window.y,
            start.observations()(x),
            start.model_errors()(x) if start.steps else x,
        ]
        sources += [] if window.background is None else [window.background]
    source = next((v for v in sources if v.requires_grad), x)
    message = "filter has no derivative; train on method(y), which has, or detach the result"
    return fit.refusing(source, message)


def _start(x0: Any, window: Window) -> Tensor:
    states, layout = cast(as_constant("x0", unlabelled("x0", x0)[0]), window.y), window.layout
    wanted = (len(window.y), layout.times, *layout.state_shape)
    if states.shape[:2] != wanted[:2] or states.shape[2:].numel() != layout.size:
        raise ValueError(f"x0 must be states of shape {wanted}, found {tuple(states.shape)}")
    with torch.inference_mode(False):
        return states.detach().reshape(*wanted[:2], -1).clone()
