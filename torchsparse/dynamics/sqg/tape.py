"""What an SQG run keeps for its derivatives, and where."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsparse.dynamics.sqg.spectral import Partials


class Tape(NamedTuple):
    """The Runge-Kutta stages of a run: partials of the first ones and spectra of the last ones.

    Together they cover every stage. A spectrum is six times smaller, and gives the partials again.
    """

    partials: list[Partials]
    spectra: list[Tensor]


class TapeBuffer:
    """One block of memory for tapes that are used one after the other.

    Partials left where the FFTs put them fragment the heap, which can double a tape's footprint.
    """

    def __init__(self) -> None:
        self._block: Tensor | None = None

    def take(self, rows: int, columns: int, like: Tensor) -> Tensor:
        """A matrix in the dtype and on the device of ``like``. It overwrites the one before."""
        size = rows * columns * like.element_size()
        if self._block is None or len(self._block) < size or self._block.device != like.device:
            self._block = torch.empty(size, dtype=torch.uint8, device=like.device)
        return self._block[:size].view(like.dtype).view(rows, columns)
