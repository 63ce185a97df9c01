"""From a search's answer to a result in the data's own units."""

from typing import Any

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import ratio
from torchsparse.spikes.domain import Domain
from torchsparse.spikes.result import Spikes, strongest_first
from torchsparse.spikes.search.verdict import Answer
from torchsparse.spikes.spike_set import SpikeSet


def report(answer: Answer, scale: Tensor, shape: torch.Size) -> Spikes:
    """``scale`` undoes the normalisation of the data, of which one item has this ``shape``."""
    task, fit, curve = answer.task, answer.fit, answer.curve
    misfit, residual = task.misfit, fit.residual * (task.misfit.weights > 0)
    background = None
    if misfit.basis is not None:
        spikes = misfit.expand(fit.spikes.positions, 0).measure(fit.spikes.amplitudes)
        background = scale * misfit.background(misfit.y - spikes).reshape(shape)
    spare = task.spare(fit.spikes) * task.redundancy / (2 if misfit.y.is_complex() else 1)
    summary: dict[str, Any] = {
        "status": answer.status,
        "reason": answer.reason,
        "residual": float(ratio(residual.norm(), misfit.y.norm())),
        "noise": float(scale * residual.norm() / spare.sqrt()),
    }
    atom = None
    if curve is not None:
        atom = Spikes(**parameters(curve.atom, curve.variances, curve.domain, scale), **summary)
    found = parameters(fit.spikes, answer.variances, task.geometry.domain, scale)
    return Spikes(**found, **summary, background=background, curve=atom)


def parameters(
    spikes: SpikeSet, variances: SpikeSet, domain: Domain, scale: Tensor
) -> dict[str, Any]:
    """The fields of a result that describe the spikes of a batch of one."""
    slots, dimension = strongest_first(spikes, 0), domain.dimension
    points, errors = spikes.positions[0, slots], variances.positions[0, slots].sqrt()
    return {
        "positions": points[:, :dimension],
        "shapes": points[:, dimension:],
        "amplitudes": scale * spikes.amplitudes[0, slots].movedim(0, -1),
        "position_std": errors[:, :dimension],
        "shape_std": errors[:, dimension:],
        "amplitude_std": scale * variances.amplitudes[0, slots].sqrt().movedim(0, -1),
        "on_edge": domain.on_edge(points),
    }
