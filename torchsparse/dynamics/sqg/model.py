"""Surface quasi-geostrophic flow on a doubly periodic rectangle."""

import math
import sys
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor, fft, nn

from torchsparse.core.checks import check_count, check_number, check_shape, check_tensor
from torchsparse.core.derivatives.linearization import AutogradLinearization, Linearization
from torchsparse.core.derivatives.shortcuts import offers
from torchsparse.core.errors import BlowUpError
from torchsparse.core.numerics.batch import norm
from torchsparse.core.runtime.constants import constants
from torchsparse.core.runtime.precision import full_precision
from torchsparse.core.runtime.torch_private import transformed
from torchsparse.core.trial import on_trial
from torchsparse.dynamics.sqg.advection import Advection
from torchsparse.dynamics.sqg.compiled import compiled_integrator_for, suits_kernel
from torchsparse.dynamics.sqg.derivatives import Advance, SQGLinearization
from torchsparse.dynamics.sqg.integrator import Integrator, Scheme, integrator_for
from torchsparse.dynamics.sqg.spectral import Grid, inverse_of
from torchsparse.dynamics.sqg.tape import TapeBuffer
from torchsparse.dynamics.stability import check_state, first_failure

# RK4 is stable up to 2√2 on the imaginary axis, and the fastest kept mode turns 2π/3 per cell.
_CFL_LIMIT = 2 * math.sqrt(2) / (2 * math.pi / 3)
# Leaves a margin for the peak speed to triple, as it can when a smooth field turns turbulent.
_CFL_ADVISED = 0.4
# The flow cannot raise the standard deviation, so growth by this factor is numerical instability.
_MAX_GROWTH = 2
# The rounding error, in machine epsilons of its mean, that a uniform field may gather.
_ROUNDING_EPSILONS = 1000
# The linearizations of all levels are alive together, so each gets this share of ``memory``.
_LINEARIZATION_SHARE = 1 / 8


