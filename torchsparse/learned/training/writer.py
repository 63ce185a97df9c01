"""Collects the estimates of all processes in one file."""

from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule, Trainer
from torch import Tensor

from torchsparse.io.atomic import PathLike, atomic_path, check_outputs
from torchsparse.learned.training.frameworks import Callback


class PredictionWriter(Callback):
    """Writes the estimates to one ``.npy`` file, a row for each item, in the order of the data.

    Only the first process writes, so the machines need not share a disk.

    Args:
        path: The file, which appears whole or not at all.
    """

    def __init__(self, path: PathLike) -> None:
        if not str(path).endswith(".npy"):
            raise ValueError(f"estimates are written as a NumPy array; end {path} with .npy")
        self.path = path
        self._parts: list[tuple[Tensor, Tensor]] = []

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._parts = []
        if trainer.is_global_zero:
            check_outputs([self.path], [])

    def on_predict_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Tensor, batch: Any, *_: Any
    ) -> None:
        index, estimates = (
            trainer.strategy.all_gather(part).reshape(-1, *part.shape[1:])
            for part in (batch["index"], outputs)
        )
        if trainer.is_global_zero:
            self._parts.append((index.cpu(), estimates.cpu()))

    def on_predict_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._parts:
            return
        index, estimates = (torch.cat(parts) for parts in zip(*self._parts, strict=True))
        self._parts = []
        order = index.argsort()[int((index < 0).sum()) :]  # padding has the index -1
        with atomic_path(self.path) as partial:
            np.save(partial, estimates[order].numpy(force=True))
