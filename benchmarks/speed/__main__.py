"""Runs every timing and prints the tables of docs/performance.md. It needs an idle machine."""

import sys
from pathlib import Path

import torch

from benchmarks import harness
from benchmarks.speed import run_suite

SUITES = (
    "sqg",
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
)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=SUITES, default=SUITES)
    parser.add_argument("--part", choices=("comparisons", "report"), help="by default both")
    parser.add_argument(
        "--data", type=Path, help="a folder with alboranSST_small.nc, to time that too"
    )
    args = parser.parse_args()
    print(f"torch {torch.__version__}, {args.device}, {torch.get_num_threads()} threads\n")

    def run(name: str, part: str):
        print(f"running {name}: {part}", file=sys.stderr, flush=True)
        # Apart, no suite meets the thread pools or the heap that another's peers leave behind.
        return harness.in_fresh_process(run_suite, name, part, args.device, args.data)

    if args.part != "report":
        rows = [row for name in args.only for row in run(name, "comparisons") or ()]
        print(harness.speed_table(rows), flush=True)
    if args.part != "comparisons":
        for name in args.only:
            if (text := run(name, "report")) is not None:
                print(f"\n### {name}\n\n{text}", flush=True)


if __name__ == "__main__":
    main()
