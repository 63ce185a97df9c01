"""Frames from a tensor, a file or a stream, checked and handed out a block at a time."""

import math
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsparse.core.checks import as_data
from torchsparse.io.tiff import TiffStack

BLOCK = 2**19  # pixels of the frames that make one job
_SMALLEST = 5
# A sample has this many pixels, within these counts of frames, and never more than the last.
_SAMPLE_PIXELS, _SAMPLE_FRAMES, _MOST_PIXELS = 2**23, (32, 256), 2**26


class Movie:
    """Frames of one shape, as arrays on the CPU.

    Attributes:
        sample: Frames spread over the whole movie, or a stream's first ones; None if it is empty.
        length: The number of frames, or None for a stream.
        like: An empty tensor with the frames' type and device.
    """

    def __init__(self, frames: Iterable[Any]) -> None:
        self._shape: tuple[int, ...] = ()
        self.like, self.sample, self.length = torch.empty(0, device="cpu"), None, None
        self._stream: Iterator[np.ndarray] = map(self._checked, frames)
        first = next(self._stream, None)
        if first is None:
            return
        count = int(np.clip(_SAMPLE_PIXELS // first.size, *_SAMPLE_FRAMES))
        count = min(count, max(1, _MOST_PIXELS // first.size))
        head = [first]
        if isinstance(frames, Tensor | np.ndarray | list | tuple | TiffStack):
            self.length = len(frames)
            spread = frames[:: math.ceil(len(frames) / count)]
            self.sample = np.stack([self._checked(frame) for frame in spread])
        else:
            head += islice(
                self._stream, min(count, max(_SAMPLE_FRAMES[0], BLOCK // first.size)) - 1
            )
            self.sample = np.stack(head)
        self._stream = chain(head, self._stream)

    def blocks(self) -> Iterator[np.ndarray]:
        """``(frames, rows, columns)`` arrays that together are the movie."""
        for first in self._stream:
            yield np.stack([first, *islice(self._stream, max(BLOCK // first.size - 1, 0))])

    def _checked(self, frame: Any) -> np.ndarray:
        if isinstance(frame, np.ndarray) and frame.dtype.kind in "uif" and frame.itemsize < 4:
            frame = frame.astype(np.float32)
        elif isinstance(frame, Tensor) and not (frame.is_floating_point() or frame.is_complex()):
            frame = frame.float()
        frame = as_data("frames", frame)
        if frame.ndim != 2 or min(frame.shape) < _SMALLEST or frame.is_complex():
            raise ValueError(
                f"each frame must be real, with at least {_SMALLEST} rows and columns, found "
                f"{tuple(frame.shape)}; for a single frame use frame[None]"
            )
        if not self._shape:
            self._shape, self.like = tuple(frame.shape), frame.new_empty(0)
        if frame.shape != self._shape:
            raise ValueError(f"frames must all have the shape of the first, {self._shape}")
        return frame.numpy(force=True).copy()  # a stream may write its next frame in this place
