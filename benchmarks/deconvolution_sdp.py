"""Solve the relaxations of the deconvolution comparison until a time budget is spent.

Each solve is appended to a cache, so a second run resumes and a larger budget extends it.
`benchmarks.deconvolution` reads the cache. The cases share the budget equally.
"""

import json
import time
from pathlib import Path

import torch

from benchmarks import harness
from torchsparse import certified
from torchsparse.datasets.deconvolution import SaturatedSpikes, saturated_spikes

CASES = [(False, taps) for taps in ("a", "b", "random")]
CASES += [(True, taps) for taps in ("a", "b", "c", "random")]
DRAWS = 100
CACHE = Path("build/deconvolution_sdp.jsonl")


def case_name(signed: bool, taps: str) -> str:
    return f"{'signed' if signed else 'nonnegative'} {taps}"


def batches(signed: bool, taps: str, draws: int, device: torch.device) -> list[SaturatedSpikes]:
    """The first draws of a case: one batch, or one for each draw where each has its own filter."""
    options = {"taps": taps, "signed": signed, "device": device}
    if taps == "random":
        return [saturated_spikes(1, seed=seed, **options) for seed in range(draws)]
    return [saturated_spikes(draws, **options)]


def read_cache(path: Path) -> dict[str, list[dict]]:
    """The records of each case, in the order of its draws."""
    lines = path.read_text().splitlines(keepends=True) if path.exists() else []
    records = [json.loads(line) for line in lines if line.endswith("}\n")]
    names = [case_name(*case) for case in CASES]
    return {name: [record for record in records if record["case"] == name] for name in names}


def solve(signed: bool, taps: str, draw: int, device: torch.device) -> dict:
    problem = batches(signed, taps, draw + 1, device)[-1].problem()
    problem = problem.replace(y=problem.y[-1:])
    record, start = {"case": case_name(signed, taps), "draw": draw}, time.process_time()
    for order in (2, 3):
        result = certified.MomentRelaxation(order, polish=False)(problem)
        record[f"x{order}"] = result.x[0].tolist()
        record[f"bound{order}"] = result.lower_bound.item()
    return record | {"seconds": time.process_time() - start}


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--cache", type=Path, default=CACHE)
    parser.add_argument("--budget", type=float, default=1800, help="CPU seconds, over all runs")
    args = parser.parse_args()
    args.cache.parent.mkdir(parents=True, exist_ok=True)
    while True:
        done = read_cache(args.cache)
        spent = {name: sum(r["seconds"] for r in records) for name, records in done.items()}
        open_cases = [case for case in CASES if len(done[case_name(*case)]) < DRAWS]
        if not open_cases or sum(spent.values()) >= args.budget:
            break
        case = min(open_cases, key=lambda case: spent[case_name(*case)])
        record = solve(*case, len(done[case_name(*case)]), args.device)
        with args.cache.open("a") as stream:
            # The first newline ends any line that an interrupted run left unfinished.
            stream.write(f"\n{json.dumps(record)}\n")
        print(f"{record['case']}, draw {record['draw']}: {record['seconds']:.0f} s", flush=True)


if __name__ == "__main__":
    main()
