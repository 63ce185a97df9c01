"""The base of the data modules: seeded splits, held-out observations and shards."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, DistributedSampler, SequentialSampler

from torchsparse.core.checks import check_count, check_number
from torchsparse.learned.data.operators import PREFIX, operator_of
from torchsparse.learned.training.estimator import Batch
from torchsparse.learned.training.frameworks import LightningDataModule

_SPLITS = ("train", "val", "test", "predict")


class InverseData(LightningDataModule):
    """Items of one inverse problem. A subclass sets ``operator`` and defines ``draw``.

    Each epoch trains on new items, except under ``overfit_batches``. No split depends on the
    number of processes.

    Args:
        batch_size: Items in each step, over all processes together.
        train_size: Items in each epoch.
        val_size: Items to validate on.
        test_size: Items to test on. ``predict`` takes the same ones.
        holdout: If positive, train and validate without the truth: hide this share of the
            observations from the solver, and score its prediction of them.
        seed: Fixes the operator and all items.
        num_workers: Processes that cut the batches from an epoch's items. They change no result.
    """

    operator: nn.Module | None = None
    shape: Sequence[int] | None = None
    bounds: Sequence[float | None] | None = None

    def __init__(
        self,
        batch_size: int = 32,
        train_size: int = 1024,
        val_size: int = 256,
        test_size: int = 1024,
        holdout: float = 0.0,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        super().__init__()
        self.batch_size = check_count("batch_size", batch_size)
        self.seed = check_count("seed", seed, minimum=0)
        self.num_workers = check_count("num_workers", num_workers, minimum=0)
        self.holdout = check_number("holdout", holdout, allow_zero=True)
        if holdout >= 1:
            raise ValueError(f"holdout must be below 1, found {holdout}")
        counts = zip(_SPLITS, (train_size, val_size, test_size, test_size), strict=True)
        self.sizes = {split: check_count(f"{split}_size", count) for split, count in counts}

    def draw(self, count: int, seed: int) -> Batch:
        """``count`` items: data ``y``, and where they exist the truth ``x`` and a start ``x0``.

        They may also have their own ``noise``, and their own tensors of the operator, each under
        ``"operator."`` and its name there.
        """
        raise NotImplementedError

    def operator_of(self, batch: Batch) -> nn.Module | None:
        """The operator that the items of a batch meet."""
        return None if self.operator is None else operator_of(self.operator, batch)

    def items(self, split: str, epoch: int = 0) -> Batch:
        """All of ``"train"``, ``"val"``, ``"test"`` or ``"predict"``, as a model receives them."""
        stream = min(_SPLITS.index(split), _SPLITS.index("test"))
        random = np.random.default_rng([self.seed, stream, epoch])
        with torch.no_grad():
            items = dict(self._source(split, random))
        if self.holdout and split != "predict" and (split != "test" or "x" not in items):
            y = items["y"]
            hidden = self._hidden(y, random)
            items.pop("x", None)
            items.update(y=y.masked_fill(hidden, torch.nan), held=y.masked_fill(~hidden, torch.nan))
        return self._rounded(items)

    def _rounded(self, items: Batch) -> Batch:
        double = self.trainer is not None and str(self.trainer.precision).startswith("64")
        real = torch.float64 if double else torch.float32
        return {
            name: values
            if name.startswith(PREFIX) and not (values.is_floating_point() or values.is_complex())
            else values.to(real.to_complex() if values.is_complex() else real)
            for name, values in items.items()
        }

    def _hidden(self, y: Tensor, random: np.random.Generator) -> Tensor:
        return torch.from_numpy(random.random(y.shape) < self.holdout).to(y.device)

    def _source(self, split: str, random: np.random.Generator) -> Batch:
        return self.draw(self.sizes[split], int(random.integers(2**63)))

    def _dataset(self, split: str, renewed: bool) -> tuple["Split", int]:
        """The items of a split, and how many make a batch."""
        return Split(self, split, renewed), self.batch_size

    def _loader(self, split: str) -> DataLoader:
        trainer = self.trainer
        place = (0, 1) if trainer is None else (trainer.global_rank, trainer.world_size)
        renewed = split == "train" and not getattr(trainer, "overfit_batches", 0)
        items, size = self._dataset(split, renewed)
        shards = _Shards(items, size, *place)
        return _Loader(items, batch_size=None, sampler=shards, num_workers=self.num_workers)

    def train_dataloader(self) -> DataLoader:
        return self._loader("train")

    def val_dataloader(self) -> DataLoader:
        return self._loader("val")

    def test_dataloader(self) -> DataLoader:
        return self._loader("test")

    def predict_dataloader(self) -> DataLoader:
        return self._loader("predict")


class Split(Dataset):
    """Maps a list of indices to a batch of one epoch's items."""

    def __init__(self, data: InverseData, split: str, renewed: bool) -> None:
        self._data, self._split, self._renewed = data, split, renewed
        self._count = data.sizes[split]
        self._epoch: int | None = None
        self._items: Batch = {}

    def prepare(self, epoch: int) -> None:
        """Draw the items of an epoch, unless those at hand serve."""
        epoch = epoch if self._renewed else 0
        if epoch != self._epoch:
            self._epoch, self._items = epoch, self._data.items(self._split, epoch)

    def __getstate__(self) -> dict[str, Any]:
        # A worker needs only the items, and the data module would bring its trainer along.
        return vars(self) | {"_data": None}

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, indices: list[int]) -> Batch:
        index = torch.tensor(indices, device="cpu")
        return {"index": index} | {name: values[index] for name, values in self._items.items()}


class _Loader(DataLoader):
    """Draws an epoch's items once, for all workers, when the first batch is asked for.

    Any sooner would be before a resumed trainer has set the sampler's epoch.
    """

    dataset: Split
    sampler: "_Shards"

    def __iter__(self) -> Iterator[Batch]:  # type: ignore[override]
        self.dataset.prepare(self.sampler.epoch)
        yield from super().__iter__()


class _Shards(DistributedSampler, SequentialSampler):
    """One process's part of each batch, padded with the index -1 so that all keep in step.

    Lightning's own sampler would repeat items unmarked, and make batches grow with the processes.
    It leaves this one in place because it is distributed, and under ``overfit_batches`` sequential.
    """

    def __init__(self, items: Split, batch_size: int, rank: int, processes: int) -> None:
        super().__init__(items, processes, rank, shuffle=False)
        self._count, self._batch_size = len(items), batch_size

    def __len__(self) -> int:
        return -(-self._count // self._batch_size)

    def __iter__(self) -> Iterator[Any]:
        for start in range(0, self._count, self._batch_size):
            batch = list(range(start, min(start + self._batch_size, self._count)))
            batch += [-1] * (-len(batch) % self.num_replicas)
            yield batch[self.rank :: self.num_replicas]
