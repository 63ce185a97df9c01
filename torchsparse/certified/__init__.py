"""Global optimisation with a certificate: moment relaxations and the chain solver.

Names load on first use, so that :class:`Chain` does not import cvxpy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchsparse.certified.chain import Chain
    from torchsparse.certified.hierarchy import Minimum, minimize
    from torchsparse.certified.layer import MomentLayer
    from torchsparse.certified.relaxation import MomentRelaxation

__all__ = ["Chain", "Minimum", "MomentLayer", "MomentRelaxation", "minimize"]
_MODULES = dict(
    zip(__all__, ["chain", "hierarchy", "layer", "relaxation", "hierarchy"], strict=True)
)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
