"""Better supports under ``Sparsity``, from swaps on the Gauss-Newton model."""

import numpy as np
import torch
from torch import Tensor

from torchsparse.core.numerics.batch import energy, ratio
from torchsparse.core.numerics.linalg import cholesky
from torchsparse.core.penalty import clip
from torchsparse.core.problem import Problem
from torchsparse.core.runtime.devices import widened
from torchsparse.penalties.sparsity import Budgets
from torchsparse.solvers.greedy.pursuit import sparsity_of
from torchsparse.solvers.newton.quadratic import Model
from torchsparse.solvers.search.subsets import REPEATED, Swept

# The shortlist holds the support and as many further entries, or at least this many.
_OUTSIDERS = 28
# A smaller gain than this share of the quadratic's minimum is rounding.
_TIE = 1e-12
# The number of first subsets.
_FIRST = 6


def shortlist_size(problem: Problem, x: Tensor) -> int:
    """The number of entries among which the swaps choose."""
    k = sparsity_of(problem).k
    return min(x[0].numel(), k + max(k, _OUTSIDERS))


def _budgets(problem: Problem, x: Tensor) -> tuple[Tensor, list[int]]:
    """The part that each entry belongs to, and the most nonzeros of each part."""
    penalty = sparsity_of(problem)
    sizes, limits = [x[0].numel()], [penalty.k]
    if isinstance(penalty, Budgets):
        sizes = penalty.space.sizes
        limits = [getattr(p, "k", size) for p, size in zip(penalty.members, sizes, strict=True)]
    return torch.from_numpy(np.repeat(np.arange(len(sizes)), sizes)).to(x.device), limits


def _columns(model: Model, index: Tensor) -> Tensor:
    """Columns ``(batch, n, k)`` of the model's matrix, or of its complex-linear part."""
    x = model.x
    units = x.new_zeros(*index.shape, x[0].numel()).scatter_(2, index[..., None], 1)
    units = units.unflatten(2, x.shape[1:])
    images = model.apply_many(units)
    if x.is_complex():
        images = (images - 1j * model.apply_many(1j * units)) / 2
    return widened(images.flatten(2).mT)


def _shortlist(problem: Problem, model: Model) -> Tensor:
    """The support, then the entries that would gain most if the support were refitted with them."""
    held, size = model.x.flatten(1) != 0, shortlist_size(problem, model.x)
    if size == held.shape[1]:
        return torch.arange(size, device=held.device).expand(len(held), -1)
    on, index = held.to(torch.uint8).topk(sparsity_of(problem).k)
    columns, own = _columns(model, index), widened(model.diagonal().flatten(1))
    on, index, gradient = widened(on), index.to(own.device), widened(model.gradient.flatten(1))
    columns = columns * on[:, None]
    gram = columns.take_along_dim(index[..., None], 1) * on[..., None]
    factor = cholesky(gram + (1 - on + REPEATED * own.gather(1, index)).diag_embed())[0]
    explained = energy(torch.linalg.solve_triangular(factor, columns.mH, upper=False)).sum(1)
    gain = ratio(energy(gradient), (own - explained).maximum(REPEATED * own)).nan_to_num(0.0)
    gain = gain.masked_fill(~_may_enter(problem, model).to(gain.device), -1.0)
    return gain.masked_fill(held.to(gain.device), torch.inf).topk(size).indices.to(held.device)


def _may_enter(problem: Problem, model: Model) -> Tensor:
    """The entries that no bound holds against the gradient."""
    if problem.bounds is None:
        return torch.ones_like(model.x, dtype=torch.bool).flatten(1)
    (low, high), x = problem.bounds, model.x
    return (torch.where(model.gradient > 0, x > low, x < high) | (x != 0)).flatten(1)


