"""Whether the residuals hold a forcing that the library lacks.

Each probe is a further term: a smooth function of one variable, of all, or a wave in time. It is
evaluated on predicted states, which depend on earlier readings alone, so its score has no bias.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from torchsparse.assimilation.discovery.record import Setting
from torchsparse.assimilation.small.search import shock_gains
from torchsparse.assimilation.small.shooting import Solution
from torchsparse.assimilation.small.smoother import root

# The chance that a library which has the true terms is called inadequate.
_FALSE_ALARM = 1e-3
# Bands of cosines of each variable, random features of all, and the padding of the spectrum.
_COSINES, _FEATURES, _PADDING = [6, 10], 32, 4
# A correlation that is allowed beside chance, and the standard errors that chance may reach.
_CORRELATION, _CHANCE = 0.05, 3.5
# The standard errors of a gross shock, and the nodes on either side among which it is the largest.
_GROSS, _REACH = 7.0, 2


def _probes(setting: Setting, states: Tensor, innovations: Tensor) -> list[tuple[Tensor, int]]:
    """Groups of ``(intervals, k)`` functions, each with the number that it was picked from."""
    grid, variables = setting.grid, torch.cat([states[:-1], setting.known[:, 0]], 1)
    low, high = variables.aminmax(dim=0)
    shares = ((variables - low) / (high - low)).nan_to_num()
    cosines = (math.pi * shares.T[..., None] * torch.arange(1, sum(_COSINES) + 1)).cos()
    groups = [(band, 1) for own in cosines for band in own.split(_COSINES, 1)]

    generator, count = torch.Generator().manual_seed(0), shares.shape[1] - 1
    standard = ((shares - shares.mean(0)) / shares.std(0)).nan_to_num()[:, :-1]
    angles = (
        standard @ torch.randn(count, _FEATURES // 2, generator=generator).double() / count**0.5
    )
    groups.append((torch.cat([angles.cos(), angles.sin()], 1), 1))

    elapsed = torch.cat([grid.spans.new_zeros(1), grid.spans.cumsum(0)]) / grid.span
    size = _PADDING * (int(elapsed[-1]) + 2)
    binned = grid.y.new_zeros(size, grid.y.shape[1])
    binned.index_add_(0, elapsed.round().long(), innovations)
    for peak in torch.fft.rfft(binned, dim=0).abs().argmax(0):
        angles = 2 * math.pi * peak / size * elapsed[:-1, None]
        groups.append((torch.cat([angles.cos(), angles.sin()], 1), len(elapsed)))
    return groups


def _orthonormal(columns: Tensor) -> Tensor:
    every = torch.ones(1, columns.shape[1], dtype=torch.bool)
    return columns @ root((columns.T @ columns)[None], every).inverse[0]


def _explained(columns: Tensor, target: Tensor) -> float:
    """The part of the target's sum of squares that lies in the span of the columns."""
    return float((target @ _orthonormal(columns)).square().sum())


def _correlated(innovations: Tensor, seen: Tensor) -> Tensor:
    """The χ² of each variable's correlation from reading to reading, if it is beyond chance."""
    found = []
    for column, mask in zip(innovations.T, seen.T, strict=True):
        own = column[mask]
        products = own[1:] * own[:-1]
        z = products.sum().abs() / products.square().sum().clamp(min=len(own)).sqrt()
        found.append(z**2 * (z > _CHANCE + _CORRELATION * len(own) ** 0.5))
    return torch.stack(found)


def _shocks(solution: Solution) -> Tensor:
    """``(nodes, n + m)``: the χ² of each gross shock to a state or a reading, or zero."""
    gains = shock_gains(solution, len(solution.at.places))[0].view(solution.record.y.shape[1], -1)
    nearby = max_pool1d(gains.amax(1)[None], 2 * _REACH + 1, 1, _REACH).T
    return gains * (gains >= nearby.clamp(min=_GROSS**2))


def bad_readings(solution: Solution) -> Tensor:
    """``(nodes, m)`` booleans: those that lie grossly far from what the others predict."""
    return _shocks(solution)[:, -solution.record.y.shape[2] :] > 0


def unexplained(setting: Setting, solution: Solution) -> Tensor:
    """For each equation, the most χ² that a group of probes explains beyond chance, or zero."""
    from scipy.special import chdtri

    smoother, response, m = solution.smoother, solution.step.response, setting.library.count
    states, values = solution.estimate[:2]
    predicted = states - (smoother.P @ response.multipliers[..., None])[..., 0]

    def whitened(forcing: Tensor) -> Tensor:
        """The innovations that ``(1, intervals, n, k)`` forcings cause."""
        forcing = pad(forcing, (0, 0, 0, 0, 1, 0)).contiguous()
        return smoother.respond(forcing, torch.zeros_like(forcing[:, :, :m]))[3][0].flatten(0, 1)

    chosen = solution.record.at(predicted, values).steps[..., states.shape[2] :].nan_to_num(0, 0, 0)
    starts = smoother.columns.innovations[0, :, :, solution.record.count :].flatten(0, 1)
    fitted = _orthonormal(torch.cat([whitened(chosen), starts], 1))
    errors = response.innovations.flatten()
    errors = errors - fitted @ (errors @ fitted)
    groups = _probes(setting, predicted[0], response.innovations[0])
    found = _correlated(response.innovations[0], solution.record.seen[0])
    found = found.maximum(_shocks(solution).view(-1, m).amax(0))
    probes = torch.cat([group for group, _ in groups], 1) * setting.grid.spans[:, None]
    for equation in range(m):
        forcing = probes.new_zeros(*chosen.shape[:3], probes.shape[1])
        forcing[0, :, equation - m] = probes
        columns = whitened(forcing)
        columns = columns - fitted @ (fitted.T @ columns)
        parts = columns.split([group.shape[1] for group, _ in groups], 1)
        for part, (_, tries) in zip(parts, groups, strict=True):
            limit = chdtri(part.shape[1], _FALSE_ALARM / (m * len(groups) * tries))
            # The second form takes each score's variance from the data, and so allows for a noise
            # whose size varies (Wooldridge, 1990).
            gain = _explained(part, errors)
            if min(gain, _explained(part * errors[:, None], torch.ones_like(errors))) > limit:
                found[equation] = max(float(found[equation]), gain - part.shape[1])
    return found
