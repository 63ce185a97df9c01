"""Jumps that few sensors see, from the adjoint run of every reading.

Such a jump reaches a sensor only through the dynamics, so each place has a score variance of its
own. The runs give it exactly, and the choice is a small problem in the space of the readings.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsparse.assimilation.large.jumps import threshold
from torchsparse.assimilation.selection import best_subsets
from torchsparse.assimilation.timewise import Framewise, FramewiseLinearization
from torchsparse.assimilation.window import Window
from torchsparse.core.derivatives.linearization import linearize
from torchsparse.core.runtime.devices import widened

# The most entries of all the runs together, the candidates of one round, and the most rounds.
_ENTRIES, _SHORTLIST, _ROUNDS = 2**28, 200, 50
# How often a nonlinear model is linearised about the last fit.
_PASSES = 4


def has_few_readings(window: Window) -> bool:
    """Whether the runs fit in memory, and are fewer than a state's entries for each time."""
    layout, readings = window.layout, window.y[0].numel()
    small = len(window.y) * readings * layout.times * layout.size <= _ENTRIES
    plain = window.background is not None and window.loss is None and not layout.parameters
    return small and plain and 4 * readings < layout.times * layout.size


def _footprints(window: Window, x: Tensor) -> tuple[Tensor, Tensor]:
    """The whitened residuals, and their derivatives in a shock at each time."""
    layout, y = window.layout, window.y
    states, factor = layout.split(x).states, window.noise.factor(y, y.isfinite())
    seen = FramewiseLinearization(Framewise(window.observers, layout.state_shape, False), states)
    steps = [
        linearize(f, states[:, t].unflatten(1, layout.state_shape))
        for t, f in enumerate(window.steps)
    ]
    m = y[0, 0].numel()
    basis = torch.eye(m).to(y).view(m, 1, 1, *y.shape[2:]).expand(m, *y.shape)
    rows = factor.whiten_adjoint(basis).transpose(0, 1)
    found = y.new_zeros(len(y), layout.times * m, layout.times, layout.size)
    for time in reversed(range(layout.times)):
        own = seen.parts[time].vjp_many(rows[:, :, time])
        found[:, time * m : (time + 1) * m, time] = own.flatten(2)
        if time < len(steps):
            later = found[:, (time + 1) * m :, time + 1].unflatten(2, layout.state_shape)
            found[:, (time + 1) * m :, time] = steps[time].vjp_many(later).flatten(2)
    residuals = factor.whiten((y - seen.value.view(y.shape)).nan_to_num())
    return residuals.flatten(1), found


def _chosen(columns: Tensor, data: Tensor, cost: float) -> tuple[Tensor, Tensor, bool]:
    """The indices and sizes of the columns that explain the data, and whether the search ended."""
    own, index = columns.square().sum(0), torch.zeros(0, dtype=torch.long, device=columns.device)
    target = widened(data).cpu().numpy()
    for _ in range(_ROUNDS):
        basis = torch.linalg.qr(widened(columns[:, index])).Q
        left = widened(data) - basis @ (basis.T @ widened(data))
        variance = own - (basis.to(columns.dtype).to(columns.device).T @ columns).square().sum(0)
        score = left.to(columns.dtype).to(columns.device) @ columns
        gain = (score**2 / variance).where(variance > 1e-5 * own, 0.0)
        # Neighbours of the chosen columns are listed too, so that those can move.
        likeness = (1 - variance / own).nan_to_num().index_fill(0, index, 0)
        listed = torch.cat(
            [gain.topk(_SHORTLIST).indices, likeness.topk(_SHORTLIST).indices]
        ).unique()
        listed = torch.cat([index, listed[~torch.isin(listed, index)]])
        part, start = widened(columns[:, listed]).cpu().numpy(), np.arange(len(listed)) < len(index)
        factor = max(
            1.0, float(left.square().sum() - gain.max()) / max(len(data) - len(index), 1) / 1.3
        )
        costs = np.full(len(listed), cost * factor)
        mask = best_subsets(part.T @ part, part.T @ target, costs, [start])[0][0]
        index = listed[torch.from_numpy(mask).to(listed.device)]
        if ended := bool((mask == start).all()):
            break
    sizes = np.linalg.lstsq(part[:, mask], target)[0]
    return index, torch.from_numpy(sizes).to(columns.dtype).to(columns.device), ended


def trace_jumps(window: Window, x: Tensor, linear: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The states, the support of the jumps, and which items' search was cut short."""
    layout, shape = window.layout, window.state_shape
    assert window.background is not None
    assert window.background_error is not None
    assert window.model_error is not None
    assert window.jumps is not None
    first = window.background_error.factor(window.background)
    shocks = window.y.new_zeros(len(x), layout.times, layout.size)
    later = window.model_error.factor(shocks[:, 1:].unflatten(2, shape))

    def run(shocks: Tensor) -> Tensor:
        states = [window.background + shocks[:, 0].unflatten(1, shape)]
        for step, shock in zip(window.steps, shocks[:, 1:].unbind(1), strict=True):
            states.append(step(states[-1]) + shock.unflatten(1, shape))
        return torch.stack(states, 1)

    def covariance(v: Tensor) -> Tensor:
        """Of the Gaussian errors, times ``(..., batch, times, n)``."""
        v = v.unflatten(-1, shape)
        head, tail = v.split([1, layout.times - 1], -1 - len(shape))
        parts = first.multiply(head.squeeze(-1 - len(shape))).view(head.shape), later.multiply(tail)
        return torch.cat(parts, -1 - len(shape)).flatten(-len(shape))

    allowed = pad(window.jumps.expand(layout.times - 1, -1), (0, 0, 1, 0)).flatten()
    for _ in range(1 if linear else _PASSES):
        residuals, runs = _footprints(window, run(shocks))
        flat = runs.flatten(2)
        data = residuals + (flat @ shocks.flatten(1)[..., None])[..., 0]
        blocks = [
            flat @ covariance(part.transpose(0, 1)).flatten(2).movedim(0, 2)
            for part in runs.split(64, 1)
        ]
        matrix = widened(torch.cat(blocks, 2))
        eye = torch.eye(matrix.shape[1]).to(matrix)
        whiten = torch.linalg.solve_triangular(
            torch.linalg.cholesky(matrix + eye), eye, upper=False
        )
        whiten = whiten.to(flat.dtype).to(flat.device)
        jumps, pulls, ended = torch.zeros_like(flat[:, 0]), [], []
        for item, matrix in enumerate(whiten):
            columns = (matrix @ flat[item]).mul_(allowed)
            index, sizes, done = _chosen(columns, matrix @ data[item], threshold(window))
            jumps[item, index] = sizes
            pulls.append(matrix.T @ (matrix @ data[item] - columns[:, index] @ sizes) @ flat[item])
            ended.append(done)
        shocks = jumps.view_as(shocks) + covariance(torch.stack(pulls).view_as(shocks))
    support = (jumps.view_as(shocks)[:, 1:] != 0).unflatten(2, shape)
    return run(shocks), support, ~torch.tensor(ended, device=x.device)
