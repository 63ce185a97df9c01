"""The spikes for one filter and baseline, and what they leave unexplained."""

import math
from functools import cached_property

import numpy as np

from torchsparse.deconvolution.filters import Filter, Solve
from torchsparse.deconvolution.lasso import ROUGH, Lasso


class Fit:
    """One step of reweighted ℓ1 on the criterion of :mod:`.calibration`.

    Args:
        h: The filter.
        y: The trace less its baseline.
        level: The criterion's ``s``.
        sign: That of the spikes, or zero.
        guide: The ``sizes``, ``||h|| |x|``, of the step before; None gives plain ℓ1.
        guess: A likely support.
    """

    def __init__(
        self,
        h: Filter,
        y: np.ndarray,
        level: float,
        sign: int,
        guide: np.ndarray | None,
        guess: np.ndarray | None,
    ) -> None:
        self.filter, self.y = h, h.weights * y
        self.level, self._concave = level, guide is not None
        gain, factors = math.sqrt(h.energy), 1.0 if guide is None else 1 / (1 + guide / level)
        bounds = (0.0 if sign > 0 else -math.inf), (0.0 if sign < 0 else math.inf)
        x = Lasso(h, self.y, 2 * level * gain * factors, *bounds).solve(ROUGH, guess)[0]
        self.support, self.output, self.sizes = x != 0, h(x), gain * abs(x)
        self.residual = self.y - h.weights * self.output
        self.mass = (factors * self.sizes).sum()

    def objective(self, level: float) -> float:
        """The criterion, or with no guide its ℓ1 form."""
        ratios = self.sizes[self.support] / level
        penalty = (np.log1p(ratios) if self._concave else ratios).sum()
        return self.residual @ self.residual + 2 * level**2 * penalty

    @cached_property
    def _solve(self) -> Solve:
        return self.filter.factor_on(self.support)

    def unexplained(self, values: np.ndarray) -> np.ndarray:
        """The residual of the least-squares fit of ``values`` by spikes on the support."""
        h = self.filter
        return h.weights * (values - h(self._solve(h.adjoint(h.weights * values))))

    @cached_property
    def refitted(self) -> np.ndarray:
        """The residual without the shrinkage of ℓ1."""
        return self.unexplained(self.y)

    @cached_property
    def share(self) -> np.ndarray:
        """What the spikes leave of a constant, and so nearly their factor on any slow function."""
        return self.unexplained(self.filter.weights)
