"""Fuchs' Theorem 3: whether the ``ℓ∞``-``ℓ1`` criterion finds a given sparse vector."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsparse.core.result import Status
from torchsparse.core.runtime.devices import widened
from torchsparse.homotopy.inputs import Precision, check_system
from torchsparse.homotopy.linf import linf_l1


@dataclass(frozen=True, eq=False)
class Certificate:
    """What :func:`recovery_certificate` found for each item.

    Attributes:
        holds: Whether the margin is positive beyond rounding, ``(batch,)``.
        margin: ``1 - max |aⱼᵀd|`` over the columns off the support, ``(batch,)``. It is ``-inf``
            if the columns on the support are dependent.
        dual: The vector ``d``, ``(batch, n)``.
        rho_max: Where it holds, the solution has the support and signs of ``x0`` for every
            ``ρ`` below this. Zero elsewhere. ``(batch,)``.
    """

    holds: Tensor
    margin: Tensor
    dual: Tensor
    rho_max: Tensor


def recovery_certificate(A: Tensor, x0: Tensor) -> Certificate:
    """Test whether ``linf_l1(A, A x0, ρ)`` has the support and signs of ``x0`` for small ``ρ``.

    It does if the columns ``A_S`` of the support are independent and some
    ``d ∈ argmin {‖d‖₁ : A_Sᵀ d = sign(x0_S)}`` has ``|aⱼᵀd| < 1`` for every other column. Where the
    minimiser is not unique, the one with the widest margin is returned. The condition is stronger
    than basis pursuit needs: at ``ρ = 0`` that may find ``x0`` without it.

    Args:
        A: ``(n, m)``, real.
        x0: ``(batch, m)``. Its support is where it is not exactly zero.

    Example:
        >>> A = torch.tensor([[1.0, 0.0, 0.6], [0.0, 1.0, 0.8]])
        >>> found = recovery_certificate(A, torch.tensor([[2.0, 0.0, 0.0], [1.0, 1.0, 0.0]]))
        >>> found.holds, found.margin
        (tensor([ True, False]), tensor([ 0.4000, -0.4000]))
    """
    dtype, precision = check_system(A, x0, "x0")
    matrix = widened(A.detach())
    found = [_certify(matrix, x, precision) for x in widened(x0.detach())]
    dual = torch.stack([d for d, _, _ in found])
    margin, rho_max = matrix.new_tensor([figures for _, *figures in found]).T
    holds = margin > 100 * precision.reach
    figures = (margin, dual, rho_max.where(holds, 0))
    return Certificate(holds.to(A.device), *(value.to(A.device, dtype) for value in figures))


def _certify(A: Tensor, x0: Tensor, precision: Precision) -> tuple[Tensor, float, float]:
    on = x0 != 0
    active, others, values = A[:, on], A[:, ~on], x0[on]
    if len(values) == 0:
        return A.new_zeros(len(A)), 1.0, math.inf
    unit = active / torch.linalg.vector_norm(active, dim=0).clamp_min(1e-300)
    if torch.linalg.matrix_rank(unit, rtol=precision.pivot) < len(values):
        return A.new_zeros(len(A)), -math.inf, 0.0

    # Equation (8) is itself a basis pursuit, and its dual is the z of (10): x(ρ) = x0 - ρz.
    result = linf_l1(active.T, values.sign()[None], 0.0)
    assert result.dual is not None
    d, z = result.x[0], result.dual[0]
    if result.status[0] is not Status.CONVERGED:
        return d, -math.inf, 0.0
    rho_max = (values / z).where(values * z > 0, math.inf).min().item()
    if others.numel() == 0:
        return d, 1.0, rho_max
    sides = active @ z
    tight = sides.abs() >= 1 - precision.reach
    if tight.sum() > len(values):
        d = _widest_margin(active, others, values.sign(), sides.sign() * tight, d)
    return d, 1 - (d @ others).abs().max().item(), rho_max


def _widest_margin(
    active: Tensor, others: Tensor, signs: Tensor, sides: Tensor, d: Tensor
) -> Tensor:
    """Search all the minimisers of (8): they are nonzero only on tight rows, with those sides."""
    from scipy.optimize import linprog

    rows = sides != 0
    # In units of d's own size the program is well scaled, whatever the scale of A.
    units = sides[rows] * d.abs().max()
    equal, bounded = ((part[rows].T * units).numpy(force=True) for part in (active, others))
    ones = np.ones((len(bounded), 1))
    program = linprog(
        c=np.append(np.zeros(len(units)), 1),
        A_ub=np.block([[bounded, -ones], [-bounded, -ones]]),
        b_ub=np.zeros(2 * len(bounded)),
        A_eq=np.pad(equal, ((0, 0), (0, 1))),
        b_eq=signs.numpy(force=True),
    )
    if not program.success:
        return d
    return torch.zeros_like(d).masked_scatter(rows, d.new_tensor(program.x[:-1]) * units)
