"""The tensors of a model, remembered so that it can be run again as it was."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from torch import Tensor, nn

from torchsparse.core.runtime.torch_private import tensor_tables, version


class ParameterSnapshot:
    """The parameters, buffers and training flags that a model holds at one moment.

    The backward pass runs the steps again, and must do so with these tensors even if the model
    holds others by then, as it does after ``torch.func.functional_call``.
    """

    def __init__(self, model: nn.Module) -> None:
        self._slots: list[tuple[Any, str, Any]] = [
            (table, name, tensor)
            for module in model.modules()
            for table in tensor_tables(module)
            for name, tensor in table.items()
            if tensor is not None
        ]
        tensors = list({id(tensor): tensor for *_, tensor in self._slots}.values())
        self._slots += [(vars(module), "training", module.training) for module in model.modules()]
        self.trainable = [tensor for tensor in tensors if tensor.requires_grad]
        self._tracked = [tensor for tensor in tensors if not tensor.is_inference()]
        self._versions = [version(tensor) for tensor in self._tracked]

    def modified(self) -> bool:
        """Whether any of the tensors has since been changed in place."""
        return self._versions != [version(tensor) for tensor in self._tracked]

    @contextmanager
    def restored(self, substitutes: Sequence[Tensor]) -> Iterator[None]:
        """Put the tensors back for a while, with ``substitutes`` for the trainable ones."""
        replacement = dict(zip(map(id, self.trainable), substitutes, strict=True))
        current = [table[name] for table, name, _ in self._slots]
        try:
            for table, name, tensor in self._slots:
                table[name] = replacement.get(id(tensor), tensor)
            yield
        finally:
            for (table, name, _), tensor in zip(self._slots, current, strict=True):
                table[name] = tensor

    def detached(self) -> AbstractContextManager[None]:
        """Run the model with none of its own tensors trainable, to expose any others it uses."""
        return self.restored([tensor.detach() for tensor in self.trainable])
