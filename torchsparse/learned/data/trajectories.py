"""Data modules of observations in time, for ``Assimilation``."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from torchsparse.core.checks import check_count, check_number
from torchsparse.core.modules import variant
from torchsparse.core.numerics.batch import per_item, standard_normal
from torchsparse.dynamics import TwoScaleLorenz96
from torchsparse.learned.data.arrays import USUAL_HOLDOUT, ArrayData, read_items
from torchsparse.learned.data.base import InverseData
from torchsparse.learned.training.estimator import Batch

# The time in which a random state of the two-scale system reaches the attractor, and the most runs
# that pay for it; each run then gives several windows.
_SPIN_UP, _RUNS = 4.0, 16
# Runge-Kutta steps of the default system between observations: 0.05, Lorenz's six hours.
_INTERVAL = 10
# A window needs one observation to fit and one to predict.
_FEWEST = 2


class TrajectoryData(ArrayData):
    """Records at equal steps in time, from ``.npy``, ``.npz`` or ``.mat`` files or from memory.

    They are cut into windows that do not overlap, which are split at random, once. Empty windows
    and the times after the last whole one are left out. ``predict`` takes each record whole.

    Args:
        y: The observations, with NaN where there is none: ``(times,)`` or ``(times, variables)``
            for one record, and otherwise ``(records, times, ...)``.
        x: The true states, arranged in the same way. Only ``test`` reads them.
        window: The times in one window, if the records have as many.
        y_key: The variable, if the file of ``y`` holds several.
        x_key: The same for ``x``.
        val_share: The share of the windows to validate on.
        test_share: The share to test on.
        holdout: The share of the observations that is hidden and predicted, anew in each epoch.
        batch_size: Windows in each step, over all processes together.
        seed: Fixes the split, the order and the hidden observations.
        num_workers: Processes that cut the batches. They change no result.

    Example:
        >>> TrajectoryData(torch.ones(205, 3), window=20).sizes
        {'train': 8, 'val': 1, 'test': 1, 'predict': 1}
    """

    def __init__(
        self,
        y: str | Tensor,
        x: str | Tensor | None = None,
        *,
        window: int = 20,
        y_key: str | None = None,
        x_key: str | None = None,
        val_share: float = 0.1,
        test_share: float = 0.1,
        holdout: float = USUAL_HOLDOUT,
        batch_size: int = 8,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        records = {"y": _records("y", y, y_key)}
        if x is not None:
            records["x"] = _records("x", x, x_key)
            if records["x"].shape[:2] != records["y"].shape[:2]:
                raise ValueError(
                    f"x has {tuple(records['x'].shape[:2])} records and times, and y has "
                    f"{tuple(records['y'].shape[:2])}; they must match"
                )
        self.window = min(check_count("window", window, 2), records["y"].shape[1])
        windows = {
            name: values.unfold(1, self.window, self.window).movedim(-1, 2).flatten(0, 1)
            for name, values in records.items()
        }
        useful = windows["y"].isfinite().flatten(1).sum(1) >= _FEWEST
        if not useful.any():
            raise ValueError(f"no window of y holds {_FEWEST} observations; the rest are NaN")
        super().__init__(
            *(values[useful] for values in windows.values()),
            val_share=val_share,
            test_share=test_share,
            holdout=check_number("holdout", holdout),
            batch_size=batch_size,
            seed=seed,
            num_workers=num_workers,
        )
        self._whole, self.shape = records["y"], None
        self.sizes["predict"] = len(self._whole)

    def _source(self, split: str, random: np.random.Generator) -> Batch:
        return {"y": self._whole} if split == "predict" else super()._source(split, random)

    def _hidden(self, y: Tensor, random: np.random.Generator) -> Tensor:
        hidden = super()._hidden(y, random)
        left = (y.isfinite() & ~hidden).flatten(1).any(1)
        return hidden & per_item(left, hidden)

    def _loader(self, split: str) -> DataLoader:
        if split == "train" and not self.sizes[split]:
            raise ValueError(
                f"y gives {len(self._arrays['y'])} windows of {self.window} times, and none is "
                "left to train on; give a longer record or a shorter window"
            )
        return super()._loader(split)


def _records(name: str, source: object, key: str | None) -> Tensor:
    values = read_items(name, source, key, axes=1)
    shape = tuple(values.shape)
    values = values.reshape(1, len(values), -1) if values.ndim < 3 else values
    if values.is_complex() or values.shape[1] < 2:
        raise ValueError(
            f"{name} must be real, with two times or more, found {values.dtype} of shape {shape}; "
            "arrange it as (times, variables) or (records, times, ...)"
        )
    return values


class Lorenz96Data(InverseData):
    """Noisy, partial observations of the slow variables of ``dynamics.TwoScaleLorenz96``.

    Each item is a window. Training and validation get no truth; ``test`` gets the slow variables.

    Args:
        system: One call of it leads from a time to the next. By default it has Lorenz's
            parameters, and the times are 0.05 apart.
        times: The times in a window.
        observed: The chance that a slow variable is observed at a time.
        noise: The standard deviation of the noise.
        holdout: The share of the observations that is hidden and predicted.

    Example:
        >>> data = Lorenz96Data(TwoScaleLorenz96(4, 2, dt=0.01), times=3, train_size=2)
        >>> {name: tuple(values.shape) for name, values in data.items("train").items()}
        {'y': (2, 3, 4), 'held': (2, 3, 4)}
    """

    def __init__(
        self,
        system: TwoScaleLorenz96 | None = None,
        times: int = 16,
        observed: float = 0.5,
        noise: float = 0.5,
        holdout: float = USUAL_HOLDOUT,
        **kwargs: Any,
    ) -> None:
        super().__init__(holdout=check_number("holdout", holdout), **kwargs)
        self.system = TwoScaleLorenz96(steps=_INTERVAL) if system is None else system
        self.times, self.noise = check_count("times", times, 2), check_number("noise", noise)
        self.observed = check_number("observed", observed)
        if observed > 1:
            raise ValueError(f"observed is a chance, at most 1, found {observed}")

    def trajectories(self, count: int, seed: int) -> Tensor:
        """``(count, times, variables)`` true states on the attractor, slow and fast."""
        system, runs = self.system, min(count, _RUNS)
        like = torch.empty(runs, *system.input_shape, dtype=torch.float32, device="cpu")
        state = standard_normal(like, torch.Generator().manual_seed(seed))
        state[:, system.size :] /= system.amplitude_ratio
        state = variant(system, steps=round(_SPIN_UP / system.dt))(state)
        states = torch.stack(
            [state := system(state) for _ in range(self.times * -(-count // runs))]
        )
        return states.unflatten(0, (-1, self.times)).transpose(1, 2).flatten(0, 1)[:count]

    def draw(self, count: int, seed: int) -> Batch:
        x = self.trajectories(count, seed)[..., : self.system.size]
        random = np.random.default_rng(seed)
        noise = self.noise * random.standard_normal(x.shape, np.float32)
        noise[random.random(x.shape) >= self.observed] = np.nan
        return {"y": x + torch.from_numpy(noise), "x": x}
