"""What an analysis chose and how it ended, as global attributes."""

import math
import warnings
from typing import Any

import numpy as np
import torch

from torchsparse import __version__
from torchsparse.core.errors import ConvergenceWarning
from torchsparse.ocean.analysis import Analysis
from torchsparse.ocean.analysis.grid import Grid

DAY = 86400.0


def describe(
    analysis: Analysis, spread: float, pixel: float, usual: float, quantity: str, grid: Grid
) -> dict[str, Any]:
    """The global attributes, in the field's units, metres and days."""
    coupling, drift_y, drift_x = (analysis.flow * pixel / usual).tolist()
    prior, used = analysis.prior, bool(analysis.flow.any())
    moving = prior.covariance.power.flatten()[1:]
    memory = usual / DAY * (moving.sum() / (moving @ prior.covariance.rate.flatten()[1:])).item()

    def deviation(spectrum: torch.Tensor) -> float:
        field = torch.fft.irfft2(spectrum, grid.shape)[0, 0] - spectrum[0, 0] / math.prod(
            grid.shape
        )
        return spread * field.clamp(min=0).sqrt().item()

    return {
        "Conventions": "CF-1.8",
        "source": f"torchsparse {__version__}, weak-constraint sparse 4D-Var",
        "status": str(analysis.status),
        "quantity": quantity,
        "dynamics": "on" if used else "off",
        "coupling": coupling * (pixel if quantity == "height" else 1) / (spread or 1.0),
        "drift_u": drift_x,
        "drift_v": drift_y,
        "model_error": analysis.model_error,
        "sparse_weight": analysis.cost.weight,
        "sparse_eps": analysis.cost.eps,
        "noise_std": spread * prior.noise.sqrt().item(),
        "cloud_edge_noise_std": spread * prior.edge_noise.sqrt().item(),
        "steady_std": deviation(prior.covariance.steady),
        "moving_std": deviation(prior.covariance.power),
        "passing_std": deviation(prior.covariance.transient),
        "memory_days": memory if len(analysis.field) > 1 else math.nan,
        "held_out_pixels": analysis.held_out,
        "cross_validated_error": spread * (analysis.error_moving if used else analysis.error_still),
        "cross_validated_error_dynamics_off": spread * analysis.error_still,
        "cross_validated_error_dynamics_on": spread * analysis.error_moving,
    }


def pooled(reports: list[dict[str, Any]]) -> dict[str, Any]:
    """One report for all windows: errors over all their held-out pixels, means of the rest."""
    merged = reports[0] | {"windows": len(reports)}
    counts = np.array([one["held_out_pixels"] for one in reports])
    for key in [key for key, value in merged.items() if isinstance(value, float)]:
        values = np.array([one[key] for one in reports])
        if (known := np.isfinite(values)).any():
            if key.startswith("cross_validated"):
                merged[key] = math.sqrt(np.average(values[known] ** 2, weights=counts[known]))
            else:
                merged[key] = float(values[known].mean())
    if 0 < (used := sum(one["dynamics"] == "on" for one in reports)) < len(reports):
        merged["dynamics"] = f"on in {used} of {len(reports)} windows"
    merged["status"] = max((one["status"] for one in reports), key=lambda s: s != "converged")
    return merged | {"held_out_pixels": int(counts.sum())}


def warn(report: dict[str, Any]) -> None:
    """Tell the caller of ``assimilate`` what went wrong, in whichever process it did."""
    if report["status"] != "converged":
        warnings.warn(
            "the analysis stopped short of its tolerance, so wide gaps may be filled poorly; "
            "check the field for values that are not measurements",
            ConvergenceWarning,
            stacklevel=3,
        )
