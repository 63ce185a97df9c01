"""A fit as its caller gets it: in the shape of the data, with the warnings that it calls for."""

from torch import Tensor

from torchsparse.assimilation.analysis import Analysis, Fit, Uncertainty
from torchsparse.assimilation.labels import Labels
from torchsparse.assimilation.window import Window
from torchsparse.core.errors import ConvergenceWarning
from torchsparse.core.numerics.batch import cast
from torchsparse.core.result import Status, warn_unconverged
from torchsparse.core.runtime import notices

# A jump is undone if the next leaves less than this share of it.
_UNDONE = 0.25


def _warn(fit: Fit, linear: bool) -> None:
    warn_unconverged("FourDVar", fit.status, stacklevel=7)
    batch, cause = len(fit.status), "The"
    if not linear:
        cause = "This may be a local minimum: give x0 or a background. Otherwise the"
    if count := int(fit.implausible.sum()):
        notices.warn(
            f"The misfit is too large to be chance for {count} of {batch} items, over some or all "
            f"times ({fit.misfit[fit.implausible].max():.3g} times its expected value in all). "
            f"{cause} noise or model_error is too small, or jumps or outliers "
            "are missing, and std is too small as well.",
            ConvergenceWarning,
            stacklevel=6,
        )
    if count := int((fit.patterned & ~fit.implausible).sum()):
        notices.warn(
            f"Successive residuals are correlated for {count} of {batch} items. "
            f"{cause} model leaves a pattern unexplained, and the standard "
            "errors are too small: add a term, a model_error or jumps.",
            ConvergenceWarning,
            stacklevel=6,
        )


def _warn_of_spikes(jumps: Tensor) -> None:
    there, back = jumps[:, :-1], jumps[:, 1:]
    if count := int(((there + back).abs() < _UNDONE * there.abs()).flatten(1).any(1).sum()):
        notices.warn(
            f"A jump is undone one step later in {count} of {len(jumps)} items, which is how a bad "
            "reading shows. Give outliers=True to leave such readings out.",
            stacklevel=6,
        )


def reported(
    y: Tensor, labels: Labels | None, window: Window, fit: Fit, spread: Uncertainty, linear: bool
) -> Analysis:
    """The analysis, in the shape and precision of ``y``."""
    _warn(fit, linear)
    if window.jumps is not None and not window.outliers:
        _warn_of_spikes(fit.jumps.detach())
    pairs = zip(fit.implausible.tolist(), fit.status, strict=True)
    status = (
        Status.STALLED if bad and not linear and s is Status.CONVERGED else s for bad, s in pairs
    )
    shape = () if y.ndim == 2 and window.state_shape == (1,) else window.state_shape
    parameters = window.unknowns.named(cast(fit.values, y))
    if y.ndim == 2 and "noise" in parameters and window.unknowns.parts["noise"].shape == (1,):
        parameters["noise"] = parameters["noise"][:, 0]
    return Analysis(
        states=cast(fit.states, y).reshape(*y.shape[:2], *shape),
        jumps=cast(fit.jumps, y).reshape(len(y), y.shape[1] - 1, *shape),
        parameters=parameters,
        objective=cast(fit.objective, y),
        misfit=cast(fit.misfit, y),
        status=tuple(status),
        _uncertainty=spread,
        outliers=fit.outliers.to(y.device).reshape(y.shape),
        _labels=labels,
        _observes_states=window.observes_states,
    )
