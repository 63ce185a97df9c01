"""Batched linear algebra that reads no value back to the host unless asked to."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import dot, norm, per_item, ratio
from torchsparse.core.runtime.devices import has_float64

_ROOT_TOL = 0.03  # the change when the steps are doubled, which far exceeds the error after it


def conjugate_gradient(
    apply: Callable[[Tensor], Tensor],
    b: Tensor,
    x0: Tensor | None = None,
    *,
    iterations: int,
    precondition: Callable[[Tensor], Tensor] | None = None,
    tol: Tensor | float = 0.0,
    early_exit: bool = False,
) -> Tensor:
    """Solve ``apply(x) = b`` for each item; ``apply`` is symmetric positive semidefinite.

    An item stops moving once its residual, in the preconditioner's norm, has fallen to ``tol``
    times its first value, or to rounding. All ``iterations`` products are made even so, unless
    ``early_exit`` allows a host synchronisation for each. An item then also ends where it meets
    negative curvature, as in Steihaug's method.
    """
    x = torch.zeros_like(b) if x0 is None else x0
    residual = b if x0 is None else b - apply(x0)
    direction = residual if precondition is None else precondition(residual)
    energy = dot(residual, direction)
    floor = (energy * tol**2).maximum(energy * torch.finfo(b.dtype).eps ** 2)
    for remaining in reversed(range(iterations)):
        moving = energy > floor
        if early_exit and not moving.any():
            break
        curvature = dot(direction, image := apply(direction))
        length = per_item(ratio(energy, curvature * moving), b)
        if early_exit:
            floor = floor.masked_fill(curvature < 0, torch.inf)
        x = torch.addcmul(x, length, direction)
        if not remaining:
            break
        residual = torch.addcmul(residual, length, image, value=-1)
        scaled = residual if precondition is None else precondition(residual)
        previous, energy = energy, dot(residual, scaled)
        direction = torch.addcmul(scaled, per_item(ratio(energy, previous * moving), b), direction)
    return x


def inverse_root(apply: Callable[[Tensor], Tensor], b: Tensor, iterations: int) -> Tensor:
    """``A^(-1/2) b`` by Lanczos's method, to about 1%; NaN if ``iterations`` are too few."""
    basis, bands, last = [b * per_item(ratio(norm(b) ** 0, norm(b)), b)], [], 0 * b
    beta = torch.zeros_like(norm(b))
    for count in range(1, iterations + 1):
        image = apply(basis[-1]) - per_item(beta, b) * basis[max(count - 2, 0)]
        alpha = dot(image, basis[-1])
        image = image - per_item(alpha, b) * basis[-1]
        bands.append(torch.stack([alpha.where(norm(basis[-1]) > 0, 1.0), beta := norm(image)]))
        basis.append(image * per_item(ratio(beta**0, beta), b))
        if count < iterations and (count < 8 or count & (count - 1)):
            continue
        diagonal, below = torch.stack(bands, -1).cpu().double()
        values, vectors = torch.linalg.eigh(diagonal.diag_embed() + below[:, :-1].diag_embed(-1))
        shares = (vectors @ (vectors[:, 0] * values.rsqrt())[..., None])[..., 0].to(beta)
        parts = (per_item(s * norm(b), b) * v for s, v in zip(shares.T, basis, strict=False))
        x = sum(parts, 0 * b)
        settled, last = norm(x - last) <= _ROOT_TOL * norm(x), x
        if settled.all():
            break
    return last.where(per_item(settled, b), torch.nan)


def widest(like: Tensor) -> torch.dtype:
    """Double precision, if the device of ``like`` has it."""
    return torch.float64 if has_float64(like.device) else torch.float32


def cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The lower factors of ``(..., n, n)`` matrices, and the mask of those that have none."""
    factor, info = torch.linalg.cholesky_ex(matrix)
    failed = info.bool()
    if matrix.requires_grad:
        # A broken factor would put NaN into the gradients of parameters that all items share.
        identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
        factor, _ = torch.linalg.cholesky_ex(identity.where(failed[..., None, None], matrix))
    return factor, failed


def factor_positive(matrix: Tensor) -> Callable[[Tensor], Tensor]:
    """The solver of ``(batch, n, n)`` positive definite systems for ``(batch, n)`` vectors.

    An item whose matrix has no Cholesky factor gets NaN, for the caller to reject.
    """
    factor, failed = cholesky(matrix)
    upper, failed = factor.mH, failed.unsqueeze(1)

    def solve(b: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(factor, b.unsqueeze(-1), upper=False)
        x = torch.linalg.solve_triangular(upper, half, upper=True).squeeze(-1)
        return torch.where(failed, torch.nan, x)

    return solve


def solve_positive(matrix: Tensor, b: Tensor) -> Tensor:
    """Factor and solve in one call; see :func:`factor_positive`."""
    return factor_positive(matrix)(b)
