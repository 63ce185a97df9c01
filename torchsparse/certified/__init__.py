"""Global optimisation with a certificate: moment relaxations and the chain solver.

Names load on first use, so that :class:`Chain` does not import cvxpy.
"""

from typing import TYPE_CHECKING, Any

from torchsparse.core.lazy import exported as _exported

if TYPE_CHECKING:
    from torchsparse.certified.chain import Chain
    from torchsparse.certified.hierarchy import Minimum, minimize
    from torchsparse.certified.layer import MomentLayer
    from torchsparse.certified.relaxation import MomentRelaxation

__all__ = ["Chain", "Minimum", "MomentLayer", "MomentRelaxation", "minimize"]
_HOMES = {
    "Chain": "chain",
    "Minimum": "hierarchy",
    "MomentLayer": "layer",
    "MomentRelaxation": "relaxation",
    "minimize": "hierarchy",
}


def __getattr__(name: str) -> Any:
    return _exported(__name__, _HOMES, name)


def __dir__() -> list[str]:
    return __all__
