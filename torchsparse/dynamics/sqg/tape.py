"""What an SQG run keeps for its derivatives, and where."""

import threading
from typing import NamedTuple

import torch
from torch import Tensor

from torchsparse.dynamics.sqg.spectral import Partials

# The most that a thread holds on to between two runs. It is Nested's default cache.
MAX_RECYCLED_BYTES = 2**26
_last_run = threading.local()


class Tape(NamedTuple):
    """The Runge-Kutta stages of a run: partials of the first ones and spectra of the last ones.

    Together they cover every stage. A spectrum is six times smaller, and gives the partials again.
    The compiled steps record each list as one tensor, with the stages along its first axis.
    """

    partials: list[Partials] | Tensor
    spectra: list[Tensor] | Tensor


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


def recycled_stages() -> list[Partials]:
    """The stages of this thread's last tape, which the next run releases one by one.

    An FFT cannot write into given memory. But if an old stage is released just before a new one is
    computed, the new one takes its place, where a tape freed whole would go back to the system and
    cost a page fault for every 4 kB of the next.
    """
    return vars(_last_run).setdefault("stages", [])
