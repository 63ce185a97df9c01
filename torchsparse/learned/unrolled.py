"""A fixed number of a solver's own steps, as a trainable network."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchsparse.core.checks import check_broadcast, check_count, check_number, check_shape
from torchsparse.core.modules import variant
from torchsparse.core.numerics.batch import cast, energy, per_item, ratio, total
from torchsparse.core.penalty import Bounds, Penalty, clip
from torchsparse.core.problem import Problem
from torchsparse.core.result import Result, Status, warn_unconverged
from torchsparse.core.runtime.precision import autocast_dtype, full_precision, reduced_precision
from torchsparse.core.trial import trial_points
from torchsparse.learned.eager import eager
from torchsparse.learned.factors import Factors
from torchsparse.learned.layers import LISTA, Dictionary
from torchsparse.learned.recomputation import check_recomputable, recomputed
from torchsparse.learned.tracking import tracked
from torchsparse.penalties import L0
from torchsparse.solvers import FISTA, IHT, ISTA, GaussNewton, PlugAndPlay, PrimalDual, Solver
from torchsparse.solvers.base import check_problem, renumbered
from torchsparse.solvers.gradient.proximal import ProximalState
from torchsparse.solvers.loop import iterate
from torchsparse.solvers.state import State, Tuning

Quantity = Literal["step", "threshold", "feedback", "momentum"]

# The largest factor on each quantity. Thresholds fall by decades as the layers converge; steps and
# momentum much beyond the solver's own diverge; e bounds the feedback's exponent by one.
_LIMITS = {"step": 100.0, "threshold": 1e6, "feedback": math.e, "momentum": 2.0}
# Half the width, in the logarithm of the weight, over which a hard threshold is differenced.
_SPREAD = 0.3
# A misfit this many times the data's energy is a diverging item, whose threshold need not follow.
_MOST_RELATIVE_MISFIT = 1e4


class Unrolled(nn.Module):
    """``depth`` steps of a solver, called as ``network(problem, x0=None) -> Result``.

    For ISTA, layer ``l`` is ``x ← prox_{a_l b_l t penalty}(x - a_l t ∇f(x))``, where ``t`` is the
    solver's own step and the factors ``a_l`` and ``b_l`` are learned. All factors start at one, so
    the untrained network equals the solver with ``max_iter=depth`` and ``tol=0``. ``result.x``
    carries gradients to them, and to the data, the operator, the penalty and the terms. Under
    autocast only the ``prox`` networks run at reduced precision.

    Args:
        solver: ``ISTA``, ``FISTA``, ``IHT``, ``ReweightedL1``, ``GaussNewton``, ``PrimalDual`` or
            ``PlugAndPlay``.
            With a fixed ``step_size`` no step is rejected, which suits training.
        depth: The number of layers.
        learn: Among ``"step"`` (a factor within 100 of one), ``"threshold"`` (10⁶),
            ``"momentum"`` (2) and ``"feedback"``. The last is an exponent ``p_l`` in (-1, 1),
            which starts at zero and multiplies each item's threshold by ``(f(x) / ||y||²)^p_l``.
            By default all that the solver has.
        tied: Give all layers the same factors.
        shape: Learn steps and thresholds of this shape, which broadcasts against one unknown,
            and not one number each.
        matrices: LISTA's matrices: one module for all layers, or a list with one for each.
        prox: A network from ``(batch, *shape)`` to the same shape, or a list with one for each
            layer. A layer returns ``p + blend · (network(z) - p)``, where ``p = prox(z)``.
        blend: The starting value of that learned share; 1 suits a trained denoiser.
        dictionary: Trainable atoms in place of the operator's first stage.
        checkpoint: Keep only the state between layers, and run each again in the backward pass.
        second_order: If false, the backward pass leaves out a nonlinear model's second derivative,
            as Gauss-Newton does. That is approximate and much cheaper, and trains no operator.

    Example:
        >>> import torchsparse as ts
        >>> problem = ts.Problem(nn.Identity(), torch.tensor([[3.0, 0.2]]), ts.penalties.L1(1.0))
        >>> network = Unrolled(ISTA(step_size=0.5), depth=1)
        >>> network(problem).x.sum().backward()
        >>> network.factors["threshold"].own.grad
        tensor([-0.5000])
    """

    def __init__(
        self,
        solver: Solver,
        depth: int,
        *,
        learn: Sequence[Quantity] | None = None,
        tied: bool = False,
        shape: int | Sequence[int] | None = None,
        matrices: LISTA | Sequence[LISTA] | None = None,
        prox: nn.Module | Sequence[nn.Module] | None = None,
        blend: float = 0.0,
        dictionary: Dictionary | None = None,
        checkpoint: bool = False,
        second_order: bool = True,
    ) -> None:
        super().__init__()
        name = type(solver).__name__
        if not isinstance(solver, ISTA | FISTA | IHT | GaussNewton | PrimalDual | PlugAndPlay):
            raise TypeError(
                "solver must be an instance of ISTA, FISTA, IHT, ReweightedL1, GaussNewton, "
                f"PrimalDual or PlugAndPlay, found {name}; Implicit differentiates the others"
            )
        if matrices is not None and isinstance(solver, GaussNewton):
            raise ValueError("GaussNewton takes no gradient step; leave out matrices")
        if dictionary is not None and not isinstance(dictionary, Dictionary):
            raise TypeError("dictionary must be a learned.Dictionary; use Dictionary.of(operator)")
        if prox is not None and blend and isinstance(solver, PrimalDual):
            warnings.warn(
                "PrimalDual's steps do not match the noise level of a trained denoiser; use "
                "penalties.Denoiser with solvers.PlugAndPlay, or start from blend=0",
                stacklevel=2,
            )
        extrapolates = isinstance(solver, FISTA | PrimalDual)
        offered = [key for key in _LIMITS if key != "momentum" or extrapolates]
        self.learn = tuple(
            offered if learn is None else [learn] if isinstance(learn, str) else learn
        )
        if not set(self.learn) <= set(offered):
            raise ValueError(f"{name} can learn {', '.join(offered)}, found learn={learn!r}")
        self.solver: Solver = solver
        self.depth = check_count("depth", depth)
        self.tied, self.checkpoint, self.second_order = tied, checkpoint, second_order
        self.shape = None if shape is None else check_shape("shape", shape)
        self.factors = nn.ModuleDict()
        for key in self.learn:
            entries = self.shape or () if key in ("step", "threshold") else ()
            self.factors[key] = Factors(depth, _LIMITS[key], tied=tied, shape=entries)
        self.matrices = self._registered("matrices", matrices)
        self.prox = self._registered("prox", prox)
        self.blend = check_number("blend", blend, allow_zero=True)
        shares = torch.full((1 if tied else depth,), self.blend, device="cpu")
        self.shares = None if prox is None else nn.Parameter(shares)
        self.dictionary = dictionary

    def _registered(self, name: str, given: object) -> nn.Module | None:
        if isinstance(given, list | tuple | nn.ModuleList):
            if len(given) != self.depth:
                raise ValueError(f"{name} lists {len(given)} modules for {self.depth} layers")
            return nn.ModuleList(given)
        if given is not None and not isinstance(given, nn.Module):
            raise TypeError(f"{name} must be a module or a list of modules, found {given!r}")
        return given

    @eager
    def forward(self, problem: Problem, x0: Any = None) -> Result:
        check_problem(problem)
        layer = partial(Unrolled._layer, autocast=autocast_dtype(problem.y))
        with full_precision(problem.y):
            result = self._run(layer, problem, x0)
        diverged = Status.DIVERGED
        outcome = [s if s is diverged else Status.CONVERGED for s in result.status]
        warn_unconverged("Unrolled", outcome, stacklevel=6)
        return result

    def _run(self, layer: Callable[..., State], problem: Problem, x0: Any) -> Result:
        if self.dictionary is not None and not problem.unknowns:
            problem = problem.variant(operator=self.dictionary.within(problem.operator))
        tracking = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(tracking), trial_points():
            problem = problem.posed(x0)
            self.solver.admit(problem)
            if problem.space and (self.shape or self.matrices or self.prox or self.dictionary):
                raise ValueError(
                    "Unrolled does not take named unknowns with shape, matrices, prox or "
                    "dictionary, which act on one tensor; leave those out"
                )
            x = problem.start(x0).clone()
            if tracking and not problem.linear:
                problem = tracked(problem, x, self.second_order)
            factors = enumerate(self._factors(x))
            if recompute := self.checkpoint and tracking:
                check_recomputable(problem, x, "checkpoint=True")

            def step(problem: Problem, state: State) -> State:
                index, own = next(factors)
                if recompute:
                    return recomputed(partial(layer, index=index), self, own, problem, state)
                return layer(self, own, problem, state, index=index)

            result = iterate(
                step,
                problem,
                self.solver.init(problem, x),
                max_iter=self.depth,
                tol=0.0,
                label="Unrolled" if self.solver.progress else None,
                callback=renumbered(self.solver.callback, problem, x),
            )
            return problem.named(result, x0)

    def classical(self, problem: Problem, x0: Any = None) -> Result:
        """What the solver gives at this depth with nothing learned."""
        check_problem(problem)
        with full_precision(problem.y):
            return variant(self.solver, max_iter=self.depth, tol=0.0).run(problem, x0)

    def _factors(self, x: Tensor) -> list[dict[str, Tensor]]:
        """Each layer's factors, by name."""
        if self.shape is not None:
            check_broadcast("Unrolled's shape", x.new_empty(1, *self.shape), "the unknown", x)
        factors = {key: module(x).unbind() for key, module in self.factors.items()}
        return [{key: factors[key][index] for key in factors} for index in range(self.depth)]

    @trial_points()  # again, for the second run that checkpointing makes
    def _layer(
        self,
        factors: dict[str, Any],
        problem: Problem,
        state: State,
        *,
        index: int,
        autocast: torch.dtype | None,
    ) -> State:
        tuning = Tuning(**{key: value for key, value in factors.items() if key != "feedback"})
        if "feedback" in factors:
            adaptation = _relative_misfit(problem, state) ** factors["feedback"].log()
            tuning = replace(tuning, threshold=tuning.threshold * per_item(adaptation, state.x))
        if self.matrices is not None:
            matrices = _of_layer(self.matrices, index)
            tuning = replace(tuning, gradient=lambda _, x, gradient: matrices(x, gradient))
        if self.prox is not None:
            tuning = replace(tuning, prox=partial(self._blended, autocast, index, problem.bounds))
        penalty, factor = problem.penalty, tuning.threshold
        if isinstance(penalty, L0) and isinstance(factor, Tensor) and factor.requires_grad:
            prox = partial(_differenced_prox, penalty, factor)
            problem = problem.variant(penalty=variant(penalty, prox=prox))
        state = self.solver.step(problem, state, tuning)
        # A point that one layer cannot move, such as zero under a high threshold, is not final.
        error = state.error.where(state.error.isnan(), torch.inf)
        return replace(state, error=error, stalled=torch.zeros_like(state.stalled))

    def _blended(
        self,
        autocast: torch.dtype | None,
        index: int,
        bounds: Bounds | None,
        z: Tensor,
        shrunk: Tensor,
    ) -> Tensor:
        assert self.prox is not None
        assert self.shares is not None
        with reduced_precision(z, autocast):
            proposal = _of_layer(self.prox, index)(z).to(z.dtype)
        if proposal.shape != z.shape:
            raise ValueError(
                f"prox must keep the shape {tuple(z.shape)}, and returns {tuple(proposal.shape)}"
            )
        share = cast(self.shares, z)[0 if self.tied else index]
        return clip(shrunk + share * (proposal - shrunk), bounds)

    def extra_repr(self) -> str:
        return f"depth={self.depth}"


