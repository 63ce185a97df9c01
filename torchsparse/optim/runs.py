"""Runs a training loop's closure several times in one step, under torch's conventions."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, distributed, nn
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.utils.weak import WeakIdKeyDictionary

from torchsparse.core.derivatives.replay import random_state, set_random_state
from torchsparse.core.runtime.precision import autocast_dtype, reduced_precision
from torchsparse.core.runtime.torch_private import version

Closure = Callable[[], Tensor | float | None]

# Each gradient that a step of any of these optimisers left behind, with its version then.
_LEFT = WeakIdKeyDictionary()


def mark_spent(parameters: Sequence[Tensor]) -> None:
    """Note that the present gradients belong to a finished step, and were not accumulated."""
    for parameter in parameters:
        if parameter.grad is not None:
            _LEFT[parameter.grad] = version(parameter.grad)


class ClosureRuns:
    """The runs of a closure within one step.

    The first run finds the gradients that the training loop has accumulated since the last step,
    as it would under ``torch.optim.SGD``. Later runs start from none.

    Attributes:
        pending: Whether the loop has put gradients there. The closure may yet discard them.
        accumulated: Whether the first run kept them.
        losses: What the closure returned in each run.
    """

    def __init__(self, parameters: Sequence[Tensor], closure: Closure) -> None:
        self.parameters, self._closure = parameters, closure
        self._random = random_state(parameters[0].device)
        self._autocast = autocast_dtype(parameters[0])
        self._group: Any = None
        for parameter in parameters:
            if parameter.grad is not None and _LEFT.get(parameter.grad) == version(parameter.grad):
                parameter.grad = None
        self.pending = self.has_gradients()
        self.accumulated = False
        self.losses: list[Tensor | float | None] = []

    def has_gradients(self) -> bool:
        """Whether any parameter has a gradient."""
        return any(parameter.grad is not None for parameter in self.parameters)

    def run(self) -> Tensor | float | None:
        """The closure's loss at the present parameters; their ``grad`` is then its gradient."""
        first, lead = not self.losses, self.parameters[0]
        if not first:
            self._clear()
        # Losses within a step are compared, so dropout must draw the same masks for each.
        set_random_state(lead.device, self._random)
        watching = first and self.pending
        with (
            torch.enable_grad(),
            self._finding_replicas() if first else nullcontext(),
            _additions(self.parameters if watching else ()) as added,
        ):
            with reduced_precision(lead, self._autocast):
                loss = self._closure()
            differentiated = bool(added) if watching else self.has_gradients()
            if not differentiated and isinstance(loss, Tensor) and loss.grad_fn is not None:
                self._clear()
                loss.backward()
        if watching:
            self.accumulated = any(
                added[index] if index in added else _has_nonzero_gradient(parameter)
                for index, parameter in enumerate(self.parameters)
            )
        if loss is not None and not self.has_gradients():
            raise ValueError("closure left no gradients; call loss.backward() in it")
        self.losses.append(loss)
        return loss

    def shared_loss(self, like: Tensor) -> Tensor:
        """The latest loss, ``(1,)``, averaged over DDP's replicas as its gradient is.

        Replicas that compared losses of their own would take different steps.
        """
        loss = self.losses[-1]
        if loss is None:
            raise TypeError("closure must return the loss, found None")
        value = torch.as_tensor(loss, dtype=like.real.dtype, device=like.device).detach().reshape(1)
        if self._group is not None:
            value = value / distributed.get_world_size(self._group)
            distributed.all_reduce(value, group=self._group)
        return value

    def refuse_accumulation(self, name: str, remedy: str) -> None:
        """For a method that must evaluate the whole loss again at other points."""
        if self.accumulated:
            raise ValueError(
                f"{name} runs the closure at several points, and cannot do so for the batches "
                f"whose gradients were accumulated before it; {remedy}, or call zero_grad in the "
                "closure if those gradients are not meant to count"
            )

    def _clear(self) -> None:
        for parameter in self.parameters:
            parameter.grad = None

    @contextmanager
    def _finding_replicas(self) -> Iterator[None]:
        """Note the process group of a DDP module that the closure calls on these parameters.

        That a group exists is not enough, since each process may be fitting a model of its own.
        """
        if not (distributed.is_available() and distributed.is_initialized()):
            yield
            return

        def notice(module: nn.Module, _: Any) -> None:
            replicated = isinstance(module, nn.parallel.DistributedDataParallel)
            if replicated and not set(self.parameters).isdisjoint(module.parameters()):
                self._group = module.process_group
                hook.remove()

        with register_module_forward_pre_hook(notice) as hook:
            yield


def _has_nonzero_gradient(parameter: Tensor) -> bool:
    return parameter.grad is not None and bool(parameter.grad.to_dense().any())


@contextmanager
def _additions(parameters: Sequence[Tensor]) -> Iterator[dict[int, bool]]:
    """For each parameter that a backward pass reaches, whether it added to an earlier gradient."""
    added: dict[int, bool] = {}

    def note(index: int, _: Tensor) -> None:
        added[index] = _has_nonzero_gradient(parameters[index])

    with ExitStack() as hooks:
        for index, parameter in enumerate(parameters):
            hooks.enter_context(parameter.register_hook(partial(note, index)))
        yield added
