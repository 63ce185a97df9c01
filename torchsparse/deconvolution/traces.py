"""The deconvolution of a batch of traces, from the estimates to the certificate."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsparse.certified.chain import MOST_TAPS
from torchsparse.certified.report import round_down
from torchsparse.core.checks import as_data, check_batched, check_number
from torchsparse.core.numerics.batch import choose
from torchsparse.core.result import Status
from torchsparse.core.runtime.devices import float64_device
from torchsparse.core.runtime.progress import progress_bar
from torchsparse.core.runtime.spelling import also_spelled
from torchsparse.deconvolution import settings as arguments
from torchsparse.deconvolution.calibration import calibrate
from torchsparse.deconvolution.diagnostics import Findings, clipped, dark
from torchsparse.deconvolution.filters import Exponential, Filter, Taps
from torchsparse.deconvolution.lasso import ROUGH, Lasso
from torchsparse.deconvolution.minimization import (
    WIDTH,
    finite_box,
    solve_convex,
    solve_nonconvex,
    state_problem,
)
from torchsparse.deconvolution.noise import (
    DENSE_THRESHOLD,
    difference_noise,
    penalty_weight,
    threshold,
)
from torchsparse.deconvolution.result import Deconvolution
from torchsparse.deconvolution.settings import Settings

# Fewer observed samples than this determine no noise, baseline or decay.
_LEAST_SAMPLES = 8
# Taps that differ from their mirror image by less than this share are a zero-phase wavelet.
_SYMMETRIC = 1e-3


@dataclass(frozen=True, eq=False)
class _Trace:
    """One trace's constants. ``lasso`` is its ℓ1 problem, which other penalties start from."""

    y: np.ndarray
    lasso: Lasso
    guess: np.ndarray | None
    baseline: np.ndarray
    noise: float
    weight: float
    delta: float
    bounds: tuple[float, float]


