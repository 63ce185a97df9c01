"""Labelled arrays whose values are read or computed only when a part of them is asked for."""

import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

BLOCK_VALUES = 2**22  # held at once by a pass over a whole variable

# Takes the indices wanted along each dimension, and gives those values with all dimensions kept.
Reader = Callable[[dict[Any, np.ndarray]], np.ndarray]


class _OnDemand(BackendArray):
    def __init__(self, sizes: Mapping[Any, int], dtype: Any, read: Reader) -> None:
        self.dims, self.shape = tuple(sizes), tuple(sizes.values())
        self.dtype, self.read = np.dtype(dtype), read

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        outer = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, outer, self._take)

    def _take(self, key: tuple[Any, ...]) -> np.ndarray:
        chosen = [
            np.arange(*k.indices(size)) if isinstance(k, slice) else np.asarray(k)
            for k, size in zip(key, self.shape, strict=True)
        ]
        shape = [len(indices) for indices in chosen if indices.ndim]
        if 0 in shape:
            return np.empty(shape, self.dtype)
        values = self.read(dict(zip(self.dims, map(np.atleast_1d, chosen), strict=True)))
        return np.asarray(values, self.dtype).reshape(shape)


def on_demand(
    sizes: Mapping[Any, int], dtype: Any, read: Reader, attrs: Mapping[Any, Any] | None = None
) -> xr.Variable:
    """A variable that calls ``read`` for the values of whatever part of it is loaded.

    >>> squares = on_demand({"x": 10**12}, int, lambda at: at["x"] ** 2)
    >>> squares[2:5].values.tolist()
    [4, 9, 16]
    """
    data = indexing.LazilyIndexedArray(_OnDemand(sizes, dtype, read))
    return xr.Variable(tuple(sizes), data, attrs)


def part(variable: xr.Variable, at: Mapping[Any, Any]) -> xr.Variable:
    """The loaded values at these indices or slices, of the dimensions that the variable has."""
    chosen = {dim: _as_slice(at[dim]) for dim in variable.dims if dim in at}
    taken = variable.isel(chosen)
    return xr.Variable(taken.dims, taken.values)


def _as_slice(indices: Any) -> Any:
    """A file gives a run of indices much faster as a slice."""
    if isinstance(indices, np.ndarray) and len(indices) and (np.diff(indices) == 1).all():
        return slice(int(indices[0]), int(indices[-1]) + 1)
    return indices


def blocks(sizes: Mapping[Any, int], limit: int | None = None) -> Iterator[dict[Hashable, slice]]:
    """Slices that cover an array in blocks of at most ``limit`` values, from its first axis on."""
    shape, limit = list(sizes.values()), limit or BLOCK_VALUES
    steps = [max(1, limit // max(1, math.prod(shape[n + 1 :]))) for n in range(len(shape))]
    return tiled(sizes, steps)


def tiled(sizes: Mapping[Any, int], steps: list[int]) -> Iterator[dict[Hashable, slice]]:
    """Slices that cover an array in blocks of the shape ``steps``."""
    cuts = (
        [slice(start, min(start + step, size)) for start in range(0, size, step)]
        for size, step in zip(sizes.values(), steps, strict=True)
    )
    return (dict(zip(sizes, block, strict=True)) for block in itertools.product(*cuts))
