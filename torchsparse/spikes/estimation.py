"""The default estimator: its arguments and its results."""

import math
from typing import Literal

import torch
from torch import Tensor

from torchsparse.core.checks import as_constant, as_data, check_count, check_number, check_tensor
from torchsparse.core.result import warn_stopped_short
from torchsparse.core.runtime.precision import numerical
from torchsparse.spikes.domain import Domain
from torchsparse.spikes.fitting.misfit import check_data
from torchsparse.spikes.operators.base import Box, SpikeOperator
from torchsparse.spikes.operators.expansion import CHUNK
from torchsparse.spikes.operators.foreign import AnyOperator, as_operator
from torchsparse.spikes.result import Spikes
from torchsparse.spikes.search.bands import estimate_in_bands
from torchsparse.spikes.search.geometry import Geometry
from torchsparse.spikes.search.phases import solve_either
from torchsparse.spikes.search.report import report
from torchsparse.spikes.search.rounding import beyond_rounding
from torchsparse.spikes.search.task import Amplitudes, Task
from torchsparse.spikes.search.verdict import solve_as_stated

_KINDS = ("auto", "positive", "real", "complex")


@numerical
def estimate(
    operator: AnyOperator,
    y: Tensor,
    *,
    separation: float,
    domain: Box | None = None,
    noise: float | Tensor | None = None,
    amplitudes: Amplitudes | Literal["auto"] = "auto",
    false_alarm: float = 1e-3,
    max_iter: int = 100,
    shared: bool = False,
) -> list[Spikes]:
    """Find the spikes behind ``y = Σ_i a_i φ(t_i, s_i) + b + e``, and how many there are.

    Each round adds the strong peaks of the back-projected residual, fits all the spikes by
    Levenberg-Marquardt, merges those that break the separation and prunes those that noise could
    explain. An item that the measurements do not determine, or that the operator does not describe,
    comes back with ``converged`` false, a ``message`` and a warning.

    Args:
        operator: :class:`Lines`, :class:`Sinusoids`, :class:`Fourier`, :class:`GaussianPSF`,
            :class:`Kernel`, or any module from ``(positions, amplitudes)`` to measurements that is
            linear in the amplitudes. It states the bounds of the shapes ``s`` and the background
            ``b``.
        y: ``(batch, *shape)`` measurements, where NaN is missing.
        separation: A lower bound on the distance between the positions of spikes.
        domain: One ``(low, high)`` per axis; the operator's own by default.
        noise: The standard deviation ``sqrt(E|e|²)`` of a measurement: a number, or a tensor that
            broadcasts against ``y`` and also weights the fit. Estimated by default.
        amplitudes: ``"positive"``, ``"real"`` or ``"complex"``. ``"auto"`` takes them as real
            unless complex ones explain the data significantly better, and as complex for
            sinusoids and for complex snapshots.
        false_alarm: About how often noise alone adds a spike to an item.
        max_iter: The most rounds.
        shared: ``y`` is ``(batch, snapshots, *shape)``, and an item's snapshots share positions and
            shapes. Each has its own amplitudes and background.

    Returns:
        One :class:`Spikes` per item.

    Example:
        >>> from torchsparse.spikes import Fourier
        >>> operator = Fourier.regular(10)
        >>> y = operator(torch.tensor([[[0.25], [0.6]]]), torch.tensor([[2.0, -1.0]]))
        >>> (found,) = estimate(operator, y, separation=0.1)
        >>> found.positions.flatten(), found.amplitudes, found.converged
        (tensor([0.2500, 0.6000]), tensor([ 2.0000, -1.0000]), True)
    """
    y = as_data("y", y)
    model = as_operator(operator, domain, y.real)
    y = check_data(model, y, shared)
    kind = _check_amplitudes(amplitudes, model, y, shared)
    if check_number("false_alarm", false_alarm) >= 1:
        raise ValueError(f"false_alarm must be below 1, found {false_alarm}")
    check_count("max_iter", max_iter)
    separation = check_number("separation", separation)
    bounds = model.domain if domain is None else domain
    box = Domain(bounds, model.dimension, model.period, y.real, model.shapes)
    deviation = None if noise is None else _check_noise(noise, y)
    found: dict[int, Spikes] = {}
    if kind == "complex" and not shared:
        for item, record in enumerate(y):
            sigma = None if deviation is None else deviation[item]
            lines = estimate_in_bands(model, record, sigma, box, separation, false_alarm, max_iter)
            if lines is not None:
                found[item] = lines
    rest = [item for item in range(len(y)) if item not in found]
    if rest:
        geometry = Geometry.of(model, box, separation)
        # Each item needs a few copies of the grid, and of the data for each point along an axis.
        cells = geometry.cells * (y.shape[1] if shared else 1)
        size = max(1, CHUNK // max(cells, y[0].numel() * math.isqrt(geometry.cells)))
        solve = solve_either if kind is None else solve_as_stated
        for part in (rest[start : start + size] for start in range(0, len(rest), size)):
            items = y.new_tensor(part, dtype=torch.long)
            sigma = None if deviation is None else deviation[items]
            task, scale = Task.of(
                model, y[items], sigma, geometry, kind or "real", false_alarm, shared
            )
            each = torch.arange(len(part), device=y.device).split(1)
            for item, i, answer in zip(part, each, solve(task, max_iter), strict=True):
                final = beyond_rounding(task.take(i), answer, solve, max_iter)
                found[item] = report(final, scale[i][0], y.shape[1:])
    results = [found[item] for item in range(len(y))]
    causes = [None if found.converged else found.message for found in results]
    warn_stopped_short("estimate", causes, stacklevel=4)
    return results


def _check_amplitudes(
    amplitudes: Amplitudes | Literal["auto"], operator: SpikeOperator, y: Tensor, shared: bool
) -> Amplitudes | None:
    """The kind of amplitudes, or ``None`` if the data must tell real from complex."""
    if amplitudes not in _KINDS:
        raise ValueError(f"amplitudes must be one of {', '.join(_KINDS)}, found {amplitudes!r}")
    phased = y.is_complex() or operator.real_part
    if amplitudes == "complex" and not phased:
        raise ValueError("complex amplitudes need complex y; use amplitudes='real'")
    if amplitudes != "auto":
        return amplitudes
    if not phased:
        return "real"
    return "complex" if shared or operator.has_phases else None


def _check_noise(noise: float | Tensor, y: Tensor) -> Tensor:
    if isinstance(noise, int | float):
        return torch.full_like(y.real, check_number("noise", noise, allow_zero=True))
    values = noise if isinstance(noise, Tensor) else as_constant("noise", noise)
    values = check_tensor("noise", values, allow_nan=True)
    try:
        values = values.expand_as(y)
    except RuntimeError as error:
        raise ValueError(
            f"noise must broadcast against y of shape {tuple(y.shape)}, found "
            f"{tuple(values.shape)}; one level per item has shape (batch, 1, ...)"
        ) from error
    deviation = values.real.to(y.real).where(~y.isnan(), torch.nan)
    valid = ((deviation > 0) | y.isnan()).flatten(1).all(1)
    silent = ((deviation == 0) | y.isnan()).flatten(1).all(1)
    if values.is_complex() or not (valid | silent).all():
        raise ValueError("noise must be real and positive where y is observed, or zero throughout")
    return deviation
