"""Time stepping of SQG, and of its perturbations along a recorded trajectory."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, fft

from torchsparse.core.checks import check_memory
from torchsparse.core.runtime.constants import constants
from torchsparse.core.runtime.precision import full_precision
from torchsparse.dynamics.runge_kutta import STAGES, rk4
from torchsparse.dynamics.sqg.advection import Advection
from torchsparse.dynamics.sqg.dense_basis import DenseBasis
from torchsparse.dynamics.sqg.fourier_basis import FourierBasis
from torchsparse.dynamics.sqg.in_place import allows_in_place, skipping_autograd
from torchsparse.dynamics.sqg.spectral import PARTIALS, Basis, Grid, Partials
from torchsparse.dynamics.sqg.tape import MAX_RECYCLED_BYTES, Tape, TapeBuffer, recycled_stages
from torchsparse.dynamics.sqg.triads import Triads

# The longest side on which matrix products beat FFTs.
_MAX_DENSE_SIDE = 48

# The fields that a tape holds for one step.
FIELDS_PER_STEP = PARTIALS * STAGES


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
        # |k|^(2 order) alone may overflow where its product with the viscosity does not.
        power = 2 * self.viscosity_order
        return (self.viscosity ** (1 / power) * modulus) ** power


class Integrator:
    """A scheme with its constants in one dtype on one device.

    Fields are ``(batch, ny, nx)``. Autograd and ``torch.func`` can differentiate all of it.
    """

    def __init__(
        self,
        scheme: Scheme,
        steps: int,
        dtype: torch.dtype,
        device: torch.device,
        basis: Basis | None = None,
    ) -> None:
        self.scheme, self.steps, self.stages = scheme, steps, STAGES * steps
        self.basis = basis or basis_for(scheme.grid, scheme.stratification, dtype, device)
        self.decay: Tensor | None = None
        if scheme.viscosity:
            kept = scheme.damping(self.basis.modulus) * scheme.dt
            every = scheme.damping(torch.hypot(*scheme.grid.wavenumbers())) * scheme.dt
            self.decay = (-kept / 2).exp().to(self.basis.inversion)
            self._whole_decay = (-kept * steps).exp().to(self.basis.inversion)
            self._field_decay = (-every * steps).exp().to(device, dtype)

    @cached_property
    def triads(self) -> Triads:
        """The tendency's Jacobian as a matrix. Only for small grids, and never under autograd."""
        return Triads(self.scheme.grid, self.scheme.stratification, self.basis.inversion)

    def evolve(
        self, rate: Callable[[Tensor], Tensor], state: Tensor, decay: Tensor | None
    ) -> Tensor:
        """All the steps, on a spectrum."""
        in_place = allows_in_place(state)
        with skipping_autograd(state):
            for _ in range(self.steps):
                state = rk4(rate, state, self.scheme.dt, decay, in_place=in_place)
        return state

    def updated_field(self, basis: Basis, field: Tensor, start: Tensor, end: Tensor) -> Tensor:
        """``field`` after the steps, given that its kept modes went from ``start`` to ``end``."""
        if self.decay is not None:
            start = start * self._whole_decay
            field = fft.irfft2(fft.rfft2(field) * self._field_decay, field.shape[-2:])
        # Adding the increment leaves the modes beyond the cut as they are.
        return field + basis.synthesise(end - start)

    def _advection(self, field: Tensor) -> Advection:
        in_place = allows_in_place(field)
        return Advection(self.basis.with_work_buffers(field) if in_place else self.basis, in_place)

    def _run(self, basis: Basis, rate: Callable[[Tensor], Tensor], field: Tensor) -> Tensor:
        with full_precision(field):
            start = basis.analyse(field)
            return self.updated_field(basis, field, start, self.evolve(rate, start, self.decay))

    def advance(self, b: Tensor) -> Tensor:
        """The buoyancy after all the steps."""
        advection = self._advection(b)
        return self._run(advection.basis, advection.tendency, b)

    def _capacity(self, b: Tensor, memory: float) -> int:
        """The number of stages whose partials fit ``memory``. Refuses a tape that is too large."""
        capacity = int(min(self.stages, memory / (PARTIALS * b.numel() * b.element_size())))
        size = (PARTIALS * capacity + self.stages - capacity) * b.numel() * b.element_size()
        remedy = "split the steps over several levels of Nested, or the batch into parts"
        check_memory(f"the gradient of {self.steps} SQG steps", size, remedy, b.device)
        return capacity

    def record(
        self,
        b: Tensor,
        memory: float = math.inf,
        *,
        all_spectra: bool = False,
        buffer: TapeBuffer | None = None,
    ) -> tuple[Tensor, Tape]:
        """``advance``, and a tape with the partials of as many stages as fit ``memory`` bytes."""
        advection = self._advection(b)
        recorded: list[Partials] = []
        spectra: list[Tensor] = []
        capacity = self._capacity(b, memory)
        places = None if buffer is None else buffer.take(capacity, PARTIALS * b.numel(), b)
        recycles = b.is_cpu and isinstance(self.basis, FourierBasis) and allows_in_place(b)
        old = recycled_stages() if recycles and buffer is None else []

        def rate(state: Tensor) -> Tensor:
            del old[-1:]
            partials = advection.basis.partials(state)
            stage = len(recorded)
            fits = stage < capacity
            if fits and places is not None:
                place = places[stage].view(-1, *partials[0].shape).unbind()
                recorded.append(list(map(Tensor.copy_, place, partials)))
            elif fits:
                recorded.append(partials)
            if all_spectra or not fits:
                spectra.append(state)
            return advection.tendency_at(partials, keep=fits and places is None)

        value = self._run(advection.basis, rate, b)
        old[:] = (
            recorded[::-1]
            if PARTIALS * capacity * b.numel() * b.element_size() <= MAX_RECYCLED_BYTES
            else []
        )
        return value, Tape(recorded, spectra)

    def _replay(self, tape: Tape, field: Tensor, transposed: bool) -> Tensor:
        advection = self._advection(field)
        product = advection.adjoint if transposed else advection.tangent
        order = iter(range(self.stages)[:: -1 if transposed else 1])

        def rate(state: Tensor) -> Tensor:
            stage = next(order)
            if stage < len(tape.partials):
                return product(tape.partials[stage], state)
            return product(advection.basis.partials(tape.spectra[stage - self.stages]), state)

        return self._run(advection.basis, rate, field)

    def tangent(self, tape: Tape, v: Tensor) -> Tensor:
        """The tangent of ``advance`` applied to ``v``."""
        return self._replay(tape, v, transposed=False)

    def adjoint(self, tape: Tape, w: Tensor) -> Tensor:
        """The adjoint of ``advance`` applied to ``w``."""
        return self._replay(tape, w, transposed=True)


@constants
def basis_for(grid: Grid, stratification: float, dtype: torch.dtype, device: torch.device) -> Basis:
    """The faster basis for this grid."""
    like = torch.empty(0, dtype=dtype, device=device)
    if max(grid.shape) <= _MAX_DENSE_SIDE:
        return DenseBasis(grid, stratification, like)
    return FourierBasis(grid, stratification, like)


integrator_for = constants(Integrator)
