"""What an analysis chose and how it ended, as global attributes."""

import math
import warnings
from typing import Any

import numpy as np
import torch

from torchsparse import __version__
from torchsparse.core.errors import ConvergenceWarning
from torchsparse.ocean.analysis import Analysis
from torchsparse.ocean.quantity import Quantity

DAY = 86400.0
# The root-mean-square errors in a report, and the counts of the pixels that they are over.
_ERRORS = {"cross_validated_error": "held_out_pixels", "expected_error": "filled_pixels"}


def describe(
    analysis: Analysis, quantity: Quantity, mean: float, spread: float, pixel: float, usual: float
) -> dict[str, Any]:
    """The global attributes, in metres, days and the field's units.

    The analysis counted the field from ``mean`` in units of ``spread``, lengths in units of
    ``pixel`` metres, and time in units of ``usual`` seconds. Under a logarithm, the prior's figures
    and the coupling are those of the logarithm.
    """
    coupling, drift_y, drift_x = (analysis.flow * pixel / usual).tolist()
    prior, used = analysis.prior.covariance, bool(analysis.flow.any())
    power = prior.power.flatten()[1:]
    memory = usual / DAY * (power.sum() / (power @ prior.rate.flatten()[1:])).item()

    def deviation(spectrum: torch.Tensor) -> float:
        offset = spectrum[0, 0] / math.prod(prior.shape[1:])
        variance = torch.fft.irfft2(spectrum, prior.shape[1:])[0, 0] - offset
        return spread * variance.clamp(min=0).sqrt().item()

    measured, *predicted = quantity.inverse(mean + spread * analysis.held_out)
    off, on = (_rms(one - measured) for one in predicted)
    return {
        "Conventions": "CF-1.8",
        "source": f"torchsparse {__version__}, weak-constraint sparse 4D-Var",
        "status": str(analysis.status),
        "descent_status": str(analysis.descent_status or "none"),
        "quantity": quantity.kind,
        "transform": quantity.transform,
        "log_offset": quantity.offset,
        "dynamics": "on" if used else "off",
        "coupling": coupling * (pixel if quantity.kind == "height" else 1) / (spread or 1.0),
        "drift_u": drift_x,
        "drift_v": drift_y,
        "model_error": analysis.model_error,
        "sparse_weight": analysis.cost.weight,
        "sparse_eps": analysis.cost.eps,
        "noise_std": spread * analysis.prior.noise.sqrt().item(),
        "cloud_edge_noise_std": spread * analysis.prior.edge_noise.sqrt().item(),
        "steady_std": deviation(prior.steady),
        "moving_std": deviation(prior.power),
        "passing_std": deviation(prior.transient),
        "memory_days": memory if len(analysis.field) > 1 else math.nan,
        "held_out_pixels": len(measured),
        "cross_validated_error": on if used else off,
        "cross_validated_error_dynamics_off": off,
        "cross_validated_error_dynamics_on": on,
    }


def _rms(values: np.ndarray) -> float:
    return math.sqrt(np.mean(values**2)) if values.size else math.nan


def counts(kept: np.ndarray, rejected: np.ndarray, gap_errors: np.ndarray) -> dict[str, Any]:
    """How many pixels were used, rejected and filled, and the error expected of the last."""
    pixels = {"used_pixels": kept.sum(), "rejected_pixels": rejected.sum()}
    pixels = {key: int(count) for key, count in pixels.items()}
    return pixels | {"filled_pixels": gap_errors.size, "expected_error": _rms(gap_errors)}


def pooled(reports: list[dict[str, Any]], parts: str = "windows") -> dict[str, Any]:
    """One report for several: errors over all their pixels, totals of counts, means of the rest."""
    merged = dict(reports[0])
    for key, first in reports[0].items():
        values = np.array([one[key] for one in reports])
        if key.endswith("_pixels"):
            merged[key] = int(values.sum())
        elif key in ("seas", "range_ignored"):
            merged[key] = int(values.max())
        elif key.endswith("status"):
            merged[key] = str(max(values, key=_severity))
        elif isinstance(first, float) and (known := np.isfinite(values)).any():
            basis = _ERRORS.get(key.partition("_dynamics")[0])
            power, weights = 2 if basis else 1, [one[basis or "used_pixels"] for one in reports]
            mean = np.average(values[known] ** power, weights=np.array(weights)[known])
            merged[key] = float(mean ** (1 / power))
    if len({one["dynamics"] for one in reports}) > 1:
        used = sum(one["dynamics"] != "off" for one in reports)
        merged["dynamics"] = f"on in {used} of {len(reports)} {parts}"
    return merged | {parts: len(reports)}


def _severity(status: str) -> int:
    return {"none": 0, "converged": 1, "max_iter": 2, "stalled": 3}.get(status, 4)


def warn(report: dict[str, Any]) -> None:
    """Tell the caller of ``assimilate`` what went wrong, in whichever process it did."""
    if report["status"] != "converged" or report["descent_status"] == "diverged":
        warnings.warn(
            "the analysis stopped short of its tolerance, so wide gaps may be filled poorly; "
            "check the field for values that are not measurements",
            ConvergenceWarning,
            stacklevel=3,
        )
    if report["range_ignored"]:
        warnings.warn(
            "the field's name or units suggest a concentration or a fraction, but many values lie "
            "outside that range, so they were analysed without one; settle this with --transform "
            "or --limits",
            stacklevel=3,
        )
