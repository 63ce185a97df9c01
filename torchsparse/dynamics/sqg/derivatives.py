"""The tangent and adjoint of SQG, as autograd and the solvers ask for them."""

from collections.abc import Callable
from itertools import chain, islice
from typing import Any

import torch
from torch import Tensor

from torchsparse.core.derivatives.linearization import Linearization
from torchsparse.core.runtime.precision import full_precision
from torchsparse.dynamics.sqg.dense_basis import DenseBasis
from torchsparse.dynamics.sqg.integrator import Integrator
from torchsparse.dynamics.sqg.tape import Tape, TapeBuffer
from torchsparse.dynamics.sqg.triads import to_plane_waves

# Directions are stepped in blocks whose fields, or tendency Jacobians, fit in a CPU's L2 cache.
_BLOCK_BYTES = 2**19
# An accelerator is faster on larger blocks; this only bounds their memory.
_DEVICE_BLOCK_BYTES = 2**26
# Forming the tendency's Jacobian is faster than transforms up to this many modes (a 32 × 32 grid),
_MAX_MODES = 441
# provided that there is at least one direction for this many modes.
_MODES_PER_DIRECTION = 12
# With fewer directions in a block, a loop is faster than vmap.
_MIN_VMAP_WIDTH = 8


class Advance(torch.autograd.Function):
    """``Integrator.advance`` whose backward is the discrete adjoint."""

    @staticmethod
    def forward(ctx: Any, b: Tensor, integrator: Integrator, memory: float) -> Tensor:
        value, tape = integrator.record(b, memory)
        ctx.integrator, ctx.lengths = integrator, None
        if isinstance(tape.partials, Tensor):
            ctx.save_for_backward(b, tape.partials)
        else:
            ctx.lengths = [len(partials) for partials in tape.partials]
            ctx.save_for_backward(b, *chain(*tape.partials), *tape.spectra)
        return value

    @staticmethod
    def backward(ctx: Any, w: Tensor) -> tuple[Tensor, None, None]:
        saved = iter(ctx.saved_tensors)
        b = next(saved)
        if torch.is_grad_enabled():  # a second derivative needs the tape's dependence on b
            _, tape = ctx.integrator.record(b)
        elif ctx.lengths is None:
            tape = Tape(next(saved), [])
        else:
            tape = Tape([tuple(islice(saved, length)) for length in ctx.lengths], list(saved))
        return ctx.integrator.adjoint(tape, w), None, None


class SQGLinearization(Linearization):
    """Products with the Jacobian of SQG along one recorded trajectory."""

    def __init__(
        self, integrator: Integrator, b: Tensor, memory: float, buffer: TapeBuffer | None = None
    ) -> None:
        self._integrator = integrator
        self._modes = integrator.basis.modulus.numel()
        self._has_matrices = isinstance(integrator.basis, DenseBasis) and self._modes <= _MAX_MODES
        self._block = (
            _BLOCK_BYTES if b.device.type == "cpu" else _DEVICE_BLOCK_BYTES
        ) // b.element_size()
        value, self._tape = integrator.record(
            b, memory, all_spectra=self._has_matrices, buffer=buffer
        )
        super().__init__(b, value)

    def jvp(self, v: Tensor) -> Tensor:
        return self._integrator.tangent(self._tape, v)

    def vjp(self, w: Tensor) -> Tensor:
        return self._integrator.adjoint(self._tape, w)

    def jvp_many(self, v: Tensor) -> Tensor:
        return self._many(v, transposed=False)

    def vjp_many(self, w: Tensor) -> Tensor:
        return self._many(w, transposed=True)

    def _many(self, fields: Tensor, transposed: bool) -> Tensor:
        if fields.shape[1] == 0:
            return fields.clone()
        if self._has_matrices and fields.shape[1] * _MODES_PER_DIRECTION >= self._modes:
            with full_precision(fields):
                return self._by_matrices(fields, transposed)
        product: Callable[[Tensor], Tensor] = self.vjp if transposed else self.jvp
        width = min(fields.shape[1], self._block // self.x.numel())
        if width < _MIN_VMAP_WIDTH:
            return torch.stack([product(field) for field in fields.unbind(1)], 1)
        return torch.vmap(product, in_dims=1, out_dims=1, chunk_size=width)(fields)

    def _by_matrices(self, fields: Tensor, transposed: bool) -> Tensor:
        stages = [self._integrator.triads.parts(spectrum) for spectrum in self._tape.spectra]
        trajectory = torch.stack(stages[::-1] if transposed else stages, 1)
        items = max(1, self._block // (self._modes * max(self._modes, fields.shape[1])))
        blocks = zip(trajectory.split(items), fields.split(items), strict=True)
        return torch.cat([self._block_by_matrices(*block, transposed) for block in blocks])

    def _block_by_matrices(self, trajectory: Tensor, fields: Tensor, transposed: bool) -> Tensor:
        integrator, stages = self._integrator, iter(trajectory.unbind(1))

        def rate(rows: Tensor) -> Tensor:
            return rows.bmm(integrator.triads.jacobian(next(stages), transposed).mT)

        flat = fields.flatten(0, 1)
        start = integrator.basis.analyse(flat)
        rows = to_plane_waves(start).transpose(0, 1).reshape(*fields.shape[:2], -1)
        decay = None if integrator.decay is None else integrator.decay.flatten()
        rows = integrator.evolve(rate, rows, decay)
        end = to_plane_waves(rows.view(len(flat), len(start), -1).transpose(0, 1))
        return integrator.updated_field(integrator.basis, flat, start, end).reshape(fields.shape)
