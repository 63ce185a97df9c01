"""Time stepping of SQG, and of its perturbations along a recorded trajectory."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor, fft

from torchsparse.dynamics import advection
from torchsparse.dynamics.modes import transformed
from torchsparse.dynamics.runge_kutta import rk4
from torchsparse.dynamics.spectral import HOST, Basis, DenseBasis, FourierBasis, Grid

# One entry per Runge-Kutta stage: its four slopes, or its spectrum alone where memory is short.
Tape = list[Sequence[Tensor]]

# The longest side on which matrix products beat FFTs.
_DENSE_SIDE = 64


@dataclass(frozen=True)
class Scheme:
    """Everything that defines the discrete model but the number of steps."""

    grid: Grid
    dt: float
    stratification: float
    viscosity: float
    viscosity_order: int

    def damping(self, modulus: Tensor) -> Tensor:
        """The rate ``ν |k|^(2 order)`` at which each mode decays."""
        # In this order a tiny viscosity and a huge power cannot overflow on their way to meet.
        power = 2 * self.viscosity_order
        return (self.viscosity ** (1 / power) * modulus) ** power


class Integrator:
    """A scheme with its constants in one dtype on one device.

    Fields are ``(batch, directions, ny, nx)``; a trajectory has one direction. Nothing here works
    in place, so autograd and ``torch.func`` can differentiate all of it.
    """

    def __init__(self, scheme: Scheme, steps: int, dtype: torch.dtype, device: torch.device):
        self.dt, self.steps = scheme.dt, steps
        like = torch.empty(0, dtype=dtype, device=device)
        kind = DenseBasis if max(scheme.grid.shape) <= _DENSE_SIDE else FourierBasis
        self.basis: Basis = kind(scheme.grid, scheme.stratification, like)
        self.decay: Tensor | None = None
        if scheme.viscosity:
            kept = scheme.damping(self.basis.modulus) * scheme.dt
            every = scheme.damping(torch.hypot(*scheme.grid.wavenumbers(HOST))) * scheme.dt
            self.decay = (-kept / 2).exp().to(self.basis.inversion)
            self._whole_decay = (-kept * steps).exp().to(self.basis.inversion)
            self._field_decay = (-every * steps).exp().to(like)

    def _integrate(self, rate: Callable[[Tensor], Tensor], field: Tensor) -> Tensor:
        state = start = self.basis.analyse(field)
        for _ in range(self.steps):
            state = rk4(rate, state, self.dt, self.decay)
        # Adding the change to the field carries the modes beyond the cut along.
        if self.decay is not None:
            start = start * self._whole_decay
            field = fft.irfft2(fft.rfft2(field) * self._field_decay, field.shape[-2:])
        return field + self.basis.synthesise(state - start)

    def advance(self, b: Tensor) -> Tensor:
        """The buoyancy after all the steps."""
        return self._integrate(lambda s: advection.tendency(self.basis, self.basis.slopes(s)), b)

    def record(self, b: Tensor, memory: float = math.inf) -> tuple[Tensor, Tape]:
        """``advance``, and a tape that holds slopes for as many stages as fit ``memory`` bytes."""
        tape: Tape = []
        room = memory / (4 * b.numel() * b.element_size())

        def rate(state: Tensor) -> Tensor:
            slopes = self.basis.slopes(state)
            tape.append(slopes if len(tape) + 1 <= room else (state,))
            return advection.tendency(self.basis, slopes)

        return self._integrate(rate, b), tape

    def _replay(
        self, product: Callable[..., Tensor], entries: Iterable[Sequence[Tensor]], field: Tensor
    ) -> Tensor:
        slopes = (entry if len(entry) > 1 else self.basis.slopes(entry[0]) for entry in entries)
        return self._integrate(lambda s: product(self.basis, next(slopes), s), field)

    def push(self, tape: Tape, v: Tensor) -> Tensor:
        """The tangent of ``advance`` applied to ``v``."""
        return self._replay(advection.tangent, tape, v)

    def pull(self, tape: Tape, w: Tensor) -> Tensor:
        """The adjoint of ``advance`` applied to ``w``."""
        return self._replay(advection.adjoint, reversed(tape), w)


@lru_cache(maxsize=8)
def _shared(scheme: Scheme, steps: int, dtype: torch.dtype, device: torch.device) -> Integrator:
    with torch.inference_mode(False):  # or autograd would refuse these constants later
        return Integrator(scheme, steps, dtype, device)


def integrator_for(scheme: Scheme, steps: int, like: Tensor) -> Integrator:
    """The integrator for fields of the dtype and device of ``like``."""
    # Tensors made under a torch.func transform belong to it and must not outlive it.
    build = Integrator if transformed() else _shared
    return build(scheme, steps, like.dtype, like.device)
