"""Variational data assimilation: 4D-Var with error bars, sparse jumps and sparse equations.

The names of equation discovery load on first use, so that :class:`FourDVar` does not import SymPy.
"""

from typing import TYPE_CHECKING, Any

from torchsparse.assimilation.analysis import Analysis
from torchsparse.assimilation.forecast import Forecast
from torchsparse.assimilation.fourdvar import FourDVar
from torchsparse.core.runtime.lazy import exported as _exported

if TYPE_CHECKING:
    from torchsparse.assimilation.discovery.discover import discover
    from torchsparse.assimilation.discovery.result import Discovery

__all__ = ["Analysis", "Discovery", "Forecast", "FourDVar", "discover"]
_HOMES = {"Discovery": "discovery.result", "discover": "discovery.discover"}


def __getattr__(name: str) -> Any:
    return _exported(__name__, _HOMES, name)


def __dir__() -> list[str]:
    return __all__
