"""``torchsparse localize``: a TIFF stack in, a table of emitters out."""

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from typing import TYPE_CHECKING

from jsonargparse import Namespace

from torchsparse.cli.flags.job_options import add_job_options, job_runner
from torchsparse.cli.flags.options import (
    Parser,
    add_common_options,
    parse_numbers,
    resolve_device,
    show_progress,
)
from torchsparse.io.atomic import atomic_path, check_outputs

if TYPE_CHECKING:
    from torchsparse.io.tiff import TiffStack
    from torchsparse.spikes import Emitters
    from torchsparse.spikes.microscopy.localization import Settings


def configure(parser: Parser) -> None:
    add = parser.add_argument
    add("input", type=str, help="a TIFF stack, or a folder of TIFF files")
    add("-o", "--output", type=str, required=True, help="the CSV file to write")
    add("--pixel-size", type=float, required=True, help="a pixel's side in the sample, in nm")
    add("--sigma", type=float | None, help="about the spot's standard deviation, in nm")
    add("--fit-sigma", type=bool, default=True, help="correct --sigma if the frames contradict it")
    add("--spot", type=str | None, help="a TIFF image of one emitter, in place of --sigma")
    add("--beads", type=str | None, help="a TIFF stack of beads through the focus, which gives z")
    add(
        "--z-step", type=float | None, help="the depth from one plane of --beads to the next, in nm"
    )
    add("--gain", type=float, default=1.0, help="counts per photon, for the photon columns")
    add("--offset", type=float, default=0.0, help="counts in the dark, for the offset column")
    add("--channel", type=int | None, default=None, help="the channel to read, from 1")
    add("--plane", type=int | None, default=None, help="the focal plane to read, from 1")
    add("--position", type=int | None, default=None, help="the stage position to read, from 1")
    add("--frames", type=str | int | None, help="the frames to fit, from 1: 100-500, 100- or 7")
    add("--roi", type=str | list[int] | None, help="the region to fit, in pixels: x,y,width,height")
    add("--drift", type=bool, default=False, help="correct the drift, by cross-correlation")
    add("--drift-segment", type=int | None, help="the frames in each image that --drift correlates")
    add("--plot-spot", type=str | None, help="save a picture of the spot once it is learned")
    add_job_options(parser)
    add_common_options(parser)


def run(args: Namespace) -> None:
    import torch

    from torchsparse.cli.localize_output import SpotReport, write_emitters
    from torchsparse.core.runtime.progress import progress_bar
    from torchsparse.io.tiff import TiffStack
    from torchsparse.spikes.microscopy.localization import fit_movie

    _check_options(args)
    whole = TiffStack(args.input, args.channel, args.plane, position=args.position, salvage=True)
    numbers, (rows, columns) = _frame_range(args.frames, len(whole)), _region(args.roi, whole.shape)
    stack = whole[numbers.start - 1 : numbers.stop - 1].crop(rows, columns)
    optics = TiffStack(name) if (name := args.spot or args.beads) else None
    inputs = [*whole.files, *(optics.files if optics else ())]
    check_outputs([args.output, args.plot, args.plot_spot], inputs)
    settings = _settings(args, optics)
    report, positions = SpotReport(args, settings), []
    corner = torch.tensor([rows.start, columns.start], dtype=torch.float64)

    def placed(frames: Iterable["Emitters"]) -> Iterator["Emitters"]:
        for found in frames:
            found = replace(found, positions=found.positions + corner)
            if args.plot is not None:
                positions.append(found.positions.float())
            yield found

    with job_runner(args) as runner, closing(fit_movie(stack, settings, runner, report)) as fits:
        frames = progress_bar("fitting", show_progress(), fits, total=len(stack), unit="frame")
        if args.drift:
            frames = _without_drift(list(frames), args)
        with atomic_path(args.output) as table:
            count = write_emitters(table, zip(numbers, placed(frames), strict=True), args)
            if args.plot is not None:
                from torchsparse.plot.canvas import new_figure
                from torchsparse.plot.spikes import localizations

                figure = new_figure(7.0, 6.0)
                ax = figure.add_subplot()
                localizations(torch.cat(positions), whole.shape, args.pixel_size, ax)
                size = args.pixel_size / 1000
                ax.set_xlim(columns.start * size, columns.stop * size)
                ax.set_ylim(rows.stop * size, rows.start * size)
                with atomic_path(args.plot) as picture:
                    figure.savefig(picture, dpi=200)
    report.finish()
    print(f"Located {count:,} emitters in {len(stack):,} frames; wrote {args.output}")


