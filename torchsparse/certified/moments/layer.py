"""The moment relaxation as a differentiable layer."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from diffcp import SolverError
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from torchsparse.certified.moments.conic import DualModel
from torchsparse.certified.moments.toeplitz import (
    ToeplitzRelaxation,
    check_order,
    geman_mcclure,
    relax,
    saturating,
)
from torchsparse.certified.report import round_down
from torchsparse.core.checks import (
    as_constant,
    check_batched,
    check_broadcast,
    check_count,
    check_number,
    check_tensor,
)
from torchsparse.core.errors import ConvergenceWarning
from torchsparse.core.numerics.batch import cast, ratio
from torchsparse.core.runtime.devices import widened

_SETTINGS = {
    "solve_method": "Clarabel",
    "iterative_refinement_enable": False,
    "tol_gap_abs": 1e-11,
    "tol_gap_rel": 1e-11,
    "tol_feas": 1e-11,
}
# The change of the cost in the backward pass, relative to the cost. The solver's error grows
# below it, and the curvature of the solution above.
_STEP = 2e-4
# A solve is unfinished if its duality gap or its infeasibility exceeds this, for each sample and
# with costs of size one. The backward pass divides the solver's error by `_STEP`.
_FINISHED = 1e-7
_FAILED = "the conic solver failed; loosen its tolerances through solver_args"


class _Compiled:
    """The cvxpylayers layer, from the factors of the criterion's parts to their optimal means."""

    def __init__(self, relaxation: ToeplitzRelaxation, settings: dict[str, Any]) -> None:
        self._arguments = relaxation, settings
        self._program, self._means = relaxation.program, relaxation.means
        factors = cp.Parameter(self._means.shape[0])
        model = self._model = DualModel(self._program, self._means.T @ factors)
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
        return _Compiled, self._arguments

    def __call__(self, factors: Tensor) -> tuple[Tensor, Tensor]:
        """The means ``(batch, 4, length)`` and a true bound on ``Σ factors · means``."""
        flat = factors.detach().flatten(1).cpu()
        try:
            with torch.device("cpu"), torch.no_grad(), warnings.catch_warnings():
                # cvxpylayers converts tensors in a way that NumPy 2 has deprecated.
                warnings.filterwarnings("ignore", "__array__ implementation", DeprecationWarning)
                outputs = self._layer(flat, solver_args={"n_jobs_forward": torch.get_num_threads()})
        except SolverError as error:
            raise FloatingPointError(_FAILED) from error
        moments, *duals = (output.numpy() for output in outputs)
        costs = flat.numpy() @ self._means
        bounds = [
            self._program.lower_bound(cost, multipliers, self._model.matrices(triangles))
            for cost, multipliers, *triangles in zip(costs, *duals, strict=True)
        ]
        self._check_finished(moments, ((costs * moments).sum(1) - bounds) / factors.shape[-1])
        means = factors.new_tensor(np.asarray(moments @ self._means.T))
        return means.reshape(factors.shape), factors.new_tensor(bounds)

    def _check_finished(self, moments: np.ndarray, gaps: np.ndarray) -> None:
        """diffcp drops Clarabel's status, so the optimality conditions are checked here."""
        if not np.isfinite(moments).all():
            raise FloatingPointError(_FAILED)
        errors = np.maximum(abs(gaps), [self._program.violation(item) for item in moments])
        if count := (errors > _FINISHED).sum():
            warnings.warn(
                f"MomentLayer stopped short on {count} of {len(errors)} solves, with an error of "
                f"up to {errors.max():.1e}: the bound holds, but the estimate and the gradients "
                "are not reliable. Raise max_iter or tighten the tolerances in solver_args.",
                ConvergenceWarning,
                stacklevel=2,
            )


class _Solve(torch.autograd.Function):
    """The bound is a concave function of the factors, and the means are its gradient.

    Their Jacobian is therefore symmetric, and a central difference along a vector is also the
    vector-Jacobian product. cvxpylayers' own backward pass solves a system that is singular for
    moment programs, and is often wrong on them.
    """

    @staticmethod
    def forward(ctx: Any, factors: Tensor, compiled: _Compiled) -> tuple[Tensor, Tensor]:
        size = factors.abs().amax((1, 2), keepdim=True)
        means, bound = compiled(factors / size)
        ctx.save_for_backward(factors / size, size, means)
        ctx.compiled = compiled
        return means.clone(), bound * size.flatten()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, of_means: Tensor, of_bound: Tensor) -> tuple[Tensor, None]:
        factors, size, means = ctx.saved_tensors
        gradient = of_bound[:, None, None] * means
        strength = of_means.abs().amax((1, 2), keepdim=True)
        (needed,) = strength.flatten().nonzero(as_tuple=True)
        if len(needed):
            change = _STEP * ratio(of_means, strength)
            both = torch.cat([(factors + change)[needed], (factors - change)[needed]])
            above, below = ctx.compiled(both)[0].chunk(2)
            gradient[needed] += (above - below) * (strength / size)[needed] / (2 * _STEP)
        return gradient, None


