"""``torchsparse deconvolve``: the spike train behind a filtered, saturated, noisy signal."""

import math
import sys
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from jsonargparse import Namespace

from torchsparse.cli.options import (
    Parser,
    add_common_options,
    parse_numbers,
    resolve_device,
    show_progress,
)
from torchsparse.cli.table_options import add_table_options, table_format
from torchsparse.io.atomic import atomic_path, check_outputs

if TYPE_CHECKING:
    from torch import Tensor

    from torchsparse.core.problem import Problem
    from torchsparse.core.result import Result

_MOST_SAMPLES = 2_000_000
_PENALTIES = ("geman-mcclure", "l0", "l1", "log-sum")
_METHODS = ("auto", "chain", "relaxation", "local")


def configure(parser: Parser) -> None:
    """Add the command's options."""
    add = parser.add_argument
    add("input", type=str, help="the signal d: CSV or text, .npy, .npz or .mat")
    add("-o", "--output", type=str | None, help="x as CSV (index,x); by default it is printed")
    add_common_options(parser)

    add = parser.add_argument_group(
        "Minimise |d - phi(taps * x)|^2 + weight * penalty(x)"
    ).add_argument
    add("--taps", type=str, required=True, help="the causal filter, such as 0.1,0.8,0.1")
    add("--chi", type=float | None, help="phi(u) = u / (chi + |u|); by default phi(u) = u")
    add("--weight", type=float, required=True, help="the cost of a spike, about 7 noise variances")
    add("--bounds", type=str, required=True, metavar="LOW,HIGH", help="the range of x, such as 0,1")
    add(
        "--penalty",
        choices=_PENALTIES,
        default=_PENALTIES[0],
        metavar="NAME",
        help=", ".join(_PENALTIES),
    )
    add(
        "--delta", type=float | None, help="the penalty's width; by default 1%% of the larger bound"
    )

    add = parser.add_argument_group("Method").add_argument
    add("--method", choices=_METHODS, default="auto", metavar="NAME", help=", ".join(_METHODS))
    add("--tol", type=float, default=1e-3, help="the relative gap that chain certifies")
    add("--order", type=int, default=3, help="the order of relaxation")
    add_table_options(parser)


def run(args: Namespace) -> None:
    """Read, solve, and write every output or none."""
    taps, bounds = _check_options(args)
    check_outputs([args.output, args.plot], [args.input])
    if args.plot is not None:
        from torchsparse.plot.canvas import check_picture_name

        check_picture_name(args.plot)
    from torchsparse.io.tables import read_signal, write_rows, write_table

    signal = read_signal(args.input, table_format(args), usual_keys=["d", "y"])
    if signal.dtype.kind == "c":
        raise ValueError(f"{args.input} holds complex numbers; deconvolve needs a real signal")
    if len(signal) > _MOST_SAMPLES:
        raise ValueError(
            f"{args.input} has {len(signal):,} samples, over the limit of {_MOST_SAMPLES:,}; cut it"
        )

    import torch

    data = torch.as_tensor(signal, device=resolve_device(args.device))[None]
    problem = _problem(args, data, taps, bounds)
    method, result = _solve(args, problem, taps)
    fit = problem.operator(result.x)
    _warn_out_of_reach(args, data)
    table = ("index", "x"), enumerate((result.x[0] + 0.0).tolist())  # -0.0 + 0.0 is 0.0
    with ExitStack() as outputs:
        if args.plot is not None:
            _draw(data, fit, result.x, outputs.enter_context(atomic_path(args.plot)))
        if args.output is not None:
            write_table(outputs.enter_context(atomic_path(args.output)), *table)
    if args.output is None:
        write_rows(sys.stdout, *table)
    print(_summary(method, result), file=sys.stderr if args.output is None else sys.stdout)


