"""The main timings on a GPU beside the CPU: python -m benchmarks.devices --device cuda."""

import sys

import torch

from benchmarks import harness
from benchmarks.speed import run_suite
from benchmarks.speed.__main__ import SUITES

#: The suites whose work is done in torch, on the device of the data.
MAIN = ("sqg", "linear", "imaging", "spikes", "ode", "optimizers")


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=SUITES, default=MAIN)
    args = parser.parse_args()
    device, rows, failed = args.device, [], []
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else str(device)
    print(f"torch {torch.__version__}; {name} beside {torch.get_num_threads()} CPU threads\n")
    for suite in args.only:
        print(f"running {suite}", file=sys.stderr, flush=True)
        try:
            host, there = (
                harness.in_fresh_process(run_suite, suite, "comparisons", place, None) or []
                for place in (torch.device("cpu"), device)
            )
        except Exception as error:  # the other suites are still worth having
            failed.append(f"{suite}: {error!r}")
            continue
        before = {row.job: row.ours for row in host}
        for row in {row.job: row for row in there if row.job in before}.values():
            times = before[row.job], row.ours
            factor = f"{times[0] / times[1]:.2f}×"
            rows.append([row.job, *map(harness.seconds, times), factor, row.note])
    print(harness.table(["job", "CPU", name, "speed-up", "accuracy on the device"], rows))
    if failed:
        sys.exit("failed:\n" + "\n".join(failed))


if __name__ == "__main__":
    main()
