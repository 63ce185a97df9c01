"""Starts along the most negative curvature, at a stationary point that is no minimum.

For intensities at zero that is the spectral start. The curvature comes from differences of
gradients, so it needs no second derivative, and also sees the kink of a magnitude.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchsparse.core.loss import LEAST_SQUARES
from torchsparse.core.numerics.batch import (
    as_real,
    both_parts,
    from_real,
    norm,
    per_item,
    ratio,
    real_size,
    standard_normal,
    total,
)
from torchsparse.core.penalty import clip
from torchsparse.core.problem import Problem
from torchsparse.core.trial import solving
from torchsparse.penalties import Sparsity
from torchsparse.solvers.search.batches import at_each, divisible, proposed

# The differences are taken over a length that changes the cost by this share, found in so many
# tries, each of which alters it by at most this factor.
_CHANGE, _TRIES, _STRIDE = 1e-3, 6, 1e3
# The Hessian is formed up to this many real unknowns, for a sparse penalty and otherwise. Beyond
# them it is projected on a Krylov space of so many dimensions.
_SPARSE_FORMED, _KRYLOV = 2048, 32
# The most doublings of the step along a direction.
_DOUBLINGS = 30
# The entries of a sparse direction, as multiples of the expected nonzeros.
_WIDTHS = (1, 2, 4)
# Eigenvalues within this share of the lowest count as equal, as those of a free phase are.
_EQUAL = 1e-2


def favours_zeros(problem: Problem) -> bool:
    """Whether the penalty has a kink or a jump at zero."""
    penalty = problem.regularizer
    counts = any(getattr(part, "_counts", False) for part in penalty.modules())
    return counts or (penalty.has_majorizer and not penalty._is_ridge())


def _cost(problem: Problem, x: Tensor) -> Tensor:
    return problem.cost(problem.predict(clip(x, problem.bounds)))


def _gradient(problem: Problem, x: Tensor) -> Tensor:
    return as_real(problem.value_and_gradient(clip(x, problem.bounds))[1]).nan_to_num(0.0)


def _length(problem: Problem, x: Tensor, direction: Tensor) -> Tensor:
    """A short step along ``direction``, in any units; zero if the cost does not depend on it."""
    first = _cost(problem, x)
    length = torch.finfo(x.dtype).eps ** 0.5 * norm(x).where(norm(x) > 0, 1.0)
    for _ in range(_TRIES):
        change = (_cost(problem, x + per_item(length, x) * direction) - first).abs()
        factor = (_CHANGE * first.abs() / change).sqrt().nan_to_num(0.0)
        length = length * factor.clamp(1 / _STRIDE, _STRIDE)
    return length * (change > 0)


def _contrast(problem: Problem, x: Tensor) -> list[Problem]:
    """Least squares on the centred residuals, compressed where they are large, if that exists.

    The Hessian of the stated cost mixes the signal with the operator's own gains, and is blind to
    it where each intensity is weighted by its inverse, as counts are.
    """
    if problem.y.is_complex() or problem.whitened_data is not None:
        return []
    seen = problem.weighted(torch.ones_like(problem.y)) > 0
    prediction = problem.operator(x)
    residual = (problem.target - prediction).where(seen, 0.0)
    mean = per_item(total(residual) / total(seen), residual)
    target = prediction + mean.abs() * ratio(residual - mean, residual.abs() + mean.abs())
    changes = {"data_loss": LEAST_SQUARES, "data_weights": seen.to(target), "terms": ()}
    return [problem.variant(target=target, **changes)]


def _projected_hessian(
    problem: Problem, x: Tensor, mask: Tensor, length: Tensor, first: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Rows ``(batch, k, n)`` of a basis, and the Hessian in it.

    That is the Krylov basis from ``first``, or without one the unit vectors in the ``mask``.
    """
    gradient = _gradient(problem, x)

    def times(vectors: Tensor) -> Tensor:
        points = x + from_real(length[:, None] * vectors, x)
        return (at_each(_gradient, problem, points) - gradient) * mask

    if first is None:
        inwards = 1 if problem.bounds is None else as_real((x < problem.bounds[1]) * 2 - 1)
        basis = (mask * inwards).to(gradient).diag_embed()
        images, used = torch.zeros_like(basis), mask.any(0)
        images[:, used] = times(basis[:, used].transpose(0, 1)).transpose(0, 1)
    else:
        basis, images = first[:, None], times(first[None]).transpose(0, 1)
        for _ in range(_KRYLOV - 1):
            new = images[:, -1:]
            for _ in range(2):
                new = new - new @ basis.mT @ basis
            lost = norm(new) <= _CHANGE * norm(images[:, -1])
            new = _unit(new[:, 0] * ~lost[:, None])
            basis = torch.cat([basis, new[:, None]], 1)
            images = torch.cat([images, times(new[None]).transpose(0, 1)], 1)
    hessian = (basis @ images.mT).nan_to_num(0.0, 0.0, 0.0)
    return basis, hessian + hessian.mT


