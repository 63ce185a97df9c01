"""The tangent and adjoint of SQG, as autograd and the solvers ask for them."""

from collections.abc import Callable
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from torchsparse.core.linearization import Linearization
from torchsparse.core.precision import full_precision
from torchsparse.dynamics.dense_basis import DenseBasis
from torchsparse.dynamics.integrator import Integrator
from torchsparse.dynamics.tape import Store, Tape
from torchsparse.dynamics.triads import to_plane_waves

# Bytes of fields, or of tendency Jacobians, that a CPU steps together to stay in its cache.
_BLOCK = 2**19
# Other devices want all the work at once, within reason.
_DEVICE_BLOCK = 2**26
# The tendency's Jacobian pays up to this many modes (32 × 32), given a direction for every so many.
_MOST_MODES, _MODES_PER_DIRECTION = 441, 12


class Advance(torch.autograd.Function):
    """``Integrator.advance`` whose backward is the discrete adjoint."""

    @staticmethod
    def forward(ctx: Any, b: Tensor, integrator: Integrator, memory: float) -> Tensor:
        value, tape = integrator.record(b, memory)
        ctx.integrator, ctx.lengths = integrator, [len(slopes) for slopes in tape.slopes]
        ctx.save_for_backward(b, *(s for slopes in tape.slopes for s in slopes), *tape.spectra)
        return value

    @staticmethod
    def backward(ctx: Any, w: Tensor) -> tuple[Tensor, None, None]:
        saved = iter(ctx.saved_tensors)
        b = next(saved)
        if torch.is_grad_enabled():  # a second derivative needs the tape's dependence on b
            _, tape = ctx.integrator.record(b)
        else:
            tape = Tape([tuple(islice(saved, length)) for length in ctx.lengths], list(saved))
        return ctx.integrator.pull(tape, w), None, None


class SQGLinearization(Linearization):
    """Products with the Jacobian of SQG along one recorded trajectory."""

    def __init__(
        self, integrator: Integrator, b: Tensor, memory: float, store: Store | None = None
    ) -> None:
        self._integrator = integrator
        self._modes = integrator.basis.modulus.numel()
        self._tiny = isinstance(integrator.basis, DenseBasis) and self._modes <= _MOST_MODES
        self._block = (_BLOCK if b.device.type == "cpu" else _DEVICE_BLOCK) // b.element_size()
        value, self._tape = integrator.record(b, memory, all_spectra=self._tiny, store=store)
        super().__init__(b, value)

    def jvp(self, v: Tensor) -> Tensor:
        return self._integrator.push(self._tape, v)

    def vjp(self, w: Tensor) -> Tensor:
        return self._integrator.pull(self._tape, w)

    def jvp_many(self, v: Tensor) -> Tensor:
        return self._many(v, transposed=False)

    def vjp_many(self, w: Tensor) -> Tensor:
        return self._many(w, transposed=True)

    def _many(self, fields: Tensor, transposed: bool) -> Tensor:
        if fields.shape[1] == 0:
            return fields.clone()
        if self._tiny and fields.shape[1] * _MODES_PER_DIRECTION >= self._modes:
            with full_precision(fields):
                return self._by_matrices(fields, transposed)
        product: Callable[[Tensor], Tensor] = self.vjp if transposed else self.jvp
        width = min(fields.shape[1], self._block // self.x.numel())
        if width < 8:  # too few to repay the overhead of vmap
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
        return integrator.rebuild(integrator.basis, flat, start, end).reshape(fields.shape)
