"""``torchsparse deconvolve``: the spike trains behind filtered, noisy traces."""

import math
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jsonargparse import Namespace

from torchsparse.cli.flags.options import (
    Parser,
    add_common_options,
    parse_numbers,
    resolve_device,
    show_progress,
)
from torchsparse.cli.flags.table_options import add_table_options, table_format
from torchsparse.io.atomic import atomic_path, check_outputs

if TYPE_CHECKING:
    import numpy as np
    from torch import Tensor

    from torchsparse.deconvolution import Deconvolution

_MOST_SAMPLES = 2_000_000
_MOST_DRAWN = 4
_PENALTIES = ("geman-mcclure", "l0", "l1", "log-sum")
_METHODS = ("auto", "convex", "chain", "relaxation", "local")
_LAYOUTS = ("0, so each column is a trace", "1, so each row is a trace")
_POSITIVE = ("chi", "width", "tol", "noise", "decay", "rise", "baseline_window")


def configure(parser: Parser) -> None:
    """Add the command's options."""
    add = parser.add_argument
    add("input", type=str, help="one trace d or several: CSV or text, .npy, .npz or .mat")
    add("-o", "--output", type=str | None, help="x as CSV (index,x); by default it is printed")
    add("--fit", type=str | None, metavar="FILE", help="the fitted traces and baselines, as CSV")
    add(
        "--time-axis",
        type=int | None,
        metavar="0|1",
        help="0 if each column is a trace, 1 if each row is; by default the longer axis of an "
        "array, unless only the other is autocorrelated",
    )
    add_common_options(parser)

    add = parser.add_argument_group("The filter h; by default --ar 2").add_argument
    add("--ar", type=int | None, metavar="1|2", help="1 for a decay, 2 for a rise and a decay")
    add("--decay", type=float | None, help="its time constant in samples; by default estimated")
    add("--rise", type=float | None, help="the same for the rise")
    add("--taps", type=str | None, help="numbers such as 0.1,0.8,0.1, or a file of them")
    add("--origin", type=int | str, default=0, metavar="N|centre", help="the tap at the spike")

    add = parser.add_argument_group(
        "Minimise |d - baseline - phi(h * x)|^2 + weight * penalty(x)"
    ).add_argument
    add("--chi", type=float | None, help="phi(u) = u / (chi + |u|); by default phi(u) = u")
    add("--weight", type=float | None, help="the cost of a spike; by default from the noise")
    add("--noise", type=float | None, help="its standard deviation; by default estimated")
    add(
        "--baseline",
        type=float | str | None,
        metavar="auto|constant|none|NUMBER",
        help="by default auto, a slow curve; none if --taps, --weight and --bounds are all given",
    )
    add("--baseline-window", type=float | None, metavar="N", help="the samples between its knots")
    add("--bounds", type=str | None, metavar="LOW,HIGH", help="the range of x; 0,inf with --ar")
    add(
        "--penalty",
        choices=_PENALTIES,
        metavar="NAME",
        help=f"{', '.join(_PENALTIES)}; by default l1, but geman-mcclure with --chi, or with both "
        "--taps and --weight",
    )
    add(
        "--width",
        "--delta",
        type=float | None,
        help="the penalty's width; by default 1%% of the larger bound",
    )

    add = parser.add_argument_group("Method").add_argument
    add("--method", choices=_METHODS, default="auto", metavar="NAME", help=", ".join(_METHODS))
    add("--tol", type=float, default=1e-3, help="the relative gap to certify")
    add("--order", type=int, default=3, help="the order of relaxation")
    add_table_options(parser)
    add_table_options(parser, "taps")


