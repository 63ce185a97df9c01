"""A data module for the user's own arrays."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from torchsparse.core.checks import check_number, check_shape, check_tensor
from torchsparse.core.derivatives.structure import input_shape
from torchsparse.io.tables import read_array
from torchsparse.learned.data.base import InverseData
from torchsparse.learned.data.operators import tensors_by_item
from torchsparse.learned.training.estimator import Batch
from torchsparse.operators import Matrix

# The share of five-fold cross-validation: enough to score, and the problem stays much the same.
USUAL_HOLDOUT = 0.2


class ArrayData(InverseData):
    """Arrays with one item in each row, from ``.npy``, ``.npz`` or ``.mat`` files or from memory.

    The items are split at random, once. ``predict`` takes all of them, in order.

    Args:
        y: The data, ``(items, ...)``, with NaN where nothing was observed.
        x: The truth, ``(items, *shape)``. Without it, training is self-supervised.
        x0: Starting points, ``(items, *shape)``.
        matrix: The forward model as a matrix, ``(measurements, unknowns)``, or one for each item.
        operator: Any forward model. Together with ``matrix``, it is applied after it. Its
            tensors that have a row for each item, such as coil maps, follow the items into batches.
        y_key: The variable, if the file of ``y`` holds several.
        x_key: The same for ``x``.
        x0_key: The same for ``x0``.
        matrix_key: The same for ``matrix``.
        shape: One unknown's shape, if neither ``x`` nor the operator tells it.
        bounds: The lowest and the highest value of the unknown.
        val_share: The share of the items to validate on.
        test_share: The share to test on.
        holdout: The share of the observations that self-supervised training hides and predicts.
            By default 0.2 without ``x``, and none with it.
        batch_size: Items in each step, over all processes together.
        seed: Fixes the split, the order and the hidden observations.
        num_workers: Processes that cut the batches. They change no result.

    Example:
        >>> ArrayData(torch.ones(20, 3), matrix=torch.ones(3, 5)).sizes
        {'train': 16, 'val': 2, 'test': 2, 'predict': 20}
    """

    def __init__(
        self,
        y: str | Tensor,
        x: str | Tensor | None = None,
        *,
        x0: str | Tensor | None = None,
        matrix: str | Tensor | None = None,
        operator: nn.Module | None = None,
        y_key: str | None = None,
        x_key: str | None = None,
        x0_key: str | None = None,
        matrix_key: str | None = None,
        shape: Sequence[int] | None = None,
        bounds: Sequence[float | None] | None = None,
        val_share: float = 0.1,
        test_share: float = 0.1,
        holdout: float | None = None,
        batch_size: int = 32,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        holdout = USUAL_HOLDOUT * (x is None) if holdout is None else holdout
        super().__init__(batch_size, holdout=holdout, seed=seed, num_workers=num_workers)
        if x is None and not holdout:
            raise ValueError("without the truth x, holdout must be positive")
        sources = {"y": (y, y_key), "x": (x, x_key), "x0": (x0, x0_key)}
        self._arrays = {
            n: read_items(n, *pair) for n, pair in sources.items() if pair[0] is not None
        }
        count = len(self._arrays["y"])
        for name, array in self._arrays.items():
            if len(array) != count:
                raise ValueError(
                    f"{name} has {len(array)} rows and y has {count}; "
                    "both need one item in each row, so transpose them if items are columns"
                )
        self.operator, self.shape, self.bounds = operator, shape, bounds
        if matrix is not None:
            first = Matrix(read_items("matrix", matrix, matrix_key))
            if first.A.shape[:-2] not in ((), (count,)):
                raise ValueError(
                    f"matrix must have two axes, after one for the {count} items if each has its "
                    f"own, found shape {tuple(first.A.shape)}"
                )
            self.operator = first if operator is None else nn.Sequential(first, operator)
        if shape is None and x is not None:
            self.shape = tuple(self._arrays["x"].shape[1:])
        if isinstance(self.operator, nn.Module):
            data = self._arrays["y"]
            if known := self.shape or input_shape(self.operator, data):
                one = self._arrays.get("x", data).new_zeros(1, *check_shape("shape", known))
                self._arrays |= tensors_by_item(self.operator, count, one)

        shares = {"val": val_share, "test": test_share}
        sizes = {
            split: max(
                round(count * check_number(f"{split}_share", share, allow_zero=True)), share > 0
            )
            for split, share in shares.items()
        }
        val, test, train = np.split(
            np.random.default_rng(seed).permutation(count), np.cumsum([*sizes.values()])
        )
        self._rows = {"train": train, "val": val, "test": test, "predict": np.arange(count)}
        self.sizes = {split: len(rows) for split, rows in self._rows.items()}

    def _source(self, split: str, random: np.random.Generator) -> Batch:
        rows = random.permutation(self._rows[split]) if split == "train" else self._rows[split]
        return {name: array[torch.from_numpy(rows)] for name, array in self._arrays.items()}

    def _loader(self, split: str) -> DataLoader:
        optional = split == "val" and self.trainer is not None and self.trainer.state.fn == "fit"
        if not (self.sizes[split] or optional):
            raise ValueError(
                f"none of the {len(self._arrays['y'])} items is left for the {split} split; "
                "give more, or change val_share and test_share"
            )
        return super()._loader(split)


def read_items(name: str, source: object, key: str | None, axes: int = 2) -> Tensor:
    """A file, an array or a tensor with at least so many ``axes``; only ``y`` may hold NaN."""
    if not isinstance(source, Tensor):
        array = source
        if not isinstance(array, np.ndarray):
            array, name = (
                read_array(str(source), key, flag=f"--data.{name}_key"),
                f"{name} ({source})",
            )
        exact = array.dtype in (np.float32, np.complex64)
        kind = array.dtype if exact else complex if np.iscomplexobj(array) else float
        source = torch.from_numpy(
            np.ascontiguousarray(np.ma.filled(array.astype(kind, copy=False), np.nan))
        )
    if source.numel() == 0:
        raise ValueError(f"{name} is empty, with shape {tuple(source.shape)}")
    if source.ndim < axes:
        raise ValueError(
            f"{name} must have two axes or more, found shape {tuple(source.shape)}; "
            "save a single item as array[None]"
        )
    return check_tensor(name, source, allow_nan=name.startswith("y"))
