"""SQG beside pyqg-jax and plain torch, and the time and memory of gradients through Nested.

`python -m benchmarks.speed.sqg --large` adds grids of 512² and 1024², which take minutes.
"""

import importlib.util
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks import harness
from benchmarks.harness import Row, interleaved, seconds, table, timed
from benchmarks.sqg_peers import PlainSQG, bare_ffts, gradient, pyqg_runs, smooth_field, time_step
from torchsparse import operators as ops
from torchsparse.dynamics import SQG, Nested

DTYPES = {"float32": torch.float32, "float64": torch.float64}
# Steps per run, so that a run is long beside the cost of starting it.
STEPS = {16: 25, 32: 25, 64: 25, 128: 15, 256: 8, 512: 4}
# The grids beside pyqg-jax, which compiles anew for each. `--large` adds the rest of STEPS.
SIDES = {"float32": (16, 32, 64, 128, 256), "float64": (16, 32, 64)}


def _case(side: int, dtype: str, device: torch.device) -> tuple[SQG, Tensor]:
    flow = SQG((side, side), dt=time_step(side), steps=STEPS[side])
    return flow, smooth_field(side, DTYPES[dtype], device)


def _row(job: str, peer: str, runs: dict, flow: SQG, target: float, device: torch.device) -> Row:
    """Time ``runs["ours"]`` and ``runs["theirs"]`` per tendency, and compare their results."""
    own_first, ours = timed(runs["ours"], device)
    first, theirs = timed(runs["theirs"], device)
    times = interleaved(runs, device, repeats=3 if flow.shape[0] > 128 else 11)
    notes = []
    if theirs is not None:
        theirs = theirs.cpu() if isinstance(theirs, Tensor) else torch.from_numpy(np.array(theirs))
        notes.append(f"results differ by {(ours.cpu() - theirs).norm() / theirs.norm():.0e}")
    if own_first - times["ours"] > 0.1:
        notes.append(f"our first call takes {seconds(own_first - times['ours'])} more")
    if "jitted" in peer:
        notes.append(f"theirs compiles in {seconds(first - times['theirs'])}")
    each = [times[name] / (4 * flow.steps) for name in ("ours", "theirs")]
    return Row(f"SQG {job}, per tendency", peer, *each, target, "; ".join(notes))


def comparisons(device: torch.device, large: bool = False) -> Iterator[Row]:
    """The rows of the speed table; those beside pyqg-jax only where it is installed."""
    for dtype in DTYPES:
        sides = STEPS if large else SIDES[dtype]
        for side in sides if importlib.util.find_spec("pyqg_jax") else ():
            flow, b = _case(side, dtype, device)
            ours = {"forward": partial(flow, b), "gradient": partial(gradient, flow, b)}
            for job, theirs in zip(ours, pyqg_runs(b, flow.dt, flow.steps), strict=True):
                runs = {"ours": ours[job], "theirs": theirs}
                yield _row(f"{job}, {side}² {dtype}", "pyqg-jax, jitted", runs, flow, 1, device)

        flow, b = _case(512, dtype, device)
        runs = {"ours": partial(flow, b), "theirs": bare_ffts(b, 4 * flow.steps)}
        yield _row(f"forward, 512² {dtype}", "five bare FFTs", runs, flow, 1, device)

        for side, target in ((16, 3), (256, 2)):
            flow, b = _case(side, dtype, device)
            plain = PlainSQG(b, flow.dt, flow.steps)
            runs = {"ours": partial(gradient, flow, b), "theirs": partial(gradient, plain, b)}
            job = f"gradient, {side}² {dtype}"
            yield _row(job, "plain torch RK4 with autograd", runs, flow, target, device)


def _observed(flow: nn.Module, levels: int, b: Tensor, **settings) -> Nested:
    every_eighth = ops.Subsample(torch.arange(0, b[0].numel(), 8, device=b.device))
    return Nested([flow] * levels, [every_eighth] * levels, **settings)


