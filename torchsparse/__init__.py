"""Recover sparse unknowns from nonlinear measurements.

Names load on first use, so that a solver never pays for cvxpy, Lightning, xarray or matplotlib.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchsparse.core.runtime.lazy import exported as _exported
from torchsparse.core.runtime.moved import install as _install_moved
from torchsparse.core.runtime.version import VERSION as _VERSION

if TYPE_CHECKING:
    from torchsparse.core.errors import ConvergenceWarning as ConvergenceWarning
    from torchsparse.core.problem import Problem as Problem
    from torchsparse.core.result import Result as Result
    from torchsparse.core.result import Status as Status
    from torchsparse.core.term import Term as Term
    from torchsparse.core.unknown import Unknown as Unknown
    from torchsparse.core.verification import check_adjoint as check_adjoint
    from torchsparse.core.verification import check_gradient as check_gradient
    from torchsparse.solvers.automatic import solve as solve
    from torchsparse.solvers.regression import Regression as Regression
    from torchsparse.solvers.uncertainty import posterior as posterior

__version__ = _VERSION

_PACKAGES = (
    "assimilation",
    "certified",
    "covariances",
    "datasets",
    "deconvolution",
    "dynamics",
    "homotopy",
    "learned",
    "losses",
    "ocean",
    "operators",
    "optim",
    "penalties",
    "plot",
    "solvers",
    "spikes",
)
_HOMES = {
    "ConvergenceWarning": "core.errors",
    "Problem": "core.problem",
    "Regression": "solvers.regression",
    "Result": "core.result",
    "Status": "core.result",
    "Term": "core.term",
    "Unknown": "core.unknown",
    "check_adjoint": "core.verification",
    "check_gradient": "core.verification",
    "posterior": "solvers.uncertainty",
    "solve": "solvers.automatic",
}
__all__ = [*_HOMES]
_install_moved()


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return import_module(f"{__name__}.{name}")
    return _exported(__name__, _HOMES, name)


def __dir__() -> list[str]:
    return sorted([*_PACKAGES, *_HOMES, "__version__"])
