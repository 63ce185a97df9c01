"""The tangent and adjoint of SQG, as autograd and the solvers ask for them."""

from collections.abc import Callable
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from torchsparse.core.linearization import Linearization
from torchsparse.dynamics.integrator import Integrator, Tape

# Bytes of one grid field, over the items and directions that are stepped together.
_BLOCK = 2**18


class Advance(torch.autograd.Function):
    """``Integrator.advance`` whose backward is the discrete adjoint."""

    @staticmethod
    def forward(ctx: Any, b: Tensor, integrator: Integrator, memory: float) -> Tensor:
        value, tape = integrator.record(b, memory)
        ctx.integrator, ctx.lengths = integrator, [len(entry) for entry in tape]
        ctx.save_for_backward(b, *(tensor for entry in tape for tensor in entry))
        return value

    @staticmethod
    def backward(ctx: Any, w: Tensor) -> tuple[Tensor, None, None]:
        saved = iter(ctx.saved_tensors)
        b = next(saved)
        if torch.is_grad_enabled():  # a second derivative needs the tape's dependence on b
            _, tape = ctx.integrator.record(b)
        else:
            tape = [tuple(islice(saved, length)) for length in ctx.lengths]
        return ctx.integrator.pull(tape, w), None, None


class SQGLinearization(Linearization):
    """Products with the Jacobian of SQG along one recorded trajectory."""

    def __init__(self, integrator: Integrator, b: Tensor, memory: float) -> None:
        self._integrator = integrator
        value, self._tape = integrator.record(b[:, None], memory)
        super().__init__(b, value[:, 0])

    def _in_blocks(self, product: Callable[[Tape, Tensor], Tensor], fields: Tensor) -> Tensor:
        width = max(1, _BLOCK // (self.x.numel() * self.x.element_size()))
        return torch.cat([product(self._tape, part) for part in fields.split(width, 1)], 1)

    def jvp(self, v: Tensor) -> Tensor:
        return self._integrator.push(self._tape, v[:, None])[:, 0]

    def vjp(self, w: Tensor) -> Tensor:
        return self._integrator.pull(self._tape, w[:, None])[:, 0]

    def jvp_many(self, v: Tensor) -> Tensor:
        return self._in_blocks(self._integrator.push, v)

    def vjp_many(self, w: Tensor) -> Tensor:
        return self._in_blocks(self._integrator.pull, w)
