"""Time stepping of SQG, and of its perturbations along a recorded trajectory."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, fft

from torchsparse.core.checks import check_memory
from torchsparse.core.constants import constants
from torchsparse.core.precision import full_precision
from torchsparse.dynamics.advection import Advection
from torchsparse.dynamics.dense_basis import DenseBasis
from torchsparse.dynamics.fourier_basis import FourierBasis
from torchsparse.dynamics.modes import untracked, unwatched
from torchsparse.dynamics.runge_kutta import STAGES, rk4
from torchsparse.dynamics.spectral import HOST, Basis, Grid
from torchsparse.dynamics.tape import Store, Tape
from torchsparse.dynamics.triads import Triads

# The longest side on which matrix products beat FFTs.
_DENSE_SIDE = 48

# The fields that a tape holds for one stage, and for one step.
_SLOPES = 4
FIELDS_PER_STEP = _SLOPES * STAGES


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

    Fields are ``(batch, ny, nx)``. Autograd and ``torch.func`` can differentiate all of it.
    """

    def __init__(self, scheme: Scheme, steps: int, dtype: torch.dtype, device: torch.device):
        self.scheme, self.steps, self.stages = scheme, steps, STAGES * steps
        self.basis = basis_for(scheme.grid, scheme.stratification, dtype, device)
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
        with untracked(state):
            for _ in range(self.steps):
                state = rk4(rate, state, self.scheme.dt, decay)
        return state

    def rebuild(self, basis: Basis, field: Tensor, start: Tensor, end: Tensor) -> Tensor:
        """``field`` after the steps, given that its kept modes went from ``start`` to ``end``."""
        if self.decay is not None:
            start = start * self._whole_decay
            field = fft.irfft2(fft.rfft2(field) * self._field_decay, field.shape[-2:])
        # Adding the change to the field carries the modes beyond the cut along.
        return field + basis.synthesise(end - start)

    def _advection(self, field: Tensor) -> Advection:
        in_place = unwatched(field)
        return Advection(self.basis.with_scratch(field) if in_place else self.basis, in_place)

    def _run(self, basis: Basis, rate: Callable[[Tensor], Tensor], field: Tensor) -> Tensor:
        with full_precision(field):
            start = basis.analyse(field)
            return self.rebuild(basis, field, start, self.evolve(rate, start, self.decay))

    def advance(self, b: Tensor) -> Tensor:
        """The buoyancy after all the steps."""
        advection = self._advection(b)
        return self._run(advection.basis, advection.tendency, b)

    def record(
        self,
        b: Tensor,
        memory: float = math.inf,
        *,
        all_spectra: bool = False,
        store: Store | None = None,
    ) -> tuple[Tensor, Tape]:
        """``advance``, and a tape that holds slopes for as many stages as fit ``memory`` bytes."""
        advection, tape = self._advection(b), Tape([], [])
        room = int(min(self.stages, memory / (_SLOPES * b.numel() * b.element_size())))
        size = (_SLOPES * room + self.stages - room) * b.numel() * b.element_size()
        remedy = "split the steps over several levels of Nested, or the batch into parts"
        check_memory(f"the gradient of {self.steps} SQG steps", size, remedy, b.device)
        places = None if store is None else store.take(room, _SLOPES * b.numel(), b)

        def rate(state: Tensor) -> Tensor:
            slopes = advection.basis.slopes(state)
            stage = len(tape.slopes)
            fits = stage < room
            if fits and places is not None:
                place = places[stage].view(-1, *slopes[0].shape).unbind()
                tape.slopes.append(list(map(Tensor.copy_, place, slopes)))
            elif fits:
                tape.slopes.append(slopes)
            if all_spectra or not fits:
                tape.spectra.append(state)
            return advection.tendency_at(slopes, keep=fits and places is None)

        return self._run(advection.basis, rate, b), tape

    def _replay(self, tape: Tape, field: Tensor, transposed: bool) -> Tensor:
        advection = self._advection(field)
        product = advection.adjoint if transposed else advection.tangent
        order = iter(range(self.stages)[:: -1 if transposed else 1])

        def rate(state: Tensor) -> Tensor:
            stage = next(order)
            if stage < len(tape.slopes):
                return product(tape.slopes[stage], state)
            return product(advection.basis.slopes(tape.spectra[stage - self.stages]), state)

        return self._run(advection.basis, rate, field)

    def push(self, tape: Tape, v: Tensor) -> Tensor:
        """The tangent of ``advance`` applied to ``v``."""
        return self._replay(tape, v, transposed=False)

    def pull(self, tape: Tape, w: Tensor) -> Tensor:
        """The adjoint of ``advance`` applied to ``w``."""
        return self._replay(tape, w, transposed=True)


@constants
def basis_for(grid: Grid, stratification: float, dtype: torch.dtype, device: torch.device) -> Basis:
    """The faster basis for this grid."""
    like = torch.empty(0, dtype=dtype, device=device)
    if max(grid.shape) <= _DENSE_SIDE:
        return DenseBasis(grid, stratification, like)
    # glibc hands freed blocks back to the system unless it has already freed a larger one, up to
    # 32 MB, and every FFT's output would then start with page faults. This one is never touched.
    torch.empty(31 * 2**20, dtype=torch.uint8, device=HOST)
    return FourierBasis(grid, stratification, like)


integrator_for = constants(Integrator)