def _check_options(args: Namespace) -> tuple[list[float], list[float]]:
    taps, bounds = parse_numbers("--taps", args.taps), parse_numbers("--bounds", args.bounds)
    if not (any(taps) and all(map(math.isfinite, taps))):
        raise ValueError(f"--taps must be finite and not all zero, found {args.taps}")
    if len(bounds) != 2 or not -math.inf < bounds[0] < bounds[1] < math.inf:
        raise ValueError(f"--bounds must be finite LOW,HIGH with LOW < HIGH, found {args.bounds}")
    for flag in ("chi", "weight", "delta", "tol"):
        value, least = args[flag], "zero or positive" if flag == "weight" else "positive"
        if value is not None and not (0 < value < math.inf or (flag == "weight" and value == 0)):
            raise ValueError(f"--{flag} must be finite and {least}, found {value}")
    if args.delta is not None and args.penalty in ("l0", "l1"):
        raise ValueError(f"--penalty {args.penalty} has no width; leave out --delta")
    if Path(args.output or "").suffix.lower() in (".npy", ".npz", ".mat", ".xls", ".xlsx"):
        raise ValueError(f"{args.output} would hold CSV; end its name in .csv")
    return taps, bounds


def _problem(args: Namespace, data: "Tensor", taps: list[float], bounds: list[float]) -> "Problem":
    from torch import nn

    from torchsparse import operators, penalties
    from torchsparse.core.problem import Problem

    model = nn.Sequential(operators.FIR(taps))
    if args.chi is not None:
        model.append(operators.Saturation(args.chi))
    delta = args.delta or 0.01 * max(map(abs, bounds))
    penalty = {
        "geman-mcclure": penalties.GemanMcClure(args.weight, delta),
        "l0": penalties.L0(args.weight),
        "l1": penalties.L1(args.weight),
        "log-sum": penalties.LogSum(args.weight, delta),
    }[args.penalty]
    return Problem(model, data, penalty, shape=data.shape[1:], bounds=bounds)


def _solve(args: Namespace, problem: "Problem", taps: list[float]) -> tuple[str, "Result"]:
    import numpy as np

    from torchsparse import certified
    from torchsparse.certified.chain import MOST_TAPS
    from torchsparse.solvers.automatic import solve

    method, progress = args.method, show_progress()
    if method == "auto":
        method = "chain" if len(np.trim_zeros(taps)) <= MOST_TAPS else "local"
    if method == "chain":
        return method, certified.Chain(args.tol, progress=progress)(problem)
    if method == "relaxation":
        return method, certified.MomentRelaxation(args.order, progress=progress)(problem)
    return method, solve(problem, progress=progress)


def _warn_out_of_reach(args: Namespace, data: "Tensor") -> None:
    """A certificate says nothing of a model in other units than the data, so point that out."""
    largest = data.nan_to_num().abs().max().item()
    if args.chi is not None and largest > 3:
        warnings.warn(
            f"the data reach {largest:.3g}, but the saturation levels off at 1; "
            "divide them by the sensor's full scale",
            stacklevel=1,
        )


def _summary(method: str, result: "Result") -> str:
    x = result.x[0]
    lines = [
        f"method: {method}",
        f"spikes: {int(x.count_nonzero()):,} in {len(x):,} samples",
        f"objective: {result.objective.item():.8g}",
    ]
    if result.lower_bound is None or result.gap is None:
        lines.append("certified gap: none, as a local method proves no bound")
    else:
        lines.append(f"lower bound: {result.lower_bound.item():.8g}")
        lines.append(f"certified gap: {result.gap.item():.2e}")
    return "\n".join(lines)


def _draw(data: "Tensor", fit: "Tensor", x: "Tensor", file: Path) -> None:
    from torchsparse.plot.canvas import new_figure
    from torchsparse.plot.signals import signal_fit, spike_train

    figure = new_figure(9, 5)
    top, bottom = figure.subplots(2, sharex=True)
    signal_fit(data, fit, ax=top).set_xlabel("")
    spike_train(x, ax=bottom)
    figure.savefig(file)
