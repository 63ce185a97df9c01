"""One small field on the CPU, where the cost of a torch call exceeds that of its arithmetic."""

import math

import numpy as np
import torch
from torch import Tensor

from torchsparse.core.runtime.constants import constants
from torchsparse.core.runtime.precision import full_precision
from torchsparse.core.runtime.torch_private import makes_fake_tensors, transformed
from torchsparse.dynamics.sqg.dense_basis import DenseBasis
from torchsparse.dynamics.sqg.in_place import allows_in_place
from torchsparse.dynamics.sqg.integrator import Integrator, Scheme
from torchsparse.dynamics.sqg.spectral import PARTIALS
from torchsparse.dynamics.sqg.tape import Tape, TapeBuffer

# The longest side on which compiled matrix products beat torch's FFTs.
_MAX_SIDE = 64
# The classical tableau: each stage's share of dt in the next stage, and in the step.
_TABLEAU = (1 / 2, 1 / 2, 1, 0), (1 / 6, 1 / 3, 1 / 3, 1 / 6)


def suits_kernel(field: Tensor) -> bool:
    """Whether ``field`` is one small item whose values are in the host's memory, untraced."""
    return (
        not (torch.compiler.is_compiling() or torch.jit.is_tracing())
        and not (transformed() or makes_fake_tensors())
        and type(field) in (Tensor, torch.nn.Parameter)
        and field.is_cpu
        and len(field) == 1
        and max(field.shape[1:]) <= _MAX_SIDE
    )


class CompiledIntegrator(Integrator):
    """Runs the steps in ``kernels.evolve``, and in torch whenever they are to be differentiated.

    Both use the same basis, so the torch path can replay a tape that the kernel recorded.
    """

    def __init__(self, scheme: Scheme, steps: int, dtype: torch.dtype, device: torch.device):
        basis = DenseBasis(
            scheme.grid, scheme.stratification, torch.empty(0, dtype=dtype, device=device)
        )
        super().__init__(scheme, steps, dtype, device, basis)
        self._modes = basis.inversion.shape[0], basis.inversion.shape[2]
        inversion = basis.inversion.numpy().reshape(self._modes)
        decay = inversion[:0] if self.decay is None else self.decay.numpy().reshape(self._modes)
        weights = (scheme.dt * np.array(_TABLEAU)).astype(inversion.dtype)
        waves = tuple(matrix.contiguous().numpy() for matrix in basis.matrices)
        self._constants = steps, weights, decay, inversion, waves
        self._nothing = basis.inversion.new_empty(0)

    def _run_kernel(self, product: str, field: Tensor, partials: Tensor, spectra: Tensor) -> Tensor:
        from torchsparse.dynamics.sqg import kernels

        with full_precision(field):
            start = self.basis.analyse(field)
            end = start.clone()
            kernels.evolve(
                getattr(kernels, product),
                end.numpy().reshape(self._modes),
                *self._constants,
                partials.numpy().reshape(-1, PARTIALS, *field.shape[1:]),
                spectra.numpy().reshape(-1, *self._modes),
            )
            return self.updated_field(self.basis, field, start, end)

    def advance(self, b: Tensor) -> Tensor:
        if not allows_in_place(b):
            return super().advance(b)
        return self._run_kernel("TENDENCY", b, self._nothing, self._nothing)

    def record(
        self,
        b: Tensor,
        memory: float = math.inf,
        *,
        all_spectra: bool = False,
        buffer: TapeBuffer | None = None,
    ) -> tuple[Tensor, Tape]:
        if not allows_in_place(b) or self._capacity(b, memory) < self.stages:
            return super().record(b, memory, all_spectra=all_spectra, buffer=buffer)
        block = (buffer or TapeBuffer()).take(self.stages, PARTIALS * b.numel(), b)
        partials = block.view(self.stages, 1, PARTIALS, *b.shape[1:])
        spectra = b.new_empty(self.stages if all_spectra else 0, *self.basis.inversion.shape)
        return self._run_kernel("TENDENCY", b, partials, spectra), Tape(partials, spectra)

    def _replay(self, tape: Tape, field: Tensor, transposed: bool) -> Tensor:
        if not (
            isinstance(tape.partials, Tensor) and suits_kernel(field) and allows_in_place(field)
        ):
            return super()._replay(tape, field, transposed)
        # A hook on saved tensors may have returned the tape with other strides.
        partials = tape.partials.contiguous()
        product = "ADJOINT" if transposed else "TANGENT"
        return self._run_kernel(product, field, partials, self._nothing)


compiled_integrator_for = constants(CompiledIntegrator)
