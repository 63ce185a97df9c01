"""Steps from the limited-memory BFGS matrix, in Byrd, Nocedal and Schnabel's compact form.

``S`` holds the latest steps and ``Y`` the changes of the gradient, as ``(batch, pairs, reals)``.
Each pair is scaled so that ``<s, y> = 1``, or is zero. The work is a few matrix products, whatever
the number of pairs.
"""

import torch
from torch import Tensor

from torchsparse.core.derivatives.linearization import Operator
from torchsparse.core.numerics.batch import as_real, from_real


def normalised(S: Tensor, Y: Tensor) -> tuple[Tensor, Tensor]:
    """Pairs with ``<s, y> = 1``, and zero for those that met no positive curvature."""
    curvature = torch.linalg.vecdot(S, Y)[..., None]
    factor = curvature.where(curvature > 0, torch.inf).rsqrt()
    return S * factor, Y * factor


def inverse_product(S: Tensor, Y: Tensor, first: Operator, v: Tensor) -> Tensor:
    """``H v``, where the pairs update the inverse Hessian ``first``: the two-loop recursion."""
    products, row = S @ Y.mT, as_real(v)[:, None]
    triangular = {"left": False, "unitriangular": True}
    alpha = torch.linalg.solve_triangular(products.mT, row @ S.mT, upper=False, **triangular)
    row = as_real(first(from_real(row.baddbmm(alpha, Y, alpha=-1)[:, 0], v)))[:, None]
    beta = torch.linalg.solve_triangular(products, alpha - row @ Y.mT, upper=True, **triangular)
    return from_real(row.baddbmm(beta, S)[:, 0], v)


def reduced_step(S: Tensor, Y: Tensor, first: Tensor, plain: Tensor, free: Tensor) -> Tensor:
    """The minimiser of the quadratic model over the real entries ``free``, as in L-BFGS-B.

    ``first`` is the diagonal inverse Hessian that the pairs update. ``plain`` is its step at the
    free entries, and the step that the others must take.
    """
    h, d, on = (v.flatten(1)[:, None] for v in (first, plain, free.to(plain)))
    moving = S * on
    held = S - moving
    mixed = (held @ Y.mT).tril(-1) - (moving @ Y.mT).triu()
    identity = torch.eye(S.shape[1], dtype=S.dtype, device=S.device)
    void = identity * (torch.linalg.vecdot(S, Y) == 0)[..., None]
    top = torch.cat([-identity - (Y * (h * on)) @ Y.mT, mixed.mT], 2)
    bottom = torch.cat([mixed, (held / h) @ held.mT + void], 2)
    known = torch.cat([d @ Y.mT, (d / h) @ S.mT], 2)
    u, v = torch.linalg.solve_ex(torch.cat([top, bottom], 1), known.mT)[0].mT.chunk(2, 2)
    return d.addcmul(on, (v @ S).addcmul(h, u @ Y)).view(plain.shape)
