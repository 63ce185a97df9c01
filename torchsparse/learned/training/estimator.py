"""What the Lightning modules share: the loss, the scores, the optimiser and the checkpoints."""

import math
import posixpath
import warnings
from collections.abc import Mapping
from typing import Any

import fsspec
import torch
from pytorch_lightning.plugins.io import TorchCheckpointIO
from torch import Tensor, nn

from torchsparse.core.checks import check_number
from torchsparse.core.numerics.batch import ratio
from torchsparse.core.runtime.precision import full_precision
from torchsparse.learned import checkpoints
from torchsparse.learned.factors import Factors
from torchsparse.learned.layers import LISTA
from torchsparse.learned.training.frameworks import LightningModule
from torchsparse.learned.unrolled import Unrolled

Batch = dict[str, Tensor]

_PRECISIONS = ("32-true", "64-true", "bf16-mixed", "16-mixed")


class _CheckpointIO(TorchCheckpointIO):
    """Files or URLs, written in one step and read without unpickling."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        files, name = fsspec.url_to_fs(str(path))
        files.makedirs(posixpath.dirname(name), exist_ok=True)
        checkpoints.write_checkpoint(checkpoint, path)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return checkpoints.read_checkpoint(path)


class Estimator(LightningModule):
    """Trains ``module(y, x0=None) -> estimate`` on the logarithm of a batch's squared error.

    The logarithm frees training from the scale of the data and of the error. Sums run over all
    processes, so their number changes nothing. A subclass defines ``forward``, ``untrained``,
    ``squared_error`` and ``reference``.

    Args:
        learning_rate: Adam's rate for factors, such as steps and thresholds.
        network_rate: Its rate for matrices, dictionaries and networks. Both rates fall to zero
            along a cosine.
    """

    def __init__(self, learning_rate: float = 0.02, network_rate: float = 1e-3) -> None:
        super().__init__()
        self.learning_rate = check_number("learning_rate", learning_rate)
        self.network_rate = check_number("network_rate", network_rate, allow_zero=True)
        self._sums: list[Tensor] = []

    def untrained(self, y: Tensor, x0: Tensor | None = None) -> Tensor:
        """The estimate with nothing learned."""
        raise NotImplementedError

    def squared_error(self, estimate: Tensor, batch: Batch, trained: bool = True) -> Tensor:
        """Each item's squared error, ``(batch,)``, of a ``trained`` or an untrained estimate."""
        raise NotImplementedError

    def reference(self, batch: Batch) -> Tensor:
        """Each item's share of the squared error that counts as 0 dB."""
        raise NotImplementedError

    def _estimate(self, batch: Batch, trained: bool = True) -> Tensor:
        return (self if trained else self.untrained)(batch["y"], batch.get("x0"))

    def _total(self, batch: Batch, *values: Tensor) -> Tensor:
        """The sum of each of ``values`` over this process's items, without the padding."""
        sums = torch.stack(values)
        return (sums.where(batch["index"] >= 0, 0) if "index" in batch else sums).sum(1)

    def _summed_over_processes(self, sums: Tensor) -> Tensor:
        return self.trainer.strategy.reduce(sums.detach().clone(), reduce_op="sum")

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        estimate = self._estimate(batch := _named(batch))
        with full_precision(estimate):
            sums = self._total(batch, self.squared_error(estimate, batch), self.reference(batch))
        whole, reference = self._summed_over_processes(sums)
        self.log("train_nmse_db", 10 * ratio(whole, reference).log10(), prog_bar=True, batch_size=1)
        # DDP averages gradients, and waits for one from every parameter, used or not.
        unused = sum(0 * p.sum().real for p in self.parameters() if p.requires_grad)
        return self.trainer.world_size * ratio(sums[0], whole) + unused

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if getattr(self.trainer.precision_plugin, "scaler", None) is not None:
            return  # a gradient scaler overflows on purpose, and skips those steps itself
        sums = [p.grad.abs().sum().float() for p in self.parameters() if p.grad is not None]
        if not torch.stack(sums).isfinite().all():
            optimizer.zero_grad()
            warnings.warn(
                "Skipped a batch whose gradient was not finite; if that recurs, lower the "
                "solver's step_size or the learning_rate.",
                stacklevel=1,
            )

    def _scored(self, batch: Batch) -> Tensor:
        """The estimate of a batch that validates or tests."""
        return self._estimate(batch)

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        estimate = self._scored(batch := _named(batch))
        with full_precision(batch["y"]):
            trained = self.squared_error(estimate, batch)
            untrained = self.squared_error(self._estimate(batch, False), batch, trained=False)
            self._sums.append(self._total(batch, trained, untrained, self.reference(batch)))

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def predict_step(self, batch: Batch, batch_idx: int) -> Tensor:
        return self._estimate(_named(batch, scored=False))

    def on_validation_epoch_end(self) -> None:
        self._report("val")

    def on_test_epoch_end(self) -> None:
        self._report("test")

    def _report(self, split: str) -> None:
        trained, untrained, reference = self._summed_over_processes(torch.stack(self._sums).sum(0))
        self._sums.clear()
        scores = {
            f"{split}_loss": trained / reference,
            f"{split}_nmse_db": 10 * (trained / reference).log10(),
            f"{split}_untrained_nmse_db": 10 * (untrained / reference).log10(),
        }
        self.log_dict(scores, prog_bar=True, sync_dist=True)

    def _optimizer(self, trainable: list[nn.Parameter]) -> torch.optim.Optimizer:
        factors: set[object] = {
            p for m in self.modules() if isinstance(m, Factors) for p in m.parameters()
        }
        factors |= {m.w for m in self.modules() if isinstance(m, LISTA)}
        factors |= {m.shares for m in self.modules() if isinstance(m, Unrolled)}
        return torch.optim.Adam(
            [
                {"params": [p for p in trainable if p in factors], "lr": self.learning_rate},
                {"params": [p for p in trainable if p not in factors], "lr": self.network_rate},
            ]
        )

    def configure_optimizers(self) -> Any:
        trainable = [p for p in self.parameters() if p.requires_grad]
        if not trainable:
            raise ValueError("the model has nothing to train; set learn_weight or learn_dictionary")
        optimizer = self._optimizer(trainable)
        steps = max(self.trainer.estimated_stepping_batches, 0) or math.inf
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: (1 + math.cos(math.pi * min(step / steps, 1))) / 2
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def setup(self, stage: str) -> None:
        if (precision := self.trainer.precision) not in _PRECISIONS:
            raise ValueError(
                f"the solvers need precision {', '.join(_PRECISIONS)}, found {precision}; "
                "their own arithmetic does not work in 16 bits"
            )
        # Lightning converts after loading, which would round a double-precision checkpoint.
        self.trainer.precision_plugin.convert_module(self)
        # By name, since each of Lightning's two packages has its own class.
        if type(self.trainer.strategy.checkpoint_io).__name__ == TorchCheckpointIO.__name__:
            self.trainer.strategy.checkpoint_io = _CheckpointIO()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[checkpoints.KEY] = checkpoints.header(self)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoints.check_fit(checkpoint, self)

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, map_location: Any = None) -> Any:  # type: ignore[override]
        """The same as :func:`torchsparse.learned.load`."""
        model = checkpoints.load(checkpoint_path, classes=[cls])
        return model if map_location is None else model.to(map_location)


def _named(batch: Any, scored: bool = True) -> Batch:
    """An ordinary ``DataLoader`` may give ``y``, a pair ``(y, x)``, or a dict with those keys."""
    batch = [batch] if isinstance(batch, Tensor) else batch
    if isinstance(batch, list | tuple) and len(batch) <= 2:
        batch = dict(zip("yx", batch, strict=False))
    if not isinstance(batch, Mapping) or "y" not in batch:
        raise ValueError("a batch must be a pair (y, x), or a dict with the data under 'y'")
    if scored and not {"x", "held"} & batch.keys():
        raise ValueError("a batch needs the truth x; without it, use ArrayData and its holdout")
    return dict(batch)


def like_estimate(truth: Tensor, estimate: Tensor) -> Tensor:
    """``truth``, which must not merely broadcast against the estimate."""
    if truth.shape != estimate.shape:
        raise ValueError(
            f"the items of x must have shape {tuple(estimate.shape[1:])}, found "
            f"{tuple(truth.shape[1:])}; the model gives that shape, and they must match"
        )
    return truth
