"""The default estimator: its arguments and its results."""

import math
from typing import Literal

import torch
from torch import Tensor

from torchsparse.core.batch import ratio
from torchsparse.core.checks import as_constant, check_count, check_number, check_tensor
from torchsparse.core.result import warn_unconverged
from torchsparse.spikes.domain import Domain
from torchsparse.spikes.fitting.misfit import check_data
from torchsparse.spikes.operators.base import CHUNK, Box
from torchsparse.spikes.operators.kernel import AnyOperator, as_operator
from torchsparse.spikes.result import Spikes, strongest_first
from torchsparse.spikes.search.task import Amplitudes, Geometry, Task
from torchsparse.spikes.search.verdict import Answer, solve_as_stated, solve_either

_KINDS = ("auto", "positive", "real", "complex")


@torch.no_grad()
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
) -> list[Spikes]:
    """Find the spikes behind ``y = Σ_i a_i φ(t_i) + e``, and how many there are.

    Each round adds the strong peaks of the back-projected residual, fits all the spikes by
    Levenberg-Marquardt, merges those that break the separation and prunes those that noise could
    explain. An item that the measurements do not determine comes back with the few spikes they
    support, ``converged`` false, and a warning.

    Args:
        operator: :class:`Fourier`, :class:`GaussianPSF`, :class:`Kernel`, or any module from
            ``(positions, amplitudes)`` to measurements that is linear in the amplitudes.
        y: ``(batch, *shape)`` measurements, where NaN is missing.
        separation: A lower bound on the distance between spikes.
        domain: One ``(low, high)`` per axis; the operator's own by default.
        noise: The standard deviation ``sqrt(E|e|²)`` of a measurement: a number, or a tensor that
            broadcasts against ``y`` and also weights the fit. Estimated by default.
        amplitudes: ``"positive"``, ``"real"`` or ``"complex"``. ``"auto"`` takes them as real
            unless complex ones explain the data significantly better.
        false_alarm: About how often noise alone adds a spike to an item.
        max_iter: The most rounds.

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
    model = as_operator(operator, domain)
    y = check_data(model, y)
    if amplitudes not in _KINDS:
        raise ValueError(f"amplitudes must be one of {', '.join(_KINDS)}, found {amplitudes!r}")
    if amplitudes == "complex" and not y.is_complex():
        raise ValueError("complex amplitudes need complex y; use amplitudes='real'")
    if check_number("false_alarm", false_alarm) >= 1:
        raise ValueError(f"false_alarm must be below 1, found {false_alarm}")
    check_count("max_iter", max_iter)
    box = Domain(model.domain if domain is None else domain, model.dimension, model.period, y.real)
    geometry = Geometry.of(model, box, check_number("separation", separation))
    deviation = None if noise is None else _check_noise(noise, y)
    # Each item needs a few copies of the grid, and of the data for each point along an axis.
    size = max(1, CHUNK // max(geometry.cells, y[0].numel() * math.isqrt(geometry.cells)))
    found: list[Spikes] = []
    for start in range(0, len(y), size):
        part = slice(start, start + size)
        kind = "real" if amplitudes == "auto" else amplitudes
        sigma = None if deviation is None else deviation[part]
        task, scale = Task.of(model, y[part], sigma, geometry, kind, false_alarm)
        solve = solve_either if amplitudes == "auto" and y.is_complex() else solve_as_stated
        answers = solve(task, max_iter)
        found += [_report(*pair, y.shape[1:]) for pair in zip(answers, scale, strict=True)]
    warn_unconverged("estimate", [item.status for item in found], stacklevel=4)
    return found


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


def _report(answer: Answer, scale: Tensor, shape: torch.Size) -> Spikes:
    task, fit, status = answer
    misfit, residual = task.misfit, fit.residual * (task.misfit.weights > 0)
    background = None
    if misfit.basis is not None:
        spikes = misfit.expand(fit.spikes.positions, 0).measure(fit.spikes.amplitudes)
        background = scale * misfit.background(misfit.y - spikes).reshape(shape)
    inflation = ratio(task.freedom, task.spare(fit.spikes) * (misfit.weights > 0).sum())
    positions, amplitudes = strongest_first(fit.spikes, 0)
    return Spikes(
        positions,
        scale * amplitudes,
        status,
        residual=float(ratio(residual.norm(), misfit.y.norm())),
        noise=float(scale * residual.norm() * inflation.sqrt()),
        background=background,
    )
