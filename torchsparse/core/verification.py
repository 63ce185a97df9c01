"""Self-checks for a user's own operator."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsparse.core.checks import check_batched, check_shape, check_tensor
from torchsparse.core.derivatives.linearization import AutogradLinearization, Operator, linearize
from torchsparse.core.numerics.batch import dot, norm, per_item, ratio
from torchsparse.core.runtime.precision import numerical


def _random(like: Tensor, generator: torch.Generator) -> Tensor:
    return torch.randn(like.shape, dtype=like.dtype, generator=generator, device="cpu").to(like)


def _point(
    operator: Operator, x: Tensor | Sequence[int] | None, generator: torch.Generator
) -> Tensor:
    if isinstance(x, Tensor):
        check_batched("x", check_tensor("x", x))
        return x.detach()
    shape = getattr(operator, "input_shape", None) if x is None else x
    if shape is None:
        raise ValueError("the operator does not tell its input's shape; give an example x")
    like = torch.empty(2, *check_shape("x", shape), dtype=torch.float64, device="cpu")
    return _random(like, generator)


def _verdict(error: Tensor, tol: float, complaint: str) -> float:
    worst = float(error.max())
    if not worst <= tol:
        raise ValueError(f"{complaint}: relative error {worst:.2g}, above tol = {tol:.2g}")
    return worst


@numerical
def check_adjoint(
    operator: Operator,
    x: Tensor | Sequence[int] | None = None,
    *,
    tol: float | None = None,
    seed: int = 0,
) -> float:
    """The dot test ``<A u, v> = <u, Aᵀ v>`` on random vectors.

    ``Aᵀ`` is the operator's ``adjoint``, or its backward pass if it has none.

    Args:
        operator: A linear module or callable.
        x: An example input ``(batch, *shape)``, or one item's shape, or None if the operator
            has ``input_shape``.
        tol: By default 1000 times the rounding unit.

    Returns:
        The relative error. Above ``tol`` it raises ``ValueError`` instead.

    Example:
        >>> from torchsparse import operators
        >>> check_adjoint(operators.DCT((4, 6))) < 1e-14
        True
    """
    generator = torch.Generator().manual_seed(seed)
    u = _random(_point(operator, x, generator), generator)
    image = operator(u)
    v = _random(image, generator)
    if hasattr(operator, "adjoint") and not hasattr(operator, "linearize"):
        back = operator.adjoint(v)
    else:
        back = linearize(operator, u).vjp(v)
    if back.shape != u.shape:
        raise ValueError(f"the adjoint returns shape {tuple(back.shape)}, not {tuple(u.shape)}")
    scale = (norm(image) * norm(v)).maximum(norm(u) * norm(back))
    error = (dot(image, v) - dot(u.to(back.dtype), back)).abs() / scale.where(scale != 0, 1.0)
    tol = 1e3 * torch.finfo(u.dtype).eps if tol is None else tol
    return _verdict(error, tol, "the adjoint does not match the operator, or that is not linear")


@numerical
def check_gradient(
    operator: Operator,
    x: Tensor | Sequence[int] | None = None,
    *,
    tol: float | None = None,
    seed: int = 0,
) -> float:
    """Compare the backward pass at ``x`` with central differences along random directions.

    Several step lengths are tried and the best counts. It also finds operators that mix the
    items of a batch, such as batch normalisation in training mode.

    Args:
        operator: Any module or callable.
        x: The point ``(batch, *shape)``, or one item's shape for a random point.
        tol: By default 1e-6 in double precision and 1e-2 in single.

    Returns:
        The relative error. Above ``tol`` it raises ``ValueError`` instead.

    Example:
        >>> check_gradient(torch.tanh, (5,)) < 1e-8
        True
    """
    generator = torch.Generator().manual_seed(seed)
    x = _point(operator, x, generator)
    size = norm(x).where(norm(x) > 0, 1.0)
    errors = []
    # Training uses autograd and solvers use a module's own linearisation, so check both.
    for local in (AutogradLinearization(operator, x), linearize(operator, x)):
        u, v = _random(x, generator), _random(local.value, generator)
        u, back = u * per_item(size / norm(u), u), local.vjp(v)
        typical = norm(back) * size / x[0].numel() ** 0.5
        attempts = []
        for step in (10.0**-power for power in range(1, 9)):
            slope = dot(operator(x + step * u) - operator(x - step * u), v) / (2 * step)
            scale = slope.abs().maximum(typical)
            error = ratio((slope - dot(u, back)).abs(), scale)
            attempts.append(error.where(scale.isfinite(), torch.inf))
        errors.append(torch.stack(attempts).amin(0))
    tol = (1e-6 if x.real.dtype == torch.float64 else 1e-2) if tol is None else tol
    complaint = "the gradient does not match finite differences, or the operator mixes items"
    return _verdict(torch.stack(errors), tol, complaint)
