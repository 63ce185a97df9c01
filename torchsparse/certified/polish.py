"""Local refinement of a convolution criterion, in time linear in the length."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsparse.certified.criterion import Criterion

# The trial moves, in units of the radius. It then follows the move made, within these factors.
_GROWTH, _SHRINKAGE = 3, 27
_STEPS = (0.0, 1.0, -1.0, 1 / 3, -1 / 3, 1 / 9, -1 / 9, 1 / 27, -1 / 27)
_MOST_SWEEPS = 100
# The search ends when every radius is this share of the signal's size, or of `_SMALLEST` times the
# first radius for a signal that is zero.
_PRECISION, _SMALLEST = 1e-7, 1e-3
# A move must lower the cost by more than this share, which rounding cannot.
_ROUNDING = 1e-14
# Values that differ by this share belong to different local minima.
_DIFFERENT = 1e-2


def polish(
    criterion: Criterion, x: Tensor, radius: Tensor, scan: int = 0, sweeps: int | None = None
) -> Tensor:
    """Coordinate search from ``x``, which never raises the objective.

    Unknowns a filter's length apart share no term, so they move together. Each tries zero and
    steps of up to its own ``radius``, which follows its last move; no derivative is needed, so
    ``L0`` and kinks are no obstacle. With ``scan``, each also tries that many values across its
    whole range. A given number of ``sweeps`` runs without a stopping test.
    """
    (batch, length), span = x.shape, len(criterion.taps)
    taps = x.new_tensor(criterion.taps)[:, None, None]
    steps = x.new_tensor(_STEPS)[:, None, None]
    grid = torch.linspace(0, 1, scan, dtype=x.dtype, device=x.device)[:, None, None]
    x, radius, sites, nearest_zero = (
        x.clone(),
        radius.clone(),
        criterion.sites,
        criterion.nearest_zero,
    )

    def windows(values: Tensor, first: int) -> Tensor:
        """The samples that each unknown of a class reaches, ``(span, batch, unknowns)``."""
        count = len(range(first, length, span))
        reached = pad(values, (0, span))[:, first : first + count * span]
        return reached.reshape(batch, count, span).permute(2, 0, 1).contiguous()

    classes = [
        (first, windows(criterion.data, first), windows(criterion.weights, first))
        for first in range(min(span, length))
    ]
    active = torch.ones(batch, 1, dtype=torch.bool, device=x.device)
    smallest = _SMALLEST * radius.amax(1, True)
    for _ in range(sweeps or _MOST_SWEEPS):
        for first, data, weights in classes:
            part = (slice(None), slice(first, None, span))
            now, low, high = x[part], criterion.low[part], criterion.high[part]
            nearby = (now + steps * radius[part]).clamp(low, high)
            trials = torch.cat([nearby, nearest_zero[part][None], low + grid * (high - low)])
            u = windows(criterion.convolve(x), first) + taps * (trials - now)[:, None]
            misfits = criterion.misfit(u, data, weights).where(weights > 0, 0.0)
            costs = misfits.sum(1) + criterion.penalty_at(trials, sites[part])
            least, choice = costs.nan_to_num_(torch.inf).min(0, keepdim=True)
            better = active & (least[0] < costs[0] * (1 - _ROUNDING))
            moved = trials.gather(0, choice)[0].where(better, now)
            radius[part] = torch.maximum(_GROWTH * (moved - now).abs(), radius[part] / _SHRINKAGE)
            x[part] = moved
        if sweeps is None:
            active &= radius.amax(1, True) > _PRECISION * x.abs().amax(1, True).clamp(min=smallest)
            if not active.any():
                break
    return x


def splice(criterion: Criterion, old: Tensor, new: Tensor) -> Tensor:
    """The better of two signals on each stretch where they differ, and never worse than either."""
    differs = (old - new).abs() > _DIFFERENT * torch.maximum(old.abs(), new.abs())
    change = criterion.run_totals(differs, criterion.terms(new) - criterion.terms(old))
    options = torch.stack([old, new, new.where(change <= 0, old)])
    choice = criterion.objective(options).nan_to_num_(torch.inf).argmin(0)
    return options.take_along_dim(choice[None, :, None], 0)[0]