@torch.no_grad()
@also_spelled(width="delta")
def deconvolve(
    y: Tensor | np.ndarray,
    *,
    ar: int | None = None,
    decay: float | None = None,
    rise: float | None = None,
    taps: Tensor | Sequence[float] | None = None,
    origin: int | str = 0,
    chi: float | None = None,
    penalty: str | None = None,
    weight: Any = None,
    delta: float | None = None,
    noise: Any = None,
    baseline: Any = "auto",
    baseline_window: float | None = None,
    bounds: Sequence[float | None] | None = None,
    method: str = "auto",
    tol: float = 1e-3,
    order: int = 3,
    progress: bool = False,
) -> Deconvolution:
    """Minimise ``||y - baseline - φ(h * x)||² + weight · penalty(x)`` for each trace.

    Whatever is not given is estimated from each trace alone. A warning says when a trace seems
    clipped, inverted, offset or unlike the filter, and when the answer presses on a bound. Dark
    frames count as missing. A trace with too few samples, beside others that have enough, gets NaN
    and the status ``undetermined``.

    Args:
        y: The traces, ``(batch, length)``. NaN means "not observed".
        ar: The order of an autoregressive ``h``: 1 for a decay, 2 for a rise and a decay. Without
            ``taps`` it is 2 by default.
        decay: The decay's time constant, in samples.
        rise: The rise's.
        taps: A finite filter ``h``, in place of ``ar``.
        origin: The tap that lands on the spike, or ``"centre"``.
        chi: The knee of ``φ(u) = u / (χ + |u|)``; by default ``φ(u) = u``.
        penalty: ``"l1"``, ``"l0"``, ``"geman-mcclure"`` or ``"log-sum"``. By default it is
            ``"l1"``, or ``"geman-mcclure"`` with ``chi``.
        weight: A number, or one for each trace. By default it follows from the noise.
        delta: The width of the last two penalties, which may be given as ``width``. By default it
            is 1% of the larger bound.
        noise: Its standard deviation: a number, or one for each trace.
        baseline: ``"auto"`` for a slowly varying one, ``"constant"``, or its values, which
            broadcast against ``y``.
        baseline_window: The samples between the knots of the ``"auto"`` baseline.
        bounds: ``(low, high)`` for ``x``, with None for an open side. By default spikes are
            nonnegative with ``ar``, and free with ``taps``.
        method: ``"convex"`` for ℓ1 without ``chi``; ``"chain"`` for up to six taps, or for ``ar=1``
            under ℓ0; ``"local"``, which proves no bound; or ``"relaxation"``. ``"auto"`` is the
            first that applies.
        tol: The relative gap that counts as converged.
        order: The order of the relaxation.
        progress: Whether to show a bar.

    Example:
        >>> from torchsparse.datasets import calcium_traces
        >>> data = calcium_traces(1, 3000, decay=20, rise=0, noise=0.1)
        >>> found = deconvolve(data.y, ar=1)
        >>> round(found.decay.item()), round(found.noise.item(), 2), found.converged.item()
        (20, 0.1, True)
    """
    y = as_data("y", y)
    check_batched("y", y)
    if y.ndim != 2 or y.is_complex() or not y.numel():
        raise ValueError(
            f"y must be real traces, (batch, length), found {y.dtype} {tuple(y.shape)}"
        )
    if taps is not None and (ar, decay, rise) != (None, None, None):
        raise ValueError("give either taps, or ar with its decay and rise")
    if taps is None and origin != 0:
        raise ValueError("origin needs taps")
    finite = None if taps is None else arguments.read_taps(taps, origin)
    times = () if finite else arguments.read_times(ar, decay, rise)
    penalty = penalty or ("l1" if chi is None else "geman-mcclure")
    if arguments.check_choice("penalty", penalty, arguments.PENALTIES) in ("l0", "l1") and delta:
        raise ValueError(f"the penalty {penalty} has no width; leave out delta")
    baselines, spacing = arguments.read_baseline(baseline, baseline_window, tuple(y.shape))
    settings = Settings(
        finite,
        times,
        arguments.optional_number("chi", chi),
        penalty,
        arguments.optional_number("delta", delta),
        *arguments.read_bounds(((None if finite else 0), None) if bounds is None else bounds),
        spacing,
        arguments.choose_method(method, finite, len(times), penalty, chi is None),
    )
    weights, noises = _each("weight", weight, len(y)), _each("noise", noise, len(y))
    tol, findings = check_number("tol", tol), Findings(len(y))
    if finite and origin == 0 and _is_zero_phase(finite[0]):
        warnings.warn(
            f"the taps are symmetric but taken as causal, which puts every spike "
            f"{(len(finite[0]) - 1) // 2} samples before its peak; for a zero-phase wavelet "
            "set the origin to centre",
            stacklevel=3,
        )

    data = y.numpy(force=True).astype(float)
    counts = (~np.isnan(data)).sum(1)
    skipped = (counts < _LEAST_SAMPLES) & (baselines is None or weight is None or None in times)
    if skipped.all():
        raise ValueError(
            f"trace 1 has {counts[0]} observed samples, too few to estimate from; give more of "
            "them, or the filter, the weight and the baseline"
        )
    traces = []
    for i in progress_bar("traces", progress and len(y) > 1, range(len(y))):
        if skipped[i]:
            findings.add("few", i, f"{counts[i]} observed samples are too few, so its x is NaN")
            traces.append(_unobserved(y.shape[1], settings))
        else:
            given = None if baselines is None else baselines[i], weights[i], noises[i]
            traces.append(_prepare(i, data[i], settings, *given, findings))

    def gathered(name: str) -> np.ndarray:
        return np.array([getattr(trace, name) for trace in traces])

    constants = np.array([trace.lasso.filter.times for trace in traces])
    device = float64_device(y.device)
    flat = torch.as_tensor(gathered("y") - gathered("baseline"), device=device)
    problem = state_problem(
        settings, flat, constants, *map(gathered, ("weight", "delta", "bounds"))
    )
    if settings.method == "convex":
        result = solve_convex([t.lasso for t in traces], [t.guess for t in traces], flat, tol)
    else:
        start = None
        if settings.method == "local" and chi is None and (weight is None or not finite):
            start = flat.new_tensor(np.stack([t.lasso.solve(ROUGH, t.guess)[0] for t in traces]))
        result = solve_nonconvex(problem, settings.method, start, tol, order, progress)
    for i, (trace, x) in enumerate(zip(traces, result.x.numpy(force=True), strict=True)):
        findings.check_spikes(i, x, trace.bounds)
    findings.warn()

    def like_y(values: Any) -> Tensor:
        values = torch.as_tensor(values, dtype=y.dtype, device=y.device)
        rows = torch.as_tensor(skipped, device=y.device)
        return choose(rows, torch.full_like(values, torch.nan), values)

    bound, gap = result.lower_bound, result.gap
    decays, rises, *_ = *map(like_y, constants.T), None, None
    return Deconvolution(
        x=like_y(result.x),
        objective=like_y(result.objective),
        status=tuple(Status.UNDETERMINED if skipped[i] else s for i, s in enumerate(result.status)),
        iterations=result.iterations.to(y.device),
        history=like_y(result.history),
        lower_bound=None if bound is None else like_y(round_down(bound, y.dtype)),
        gap=None if gap is None else like_y(gap),
        fit=like_y(problem.operator(result.x) + flat.new_tensor(gathered("baseline"))),
        baseline=like_y(gathered("baseline")),
        noise=like_y(gathered("noise")),
        weight=like_y(gathered("weight")),
        decay=decays,
        rise=rises,
        method=settings.method,
        problem=problem,
    )