def gradient_cost(device: torch.device, large: bool) -> str:
    """A gradient in forward runs, beside the one run per unknown of finite differences."""
    rows = []
    for side in (16, 64, 128, 256, *((512, 1024) if large else ())):
        b = smooth_field(side, torch.float32, device)
        flow = SQG((side, side), dt=time_step(side), steps=6 if side < 1024 else 3)
        model = _observed(flow, 4, b)
        runs = {"forward": partial(model, b), "gradient": partial(gradient, model, b)}
        runs["uncached"] = partial(gradient, _observed(flow, 4, b, cache=0), b)
        runs["gradient"]()
        times = interleaved(runs, device, repeats=3)
        ratio = times["gradient"] / times["forward"]
        uncached = times["uncached"] / times["forward"]
        differences = (side**2 + 1) * times["forward"]
        cells = [seconds(times["forward"]), seconds(times["gradient"]), f"{ratio:.2f}"]
        rows.append([f"{side}²", flow.steps, *cells, f"{uncached:.2f}", f"{differences:,.0f} s"])
    header = ["grid", "steps a level", "forward", "gradient", "ratio", "with `cache=0`"]
    return table([*header, "finite differences, (unknowns + 1) × forward"], rows)


def _gradient_memory(
    side: int, levels: int, dtype: str, kind: str, device: torch.device
) -> tuple[float, int, int]:
    """Seconds of one gradient, and the peak bytes before and after it."""

    def peak() -> int:
        on_gpu = device.type == "cuda"
        return torch.cuda.max_memory_allocated(device) if on_gpu else harness.peak_bytes()

    def build(b: Tensor, steps: int, levels: int) -> nn.Module:
        dt = time_step(side)
        if kind == "plain autograd":
            return nn.Sequential(*[PlainSQG(b, dt, steps)] * levels)
        return _observed(SQG(b.shape[1:], dt=dt, steps=steps), levels, b)

    small, b = (smooth_field(n, DTYPES[dtype], device) for n in (96, side))
    gradient(build(small, 1, 1), small)  # loads the code, which is not the gradient's memory
    before = peak()
    return timed(partial(gradient, build(b, 10, levels), b), device)[0], before, peak()


def gradient_memory(device: torch.device, large: bool) -> str:
    """Peak memory of a gradient with 10 steps a level, each case in a process of its own."""
    cases = [(512 if large else 256, 10, "float32", kind) for kind in ("plain autograd", "Nested")]
    if large:
        cases.append((1024, 2, "float64", "Nested"))
    rows = []
    for side, levels, dtype, kind in cases:
        run = harness.in_fresh_process(_gradient_memory, side, levels, dtype, kind, device)
        sizes = [f"{size / 2**20:,.0f} MB" for size in (run[2] - run[1], run[2])]
        rows.append([f"{side}² {dtype}, {levels} levels", kind, seconds(run[0]), *sizes])
    return table(["10 steps a level", "method", "time", "gradient's peak", "process's peak"], rows)


def jacobian_cost(device: torch.device, large: bool) -> str:
    """The explicit Jacobian that Gauss-Newton forms in the standard experiment."""
    rows, generator = [], torch.Generator().manual_seed(0)
    for batch in (1, 50, 500) if large else (1, 50):
        points = [torch.randint(256, (batch, 32), generator=generator) for _ in range(4)]
        steps = [ops.SineCosine((16, 16)), *[SQG((16, 16), dt=0.1, steps=6)] * 3]
        model = Nested(steps, map(ops.Subsample, points)).to(device)
        x = (0.5 * torch.randn(batch, 512, generator=generator).double()).to(device)
        with torch.no_grad():
            runs = {"forward": partial(model, x), "matrix": model.linearize(x).matrix}
            times = interleaved(runs, device, repeats=3 if batch <= 50 else 1)
        rows.append([batch, *map(seconds, times.values())])
    return table(["items, 16² float64", "forward", "128 × 512 Jacobians"], rows)


def report(device: torch.device, large: bool = False) -> str:
    """Markdown tables of the cost of gradients and Jacobians."""
    parts = gradient_cost, gradient_memory, jacobian_cost
    return "\n\n".join(part(device, large) for part in parts)


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("--large", action="store_true", help="add the largest grids and batches")
    args = parser.parse_args()
    chosen = args.device, args.large
    print(harness.speed_table(comparisons(*chosen)), report(*chosen), sep="\n\n")
