"""A large field as overlapping tiles and windows, each analysed with a prior of its own."""

import json
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from torchsparse.core.checks import check_memory
from torchsparse.core.runtime.progress import progress_bar
from torchsparse.io.jobs import Runner
from torchsparse.io.netcdf import lazy
from torchsparse.io.parts import fingerprint
from torchsparse.io.tiling import Mosaic, Span, overlapping
from torchsparse.ocean import windows
from torchsparse.ocean.analysis import Settings
from torchsparse.ocean.geometry import Geometry
from torchsparse.ocean.quantity import Quantity
from torchsparse.ocean.scene import Scene, complete

_SIDE = 384  # pixels; by default a tile is no longer
# Nor does it span more degrees of latitude and longitude than these, over which one spectrum and
# one shape of pixel can hold, unless that leaves too few pixels to fit them.
_DEGREES, _SHORTEST_SIDE = (45, 90), 48
_LEAST_WEIGHT = 0.25  # every pixel has this much in some tile
_BYTES_IN_WINDOW = 1000  # for each value, at the peak of an analysis
_COUNTED_BLOCK = [16, 512, 512]  # images, rows and columns blended at once
_SEED_STRIDE = 1_000_003  # between parts, so that runs with neighbouring seeds share no draws


@dataclass(frozen=True)
class _Stage:
    """Is told what a job in this process is doing. It is no part of the job's identity."""

    show: Callable[[str], object] = field(default=str, compare=False)


class Tiling:
    """The tiles of a field, and how much of each is observed in each image.

    Attributes:
        counts: How many images observe each pixel, on land too.
    """

    def __init__(
        self, geometry: Geometry, water: np.ndarray | None, side: int | None, periodic: bool | None
    ) -> None:
        self.geometry, self.lines = geometry, []
        joins = periodic, (geometry.circles_globe or None) if periodic is None else periodic
        for line, degrees, join in zip((geometry.y, geometry.x), _DEGREES, joins, strict=True):
            pixels = degrees / np.diff(line.values).mean() if line.angular else _SIDE
            longest = side or int(np.clip(round(pixels), _SHORTEST_SIDE, _SIDE))
            self.lines.append(overlapping(len(line.values), longest, bool(join)))
        self.periodic = tuple(
            join if len(spans) == 1 else False
            for join, spans in zip(joins, self.lines, strict=True)
        )
        self.tiles = list(product(*self.lines))
        self.counts = np.zeros(geometry.shape[1:], np.int32)
        self._weights = np.zeros((geometry.shape[0], len(self.tiles)))
        for times in geometry.batches():
            seen = np.isfinite(geometry.images(times))
            self.counts += seen.sum(0, np.int32)
            seen &= True if water is None else water
            for number, (y, x) in enumerate(self.tiles):
                inside = seen[:, y.indices[:, None], x.indices]
                self._weights[times, number] = np.einsum("tyx,y,x->t", inside, y.weights, x.weights)

    def pieces(self) -> Iterator[tuple[Span, Span, Span]]:
        """The windows of each tile that hold an observation which is not mainly another's."""
        for (y, x), weights in zip(self.tiles, self._weights.T, strict=True):
            if weights.any():
                for window in windows.spans(weights > 0, len(y.indices) * len(x.indices)):
                    if weights[window.indices].sum() >= _LEAST_WEIGHT:
                        yield window, y, x