def _each(name: str, value: Any, count: int) -> list[Any]:
    """One checked number for each trace, or None for each."""
    if value is None:
        return [None] * count
    values = arguments.broadcast(name, value, (count,)).tolist()
    return [check_number(name, v, allow_zero=name == "weight") for v in values]


def _is_zero_phase(taps: np.ndarray) -> bool:
    peak, middle = abs(taps).max(), abs(taps[len(taps) // 2])
    symmetric = abs(taps - taps[::-1]).max() <= _SYMMETRIC * peak
    return bool(len(taps) > MOST_TAPS and symmetric and middle == peak and 2 * abs(taps[0]) < peak)


def _unobserved(length: int, settings: Settings) -> _Trace:
    """A trace with no data and arbitrary constants, which holds a place in the batch."""
    settings = replace(settings, times=tuple(time or 1.0 for time in settings.times))
    return _prepare(0, np.full(length, np.nan), settings, np.zeros(length), 1.0, 1.0, Findings(1))


def _prepare(
    i: int,
    y: np.ndarray,
    settings: Settings,
    baseline: np.ndarray | None,
    weight: float | None,
    noise: float | None,
    findings: Findings,
) -> _Trace:
    """Estimate what is not given about one trace, and note what is amiss with it."""
    given = settings.assumptions(baseline, noise)
    if baseline is None and given.direction and (unlit := dark(y, given.direction)).any():
        message = f"{unlit.sum():,} of the samples, from index {unlit.argmax()}, lie far beyond the"
        findings.add("dark", i, f"{message} baseline, as dark frames do; they count as missing")
        y = np.where(unlit, np.nan, y)
    observed = ~np.isnan(y)
    count, guess = int(observed.sum()), None
    level = threshold(count, 0)
    if count and (lost := clipped(y)).any():
        message = f"{lost.sum():,} samples seem clipped, and the spikes among them are too small"
        findings.add("clipped", i, message)
    if baseline is None or weight is None or None in settings.times:
        unclipped = np.where(lost, np.nan, y)
        found = calibrate(unclipped, given)
        findings.check_model(i, unclipped, given, found)
        times, baseline, noise = found.filter.times, found.baseline, found.noise
        level = DENSE_THRESHOLD if found.dense else threshold(count, found.events)
        guess = found.support
    else:
        times, noise = np.array(settings.times), noise or difference_noise(y[observed])
    if given.baseline is not None:
        findings.check_offset(i, y, given)
    if settings.chi is not None:
        findings.check_saturation(i, y - baseline)

    weights = observed.astype(float)
    h: Filter = Taps(*settings.taps, weights) if settings.taps else Exponential(times, weights)
    box = finite_box(settings, y - baseline, abs(settings.taps[0]).max() if settings.taps else 1.0)
    delta = settings.delta or WIDTH * max(map(abs, box))
    scale = noise, level, math.sqrt(h.energy) / (settings.chi or 1.0), delta
    if weight is None:
        weight = penalty_weight(settings.penalty, *scale)
    convex = weight if settings.penalty == "l1" else penalty_weight("l1", *scale)
    lasso = Lasso(h, np.where(observed, y - baseline, 0.0), convex, settings.low, settings.high)
    boxed = settings.taps and settings.method in ("chain", "relaxation")
    bounds = box if boxed else (settings.low, settings.high)
    return _Trace(y, lasso, guess, baseline, noise, weight, delta, bounds)