def run(args: Namespace) -> None:
    """Read, solve, and write every output or none."""
    settings = _settings(args)
    taps_file = args.taps if args.taps is not None and settings["taps"] is None else None
    check_outputs([args.output, args.fit, args.plot], [args.input, *filter(None, [taps_file])])
    if args.plot is not None:
        from torchsparse.plot.canvas import check_picture_name

        check_picture_name(args.plot)
    from torchsparse.io.tables import write_rows, write_table

    if taps_file is not None:
        settings["taps"] = _read_taps(taps_file, args)
    traces, names, axis = _read_traces(args)
    if traces.dtype.kind == "c":
        raise ValueError(f"{args.input} holds complex numbers; deconvolve needs a real signal")
    if (length := traces.shape[1]) > _MOST_SAMPLES:
        raise ValueError(
            f"{args.input} has {length:,} samples, over the limit of {_MOST_SAMPLES:,}; cut it"
        )
    given = names or [""] * len(traces)
    names = ["x"] if len(traces) == 1 else [name or f"x{i}" for i, name in enumerate(given, 1)]

    import torch

    from torchsparse.core.runtime.devices import float64_device
    from torchsparse.deconvolution import deconvolve

    data = torch.as_tensor(traces, device=float64_device(resolve_device(args.device)))
    result = deconvolve(data, **settings, progress=show_progress())
    table = ("index", *names), _rows(result.x)
    with ExitStack() as outputs:
        if args.plot is not None:
            _draw(data, result, names, outputs.enter_context(atomic_path(args.plot)))
        if args.fit is not None:
            prefixes = [""] if len(names) == 1 else [f"{name}_" for name in names]
            header = [f"{prefix}{part}" for prefix in prefixes for part in ("fit", "baseline")]
            curves = torch.stack([result.fit, result.baseline], 1).flatten(0, 1)
            write_table(
                outputs.enter_context(atomic_path(args.fit)), ["index", *header], _rows(curves)
            )
        if args.output is not None:
            write_table(outputs.enter_context(atomic_path(args.output)), *table)
    if args.output is None:
        write_rows(sys.stdout, *table)
    summary = _summary(result, names, settings["penalty"])
    if axis is not None:
        summary = f"time axis: {_LAYOUTS[axis]}\n{summary}"
    print(summary, file=sys.stderr if args.output is None else sys.stdout)


def _settings(args: Namespace) -> dict[str, Any]:
    """The arguments of ``deconvolve``, but for taps that are in a file."""
    for flag in ("weight", *_POSITIVE):
        value, least = args[flag], "zero or positive" if flag == "weight" else "positive"
        if value is not None and not (0 < value < math.inf or (flag == "weight" and value == 0)):
            raise ValueError(
                f"--{flag.replace('_', '-')} must be finite and {least}, found {value}"
            )
    if args.time_axis not in (None, 0, 1):
        raise ValueError(f"--time-axis must be 0 or 1, found {args.time_axis}")
    if args.time_axis == 1 and args.column is not None:
        raise ValueError("with --time-axis 1 a column is no trace; leave out --column")
    weighted_taps = args.taps is not None and args.weight is not None
    penalty = args.penalty or ("geman-mcclure" if weighted_taps or args.chi else "l1")
    if args.width is not None and penalty in ("l0", "l1"):
        raise ValueError(f"--penalty {penalty} has no width; leave out --width (or --delta)")
    if args.taps is not None and (args.ar, args.decay, args.rise) != (None, None, None):
        raise ValueError("give either --taps, or --ar with its --decay and --rise")
    bounds = None if args.bounds is None else parse_numbers("--bounds", args.bounds)
    if bounds is not None and (len(bounds) != 2 or not bounds[0] < bounds[1]):
        raise ValueError(f"--bounds must be LOW,HIGH with LOW < HIGH, found {args.bounds}")
    if args.chi is not None and not all(map(math.isfinite, bounds or ())):
        raise ValueError(f"--bounds must be finite with --chi, found {args.bounds}")
    for name in (args.output, args.fit):
        if Path(name or "").suffix.lower() in (".npy", ".npz", ".mat", ".xls", ".xlsx"):
            raise ValueError(f"{name} would hold CSV; end its name in .csv")
    baseline = args.baseline
    if baseline is None:
        # A model that is stated in full is taken as it stands.
        stated = weighted_taps and bounds is not None and args.baseline_window is None
        baseline = "none" if stated else "auto"
    if isinstance(baseline, str) and baseline not in ("auto", "constant", "none"):
        raise ValueError(f"--baseline must be auto, constant, none or a number, found {baseline!r}")
    plain = "ar decay rise origin chi weight noise baseline_window method tol order"
    return {name: args[name] for name in plain.split()} | {
        "taps": None if args.taps is None else _listed_taps(args.taps),
        "penalty": penalty,
        "delta": args.width,
        "bounds": bounds,
        "baseline": 0.0 if baseline == "none" else baseline,
    }


def _listed_taps(text: str) -> list[float] | None:
    """The taps that the flag lists, or None if it names a file."""
    try:
        taps = parse_numbers("--taps", text)
    except ValueError:
        if os.path.exists(text):
            return None
        raise ValueError(
            f"--taps must be numbers separated by commas or an existing file, found {text!r}"
        ) from None
    if not (any(taps) and all(map(math.isfinite, taps))):
        raise ValueError(f"--taps must be finite and not all zero, found {text}")
    return taps


