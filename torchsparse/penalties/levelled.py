"""The base of priors that take their level from the problem: its noise and its operator's gain."""

from typing import Self

import torch
from torch import Tensor

from torchsparse.core.checks import check_number
from torchsparse.core.derivatives.linearization import Operator
from torchsparse.core.loss import Loss
from torchsparse.core.modules import variant
from torchsparse.core.numerics.batch import cast, choose, dot, from_real, per_item, ratio, real_size
from torchsparse.core.numerics.linalg import conjugate_gradient
from torchsparse.core.penalty import Penalty, clip
from torchsparse.core.problem import Problem
from torchsparse.core.trial import trial_points

# Gauss-Newton steps of a rough fit that is not quadratic, and conjugate-gradient steps in each.
_STEPS, _ROUGH_STEPS = 8, 3
_HALVINGS = 4  # of a Gauss-Newton step, before it is given up
_SHARE_STEPS = 12  # of conjugate gradients, to find the share that the data measure
#: What the data leave unmeasured counts as noise of this share of the contrast. It was chosen on
#: blurred and incomplete photographs other than those that are scored.
UNSEEN = 0.25


def local_model(
    problem: Problem, x: Tensor, typical: bool = False
) -> tuple[Tensor, Tensor, Operator]:
    """The data's cost at ``x``, its gradient, and products with its Gauss-Newton matrix ``H``."""
    local = problem.linearize(x)
    curvature = (problem.stiffness if typical else problem.curvature)(local.value)
    gradient = local.vjp(problem.slope(local.value))
    return problem.cost(local.value), gradient, lambda d: local.vjp(curvature * local.jvp(d))


def shortened(
    problem: Problem, x: Tensor, step: Tensor, cost: Tensor, added: Operator | None = None
) -> Tensor:
    """``step``, halved until it lowers ``cost`` plus ``added``. The model stays within bounds."""
    if problem.quadratic:
        return step
    with torch.no_grad():
        length = torch.ones_like(cost)
        for _ in range(_HALVINGS):
            point = clip(x + per_item(length, x) * step, problem.bounds)
            found = problem.cost(problem.predict(point))
            lower = found <= cost if added is None else found + added(point) <= cost + added(x)
            length = length.where(lower, length / 2)
    return choose(lower, per_item(length, x) * step, torch.zeros_like(step))


def best_constant(problem: Problem, x: Tensor) -> Tensor:
    """The flat image that fits the data best, found from ``x``."""
    ones, signs = torch.ones_like(x), _signs(x)
    for _ in range(1 if problem.quadratic else _STEPS):
        cost, gradient, hessian = local_model(problem, x)
        bend = dot(ones, hessian(ones))
        typical = _spectrum(hessian, signs)[0]
        # An operator that is blind to constants still gives them a curvature, by rounding.
        seen = bend > torch.finfo(bend.dtype).eps * typical * real_size(x)
        step = -per_item(ratio(gradient.flatten(1).sum(1), bend * seen), x) * ones
        x = clip(x + shortened(problem, x, step, cost), problem.bounds)
    return x


def _spectrum(matrix: Operator, probe: Tensor) -> tuple[Tensor, Tensor]:
    """The mean eigenvalue, and its square over their mean square, as ``probe`` sees them."""
    image, size = matrix(probe), dot(probe, probe)
    mean = dot(probe, image) / size
    image = ratio(image, per_item(mean, image))  # or its square could overflow
    return mean, ratio(size, dot(image, image)).clamp(max=1)


def _signs(like: Tensor) -> Tensor:
    """The same random signs every time."""
    generator = torch.Generator().manual_seed(0)
    signs = 2 * torch.randint(2, (1, real_size(like)), generator=generator, device="cpu") - 1
    return from_real(signs.to(like.real).expand(len(like), -1), like)


def damped_step(hessian: Operator, rho: Tensor, pull: Tensor, iterations: int) -> Tensor:
    """``(H + ρ)⁻¹ pull`` by conjugate gradients, scaled so that no units overflow its products."""
    return conjugate_gradient(lambda d: hessian(d) / rho + d, pull / rho, iterations=iterations)


