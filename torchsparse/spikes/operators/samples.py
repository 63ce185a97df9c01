"""The points along one axis at which a record is sampled."""

from typing import Any

import torch
from torch import Tensor

from torchsparse.core.checks import as_constant

# A grid that was printed with few digits is still even, if no point is further off than this
# share of a step.
_EVEN = 1e-3


def check_samples(name: str, value: Any) -> Tensor:
    """Return real ``(m,)`` points, of which at least two differ."""
    samples = as_constant(name, value)
    if samples.ndim != 1 or samples.is_complex():
        raise ValueError(
            f"{name} must be real with shape (m,), found {samples.dtype} {tuple(samples.shape)}"
        )
    if len(samples) == 0 or samples.min() == samples.max():
        raise ValueError(f"{name} must hold at least two different values")
    return samples


def extent(samples: Tensor) -> tuple[float, float]:
    """The least and the greatest sample."""
    return float(samples.detach().min()), float(samples.detach().max())


def even_step(samples: Tensor) -> float | None:
    """The step between samples that rise evenly, and otherwise ``None``."""
    points = samples.detach().cpu().double()
    step = float(points[-1] - points[0]) / (len(points) - 1)
    grid = points[0] + step * torch.arange(len(points), dtype=points.dtype, device=points.device)
    rounding = 2 * torch.finfo(samples.dtype).eps * float(points.abs().max())
    even = step > 0 and float((points - grid).abs().max()) <= max(_EVEN * step, rounding)
    return step if even else None


def usual_step(samples: Tensor) -> float:
    """The median distance between neighbouring samples."""
    return even_step(samples) or float(samples.detach().cpu().unique().diff().median())