def _lowest(basis: Tensor, hessian: Tensor, probe: Tensor) -> Tensor:
    """An eigenvector of the lowest eigenvalue, or zero if that is not negative.

    It is the one nearest to ``probe``, so that rounding decides neither its sign nor its phase.
    """
    values, vectors = torch.linalg.eigh(hessian.cpu())
    lowest = values < (1 - _EQUAL) * values[:, :1].clamp(max=0)
    rows = (vectors * lowest[:, None]).mT.to(basis.device) @ basis
    return _unit((probe[:, None] @ rows.mT @ rows)[:, 0])


def _unit(vectors: Tensor) -> Tensor:
    return ratio(vectors, norm(vectors)[:, None])


def _narrowed(
    problem: Problem, x: Tensor, basis: Tensor, hessian: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """The unit vectors whose own curvature is the most negative, and the Hessian among them."""
    penalty = problem.regularizer
    own = hessian.diagonal(dim1=1, dim2=2).masked_fill(~basis.any(2), torch.inf)
    own = from_real(own.contiguous(), x)
    own = penalty.pool(own.real + own.imag if own.is_complex() else own)
    order = as_real(both_parts(own.masked_fill(penalty.unpenalized(x), -torch.inf), x))
    # The diagonal tells about as many nonzeros as the root of the number of data.
    count = penalty.k if isinstance(penalty, Sparsity) else math.isqrt(real_size(problem.y)) // 2
    sizes = (max(1, count) * width * (1 + x.is_complex()) for width in _WIDTHS)
    for size in sorted({min(size, order.shape[1]) for size in sizes}, reverse=True):
        index = order.topk(size, largest=False).indices[..., None]
        yield (
            basis.take_along_dim(index, 1),
            hessian.take_along_dim(index, 1).take_along_dim(index.mT, 2),
        )


def _line_search(problem: Problem, x: Tensor, steps: Tensor) -> Tensor:
    """Double each step, either way, while the cost falls. NaN where it never does."""
    steps, first = torch.cat([steps, -steps]), _cost(problem, x)
    least = first.expand(len(steps), -1)
    factor, going = torch.zeros_like(least), torch.ones_like(least, dtype=torch.bool)
    for doubling in range(_DOUBLINGS):
        trial = factor.masked_fill(going, 2.0**doubling)
        cost = at_each(_cost, problem, x + from_real(trial[..., None] * steps, x))
        if not (going := going & (cost < least)).any():
            break
        factor, least = trial.where(going, factor), cost.where(going, least)
    forth, back = (factor.where(factor > 0, torch.nan)[..., None] * steps).chunk(2)
    ahead, behind = least.chunk(2)
    backwards = behind < ahead - _CHANGE * (first - ahead)
    return clip(x + from_real(back.where(backwards[..., None], forth), x), problem.bounds)


def escapes(problem: Problem, x: Tensor, entries: Tensor) -> Tensor:
    """Starts ``(count, batch, *shape)`` that move the ``entries`` downhill, or NaN; best first."""
    size, wanted = real_size(x), entries.flatten(1).any(1)
    room = size * (size if size <= _SPARSE_FORMED else _KRYLOV)
    return proposed(lambda part, i: _escapes(part, x[i], entries[i]), problem, x, wanted, room)


def departure(problem: Problem, x: Tensor) -> Tensor:
    """``x``, or the best of its escapes for an item whose model has no slope there."""
    if problem.linear:
        return x
    with solving(x):
        flat = per_item(norm(_gradient(problem, x)) == 0, x).expand(x.shape)
        for start in escapes(divisible(problem, x), x, flat).flip(0) if flat.any() else ():
            x = start.where(start.isfinite(), x)
    return x


def _escapes(problem: Problem, x: Tensor, entries: Tensor) -> Tensor:
    mask = as_real(both_parts(entries.to(x.real.dtype), x))
    probe = _unit(standard_normal(mask[0], torch.Generator().manual_seed(0)) * mask)
    sparse = favours_zeros(problem)
    formed = mask.shape[1] <= (_SPARSE_FORMED if sparse else _KRYLOV)

    def steps(stated: Problem) -> Tensor:
        if not (length := _length(stated, x, from_real(probe, x))).any():
            return probe[None][:0]
        whole = _projected_hessian(stated, x, mask, length, None if formed else probe)
        spaces = _narrowed(problem, x, *whole) if sparse and formed else [whole]
        return torch.stack([length[:, None] * _lowest(*space, probe) for space in spaces])

    own = steps(problem)
    if not (falls := own.any(2).any(0)).any():
        return x[None][:0]
    others = [steps(stated) * falls[:, None] for stated in _contrast(problem, x)]
    return _line_search(problem, x, torch.cat([own, *others]).flip(0))