def _descend(swept: Swept, parts: np.ndarray, limits: list[int]) -> None:
    """Drop or add the best entry until each part has its limit, and then swap while that gains."""
    together, most = parts[:, None] == parts[..., None], np.array(limits)[parts]
    members = parts[..., None] == np.arange(len(limits))
    for _ in range(10 * parts.shape[1]):
        counts = (swept.chosen[:, None].astype(float) @ members)[:, 0]
        room, singles = most - np.take_along_axis(counts, parts, 1), swept.singles()
        tie = _TIE * abs(swept.value)[:, None]
        allowed = np.where(swept.chosen, room < 0, (room > 0) & (singles < -tie))
        if allowed.any():
            swept.toggle(np.where(allowed, singles, np.inf).argmin(1), allowed.any(1))
            continue
        allowed = together & swept.chosen[..., None] & ~swept.chosen[:, None]
        changes = np.where(allowed, swept.pairs(), np.inf).reshape(len(parts), -1)
        if not (gains := changes.min(1) < -tie[:, 0]).any():
            break
        for index in divmod(changes.argmin(1), parts.shape[1]):
            swept.toggle(index, gains)


def _is_best(gram: np.ndarray, pull: np.ndarray, now: np.ndarray, k: int) -> np.ndarray:
    """Whether no other subset of the shortlist can be better, by Furnival and Wilson's bound.

    Any other lacks an entry of a full support, and fits no better than all entries but that one.
    """
    own = gram.diagonal(0, 1, 2).real
    inverse = np.linalg.inv(
        gram + np.eye(own.shape[1]) * np.where(own > 0, REPEATED * own, 1)[:, None]
    )
    full = (inverse @ pull[..., None])[..., 0]
    gain = ((full - now).conj() * (gram @ (full - now)[..., None])[..., 0]).real.sum(1)
    losses = abs(full) ** 2 / inverse.diagonal(0, 1, 2).real
    return ((now != 0).sum(1) == k) & (np.where(now != 0, losses, np.inf).min(1) > gain)


def _better_points(
    gram: np.ndarray, pull: np.ndarray, held: np.ndarray, parts: np.ndarray, limits: list[int]
) -> np.ndarray:
    """Where the swaps end from each first subset, or NaN if that is no lower or not new."""
    odd = np.broadcast_to(np.arange(held.shape[1]) % 2 == 1, held.shape)
    begin = np.concatenate([held, held & ~held, held | ~held, ~held, odd, ~odd])
    swept = Swept(np.tile(gram, (_FIRST, 1, 1)), np.tile(pull, (_FIRST, 1)), begin)
    seen, level = [held], swept.value[: len(held)].copy()
    _descend(swept, np.tile(parts, (_FIRST, 1)), limits)
    points, values = swept.minimiser.reshape(_FIRST, *held.shape), swept.value.reshape(_FIRST, -1)
    for point, value in zip(points, values, strict=True):
        seen.append(point != 0)
        new = (seen[-1] != np.stack(seen[:-1])).any(2).all(0)
        point[~(new & (value < level))] = np.nan
    return points


def swapped(problem: Problem, x: Tensor) -> Tensor:
    """Starts ``(6, batch, *shape)`` on supports that the model prefers to that of ``x``, or NaN.

    The swaps begin from that support, from forward selection, and from backward elimination: of
    all entries, of those off the support, and of each half.
    """
    model, (parts, limits) = Model(problem, x), _budgets(problem, x)
    index = _shortlist(problem, model)
    columns = _columns(model, index)
    gram = columns.take_along_dim(index.to(columns.device)[..., None], 1).cpu().numpy()
    now, gradient = (
        widened(v.flatten(1).gather(1, index)).cpu().numpy() for v in (x, model.gradient)
    )
    pull = (gram @ now[..., None])[..., 0] - gradient
    allowed = _may_enter(problem, model).gather(1, index).cpu().numpy()
    gram = np.nan_to_num(gram * allowed[:, None] * allowed[..., None], nan=0, posinf=0, neginf=0)
    pull = np.nan_to_num(pull * allowed, nan=0, posinf=0, neginf=0)

    points = np.full((_FIRST, *now.shape), np.nan, now.dtype)
    if (rows := ~_is_best(gram, pull, now, sparsity_of(problem).k)).any():
        labels = parts[index].cpu().numpy()[rows]
        points[:, rows] = _better_points(gram[rows], pull[rows], now[rows] != 0, labels, limits)
    values = torch.from_numpy(points).to(x.dtype).to(x.device)
    starts = x.new_zeros(_FIRST, len(x), x[0].numel()).scatter_(
        2, index.expand(_FIRST, -1, -1), values
    )
    return clip(starts.unflatten(2, x.shape[1:]), problem.bounds)