class MomentLayer(nn.Module):
    """The relaxation of ``||d - φ(h * x)||² + λ Σ |x| / (δ + |x|)`` as a cvxpylayers layer.

    ``layer(d, weight)`` takes data ``(batch, length)``, with NaN for missing samples, and ``λ`` as
    a number or a tensor that broadcasts against them. It returns the first moments
    ``(batch, length)``, unpolished, and a true lower bound ``(batch,)``. Both are differentiable
    once in both arguments: the bound at no cost, the estimate by two more solves.

    Args:
        taps: The filter ``h``.
        length: The number of samples.
        chi: The knee of ``φ(u) = u / (χ + |u|)``.
        delta: The penalty's ``δ``.
        bounds: The finite range of every unknown.
        order: The order of the relaxation.
        solver_args: Settings for Clarabel, through diffcp. Other solvers are refused, and a solve
            that ends unfinished gives a ``ConvergenceWarning``.

    Example:
        >>> layer = MomentLayer([0.1, 0.8, 0.1], 6, chi=0.3, delta=0.01, bounds=(0, 1), order=2)
        >>> weight = torch.tensor(0.15, requires_grad=True)
        >>> x, bound = layer(torch.tensor([[0.0, 0.2, 0.7, 0.2, 0.0, 0.0]]), weight)
        >>> bound.sum().backward()
        >>> x.argmax().item(), round(weight.grad.item())
        (1, 1)
    """

    def __init__(
        self,
        taps: Tensor | Sequence[float],
        length: int,
        *,
        chi: float = 0.3,
        delta: float = 0.01,
        bounds: Sequence[float] = (0.0, 1.0),
        order: int = 2,
        solver_args: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        response = as_constant("taps", taps)
        if response.ndim != 1 or response.is_complex() or not response.any():
            raise ValueError(f"taps must be a list of real numbers, not all zero, found {taps}")
        box = as_constant("bounds", [float(bound) for bound in bounds]).tolist()
        if len(box) != 2 or box[0] >= box[1]:
            raise ValueError(f"bounds must be (low, high) with low < high, found {bounds}")
        self.length, self.order = check_count("length", length), check_order(order)
        relaxation = relax(
            response.tolist(),
            [True] * self.length,
            (box[0], box[1]),
            saturating(check_number("chi", chi)),
            geman_mcclure(check_number("delta", delta)),
            self.order,
        )
        settings = dict(solver_args or {})
        if str(method := settings.pop("solve_method", "Clarabel")).upper() != "CLARABEL":
            raise ValueError(
                f"MomentLayer cannot use solve_method {method!r}: its gradients are differences of "
                "solves, and need Clarabel's accuracy; leave solve_method out"
            )
        self._compiled = _Compiled(relaxation, _SETTINGS | settings)

    def forward(self, d: Tensor, weight: Tensor | float) -> tuple[Tensor, Tensor]:
        """``(x, lower_bound)``, with the precision and device of ``d``."""
        check_batched("d", check_tensor("d", d, allow_nan=True), (self.length,))
        weight = as_constant("weight", weight)
        if d.is_complex() or weight.is_complex() or (weight < 0).any():
            raise ValueError("d must be real, and weight real and zero or positive")
        check_broadcast("weight", weight, "d", d)
        data = widened(d)
        seen = ~data.isnan()
        if not seen.any(1).all():
            raise ValueError("an item of d has no observed sample; leave it out")
        data = data.where(seen, 0.0)
        weight = cast(weight.to(data.device), data)
        parts = [0 * data, -2 * data, seen.double(), weight.expand_as(data)]
        means, value = _Solve.apply(torch.stack(parts, 1), self._compiled)
        bound = value + data.square().sum(1)
        rounded = bound.to(d.dtype)
        safety = round_down(bound.detach(), d.dtype) - rounded.detach()
        return means[:, 0].to(d.dtype).to(d.device), (rounded + safety).to(d.device)

    def extra_repr(self) -> str:
        return f"length={self.length}, order={self.order}"
