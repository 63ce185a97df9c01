"""Four-dimensional variational assimilation."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsparse.assimilation import cycling
from torchsparse.assimilation.analysis import Analysis, Uncertainty, is_implausible, named, refusing
from torchsparse.assimilation.first_guess import climate
from torchsparse.assimilation.inputs import as_error, as_modules, make_window
from torchsparse.assimilation.jumps import threshold
from torchsparse.assimilation.penalized import joint_problem
from torchsparse.assimilation.sensitivity import differentiable
from torchsparse.assimilation.smoothing import Fit, smooth, uncertainty, with_floor
from torchsparse.assimilation.weak import Settings
from torchsparse.assimilation.window import Window
from torchsparse.core.checks import as_constant, as_data, check_count, check_number, check_shape
from torchsparse.core.covariance import Covariance
from torchsparse.core.derivatives.linearization import Operator
from torchsparse.core.errors import ConvergenceWarning
from torchsparse.core.modules import store
from torchsparse.core.numerics.batch import cast
from torchsparse.core.penalty import Penalty
from torchsparse.core.problem import Problem
from torchsparse.core.result import Status, warn_unconverged
from torchsparse.core.runtime.devices import Portable
from torchsparse.core.runtime.precision import full_precision
from torchsparse.core.runtime.progress import progress_bar
from torchsparse.core.trial import solving, trial_points
from torchsparse.penalties import L0

Error = Covariance | Tensor | float


class FourDVar(Portable):
    """Estimate a trajectory ``s_t`` from noisy, partial observations, by minimising

    ``Σ ||y_t - h_t(s_t)||²_R + Σ ||s_{t+1} - f_t(s_t) - c_t||²_Q + ||s_0 - b||²_B + penalty(c)``.

    Call it as ``method(y)``, where ``y`` is ``(batch, times, ...)`` and NaN where not observed. It
    finds its own first guess, unless the call gives the states ``x0``. Time and memory are linear
    in the number of times, and states of more than about a thousand entries are matrix-free.

    The analysis carries gradients to whatever requires one in the data, the modules, the errors,
    the background and the penalty. They are those of the minimum, ``-H⁻¹ ∂_θ ∇J`` with the exact
    Hessian ``H``, so their memory does not depend on the number of iterations.

    Args:
        step: ``f``: a module from a batch of states to the next, or a list with one for each
            interval.
        observe: ``h``: a module, or a list with one for each time. None observes the state itself.
            Where an observer gives fewer values than ``y`` has, the rest of ``y`` must be NaN.
        noise: ``R``. This and the other errors are standard deviations or covariances.
        model_error: ``Q``. Zero is the strong constraint, whose unknown is the first state.
        jumps: Whether the model error has a sparse part ``c``. Each jump then costs so much that
            one window in a hundred gets a false one. A penalty with a majoriser may replace that.
        background: ``b``, ``(batch, *state shape)``. Without it the prior is vague.
        background_error: ``B``.
        parameters: Names of attributes of the step or observer, such as ``"forcing"``, to estimate
            for each item from their present values. A mapping gives each a prior standard
            deviation around that value, or None.
        shape: Of one state, if neither the modules, the data nor the background tell.
        max_iter, tol, progress: Of the last Gauss-Newton solve; see ``solvers.Solver``.

    Example:
        >>> level = torch.tensor([1.0, 1.1, 0.9, 1.0, 5.0, 5.1, torch.nan, 4.9]).view(1, 8, 1)
        >>> analysis = FourDVar(torch.nn.Identity(), noise=0.1, jumps=True)(level)
        >>> analysis.jumps.flatten().round(decimals=2)
        tensor([0., 0., 0., 4., 0., 0., 0.])
        >>> analysis.std[0, 0].round(decimals=2)
        tensor([0.0500])
    """

    noise: Covariance | Tensor
    model_error: Covariance | Tensor | None
    background: Tensor | None
    background_error: Covariance | Tensor | None

    def __init__(
        self,
        step: Operator | Sequence[Operator],
        observe: Operator | Sequence[Operator | None] | None = None,
        *,
        noise: Error,
        model_error: Error = 0.0,
        jumps: bool | Penalty = False,
        background: Tensor | None = None,
        background_error: Error | None = None,
        parameters: Sequence[str] | Mapping[str, float | None] = (),
        shape: int | Sequence[int] | None = None,
        max_iter: int = 100,
        tol: float | None = None,
        progress: bool = False,
    ) -> None:
        super().__init__()
        if (background is None) != (background_error is None):
            raise ValueError("background and background_error go together; give both or neither")
        if not isinstance(jumps, bool | Penalty):
            raise TypeError(f"jumps must be True, False or a penalty, found {jumps!r}")
        if isinstance(jumps, Penalty) and not jumps.has_majorizer:
            raise ValueError(
                f"jumps takes a penalty with a majoriser, such as L1 or LogSum, found {jumps!r}; "
                "jumps=True counts them, as L0 does"
            )
        self.step, self.observe = as_modules("step", step), as_modules("observe", observe)
        self.jumps = jumps
        constants = {
            "noise": as_error("noise", noise),
            "model_error": as_error("model_error", model_error, allow_zero=True),
            "background": None if background is None else as_constant("background", background),
            "background_error": None
            if background_error is None
            else as_error("background_error", background_error),
        }
        for name, value in constants.items():
            store(self, name, value) if isinstance(value, Tensor) else setattr(self, name, value)
        if not isinstance(parameters, Mapping):
            parameters = dict.fromkeys([parameters] if isinstance(parameters, str) else parameters)
        if not all(isinstance(name, str) for name in parameters):
            raise TypeError("parameters must be names of attributes, such as ['forcing']")
        self.unknowns = {k: v if v is None else check_number(k, v) for k, v in parameters.items()}
        self.shape = None if shape is None else check_shape("shape", shape)
        self.max_iter = check_count("max_iter", max_iter)
        self.tol = None if tol is None else check_number("tol", tol)
        self.progress = progress

    def problem(self, y: Tensor) -> Problem:
        """The problem that a call solves.

        Its unknown is the first state under the strong constraint, and the states under a Gaussian
        model error. With jumps it is ``(times, 2, *state shape)``: each state and the jump into it.
        With unknown parameters it is flat, and ends with those.
        """
        with trial_points():
            window = make_window(self, _checked(y), promote=False)
        if not (self.jumps and window.steps):
            return window.strong() if window.model_error is None else window.weak()
        with solving(y):
            window = with_floor(window, climate(window))
        return joint_problem(window, L0(threshold(window)) if self.jumps is True else self.jumps)

    def forward(self, y: Tensor, x0: Tensor | None = None) -> Analysis:
        """The analysis of the whole window, in which every state uses all the data."""
        y = as_data("y", y)
        with solving(y):
            window = make_window(self, _checked(y).detach(), promote=True)
            start = None if x0 is None else _start(x0, window)
            settings = Settings(self.max_iter, self.tol, self.progress)
            fit, solved, linear = smooth(window, self.jumps, start, settings)
        spread = uncertainty(solved, fit)
        if torch.is_grad_enabled():
            with trial_points(), full_precision(y):
                tracked = make_window(self, _checked(y), promote=True)
                if tracked.model_error is None:
                    tracked = replace(tracked, model_error=solved.model_error)
                fit = differentiable(tracked, fit, self.jumps if window.steps else False)
        return _analysis(y, window, fit, spread, linear)

    def filter(self, y: Tensor, lag: int = 4, *, inflation: float | None = None) -> Analysis:
        """The analysis in which each state uses only the data up to its own time.

        A window of ``lag`` intervals ends at each time. The state that leaves it passes its
        posterior on as the next background, so a linear model gives Kalman's filter. Large states
        pass on the mean alone, and need a ``background_error`` that serves for every window.

        Args:
            y: As for a call.
            lag: Longer windows correct more of a model's nonlinearity, and take more time.
            inflation: Multiplies the carried covariance at each time. By default it follows the
                model's nonlinearity, and is one for a linear model.
        """
        y, lag = as_data("y", y), max(1, check_count("lag", lag, minimum=0))
        inflation = None if inflation is None else check_number("inflation", inflation)
        if self.unknowns:
            raise ValueError(
                "filter does not estimate parameters; call the method on a window to fit them, or "
                "make them variables of the state"
            )
        settings = Settings(self.max_iter, self.tol, False)
        with solving(y):
            window = make_window(self, _checked(y), promote=True, span=lag + 1)

        def cycles() -> Iterator[cycling.Cycle]:
            if window.dense:
                return cycling.small_cycles(window, lag, self.jumps, inflation, settings)
            return cycling.large_cycles(window, lag, self.jumps, settings)

        # The draws, and the errors of large states, are made on request by cycling again.
        @solving(y)
        def sample(count: int, seed: int) -> Tensor:
            generator = torch.Generator().manual_seed(seed)
            return torch.stack([cycle.sample(count, generator) for cycle in cycles()], 2)

        @solving(y)
        def std() -> Tensor:
            return torch.stack(spreads or [cycle.std() for cycle in cycles()], 1)

        found, spreads = [], []
        with solving(y):
            for cycle in progress_bar("filter", self.progress, cycles(), total=y.shape[1]):
                found.append((cycle.state, cycle.jump, cycle.innovation, cycle.status))
                spreads += [cycle.std()] if window.dense else []
        fit = _joined(window, found)
        if torch.is_grad_enabled():
            fit = _without_derivative(self, y, fit)
        return _analysis(y, window, fit, Uncertainty(std, sample), cycle.linear)


def _without_derivative(method: FourDVar, y: Tensor, fit: Fit) -> Fit:
    """The fit of a filter, which tells a backward pass what to use in its place."""
    with trial_points(), full_precision(y):
        window = make_window(method, _checked(y), promote=True, span=2)
        start = window.part(0, min(2, y.shape[1]))
        source = start.weak().objective(start.layout.of_frames(fit.frames[:, :2].to(start.y)))
    message = "filter has no derivative; train on method(y), which has, or detach the result"
    tensors = ("frames", "jumps", "objective", "misfit")
    changes: dict[str, Any] = {k: refusing(getattr(fit, k), source, message) for k in tensors}
    return replace(fit, **changes)


def _checked(y: Any) -> Tensor:
    y = as_data("y", y)
    if y.ndim < 2 or y.numel() == 0 or y.is_complex():
        raise ValueError(
            f"y must be real, with shape (batch, times, ...), found {y.dtype} {tuple(y.shape)}"
        )
    if not y.isfinite().any():
        raise ValueError("y holds no observation; every value is NaN")
    return y[..., None] if y.ndim == 2 else y


def _start(x0: Tensor, window: Window) -> Tensor:
    states, layout = cast(as_constant("x0", x0), window.y), window.layout
    wanted = (len(window.y), layout.times, *layout.state_shape)
    if states.shape[:2] != wanted[:2] or states.shape[2:].numel() != layout.size:
        raise ValueError(f"x0 must be states of shape {wanted}, found {tuple(states.shape)}")
    return states.detach().reshape(*wanted[:2], -1)


def _joined(window: Window, cycles: list[Any]) -> Fit:
    """The fit of a filter. An item's status is that of its first window that stopped short."""
    *columns, statuses = zip(*cycles, strict=True)
    states, jumps, innovations = (torch.stack(column, 1) for column in columns)
    status = tuple(
        next((s for s in item if s is not Status.CONVERGED), Status.CONVERGED)
        for item in zip(*statuses, strict=True)
    )
    objective, freedom = innovations.sum(1), window.freedom()
    implausible = is_implausible(
        objective, freedom, innovations, window.y.isfinite().flatten(2).sum(2)
    )
    jumps = jumps[:, 1:].unflatten(2, window.state_shape)
    return Fit(states, jumps, objective, objective / freedom, status, implausible)