def analyse_tiles(
    tiling: Tiling,
    water: np.ndarray,
    quantity: Quantity,
    settings: Settings,
    runner: Runner,
    progress: bool,
) -> tuple[Mosaic, list[dict[str, Any]], list[str]]:
    """The blend of all pieces, and each piece's report and source of currents."""
    geometry, pieces = tiling.geometry, list(tiling.pieces())
    largest = max(int(np.prod([len(span.indices) for span in piece])) for piece in pieces)
    if runner.scheduler is None:
        size = _BYTES_IN_WINDOW * largest * min(runner.workers, len(pieces))
        what = f"a window of {largest:,} values on each worker"
        check_memory(what, size, "give a smaller --tile or fewer --workers", settings.device)
    if len(pieces) == 1:
        runner = replace(runner, workers=1)
    style = "{desc} [{n}/{total} parts, {elapsed}, {remaining} left]"
    bar = progress_bar("assimilate", progress, total=len(pieces), bar_format=style)
    here = runner.workers == 1 and runner.scheduler is None
    stage, keys = _Stage(bar.set_description_str) if here else _Stage(), []

    def jobs() -> Iterator[partial]:
        for number, piece in enumerate(pieces):
            times, rows, columns = (span.indices for span in piece)
            scene = Scene(
                geometry.images(times, rows, columns),
                water[np.ix_(rows, columns)],
                geometry.seconds[times],
                *geometry.metrics(rows, columns),
                tiling.periodic,  # type: ignore[arg-type]
            )
            own = replace(settings, seed=settings.seed + _SEED_STRIDE * number)
            job = partial(_analyse, scene, quantity, own, geometry.dtype.name, stage)
            keys.append(fingerprint(job) if runner.store else "")
            yield job

    mosaic, reports, sources = Mosaic(), [], []
    with bar, closing(runner.run(jobs())) as parts:
        for number, part in enumerate(parts):
            load = partial(runner.store.array, keys[number]) if runner.store else part.__getitem__
            mosaic.pieces.append((pieces[number], load))
            reports.append(json.loads(str(part["report"])))
            sources.append(str(part["source"]))
            bar.update()
    _warn_of_gaps(pieces, water, geometry)
    return mosaic, reports, sources


def _analyse(
    scene: Scene, quantity: Quantity, settings: Settings, dtype: str, stage: _Stage
) -> dict[str, Any]:
    done = complete(scene, quantity, replace(settings, report=stage.show))
    images = {name: image.astype(dtype) for name, image in done.images.items()}
    images |= {f"sample {n}": image for n, image in enumerate(images.pop("samples", ()))}
    images["observed"] = np.isfinite(scene.values) & scene.water
    images["rejected"] = images["rejected"] > 0
    return images | {"source": done.source, "report": json.dumps(done.report)}


def totals(mosaic: Mosaic, shape: tuple[int, ...]) -> dict[str, Any]:
    """The counts of pixels and the expected error of the blend, in which overlaps count once."""
    used = rejected = filled = 0
    squares = 0.0
    for block in lazy.tiled(dict(enumerate(shape)), _COUNTED_BLOCK):
        at = [np.arange(cut.start, cut.stop) for cut in block.values()]
        refused, error = mosaic.flag("rejected", at), mosaic.mean("error", at)
        kept = mosaic.flag("observed", at) & ~refused
        gaps = error[~kept & ~np.isnan(error)]
        used, rejected = used + int(kept.sum()), rejected + int(refused.sum())
        filled, squares = filled + gaps.size, squares + float(gaps @ gaps)
    counts = {"used_pixels": used, "rejected_pixels": rejected, "filled_pixels": filled}
    return counts | {"expected_error": math.sqrt(squares / filled) if filled else math.nan}


def _warn_of_gaps(
    pieces: list[tuple[Span, Span, Span]], water: np.ndarray, geometry: Geometry
) -> None:
    tiles: dict[tuple[int, int], tuple[Span, Span, np.ndarray]] = {}
    for window, y, x in pieces:
        _, _, covered = tiles.setdefault((id(y), id(x)), (y, x, np.zeros(geometry.shape[0], bool)))
        covered[window.indices] = True
    left = water.copy()
    for y, x, covered in tiles.values():
        left[np.ix_(y.indices, x.indices)] &= not covered.all()
    if left.any():
        warnings.warn(
            f"{left.sum():,} of {water.sum():,} sea pixels stay missing in some or all images, "
            "since their tile has no observation near in time; a larger --tile reaches further",
            stacklevel=4,
        )
