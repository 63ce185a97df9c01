"""Exact solution paths of linear sparse problems, followed from breakpoint to breakpoint."""

from torchsparse.homotopy.certificate import Certificate, recovery_certificate
from torchsparse.homotopy.least_squares import lasso, lasso_path
from torchsparse.homotopy.linf import linf_l1, linf_l1_path
from torchsparse.homotopy.path import Path

__all__ = [
    "Certificate",
    "Path",
    "lasso",
    "lasso_path",
    "linf_l1",
    "linf_l1_path",
    "recovery_certificate",
]