def _analysis(y: Tensor, window: Window, fit: Fit, spread: Uncertainty, linear: bool) -> Analysis:
    """The fit in the shape and precision of ``y``, with the warnings that it calls for."""
    warn_unconverged("FourDVar", fit.status, stacklevel=6)
    if count := int(fit.implausible.sum()):
        causes = "The" if linear else "This may be a local minimum: give x0 or a background, or "
        causes += "" if linear else "shorten the window. Otherwise the"
        warnings.warn(
            f"The misfit is too large to be chance for {count} of {len(y)} items, over some or all "
            f"times ({fit.misfit[fit.implausible].max():.3g} times its expected value in all). "
            f"{causes} noise or model_error is too small, or jumps are missing, and std is too "
            "small as well.",
            ConvergenceWarning,
            stacklevel=5,
        )
        if not linear:
            pairs = zip(fit.implausible.tolist(), fit.status, strict=True)
            status = (Status.STALLED if bad and s is Status.CONVERGED else s for bad, s in pairs)
            fit = replace(fit, status=tuple(status))
    frames = cast(fit.frames, y)
    shape = () if y.ndim == 2 and window.state_shape == (1,) else window.state_shape
    return Analysis(
        states=frames[..., : window.layout.size].reshape(*y.shape[:2], *shape),
        jumps=cast(fit.jumps, y).reshape(len(y), y.shape[1] - 1, *shape),
        parameters=named(frames[:, 0], window.names),
        objective=cast(fit.objective, y),
        misfit=cast(fit.misfit, y),
        status=fit.status,
        _uncertainty=spread,
    )
