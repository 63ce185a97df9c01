"""Collects the estimates of all processes in one file, or writes them as images."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule, Trainer
from torch import Tensor

from torchsparse.io.atomic import PathLike, atomic_path, check_outputs
from torchsparse.io.images import write_image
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
        batch = batch if isinstance(batch, dict) else {}
        if "index" not in batch and trainer.world_size > 1:
            raise ValueError("several processes need each item's number, under 'index' in a batch")
        arrival = sum(len(part) for part, _ in self._parts) + torch.arange(len(outputs))
        index, estimates = (
            trainer.strategy.all_gather(part).reshape(-1, *part.shape[1:])
            for part in (batch.get("index", arrival), outputs)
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


class ImageWriter(Callback):
    """Writes the estimate for each file of an :class:`ImageData` under that file's name.

    A TIFF file keeps every value. A PNG file is clipped to [0, 1], and a JPEG file gives one, with
    ``.png`` added to its name. Of a complex estimate the modulus is written. Each process writes
    its own images, and each appears whole or not at all.

    Args:
        folder: Where to write, outside the folder that is read. It is made if necessary.
    """

    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder)
        self._paths: list[Path] = []

    def on_predict_start(self, trainer: Any, pl_module: LightningModule) -> None:
        source, files = Path(trainer.datamodule.folder), trainer.datamodule.files
        if self.folder.suffix == ".npy" or self.folder.is_file():
            raise ValueError(f"images of any size are written to a folder, found {self.folder}")
        one, other = source.resolve(), self.folder.resolve()
        self._paths = [self.folder / file.relative_to(source) for file in files]
        for index, path in enumerate(self._paths):
            if path.suffix.lower() in (".jpg", ".jpeg"):
                self._paths[index] = path.with_name(f"{path.name}.png")
        if other.is_relative_to(one) or {f.resolve() for f in files} & {
            p.resolve() for p in self._paths
        }:
            raise ValueError(f"{self.folder} would mix with the images in {source}; choose another")
        if len(set(self._paths)) < len(files):
            raise ValueError(f"{source} holds both NAME.jpg and NAME.jpg.png; rename one")

    def on_predict_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Tensor, batch: Any, *_: Any
    ) -> None:
        for index, image in zip(batch["index"].tolist(), outputs, strict=True):
            if index >= 0:
                self._paths[index].parent.mkdir(parents=True, exist_ok=True)
                image = image.abs() if image.is_complex() else image
                write_image(self._paths[index], image.float().numpy(force=True))
