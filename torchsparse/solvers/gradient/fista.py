"""Accelerated shrinkage-thresholding."""

from torchsparse.solvers.gradient.proximal import ProximalGradient


class FISTA(ProximalGradient):
    """Beck and Teboulle's ISTA step from ``x + β (x - x_previous)``, with adaptive restarts.

    Args:
        step_size: A fixed step. By default each item adapts its own.
        max_iter, tol, progress, callback: As for :class:`Solver`.

    Example:
        >>> import torch, torchsparse as ts
        >>> y = torch.tensor([[3.0, 0.2]])
        >>> FISTA()(ts.Problem(torch.nn.Identity(), y, ts.penalties.L1(1.0))).x.round(decimals=2)
        tensor([[2.5000, 0.0000]])
    """

    _accelerated = True
