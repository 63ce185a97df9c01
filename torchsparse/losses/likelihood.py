"""The loss of any distribution of the data."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsparse.core.loss import Loss
from torchsparse.core.numerics.batch import per_item, ratio, total
from torchsparse.core.runtime.torch_private import validates_distributions

# Far from a fit the second derivatives can sum to nothing, so their stand-ins keep this share.
_LEAST_SHARE = 0.25
_SWITCH = threading.RLock()


@contextmanager
def _without_validation() -> Iterator[None]:
    """Torch would raise for the whole batch where one item's trial point is invalid."""
    with _SWITCH:
        before = validates_distributions()
        Distribution.set_default_validate_args(False)
        try:
            yield
        finally:
            Distribution.set_default_validate_args(before)


class Likelihood(Loss):
    """``-2 log p(y)``, where ``distribution(prediction)`` is one of ``torch.distributions``.

    That gives logistic, negative binomial, Student's t and von Mises fits. The distribution holds
    the noise, so a problem with this loss takes no ``noise`` or ``covariance``. Where ``y`` is NaN
    the loss is zero, and neither ``y`` nor the prediction there reaches the distribution. Where a
    prediction makes the distribution invalid the loss is NaN, and a solver rejects that point.

    Args:
        distribution: A function or a module, from predictions to a distribution with one
            independent entry for each.

    Example:
        >>> logistic = Likelihood(lambda logits: torch.distributions.Bernoulli(logits=logits))
        >>> logistic(torch.zeros(1, 2), torch.tensor([[1.0, torch.nan]]))
        tensor([[1.3863, 0.0000]])
    """

    of_residual = False
    _skips_nan, _selectable = True, False

    def __init__(self, distribution: Callable[[Tensor], Distribution]) -> None:
        super().__init__()
        if not callable(distribution):
            raise TypeError(
                "distribution must be a function of the prediction, such as "
                f"lambda mean: Normal(mean, 0.1), found {distribution!r}"
            )
        self.distribution = distribution

    def _law(self, prediction: Tensor) -> Distribution:
        law = self.distribution(prediction)
        if not isinstance(law, Distribution) or law.event_shape:
            raise TypeError(
                "distribution must return one of torch.distributions with an independent entry "
                f"for each of y, found {law!r}"
            )
        return law

    def check(self, y: Tensor) -> None:
        """Refuse data that the distribution cannot give, which torch would score all the same."""
        if y.is_complex():
            raise ValueError("y must be real for Likelihood; use torch.view_as_real(y)")
        with _without_validation():
            law = self._law(torch.full_like(y, 0.5))
        support: Any = law.support
        fixed = support is type(law).support or support.is_discrete  # whatever is predicted
        if fixed and not (support.check(y) | y.isnan()).all():
            raise ValueError(f"y must lie in {support} for {type(law).__name__}, and does not")

    def forward(self, prediction: Tensor, y: Tensor) -> Tensor:
        seen = ~y.isnan()
        first = seen.flatten(1).to(torch.uint8).argmax(1, keepdim=True)
        # The distribution may hold a constant for each entry, so the shape has to stay.
        prediction, y = (
            v.where(seen, per_item(v.detach().flatten(1).gather(1, first), v).nan_to_num(1.0))
            for v in (prediction, y)
        )
        with _without_validation():
            law = self._law(prediction)
            cost = -2 * law.log_prob(y)
        for name, constraint in law.arg_constraints.items():
            if name in vars(law) and constraint.event_dim == 0:
                cost = cost.where(constraint.check(vars(law)[name]), torch.nan)
        return cost.where(seen, 0.0)

    def curvature(self, prediction: Tensor, y: Tensor) -> Tensor:
        """Nonnegative, with the sum of the second derivatives, as error bars need."""
        second, positive = self._curvatures(prediction, y)
        return positive * per_item(ratio(total(second), total(positive)).clamp(_LEAST_SHARE, 1), y)
