"""The scale of each column of a model, so that unknowns may come in any units."""

import torch
from torch import Tensor

from torchsparse.core.derivatives.linearization import Linearization
from torchsparse.core.numerics.batch import energy, standard_normal

# Eight probes give each squared norm to a factor of about two, which is enough to tell units.
_PROBES = 8


def column_energy(local: Linearization, weights: Tensor) -> Tensor:
    """``Σ_i weights_i |Dh_ij|²``, shaped as ``x``: by formula if there is one, or estimated."""
    exact = local.column_energy(weights)
    if exact is not None:
        return exact
    # The same probes for every item and every call keep a solve repeatable.
    generator, root = torch.Generator().manual_seed(0), weights.sqrt()
    estimate = torch.zeros_like(local.x.real)
    for _ in range(_PROBES):
        estimate += energy(local.vjp(root * standard_normal(local.value[:1], generator)))
    return estimate / _PROBES
