"""What the layers share: a program that cvxpylayers compiles once, and solves for many costs."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from diffcp import SolverError
from scipy import sparse
from torch import Tensor

from torchsparse.certified.moments.conic import DualModel
from torchsparse.certified.moments.program import Program
from torchsparse.certified.report import round_down

_SETTINGS = {
    "solve_method": "Clarabel",
    "iterative_refinement_enable": False,
    "tol_gap_abs": 1e-11,
    "tol_gap_rel": 1e-11,
    "tol_feas": 1e-11,
}
FAILED = "the conic solver failed; loosen its tolerances through solver_args"
# cvxpylayers converts tensors in a way that NumPy 2 has deprecated.
_FILTER = ("ignore", re.compile("__array__ implementation"), DeprecationWarning, None, 0)

#: The multipliers of a program's equations, and the entries of its dual matrices.
Dual = tuple[np.ndarray, list[np.ndarray]]


def clarabel_settings(layer: str, solver_args: Mapping[str, Any] | None) -> dict[str, Any]:
    """Our settings under the user's, who may not choose another solver."""
    settings = dict(solver_args or {})
    if str(method := settings.pop("solve_method", "Clarabel")).upper() != "CLARABEL":
        raise ValueError(
            f"{layer} cannot use solve_method {method!r}: its gradients need Clarabel's accuracy; "
            "leave solve_method out"
        )
    return _SETTINGS | settings


@contextmanager
def _filtered() -> Iterator[None]:
    """``catch_warnings`` would restore the whole list, over what other threads have done to it."""
    filters: Any = warnings.filters
    filters.insert(0, _FILTER)
    try:
        yield
    finally:
        with suppress(ValueError):
            filters.remove(_FILTER)


class Compiled:
    """Minimises ``factors @ means @ y`` over a program, for a batch of factors."""

    def __init__(self, program: Program, means: sparse.csr_array, settings: dict[str, Any]) -> None:
        self.program, self.means, self.settings = program, means, settings
        factors = cp.Parameter(means.shape[0])
        model = self._model = DualModel(program, means.T @ factors)
        outputs = [model.balance.dual_variables[0], model.multipliers, *model.triangles]
        with torch.device("cpu"):
            self._layer = CvxpyLayer(
                model.problem,
                [factors],
                outputs,
                canon_backend=cp.SCIPY_CANON_BACKEND,
                solver_args=settings,
            )

    def __reduce__(self) -> tuple[Any, ...]:
        # Compiled cvxpy objects do not survive copying or pickling, so copies compile again.
        return Compiled, (self.program, self.means, self.settings)

    def __call__(self, factors: np.ndarray) -> tuple[np.ndarray, list[Dual]]:
        """The moments ``(batch, size)`` and dual points. diffcp drops the solver's status."""
        jobs = {"n_jobs_forward": torch.get_num_threads()}
        try:
            with torch.device("cpu"), torch.no_grad(), _filtered():
                outputs = self._layer(torch.from_numpy(factors), solver_args=jobs)
        except SolverError as error:
            raise FloatingPointError(FAILED) from error
        moments, *duals = (output.numpy() for output in outputs)
        items = zip(*duals, strict=True)
        return moments, [(first, self._model.matrices(rest)) for first, *rest in items]


def delivered(x: Tensor, bound: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
    """A layer's outputs in its input's precision and device, with the bound rounded down."""
    rounded = bound.to(like.dtype)
    safety = (round_down(bound.detach(), like.dtype) - rounded.detach()).nan_to_num(0.0)
    return x.to(like.dtype).to(like.device), (rounded + safety).to(like.device)
