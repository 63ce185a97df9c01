"""How much of a command's slowdown on a busy machine is threads waiting for each other.

Each case repeats the work of the ocean's conjugate gradients, a covariance product and vector
updates, in a process of its own: alone, then beside busy processes that this script starts and
stops. One thread waits for nobody, so its slowdown is the plain sharing of cores, and whatever a
case takes beyond that time is spent on waiting.
"""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from torchsparse.cli.flags.threads import limited_threads, short_waits

SHAPE = 10, 64, 96  # the images, rows and columns of a regional scene
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
# For each case, --threads and whether waits are shortened.
CASES = {
    "one thread": (1, True),
    "every core, OpenMP's own waits": (CORES, False),
    "every core, short waits": (CORES, True),
    "the commands' default": (None, True),
}
# It ends with this script's end of the pipe, however the script ends.
BUSY = """
import os, sys, threading
threading.Thread(target=lambda: (sys.stdin.read(), os._exit(0))).start()
while True:
    pass
"""


def work(duration: float) -> tuple[int, float, float]:
    """The number of threads, and the wall and CPU seconds of one iteration."""
    import torch

    from torchsparse.covariances import Matern

    covariance, x = Matern(SHAPE[1:], 10.0, 1.0), torch.randn(SHAPE)
    covariance(x)
    wall, cpu, count = time.perf_counter(), time.process_time(), 0
    while time.perf_counter() - wall < duration:
        product = covariance(x) + x
        x.add(product, alpha=-float((x * x).sum() / (x * product).sum())).norm()
        count += 1
    spent = time.perf_counter() - wall, time.process_time() - cpu
    return torch.get_num_threads(), spent[0] / count, spent[1] / count


def measure(case: str, duration: float) -> list[float]:
    """``work`` in a new process, which inherits no setting of a thread pool."""
    pools = "OMP_", "GOMP_", "KMP_", "MKL_", "OPENBLAS_", "NUMBA_NUM", "VECLIB_"
    environment = {name: text for name, text in os.environ.items() if not name.startswith(pools)}
    command = [sys.executable, "-m", "benchmarks.load", "--case", case, f"--seconds={duration}"]
    return list(map(float, subprocess.check_output(command, env=environment).split()))


@contextmanager
def busy_processes(count: int) -> Iterator[None]:
    """Keep ``count`` processes computing during the block."""
    command = [sys.executable, "-c", BUSY]
    processes = [subprocess.Popen(command, stdin=subprocess.PIPE) for _ in range(count)]
    try:
        yield
    finally:
        for process in processes:
            process.communicate()


def report(busy: int, duration: float) -> str:
    """The table of times for an iteration."""
    from benchmarks.harness import seconds, table

    rows = []
    for count in sorted({0, busy}):
        with busy_processes(count):
            results = {case: measure(case, duration) for case in CASES}
        for case, (threads, wall, cpu) in results.items():
            waiting = max(0.0, 1 - results["one thread"][1] / wall) if threads > 1 else 0
            rows.append([count, case, int(threads), seconds(wall), seconds(cpu), f"{waiting:.0%}"])
    return table(["busy processes", "case", "threads", "time", "CPU time", "waiting"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--busy", type=int, default=5 * CORES // 2, help="processes to start")
    parser.add_argument("--seconds", type=float, default=3.0, help="of work in each case")
    parser.add_argument("--case", choices=CASES, help="run only this, in this process")
    args = parser.parse_args()
    if args.case is None:
        print(report(args.busy, args.seconds))
        return
    threads, short = CASES[args.case]
    with short_waits() if short else nullcontext(), limited_threads(threads):
        print(*work(args.seconds))


if __name__ == "__main__":
    main()
