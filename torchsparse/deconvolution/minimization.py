"""States the problem behind a batch of calibrated traces, and solves it."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from torchsparse import certified, penalties
from torchsparse.core.penalty import Penalty
from torchsparse.core.problem import Problem
from torchsparse.core.result import Result, Status, relative_gap, warn_unconverged
from torchsparse.deconvolution.lasso import ROUNDING, Lasso
from torchsparse.deconvolution.settings import Settings
from torchsparse.operators import AR, FIR, Saturation
from torchsparse.solvers.automatic import solve_locally

# An open side is closed, for the methods that need a box, at this multiple of the lone spike that
# would explain the largest sample.
_HEADROOM = 2
# A saturation is inverted no closer to its limit of one than this.
_MOST_SATURATED = 0.95
#: The default width of a penalty, as a share of the larger bound.
WIDTH = 0.01


def finite_box(settings: Settings, y: np.ndarray, peak: float) -> tuple[float, float]:
    """The bounds, with an open side replaced by a generous limit. ``peak`` is the largest tap."""
    largest = float(np.nanmax(abs(y), initial=0.0)) or 1.0
    if settings.chi is not None:
        largest = min(largest, _MOST_SATURATED)
        largest *= settings.chi / (1 - largest)
    reach = _HEADROOM * largest / peak
    low = settings.low if math.isfinite(settings.low) else min(settings.high, 0) - reach
    return low, settings.high if math.isfinite(settings.high) else max(low, 0) + reach


def state_problem(
    settings: Settings,
    y: Tensor,
    times: np.ndarray,
    weight: np.ndarray,
    delta: np.ndarray,
    bounds: np.ndarray,
) -> Problem:
    """The criterion, from each trace's time constants, weight, width and pair of bounds."""

    def column(values: np.ndarray) -> Tensor:
        return y.new_tensor(values)[:, None]

    model = nn.Sequential()
    if settings.taps is None:
        poles = np.exp(-1 / times)
        coefficients = np.column_stack([poles.sum(1), -poles.prod(1)])[:, : times.shape[1]]
        model.append(AR(torch.from_numpy(coefficients.copy())))
    else:
        model.append(FIR(settings.taps[0].tolist(), settings.taps[1]))
    if settings.chi is not None:
        model.append(Saturation(settings.chi))
    penalty: Penalty
    if settings.penalty in ("l0", "l1"):
        penalty = (penalties.L0 if settings.penalty == "l0" else penalties.L1)(column(weight))
    else:
        kind = penalties.LogSum if settings.penalty == "log-sum" else penalties.GemanMcClure
        penalty = kind(column(weight), column(delta))
    box = None if np.isinf(bounds).all() else (column(bounds[:, 0]), column(bounds[:, 1]))
    return Problem(model.to(y.device), y, penalty, shape=y.shape[1:], bounds=box)


def solve_convex(
    lassos: Sequence[Lasso], guesses: Sequence[np.ndarray | None], like: Tensor, tol: float
) -> Result:
    """Solve each trace's ℓ1 problem, and judge it by its duality gap."""
    spikes, rows, status = [], [], []
    for lasso, guess in zip(lassos, guesses, strict=True):
        x, iterations = lasso.solve(guess=guess)
        energy = lasso.filter.weights @ lasso.y**2
        objective = lasso.objective(x)
        bound = min(objective, lasso.lower_bound(x))
        closed = objective - bound <= tol * objective + ROUNDING * energy
        status.append(Status.CONVERGED if closed else Status.STALLED)
        spikes.append(x)
        rows.append((energy, objective, bound, iterations))
    warn_unconverged("deconvolve", status, stacklevel=5)
    first, last, lowest, counts = like.new_tensor(rows).T
    history = torch.stack([first, last], 1)
    found = like.new_tensor(np.stack(spikes))
    return Result(
        found, last, tuple(status), counts.long(), history, lowest, relative_gap(last, lowest)
    )


def solve_nonconvex(
    problem: Problem, method: str, start: Tensor | None, tol: float, order: int, progress: bool
) -> Result:
    """Solve by one of the library's general methods."""
    if method == "chain":
        return certified.Chain(tol, progress=progress)(problem)
    if method == "relaxation":
        return certified.MomentRelaxation(order, progress=progress)(problem)
    return solve_locally(problem, start, progress=progress)
