"""``torchsparse localize``: a TIFF stack in, a table of emitters out."""

import math
import warnings
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from jsonargparse import Namespace

from torchsparse.cli.options import Parser, add_common_options, resolve_device, show_progress
from torchsparse.io.atomic import atomic_path, check_outputs

if TYPE_CHECKING:
    from torchsparse.spikes import Emitters

_HEADER = (
    *("id", "frame", "x [nm]", "y [nm]", "sigma [nm]"),
    *("intensity [photon]", "offset [photon]", "bkgstd [photon]", "uncertainty [nm]"),
)


def configure(parser: Parser) -> None:
    add = parser.add_argument
    add("input", type=str, help="a TIFF stack, or a folder of TIFF files")
    add("-o", "--output", type=str, required=True, help="the CSV file to write")
    add("--pixel-size", type=float, required=True, help="a pixel's side in the sample, in nm")
    add("--sigma", type=float, required=True, help="the spot's standard deviation, in nm")
    add("--fit-sigma", type=bool, default=True, help="correct --sigma if the frames contradict it")
    add("--gain", type=float, default=1.0, help="counts per photon, for the photon columns")
    add("--offset", type=float, default=0.0, help="counts in the dark, for the offset column")
    add("--channel", type=int | None, default=None, help="the channel to read, from 1")
    add("--plane", type=int | None, default=None, help="the focal plane to read, from 1")
    add_common_options(parser)


def run(args: Namespace) -> None:
    import torch
    from tqdm import tqdm

    from torchsparse.io.tables import write_table
    from torchsparse.io.tiff import TiffStack
    from torchsparse.plot.canvas import check_picture_name, new_figure
    from torchsparse.plot.spikes import localizations
    from torchsparse.spikes import localize

    sigma = _sigma_in_pixels(args)
    device = resolve_device(args.device)
    check_picture_name(args.plot)
    stack = TiffStack(args.input, args.channel, args.plane)
    check_outputs([args.output, args.plot], stack.files)
    frames = (torch.from_numpy(frame).to(device) for frame in stack)
    found = localize(frames, sigma, fit_sigma=args.fit_sigma)
    positions, count, width = [], 0, sigma

    def watched() -> Iterator["Emitters"]:
        nonlocal count, width
        for emitters in tqdm(found, total=len(stack), unit="frame", disable=not show_progress()):
            count, width = count + len(emitters.positions), emitters.sigma
            if args.plot is not None:
                positions.append(emitters.positions.cpu())
            yield emitters

    with atomic_path(args.output) as table:
        write_table(table, _HEADER, _rows(watched(), args))
        if args.plot is not None:
            figure = new_figure(7.0, 6.0)
            localizations(torch.cat(positions), stack.shape, args.pixel_size, figure.add_subplot())
            with atomic_path(args.plot) as picture:
                figure.savefig(picture, dpi=200)
    if width != sigma:
        warnings.warn(
            f"the spots have a sigma of {width * args.pixel_size:.0f} nm, which was used in place "
            f"of {args.sigma:g} nm; --fit-sigma false keeps the given value",
            stacklevel=1,
        )
    print(f"Located {count:,} emitters in {len(stack):,} frames; wrote {args.output}")


def _sigma_in_pixels(args: Namespace) -> float:
    from torchsparse.core.checks import check_number
    from torchsparse.spikes.microscopy import SIGMA_RANGE

    check_number("--gain", args.gain)
    if not math.isfinite(args.offset):
        raise ValueError(f"--offset must be finite, found {args.offset}")
    sigma = check_number("--sigma", args.sigma) / check_number("--pixel-size", args.pixel_size)
    low, high = SIGMA_RANGE
    if not low <= sigma <= high:
        raise ValueError(
            f"--sigma {args.sigma:g} is {sigma:.3g} pixels of --pixel-size {args.pixel_size:g}, "
            f"outside {low:g} to {high:g}; give both in nm"
        )
    return sigma


def _rows(frames: Iterable["Emitters"], args: Namespace) -> Iterator[list[Any]]:
    number = 0
    for frame, found in enumerate(frames, 1):
        y, x = (found.positions.double() * args.pixel_size).unbind(1)
        columns = (
            *(x, y, x.new_full(x.shape, found.sigma * args.pixel_size)),
            found.intensities / args.gain,
            (found.backgrounds - args.offset) / args.gain,
            found.background_noise / args.gain,
            found.uncertainties * args.pixel_size,
        )
        for values in sorted(zip(*(column.tolist() for column in columns), strict=True)):
            number += 1
            yield [number, frame, *(float(f"{value:.7g}") for value in values)]
