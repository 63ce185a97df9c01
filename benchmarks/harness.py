"""Interleaved timing, peak memory and the rows of the speed table."""

import argparse
import multiprocessing
import os
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

IMAGES = Path(__file__).parent.parent / "docs" / "images"
#: With BENCHMARK_CLOCK=cpu and one thread, ratios hold on a busy machine too.
clock = time.process_time if os.environ.get("BENCHMARK_CLOCK") == "cpu" else time.perf_counter


@dataclass(frozen=True)
class Row:
    """One comparison: seconds for us and for the peer, and the speed-up aimed at."""

    job: str
    peer: str
    ours: float
    theirs: float
    target: float
    note: str = ""  # the accuracy each side reached, and any compile time

    def cells(self) -> list[str]:
        speedup = self.theirs / self.ours
        times = [seconds(self.ours), seconds(self.theirs)]
        factor = f"{speedup:,.0f}×" if speedup >= 100 else f"{speedup:.2f}×"
        return [self.job, self.peer, *times, factor, self.note]


def parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with the ``--device`` option that every benchmark takes."""
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--device", type=torch.device, default=torch.device("cpu"))
    return result


def timed(run: Callable[[], Any], device: torch.device) -> tuple[float, Any]:
    """The time of one call, with the device's queue drained, and what it returned."""
    start = clock()
    value = run()
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return clock() - start, value


def interleaved(
    runs: Mapping[str, Callable[[], Any]], device: torch.device, repeats: int = 5
) -> dict[str, float]:
    """Median seconds of each run, taking turns. Warm the runs up first."""
    rounds = [{name: timed(run, device)[0] for name, run in runs.items()} for _ in range(repeats)]
    return {name: statistics.median(times[name] for times in rounds) for name in runs}


def peak_bytes() -> int:
    """The most memory this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # ru_maxrss would inherit the parent's peak here
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    scale = 1 if sys.platform == "darwin" else 1024
    return scale * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a module-level function in a new process, where ``peak_bytes`` starts afresh."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def seconds(value: float) -> str:
    """A duration to three figures."""
    value = float(f"{value:.3g}")  # first, or 999.6 ms would be written as 1e+03 ms
    if value >= 1:
        return f"{value:.3g} s"
    return f"{value * 1e3:.3g} ms" if value >= 1e-3 else f"{value * 1e6:.3g} µs"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def speed_table(rows: Iterable[Row]) -> str:
    """The table of ratios, and the rows that are slower than aimed at."""
    header = ["job", "beside", "ours", "theirs", "speed-up", "accuracy, compile time"]
    rows = list(rows)
    short = [f"{r.job} ({r.peer}): {r.target:.3g}×" for r in rows if r.theirs < r.target * r.ours]
    notes = "".join(f"\n- {line}" for line in short)
    return table(header, (row.cells() for row in rows)) + (notes and f"\n\nBelow the aim:{notes}")
