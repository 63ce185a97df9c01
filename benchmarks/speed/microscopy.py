"""Time localisation beside Picasso, and on larger movies.

Set ``PICASSO_PYTHON`` to the interpreter of an environment with ``picassosr``. Times are of one
CPU thread, and include learning the camera and the spot.
"""

import json
import os
import statistics
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

import torch

from benchmarks import harness
from benchmarks.microscopy import pooled, published
from torchsparse import spikes
from torchsparse.datasets import emitter_frames

_PICASSO = "gausslq", 7, 3000  # its fastest fit, its default box, and the least net gradient


def _timed(frames: torch.Tensor, truth, sigma: float) -> tuple[float, float]:
    """CPU seconds and the Jaccard index."""
    start = time.process_time()
    found = list(spikes.localize(frames, sigma))
    return time.process_time() - start, pooled((f.positions for f in found), truth).jaccard


def comparisons(device: torch.device, data: Path | None) -> Iterator[harness.Row]:
    """Needs storm-analysis's ``test.tif`` under ``data / "microscopy"``."""
    python = os.environ.get("PICASSO_PYTHON")
    if data is None or python is None:
        return
    frames, truth, sigma = published(data / "microscopy")["storm-analysis `test.tif`"]
    stack = data / "microscopy" / "storm-analysis" / "test.tif"
    command = [python, "-P", Path(__file__).with_name("picasso_peer.py"), stack]
    ours, theirs = [], []
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as peer:
        for _ in range(8):  # the first round compiles both sides
            print(json.dumps(_PICASSO), file=peer.stdin, flush=True)
            line = next(line for line in peer.stdout if line.startswith("result"))
            seconds, rows = json.loads(line.removeprefix("result"))
            theirs.append(seconds)
            seconds, jaccard = _timed(frames, truth, sigma)
            ours.append(seconds)
    table = torch.tensor(rows)  # Picasso counts from the first pixel's centre
    peers = pooled((table[table[:, 0] == n, 1:] + 0.5 for n in range(len(frames))), truth)
    note = f"Jaccard index {jaccard:.3f}; theirs {peers.jaccard:.3f}"
    times = statistics.median(ours[1:]), statistics.median(theirs[1:])
    yield harness.Row("`localize`, 10 frames of 256×256", "Picasso", *times, 1 / 3, note)


def report(device: torch.device, data: Path | None) -> str:
    """Time per frame on crowded, usual and large frames."""
    movies = published(data / "microscopy") if data else {}
    for batch, side, count in ((200, 256, 200), (5, 1024, 3200)):
        movie = emitter_frames(count, (side, side), batch=batch)
        movies[f"{side}×{side} with {count:,} emitters"] = movie.frames, movie.positions, 1.1
    list(spikes.localize(emitter_frames().frames, 1.1))
    rows = []
    for name, (frames, truth, sigma) in movies.items():
        seconds, jaccard = _timed(frames, truth, sigma)
        rows.append([name, len(frames), harness.seconds(seconds / len(frames)), f"{jaccard:.3f}"])
    return harness.table(["movie", "frames", "CPU time per frame", "Jaccard index"], rows)
