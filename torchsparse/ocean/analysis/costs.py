"""What a misfit and a coefficient cost, both counted in standard deviations."""

from torch import Tensor

from torchsparse.core.numerics.batch import ratio
from torchsparse.losses import Huber
from torchsparse.penalties import LogSum

#: The cost of a pixel's misfit. Undetected cloud gives outliers far beyond three deviations.
MISFIT = Huber(3.0)

_KNEE = 10.0  # of the logarithm, in thresholds
_LEAST_THRESHOLD = 1e-6  # a constant field has only zero coefficients, and ε must be positive


class CoefficientCost:
    """``min_z (c - z)² + λ log(1 + |z| / ε)``: a coefficient ``c`` as a dense plus a sparse part.

    The sparse part ``z`` is zero unless ``|c|`` exceeds ``threshold = λ / (2 ε)``. It takes up
    fronts and other rare, strong features, which a Gaussian prior would smear.
    """

    def __init__(self, threshold: float) -> None:
        self.threshold = threshold
        self.eps = _KNEE * threshold
        self.weight = 2 * threshold * self.eps
        self.penalty = LogSum(self.weight, self.eps)

    @classmethod
    def exceeded_by(cls, coefficients: Tensor, share: float) -> "CoefficientCost":
        """The cost whose threshold this share of the coefficients exceeds."""
        sizes = coefficients.abs().flatten()
        below = max(1, round((1 - share) * len(sizes))) - 1
        threshold = sizes.topk(len(sizes) - below, sorted=False).values.min().item()
        return cls(max(threshold, _LEAST_THRESHOLD))

    def sparse(self, coefficients: Tensor) -> Tensor:
        """The minimiser ``z``."""
        return self.penalty.prox(coefficients, 0.5)

    def root(self, coefficients: Tensor) -> Tensor:
        """The signed square root of the cost, which lets a sum of squares state it."""
        sparse = self.sparse(coefficients.detach())  # at a minimum, its change costs nothing
        cost = (coefficients - sparse).square() + self.penalty.elementwise(sparse)
        return coefficients.where(
            sparse == 0, coefficients.sign() * cost.where(sparse != 0, 1).sqrt()
        )

    def variance(self, coefficients: Tensor) -> Tensor:
        """The ``v`` for which ``c² / v``, plus a constant, touches the cost from above here."""
        dense = coefficients - self.sparse(coefficients)
        return ratio(coefficients.abs(), dense.abs(), 1.0)
