"""Runs every timing that the manual reports. It needs an idle machine."""

import sys
import traceback
from functools import partial
from pathlib import Path

import torch

from benchmarks import harness
from benchmarks.speed import run_suite

SUITES = (
    "sqg",
    "large",
    "inversion",
    "fits",
    "assimilation",
    "linear",
    "imaging",
    "saturated",
    "spikes",
    "microscopy",
    "paths",
    "certified",
    "deconvolution",
    "ocean",
    "tables",
    "learned",
    "ode",
    "optimizers",
    "compilation",
)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=SUITES, default=SUITES)
    parser.add_argument("--part", choices=("comparisons", "report"), help="by default both")
    parser.add_argument(
        "--data",
        type=Path,
        help="a folder with alboranSST_small.nc or brain_8coil.npz, to time them",
    )
    args = parser.parse_args()
    print(f"torch {torch.__version__}, {args.device}, {torch.get_num_threads()} threads\n")

    failed: list[str] = []

    def run(name: str, part: str):
        print(f"running {name}: {part}", file=sys.stderr, flush=True)
        # Apart, no suite meets the thread pools or the heap that another's peers leave behind.
        try:
            seconds, outcome = harness.timed(
                partial(harness.in_fresh_process, run_suite, name, part, args.device, args.data),
                args.device,
            )
        except Exception:  # the timings of the other suites are still worth having
            traceback.print_exc()
            failed.append(f"{name} ({part})")
            return None
        print(f"  took {seconds:.0f} s", file=sys.stderr, flush=True)
        return outcome

    if args.part != "report":
        rows = [row for name in args.only for row in run(name, "comparisons") or ()]
        print(harness.speed_table(rows), flush=True)
    if args.part != "comparisons":
        for name in args.only:
            if (text := run(name, "report")) is not None:
                print(f"\n### {name}\n\n{text}", flush=True)
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