def _check_options(args: Namespace) -> None:
    from torchsparse.core.checks import check_count, check_number
    from torchsparse.spikes.microscopy import SIGMA_RANGE

    check_number("--gain", args.gain)
    check_number("--pixel-size", args.pixel_size)
    if not math.isfinite(args.offset):
        raise ValueError(f"--offset must be finite, found {args.offset}")
    if args.sigma is not None:
        sigma, (low, high) = check_number("--sigma", args.sigma) / args.pixel_size, SIGMA_RANGE
        if not low <= sigma <= high:
            raise ValueError(
                f"--sigma {args.sigma:g} is {sigma:.3g} pixels of --pixel-size "
                f"{args.pixel_size:g}, outside {low:g} to {high:g}; give both in nm"
            )
    if args.spot is not None and args.beads is not None:
        raise ValueError("give --spot or --beads, not both; the beads show the spot")
    if args.sigma is None and args.spot is None:
        raise ValueError("--sigma is required, unless --spot gives an image of the spot")
    if (args.beads is None) != (args.z_step is None):
        raise ValueError("--beads and --z-step go together; give both")
    if args.z_step is not None:
        check_number("the size of --z-step", abs(args.z_step))
    if args.drift_segment is not None:
        check_count("--drift-segment", args.drift_segment)
        if not args.drift:
            raise ValueError("--drift-segment needs --drift true")
    resolve_device(args.device)
    for flag, name in (("--plot", args.plot), ("--plot-spot", args.plot_spot)):
        if name is not None:
            from torchsparse.plot.canvas import check_picture_name

            try:
                check_picture_name(name)
            except ValueError as error:
                raise ValueError(str(error).replace("--plot", flag, 1)) from None


def _frame_range(choice: int | str | None, count: int) -> range:
    """The chosen frames' numbers, from 1. A range that runs past the last frame ends there."""
    text = "-" if choice is None else str(choice)
    parts = re.fullmatch(r"\s*(\d*)\s*([-–]?)\s*(\d*)\s*", text)
    if parts is None or not (parts[2] or (parts[1] and not parts[3])):
        raise ValueError(f"--frames must be a range such as 100-500, 100- or 7, found {text!r}")
    first = int(parts[1] or 1)
    last = min(int(parts[3] or count) if parts[2] else first, count)
    if not 1 <= first <= last:
        raise ValueError(f"--frames {text} is not a range within the frames 1 to {count}")
    return range(first, last + 1)


def _region(choice: list[int] | str | None, shape: tuple[int, ...]) -> tuple[slice, slice]:
    """The chosen rows and columns."""
    if choice is None:
        return slice(0, shape[0]), slice(0, shape[1])
    numbers = parse_numbers("--roi", str(choice))
    if len(numbers) != 4 or not all(number.is_integer() for number in numbers):
        raise ValueError(f"--roi must be x,y,width,height in whole pixels, found {choice!r}")
    x, y, width, height = map(int, numbers)
    if min(x, y) < 0 or min(width, height) < 5 or x + width > shape[1] or y + height > shape[0]:
        raise ValueError(
            f"--roi x,y,width,height must be at least 5 × 5 pixels within frames {shape[1]} wide "
            f"and {shape[0]} high, found {x},{y},{width},{height}"
        )
    return slice(y, y + height), slice(x, x + width)


def _settings(args: Namespace, optics: "TiffStack | None") -> "Settings":
    """``optics`` is the stack behind ``--spot`` or ``--beads``."""
    from torchsparse.spikes import Astigmatism
    from torchsparse.spikes.microscopy.localization import Settings

    sigma = args.sigma and args.sigma / args.pixel_size
    if optics is None:
        return Settings.checked(sigma, args.fit_sigma)
    if args.spot is not None:
        if len(optics) > 1:
            raise ValueError(f"--spot {args.spot} has {len(optics)} frames; give one image")
        return Settings.checked(sigma, args.fit_sigma, spot=next(iter(optics)))
    astigmatism = Astigmatism.from_beads(optics, args.z_step, sigma)
    print(f"The beads give z from {astigmatism.z[0]:.0f} to {astigmatism.z[-1]:.0f} nm", flush=True)
    return Settings.checked(sigma, args.fit_sigma, astigmatism=astigmatism)


def _without_drift(frames: list["Emitters"], args: Namespace) -> Iterator["Emitters"]:
    from torchsparse.spikes import estimate_drift

    drift = estimate_drift(frames, args.drift_segment)
    y, x = (drift[-1, :2] * args.pixel_size).tolist()
    depth = f", z {drift[-1, 2]:+.0f} nm" if drift.shape[1] > 2 else ""
    print(f"Drift by the last frame: x {x:+.0f} nm, y {y:+.0f} nm{depth}")
    for found, shift in zip(frames, drift, strict=True):
        z = None if found.z is None else found.z - shift[2]
        yield replace(found, positions=found.positions - shift[:2], z=z)
