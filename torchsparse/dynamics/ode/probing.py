"""Adaptive steps that are short enough for the gradient as well as for the state.

Autograd differentiates the steps that were taken. A state at rest, or one that excites no fast
mode, allows steps on which perturbations are integrated wrongly or even explode. So the error
control also watches two probes that travel with the state, with ``J = ∂f/∂s`` and a random ``r``:

    dv/dt = Jᵀ v,  v(0) = r           for the gradient in the state
    dw/dt = Jᵀ w + g(t) r,  w(0) = 0  for the gradients in the parameters

Here ``g`` is ``rᵀ ∂f/∂θ`` along a random direction. ``Jᵀ`` has the time scales of ``J``, and needs
only one backward pass of the right-hand side.
"""

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import per_item, standard_normal
from torchsparse.dynamics.ode.derivatives import Derivatives
from torchsparse.dynamics.ode.stepping import Method, Parts, Rate, rms

#: An integral that starts at zero is held to ``rtol`` of at least this share of its scale.
SMALLEST_SHARE = 1e-3


def relative_tolerance(v: Tensor, rtol: float, floor: Tensor | float) -> Tensor:
    """``rtol`` times the size of each item, or times ``floor`` once it has decayed below that."""
    peak = v.reshape(len(v), -1).abs().amax(1).clamp(min=floor)  # squares of v could overflow
    return per_item(rtol * (peak * rms(v / per_item(peak, v))).clamp(min=floor), v)


def advance_with_probes(
    method: Method,
    rate: Rate,
    derivatives: Derivatives,
    s: Tensor,
    value: Tensor,
    begin: float,
    end: float,
) -> Tensor:
    """``value``, the flow of ``s``, with the graph of steps that suit its gradients."""
    generator = torch.Generator().manual_seed(0)
    # Every item gets the same probe, so that its steps do not depend on its place in the batch.
    r = standard_normal(s[:1], generator).expand_as(s)
    scales = derivatives.scales(r, (s.detach(), value), begin, end, method.rtol)
    rows = derivatives.at(s.new_tensor(begin), s)[1](r)[1:] if len(scales) else []
    directions = [standard_normal(row, generator) / k for row, k in zip(rows, scales, strict=True)]

    def rates(t: Tensor, parts: Parts) -> Parts:
        _, pull = derivatives.at(t, parts[0])
        probes = [pull(probe.detach())[0] for probe in parts[1:]]
        if directions:
            pairs = zip(pull(r)[1:], directions, strict=True)
            probes[1] = probes[1] + sum((row * direction).sum() for row, direction in pairs) * r
        # A derivative that does not exist is for the backward pass to report.
        return [rate(t, parts[0]), *(probe.nan_to_num(0, 0, 0) for probe in probes)]

    def tolerances(parts: Parts) -> Parts:
        pairs = zip(parts[1:], (method.rtol, SMALLEST_SHARE), strict=False)
        probes = (relative_tolerance(probe, method.rtol, floor) for probe, floor in pairs)
        return [method.tolerance(parts[0]), *probes]

    start = [s, r, torch.zeros_like(r)] if directions else [s, r]
    tracked = method.integrate(rates, start, begin, end, tolerances)[0]
    # Solvers compare values computed with and without gradients, so these must not differ.
    return value + (tracked - tracked.detach())
