"""Global optimisation with a certificate: moment relaxations and the chain solver.

Names load on first use, so that :class:`Chain` does not import cvxpy.
"""

from typing import TYPE_CHECKING, Any

from torchsparse.core.runtime.lazy import exported as _exported

if TYPE_CHECKING:
    from torchsparse.certified.chain import Chain
    from torchsparse.certified.moments.layer import MomentLayer
    from torchsparse.certified.moments.relaxation import MomentRelaxation
    from torchsparse.certified.polynomial.hierarchy import CertificateWarning, Minimum, minimize
    from torchsparse.certified.polynomial.layer import PolynomialLayer

__all__ = [
    "CertificateWarning",
    "Chain",
    "Minimum",
    "MomentLayer",
    "MomentRelaxation",
    "PolynomialLayer",
    "minimize",
]
_HOMES = {
    "CertificateWarning": "polynomial.hierarchy",
    "Chain": "chain",
    "Minimum": "polynomial.hierarchy",
    "MomentLayer": "moments.layer",
    "MomentRelaxation": "moments.relaxation",
    "PolynomialLayer": "polynomial.layer",
    "minimize": "polynomial.hierarchy",
}


def __getattr__(name: str) -> Any:
    return _exported(__name__, _HOMES, name)


def __dir__() -> list[str]:
    return __all__