class SQG(nn.Module):
    """Advance buoyancy ``(batch, ny, nx)`` by ``steps`` fourth-order Runge-Kutta steps.

    ``∂b/∂t + u·∇b = -ν (-Δ)^p b``, with ``u = (-∂ψ/∂y, ∂ψ/∂x)`` and ``ψ̂ = b̂ / (N |k|)``.

    Advection involves only the modes that the 2/3 rule keeps, those numbered below a third of the
    points on each axis. Finer modes of the input neither move nor move others: they stay in the
    output, changed by viscosity alone. Gradients are the exact adjoint of the discrete steps.

    Args:
        shape: ``(ny, nx)``.
        dt: The time step.
        steps: Steps per call.
        size: ``(length_y, length_x)`` of the periodic domain.
        stratification: ``N``.
        viscosity: ``ν``. It is integrated exactly and does not limit ``dt``.
        viscosity_order: ``p``; 1 is ordinary viscosity and 2 biharmonic.
        memory: Bytes of grid values that one call may keep for its backward pass, at 16 fields a
            step. Further steps keep under 3 and recompute the rest. A linearization may keep an
            eighth of this, since those of all levels are alive together.

    Raises:
        BlowUpError: If the steps are unstable. It names a ``dt`` that is not.

    Example:
        >>> flow = SQG((16, 16), dt=0.05, steps=4)
        >>> b = torch.randn(2, 16, 16)
        >>> torch.allclose(flow(b).norm(dim=(1, 2)), b.norm(dim=(1, 2)), rtol=1e-3)
        True
    """

    def __init__(
        self,
        shape: Sequence[int],
        *,
        dt: float,
        steps: int = 1,
        size: Sequence[float] = (2 * math.pi, 2 * math.pi),
        stratification: float = 1.0,
        viscosity: float = 0.0,
        viscosity_order: int = 2,
        memory: float = 1.5 * 2**30,
    ) -> None:
        super().__init__()
        points = check_shape("shape", shape)
        if len(points) != 2 or min(points) < 4:
            raise ValueError(f"shape must be (ny, nx) with at least 4 points each, found {shape}")
        if not hasattr(size, "__len__") or len(size) != 2:
            raise ValueError(f"size must be (length_y, length_x), found {size}")
        self.shape = points[0], points[1]
        self.size = check_number("size[0]", size[0]), check_number("size[1]", size[1])
        self.dt = _fixed("dt", dt)
        self.steps = check_count("steps", steps)
        self.stratification = _fixed("stratification", stratification)
        self.viscosity = _fixed("viscosity", viscosity, allow_zero=True)
        self.viscosity_order = check_count("viscosity_order", viscosity_order)
        self.memory = check_number("memory", memory, allow_zero=True)

    @property
    def input_shape(self) -> tuple[int, int]:
        """The shape of one item."""
        return self.shape

    def extra_repr(self) -> str:
        names = "dt", "steps", "size", "stratification", "viscosity", "viscosity_order"
        return ", ".join([str(self.shape), *(f"{name}={getattr(self, name)}" for name in names)])

    def forward(self, b: Tensor) -> Tensor:
        """The buoyancy a time ``steps * dt`` later."""
        integrator = self._integrator(b, self.steps)
        if transformed():
            value = integrator.advance(b)
        elif torch.is_grad_enabled() and b.requires_grad:
            value = Advance.apply(b, integrator, self.memory)
        else:
            with torch.no_grad():
                value = integrator.advance(b)
        self._check_stable(b, value)
        return value

    def linearize(self, b: Tensor) -> Linearization:
        """The value at ``b`` with the hand-derived tangent and adjoint; it carries no graph."""
        if not offers(self, "linearize"):
            with torch.no_grad():
                return AutogradLinearization(self, b)
        memory = _LINEARIZATION_SHARE * self.memory
        result = SQGLinearization(self._integrator(b, self.steps), b.detach(), memory)
        self._check_stable(b, result.value)
        return result

    def record_into(self, b: Tensor, buffer: TapeBuffer) -> Linearization:
        """``linearize`` for a backward pass that is done with each level before the next."""
        result = SQGLinearization(self._integrator(b, self.steps), b, self.memory, buffer)
        self._check_stable(b, result.value)
        return result

    def select(self, index: Tensor, batch: int) -> Self:
        """The model for some items of a batch: itself, as it holds nothing per item."""
        return self

    def tendency(self, b: Tensor) -> Tensor:
        """``∂b/∂t``, viscosity included: the right-hand side for another integrator."""
        basis = self._integrator(b, self.steps).basis
        with full_precision(b):
            rate = basis.synthesise(Advection(basis, in_place=False).tendency(basis.analyse(b)))
        return rate - self._filter(b, "damping") if self.viscosity else rate

    def streamfunction(self, b: Tensor) -> Tensor:
        """``ψ``, of zero mean, from every mode of ``b``, also those beyond the 2/3 cut."""
        return self._filter(b, "psi")

    def velocity(self, b: Tensor) -> tuple[Tensor, Tensor]:
        """``(u, v) = (-∂ψ/∂y, ∂ψ/∂x)`` from every mode of ``b``, also those beyond the 2/3 cut."""
        return self._filter(b, "u"), self._filter(b, "v")

    def cfl(self, b: Tensor) -> Tensor:
        """``dt max(|u|/dx + |v|/dy)`` of the kept modes, ``(batch,)``; stable below 1.35."""
        basis = self._integrator(b, self.steps).basis
        with full_precision(b):
            u, v = self.velocity(basis.synthesise(basis.analyse(b)))
        (ny, nx), (ly, lx) = self.shape, self.size
        return self.dt * (u.abs() * (nx / lx) + v.abs() * (ny / ly)).amax((1, 2))

    @property
    def _scheme(self) -> Scheme:
        grid = Grid(self.shape, self.size)
        return Scheme(grid, self.dt, self.stratification, self.viscosity, self.viscosity_order)

    def _integrator(self, b: Tensor, steps: int) -> Integrator:
        check_state("b", b, self.shape)
        build = compiled_integrator_for if suits_kernel(b) else integrator_for
        return build(self._scheme, steps, b.dtype, b.device)

    def _filter(self, b: Tensor, name: str) -> Tensor:
        check_state("b", b, self.shape)
        factor = _multipliers(self._scheme, b.dtype, b.device)[name]
        return fft.irfft2(fft.rfft2(b) * factor, self.shape)

    def _check_stable(self, b: Tensor, value: Tensor) -> None:
        item = None if on_trial() else first_failure(_variance_bounded(b.detach(), value.detach()))
        if item is None:
            return
        start = state = check_tensor("b", b.detach()[item : item + 1])
        single, step = integrator_for(self._scheme, 1, b.dtype, b.device), 0
        while step < self.steps and _variance_bounded(start, state):
            state, step = single.advance(state), step + 1
        cfl = float(self.cfl(start))
        split = max(2, math.ceil(min(cfl / _CFL_ADVISED, sys.float_info.max)))
        raise BlowUpError(
            f"SQG blew up at step {step} of {self.steps} in item {item}: the CFL number starts at "
            f"{cfl:.3g} and must stay below {_CFL_LIMIT:.2f}; "
            f"use dt={self.dt / split:.6g} with steps={self.steps * split}"
        )


def _fixed(name: str, value: float, *, allow_zero: bool = False) -> float:
    if isinstance(value, Tensor) and value.requires_grad:
        raise TypeError(
            f"{name} is a fixed number and cannot be trained; to fit the strength of the flow, "
            "use flow(c * b) / c with a parameter c"
        )
    return check_number(name, value, allow_zero=allow_zero)


@constants
def _multipliers(scheme: Scheme, dtype: torch.dtype, device: torch.device) -> dict[str, Tensor]:
    ky, kx = scheme.grid.wavenumbers()
    modulus = torch.hypot(ky, kx)
    psi = inverse_of(modulus, scheme.stratification)
    for k, points in zip((ky, kx), scheme.grid.shape, strict=True):
        if points % 2 == 0:
            k[points // 2] = 0  # the Nyquist wave has a zero derivative at the grid points
    table = {
        "damping": scheme.damping(modulus),
        "psi": psi,
        "u": -1j * ky * psi,
        "v": 1j * kx * psi,
    }
    return {name: value.to(device, dtype.to_complex()) for name, value in table.items()}


def _variance_bounded(before: Tensor, after: Tensor) -> Tensor:
    """Whether each item's standard deviation has grown by less than instability would cause."""
    mean = before.mean((1, 2), keepdim=True)
    rounding = _ROUNDING_EPSILONS * torch.finfo(before.dtype).eps * math.sqrt(before[0].numel())
    limit = _MAX_GROWTH * norm(before - mean) + rounding * mean.abs().flatten()
    return norm(after - mean) <= limit
