"""Transposed Jacobians of a right-hand side, in the state and in its trainable tensors."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext

import torch
from torch import Tensor

from torchsparse.core.derivatives.snapshot import ParameterSnapshot
from torchsparse.core.numerics.batch import as_real, from_real
from torchsparse.dynamics.ode.captured import Substitution
from torchsparse.dynamics.ode.stepping import Rate

# Fractions of the interval at which sensitivities are sampled. Multiples of the golden ratio
# cover it evenly, and no periodic forcing vanishes at all of them.
_SAMPLES = [(0.618034 * index) % 1 for index in range(1, 7)]
# A sensitivity within this many roundings of the largest may be rounding alone.
_ROUNDINGS = 10


class Derivatives:
    """Differentiates ``rate`` on detached copies, so no graph grows and no hook of a tensor fires.

    Args:
        rate: ``f(t, s)``.
        snapshot: The tensors that the model holds.
        captured: The trainable tensors that it uses without holding them.
    """

    def __init__(
        self, rate: Rate, snapshot: ParameterSnapshot, captured: Sequence[Tensor] = ()
    ) -> None:
        self._rate, self._snapshot, self._captured = rate, snapshot, captured
        self.parameters = [t.detach().requires_grad_() for t in (*snapshot.trainable, *captured)]

    def rate(self, t: Tensor, s: Tensor) -> Tensor:
        """``f(t, s)``, with the tensors that the model held when the snapshot was taken."""
        held = len(self._snapshot.trainable)
        others = Substitution(self._captured, self.parameters[held:]) if self._captured else None
        with self._snapshot.restored(self.parameters[:held]), others or nullcontext():
            return self._rate(t, s)

    def at(self, t: Tensor, s: Tensor) -> tuple[Tensor, Callable[[Tensor], list[Tensor]]]:
        """``f(t, s)``, and the map from ``v`` to ``(∂f/∂s)ᵀ v`` and each ``(∂f/∂θ)ᵀ v``.

        The latter are real rows, ``(1, entries)``, in the dtype of the state.
        """
        inputs = [s.detach().requires_grad_(), *self.parameters]
        with torch.enable_grad():
            value = self.rate(t.detach(), inputs[0])

        def pull(v: Tensor) -> list[Tensor]:
            found: Sequence[Tensor | None] = [None] * len(inputs)
            if value.requires_grad:
                found = torch.autograd.grad(value, inputs, v, retain_graph=True, allow_unused=True)
            first, *rest = (
                torch.zeros_like(tensor) if part is None else part.to_dense()
                for part, tensor in zip(found, inputs, strict=True)
            )
            return [first, *(as_real(part.reshape(1, -1)).to(s) for part in rest)]

        return value.detach(), pull

    def shaped(self, rows: Sequence[Tensor]) -> list[Tensor]:
        """Rows as :meth:`at` gives them, in the shapes and dtypes of the parameters."""
        pairs = zip(rows, self.parameters, strict=True)
        return [from_real(row, p.reshape(1, -1)).view(p.shape).to(p) for row, p in pairs]

    def scales(
        self, v: Tensor, states: tuple[Tensor, Tensor], begin: float, end: float, rtol: float
    ) -> Tensor:
        """For each parameter, the size of ``∫ (∂f/∂θ)ᵀ v dt`` if nothing cancelled.

        It is estimated on the line between the first and the last state, and is infinite for a
        parameter that shows no effect there.
        """
        if not self.parameters:
            return v.new_zeros(0)
        sizes = []
        for share in _SAMPLES:
            _, pull = self.at(
                v.new_tensor(begin + share * (end - begin)), torch.lerp(*states, share)
            )
            sizes.append(torch.stack([row.norm() for row in pull(v)[1:]]))
        largest = torch.stack(sizes).nan_to_num(0, 0, 0).amax(0) * abs(end - begin)
        noise = min(1.0, _ROUNDINGS * torch.finfo(v.dtype).eps / rtol) * largest.max()
        return largest.maximum(noise).where(largest > 0, torch.inf)
