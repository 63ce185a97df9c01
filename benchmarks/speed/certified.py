"""Chain beside the order-3 relaxation, and how both grow with the length."""

from collections.abc import Iterable
from functools import partial

import torch

from benchmarks import harness
from torchsparse import certified
from torchsparse.core.problem import Problem
from torchsparse.datasets.deconvolution import saturated_spikes

STANDARD = [(False, "a"), (False, "b"), (True, "a"), (True, "b"), (True, "c")]


def _problem(length: int, device: torch.device, signed: bool = False, taps: str = "a") -> Problem:
    return saturated_spikes(1, length, taps=taps, signed=signed, device=device).problem()


def _chain(problem: Problem, device: torch.device) -> tuple[float, float, float]:
    """Median seconds, the objective and the gap."""
    run = partial(certified.Chain(), problem)
    result = run()
    seconds = harness.interleaved({"chain": run}, device)["chain"]
    return seconds, result.objective.item(), result.gap.item()


def comparisons(device: torch.device) -> Iterable[harness.Row]:
    certified.MomentRelaxation(2)(_problem(10, device))
    for taps in ("a", "b"):
        problem = _problem(200, device, taps=taps)
        ours, objective, gap = _chain(problem, device)
        theirs, result = harness.timed(partial(certified.MomentRelaxation(3), problem), device)
        note = (
            f"J {objective:.5f}, gap {gap:.0e}, against J {result.objective.item():.5f}, "
            f"gap {result.gap.item():.0e}; the relaxation is timed once"
        )
        job = f"Chain, 200 nonnegative samples, filter {taps}"
        yield harness.Row(job, "our order-3 relaxation (Clarabel)", ours, theirs, 100, note)


def _grow(method: str, lengths: tuple[int, ...], device: torch.device) -> list[tuple[float, ...]]:
    """Seconds, gap and the peak memory so far, for increasing lengths."""
    solver = certified.Chain() if method == "Chain" else certified.MomentRelaxation(2)
    solver(_problem(10, device))
    rows = []
    for length in lengths:
        seconds, result = harness.timed(partial(solver, _problem(length, device)), device)
        rows.append((seconds, result.gap.item(), harness.peak_bytes()))
    return rows


def report(device: torch.device) -> str:
    cases = []
    for signed, taps in STANDARD:
        seconds, _, gap = _chain(_problem(200, device, signed, taps), device)
        name = f"{'signed' if signed else 'nonnegative'} {taps}"
        cases.append([name, harness.seconds(seconds), f"{gap:.1e}"])
    growth = []
    plans = {"Chain": (100, 1_000, 10_000, 100_000), "order-2 relaxation": (200, 2_000)}
    for method, lengths in plans.items():
        previous = None
        found = harness.in_fresh_process(_grow, method, lengths, device)
        for length, (seconds, gap, peak) in zip(lengths, found, strict=True):
            factor = f"{seconds / previous:.1f}×" if previous else ""
            cells = [harness.seconds(seconds), factor, f"{peak / 2**30:.2f} GB", f"{gap:.1e}"]
            growth.append([method, f"{length:,}", *cells])
            previous = seconds
    header = ["method", "samples", "time", "beside a tenth", "peak memory", "certified gap"]
    return "\n\n".join(
        [
            "`Chain` on one draw of each standard case (200 samples, certified to 1e-3):",
            harness.table(["case", "time", "certified gap"], cases),
            "Growth on nonnegative signals with filter a, one run each:",
            harness.table(header, growth),
        ]
    )


if __name__ == "__main__":
    chosen = harness.parser(__doc__).parse_args().device
    print(harness.speed_table(comparisons(chosen)), report(chosen), sep="\n\n")
