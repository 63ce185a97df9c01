"""Keeps the module paths of release 0.1 importable, since configs and pickles may store them."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# The modules that defined a public class then. One that still exists is imported as usual.
_RELEASED = {
    "certified": "chain hierarchy layer relaxation",
    "datasets": "clouds deconvolution linear spikes sqg",
    "dynamics": "lorenz96 nested ode sqg",
    "homotopy": "certificate path",
    "learned": "arrays batches experiments implicit layers models refinement unrolled writer",
    "losses": "huber poisson",
    "operators": "convolution linear matrix pointwise sampling trigonometric wavelet",
    "optim": "greedy projected_descent proximal",
    "penalties": "convex group nonconvex sparsity",
    "solvers": "active_set base cosamp fista gauss_newton iht ista matching_pursuit omp "
    "reweighted selection weights",
    "spikes": "base descent fourier kernel metrics microscopy psf result",
}


class _Forwarder:
    """Imports a module that has moved as a view of its package's public names."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        parts = name.split(".")
        if len(parts) != 3 or parts[0] != "torchsparse":
            return None
        known = parts[2] in _RELEASED.get(parts[1], "").split()
        return ModuleSpec(name, self) if known else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        package = import_module(module.__name__.rpartition(".")[0])

        def public(name: str) -> Any:
            if name not in package.__all__:
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
            return getattr(package, name)

        vars(module)["__getattr__"] = public


def install() -> None:
    """Add the forwarder behind Python's own finders."""
    sys.meta_path.append(_Forwarder())
