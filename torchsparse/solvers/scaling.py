"""The scale of each column of a model, so that unknowns may come in any units."""

import torch
from torch import Tensor

from torchsparse.core.derivatives.linearization import Linearization
from torchsparse.core.numerics.batch import energy, from_real, per_item, ratio, real_size, total

# Eight probes give each squared norm to a factor of about two, which is enough to tell units.
_PROBES = 8
# The variance of the logarithm of a mean of 8 squared Gaussians, and three deviations of it.
_PROBE_VARIANCE, _MOST_SHRINKAGE = 0.284, 1.6


def root(values: Tensor) -> Tensor:
    """The square root of nonnegative values, with a finite gradient at zero."""
    if not values.requires_grad:
        return values.sqrt()
    return values.where(values > 0, 1.0).sqrt() * (values > 0)


def column_energy(local: Linearization, weights: Tensor) -> Tensor:
    """``Σ_i weights_i |Dh_ij|²``, shaped as ``x``: by formula if there is one, or estimated."""
    exact = local.column_energy(weights)
    if exact is not None:
        return exact
    # The same probes for every item and every call keep a solve repeatable.
    generator, roots, like = torch.Generator().manual_seed(0), root(weights), local.value
    estimate = torch.zeros_like(local.x.real)
    for _ in range(_PROBES):
        signs = 2 * torch.randint(2, (1, real_size(like)), generator=generator, device="cpu") - 1
        estimate = estimate + energy(local.vjp(roots * from_real(signs.to(roots), like)))
    estimate = estimate / (_PROBES * (1 + local.x.is_complex()))
    # Shrink towards the mean by as much as sampling noise explains, or equal columns would come
    # out unequal and slow conjugate gradients down.
    seen = estimate > 0
    logs = estimate.where(seen, 1.0).log()
    offsets = logs - per_item(ratio(total(logs), total(seen)), logs)
    spread = ratio(total(offsets**2 * seen), total(seen))
    noise = offsets * per_item(_PROBE_VARIANCE / spread.clamp(min=_PROBE_VARIANCE), logs)
    return (
        logs - noise.clamp(-_MOST_SHRINKAGE, _MOST_SHRINKAGE) + _PROBE_VARIANCE / 2
    ).exp() * seen