def survey(problem: Problem, x: Tensor) -> tuple[Tensor, Tensor]:
    """Each item's ``noise``, ``share``, ``contrast`` and ``unit``, and a rough estimate.

    With ``H`` the typical Gauss-Newton matrix of ``-2 log p`` at the best constant, the noise as
    the unknown sees it is ``√(2 n / tr H)``: the data's noise over the operator's gain. The
    contrast is the RMS of the estimate about that constant. The share of the ``n`` directions that
    the data measure is ``(tr F)² / (n tr F²)``, where ``F = H / (H + ρ)`` is the Wiener filter for
    detail of ``UNSEEN`` times the contrast. The unit is the objective over ``-2 log p``.
    """
    loss, flat = problem.data_loss, best_constant(problem, x)
    # A likelihood tells its typical curvature only near a fit, which takes several steps.
    typical = loss.of_residual or type(loss)._stiffness is not Loss._stiffness
    x, signs = flat, _signs(x)
    for _ in range(1 if typical else _STEPS):
        cost, gradient, hessian = local_model(problem, x, typical)
        mean, rank = _spectrum(hessian, signs)
        # Damping by the typical eigenvalue keeps amplified noise out of the contrast.
        step = damped_step(
            hessian, per_item(ratio(mean, 10 * rank, 1.0), x), -gradient, _ROUGH_STEPS
        )
        x = clip(x + shortened(problem, x, step, cost), problem.bounds)
    unit = torch.full_like(mean, 0.5 if problem.y.is_complex() else 1.0)
    noise = (2 * unit / mean).sqrt()
    # A blur keeps all of a smooth image, and a mask only its share, so the estimate lacks the rest.
    kept = _spectrum(hessian, torch.ones_like(x))[1].maximum(rank)
    contrast = (dot(x - flat, x - flat) / (real_size(x) * kept) + (1e-3 * noise) ** 2).sqrt()
    rho = per_item(2 * unit / (UNSEEN * contrast) ** 2, x)
    share = _spectrum(lambda v: damped_step(hessian, rho, hessian(v), _SHARE_STEPS), signs)[1]
    return torch.stack([noise, share, contrast, unit], 1), x


class Levelled(Penalty):
    """A prior with a ``weight`` and a ``level``, which is taken from the problem unless given."""

    separable = False
    #: What :func:`survey` found. It is set only on the copy that serves one solve.
    surveyed: Tensor | None

    def __init__(self, weight: float, level: float | None) -> None:
        super().__init__()
        self.weight = check_number("weight", weight)
        self.level = None if level is None else check_number("level", level)
        self.register_buffer("surveyed", None, persistent=False)
        self.register_buffer("_guess", None, persistent=False)

    def _at_start(self, problem: Problem, x: Tensor) -> Self:
        if self.surveyed is not None:
            return self
        told = problem.covariance is not None or problem.weights is not None
        if not told and problem.data_loss.of_residual:
            raise ValueError(
                f"{type(self).__name__} is weighed against the noise of the data; give "
                "Problem(..., noise=...), the standard deviation of y, or --data.noise to a command"
            )
        # The level must not depend on the start, unless the model has no slope at zero.
        found, guess = self._survey(problem, clip(torch.zeros_like(x), problem.bounds))
        if not (usable := found.isfinite().all(1)).all():
            found, guess = choose(usable, found, self._survey(problem, x.detach())[0]), x
            if not found.isfinite().all():
                raise ValueError(
                    f"{type(self).__name__} finds no level, since the data of an item say nothing "
                    "about its unknown at the start; give a nonzero x0, or leave the item out"
                )
        return variant(self, surveyed=found, _guess=guess)

    @staticmethod
    def _survey(problem: Problem, x: Tensor) -> tuple[Tensor, Tensor]:
        with trial_points():
            # The level follows the data and the operator, and so must its gradient.
            tracked = problem.cost(problem.predict(x)).requires_grad
            with torch.set_grad_enabled(tracked):
                return survey(problem, x)

    def _found(self, like: Tensor) -> tuple[Tensor, ...]:
        """The ``noise``, ``share``, ``contrast`` and ``unit`` of each item."""
        if self.surveyed is None:
            raise ValueError(
                f"{type(self).__name__} takes its level from a problem of which it is the penalty; "
                "elsewhere give it a level"
            )
        return cast(self.surveyed, like).unbind(1)

    def select(self, index: Tensor, ndim: int) -> Self:
        return self if self.surveyed is None else variant(self, surveyed=self.surveyed[index])

    def extra_repr(self) -> str:
        return f"weight={self.weight:g}, level={self.level}"