def _read_traces(args: Namespace) -> "tuple[np.ndarray, list[str] | None, int | None]":
    """The traces, their names, and the time axis unless the file itself settles it."""
    from torchsparse.io.tables import read_signals

    taken = args.time_axis

    def choose(values: "np.ndarray", usual: int) -> int:
        from torchsparse.deconvolution.orientation import time_axis

        nonlocal taken
        if (taken := time_axis(values, usual)) != usual:
            warnings.warn(
                f"{args.input}: the time axis is taken as {_LAYOUTS[taken]}, since neighbours are "
                f"alike only along that axis; if that is wrong, give --time-axis {usual}",
                stacklevel=1,
            )
        return taken

    form = replace(table_format(args), time_axis=args.time_axis)
    traces, names = read_signals(args.input, form, usual_keys=["d", "y"], choose_axis=choose)
    return traces, names, taken


def _read_taps(path: str, args: Namespace) -> list[float]:
    from torchsparse.io.tables import read_signal

    keys = ["taps", "h", "wavelet"]
    taps = read_signal(path, table_format(args, "taps"), usual_keys=keys, warn_missing=False)
    if missing := [i for i, tap in enumerate(taps) if tap != tap]:
        raise ValueError(f"{path}: tap {missing[0] + 1} is missing; a filter needs every tap")
    if taps.dtype.kind == "c" or not taps.any():
        raise ValueError(f"{path}: the taps must be real and not all zero")
    return taps.tolist()


def _rows(columns: "Tensor") -> Iterator[tuple[Any, ...]]:
    values = columns.numpy(force=True).T + 0.0  # -0.0 + 0.0 is 0.0
    return ((i, *row.tolist()) for i, row in enumerate(values))


def _facts(result: "Deconvolution", i: int) -> dict[str, str]:
    """What was chosen and reached for one trace."""
    x, low, high = result.x[i], result.baseline[i].min(), result.baseline[i].max()
    if result.noise[i].isnan():
        return {"skipped": "for too few samples"}
    facts = {
        name: f"{times[i]:.4g} samples"
        for name, times in (("decay", result.decay), ("rise", result.rise))
        if times is not None
    }
    facts |= {
        "baseline": f"{low:.6g}" if low == high else f"{low:.6g} to {high:.6g}",
        "noise": f"{result.noise[i]:.4g}",
        "weight": f"{result.weight[i]:.6g}",
        "spikes": f"{int(x.count_nonzero()):,} in {len(x):,} samples",
        "objective": f"{result.objective[i]:.8g}",
    }
    if result.lower_bound is None or result.gap is None:
        return facts | {"certified gap": "none, as a local method proves no bound"}
    bound, gap = f"{result.lower_bound[i]:.8g}", f"{result.gap[i]:.2e}"
    return facts | {"lower bound": bound, "certified gap": gap}


def _summary(result: "Deconvolution", names: list[str], penalty: str) -> str:
    lines = [f"method: {result.method}", f"penalty: {penalty}"]
    if len(names) == 1:
        return "\n".join([*lines, *(f"{key}: {text}" for key, text in _facts(result, 0).items())])
    for i, name in enumerate(names):
        shown = "".join(c if c.isprintable() else "?" for c in name)
        facts = "; ".join(f"{key} {text}" for key, text in _facts(result, i).items())
        lines.append(f"trace {i + 1} ({shown}): {facts}")
    return "\n".join(lines)


def _draw(data: "Tensor", result: "Deconvolution", names: list[str], file: Path) -> None:
    from torchsparse.plot.canvas import literal, new_figure
    from torchsparse.plot.signals import signal_fit, spike_train

    drawn = result.noise.isfinite().nonzero()[:_MOST_DRAWN, 0].tolist()
    count = len(drawn)
    figure = new_figure(9, 1 + 4 * count)
    for i, (top, bottom) in zip(
        drawn, figure.subplots(2 * count, sharex=True).reshape(-1, 2), strict=True
    ):
        baseline = result.baseline[i] if result.baseline[i].any() else None
        signal_fit(data[i], result.fit[i], baseline=baseline, ax=top).set_xlabel("")
        spike_train(result.x[i], ax=bottom)
        if len(names) > 1:
            top.set_title(f"{literal(names[i])} ({i + 1} of {len(names)})", loc="left")
    figure.savefig(file)
