"""Iterative shrinkage-thresholding."""

from torchsparse.solvers.gradient.proximal import ProximalGradient


class ISTA(ProximalGradient):
    """``x ← prox(x - t ∇f(x))``, for any penalty. The objective never rises.

    Args:
        step_size: A fixed ``t``. By default each item adapts its own.
        max_iter, tol, progress, callback: As for :class:`Solver`.

    Example:
        >>> import torch, torchsparse as ts
        >>> y = torch.tensor([[3.0, 0.2]])
        >>> ISTA()(ts.Problem(torch.nn.Identity(), y, ts.penalties.L1(1.0))).x.round(decimals=2)
        tensor([[2.5000, 0.0000]])
    """