def _of_layer(modules: nn.Module, index: int) -> nn.Module:
    return modules[index] if isinstance(modules, nn.ModuleList) else modules


def _relative_misfit(problem: Problem, state: State) -> Tensor:
    """The misfit as a share of the data's energy, kept positive and finite."""
    misfit = state.misfit if isinstance(state, ProximalState) else problem.misfit(state.x)
    y = problem.target
    if (data := problem.whitened_data) is not None:
        y = data.whitened(y, data.factor(y))  # the target is then zero
    share = ratio(misfit.nan_to_num(0, 0, 0), total(problem.weighted(energy(y))), 1)
    return share.clamp(torch.finfo(share.dtype).eps ** 2, _MOST_RELATIVE_MISFIT)


def _differenced_prox(
    penalty: Penalty, factor: Tensor, x: Tensor, step: Tensor, bounds: Bounds | None
) -> Tensor:
    """The hard threshold, whose slope in ``factor`` is a central difference and not zero."""
    with torch.no_grad():
        above, below = (penalty.prox(x, step * math.exp(s), bounds) for s in (_SPREAD, -_SPREAD))
    log_change = factor / factor.detach() - 1  # zero, with the gradient of log(factor)
    return penalty.prox(x, step, bounds) + log_change * (above - below) / (2 * _SPREAD)
