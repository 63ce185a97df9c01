"""``--threads``, and the defaults that keep a command from spinning on a busy machine.

A parallel operation ends when its last thread does. If that thread has lost its core to another
process, the others wait for it, and by default they wait by spinning through their own time slices.
Only the commands change these settings; importing the library never does.
"""

import math
import os
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

# Read by OpenMP (and so torch), OpenBLAS, MKL, Accelerate and Numba when each is loaded.
_COUNT_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)
# Spins long enough to bridge consecutive operations, and far shorter than a time slice.
_SHORT_WAITS = {
    "GOMP_SPINCOUNT": "2000",  # GNU OpenMP, in iterations; its default is 300,000
    "KMP_BLOCKTIME": "1",  # Intel's and LLVM's OpenMP, in milliseconds; 200
    "OPENBLAS_THREAD_TIMEOUT": "18",  # as a power of two of cycles; 28
}
# Ten ticks of the kernel's accounting, which resolves a tenth of a core.
_SAMPLE_SECONDS = 0.1
# Columns of /proc/stat in which a core could have been ours: nice, idle and iowait.
_AVAILABLE_COLUMNS = 1, 3, 4
# The later columns count guest time a second time.
_TIME_COLUMNS = 8
# Beyond any machine; a mistyped count would exhaust the process's limit on threads.
_MAX_THREADS = 1024


def add_threads_option(parser: Any) -> None:
    """Add ``--threads``."""
    text = "CPU threads, shared among any workers; by default one for each idle core"
    parser.add_argument("--threads", type=int | None, default=None, help=text)


@contextmanager
def short_waits() -> Iterator[None]:
    """Make the thread pools loaded in the block sleep soon, unless the user has chosen a policy."""
    chosen = "OMP_WAIT_POLICY" in os.environ
    with _environment({} if chosen else {k: os.getenv(k, v) for k, v in _SHORT_WAITS.items()}):
        yield


@contextmanager
def limited_threads(count: int | None, workers: int = 1) -> Iterator[None]:
    """Run the block on ``count`` threads, of which each of ``workers`` processes gets a share.

    ``None`` keeps a count set in the environment. Otherwise it lowers torch's default to the idle
    cores and to the container's quota.
    """
    if count is not None and not 1 <= count <= _MAX_THREADS:
        raise ValueError(f"--threads must be from 1 to {_MAX_THREADS}, found {count}")
    import torch
    from threadpoolctl import threadpool_limits

    before = torch.get_num_threads()
    if count is None and before > 1 and not any(map(os.getenv, _COUNT_VARIABLES)):
        usable = max(1, round(min(before, idle_cores(), cpu_quota())))
        count = usable if usable < before or workers > 1 else None
    with ExitStack() as stack:
        if count is not None:
            share = str(max(1, count // max(1, workers)))
            stack.enter_context(_environment(dict.fromkeys(_COUNT_VARIABLES, share)))
            stack.callback(torch.set_num_threads, before)
            stack.enter_context(threadpool_limits(count))
            torch.set_num_threads(count)
        yield


def idle_cores(root: Path = Path("/")) -> float:
    """How many of the cores that this process may use are idle now; infinite if unknown."""
    if sys.platform != "linux":
        return math.inf
    with suppress(OSError, ValueError, KeyError, ZeroDivisionError):
        first = _ticks(root)
        time.sleep(_SAMPLE_SECONDS)
        last = _ticks(root)
        idle = 0.0
        for core in os.sched_getaffinity(0):
            spent = [b - a for a, b in zip(first[f"cpu{core}"], last[f"cpu{core}"], strict=True)]
            idle += sum(spent[column] for column in _AVAILABLE_COLUMNS) / sum(spent)
        return idle
    return math.inf


def _ticks(root: Path) -> dict[str, list[int]]:
    rows = map(str.split, (root / "proc/stat").read_text().splitlines())
    return {name: list(map(int, row[:_TIME_COLUMNS])) for name, *row in rows if "cpu" in name}


def cpu_quota(root: Path = Path("/")) -> float:
    """The cores' worth of time that Linux's control groups allow; infinite without a limit."""
    groups, limits = {Path()}, [math.inf]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            own = Path(line.split(":", 2)[-1].lstrip("/"))
            groups |= {own, *own.parents}
    versions = ("", ["cpu.max"]), ("cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"])
    for folder, names in versions:
        for place in (root / "sys/fs/cgroup" / folder / group for group in groups):
            with suppress(OSError, ValueError):  # no such file, or the word "max"
                quota, period = map(int, " ".join((place / n).read_text() for n in names).split())
                limits.append(quota / period if quota > 0 else math.inf)
    return min(limits)


@contextmanager
def _environment(values: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in values if name in os.environ}
    os.environ.update(values)
    try:
        yield
    finally:
        for name in values:
            os.environ.pop(name, None)
        os.environ.update(before)
