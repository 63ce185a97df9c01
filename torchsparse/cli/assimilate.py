"""``torchsparse assimilate``: fill the gaps of an ocean field in NetCDF files."""

import math
import shlex
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import fields
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal

from jsonargparse import Namespace

from torchsparse.cli.flags.job_options import add_job_options, job_runner
from torchsparse.cli.flags.options import (
    Parser,
    add_common_options,
    parse_numbers,
    resolve_device,
    show_progress,
)
from torchsparse.io.atomic import atomic_path, check_outputs, temporary_beside

_TEXT_OPTIONS = {
    "--var": "the variable to fill; needed if the file has several",
    "--sea": "a mask that is 1 at sea, as NAME, FILE or FILE:NAME; or 'all' if there is no land",
    "--land": "a mask that is 1 on land, given in the same way",
    "--region": "WEST,EAST,SOUTH,NORTH, in the units of the coordinates",
    "--period": "START,END, both included, such as 2017-05-14,2017-05-20",
    "--select": "one index along other dimensions, such as depth=0",
}
_PASSED_ON = (
    *("dynamics_grid", "quantity", "transform", "samples", "keep_observed"),
    *("periodic", "tile", "seed"),
)
# These do not change the result, and stay out of its history.
_UNRECORDED = ("inputs", "output", "plot", "config", "workers", "scheduler", "device")
_NAMED_FILES = 3  # in the history; of more, the first and the last are named
_DRAWN_MARGIN = 16  # pixels of land around the sea, at least
_DRAWN_PIXELS = 1200  # along a side of a map; a larger image is drawn from every nth pixel


def configure(parser: Parser) -> None:
    """Add the command's arguments."""
    add = parser.add_argument
    add("inputs", type=str, nargs="+", help="NetCDF files, or a folder of them")
    add("-o", "--output", type=str, required=True, help="the NetCDF file to write")
    for flag, text in _TEXT_OPTIONS.items():
        add(flag, type=str, help=text)
    add("--min-quality", type=int, help="the lowest quality_level to use; by default all but bad")
    add("--dynamics", type=bool, default=True, help="whether to try SQG advection")
    add("--no-dynamics", action="store_true", help="short for --dynamics false")
    add("--dynamics-grid", type=int, default=128, help="about the side of the advection's grid")
    add(
        "--quantity",
        type=Literal["temperature", "height", "tracer"],
        help="what the variable is, if its units and names do not say",
    )
    add("--transform", type=Literal["linear", "log"], help="the scale to analyse the values on")
    add("--bounds", "--limits", type=str, help="LOW,HIGH: the range of the values, such as 0,inf")
    add("--samples", type=int, default=0, help="how many plausible fields to add to the output")
    add("--keep-observed", action="store_true", help="leave the accepted observations as they are")
    add("--resolution", type=float, help="average onto a regular grid, of this many degrees")
    add("--time-step", type=float, help="with --resolution, the days in one image; for tracks, 1")
    add("--tile", type=int, help="the longest side of a tile, in pixels; by default at most 384")
    add("--periodic", type=bool, help="whether opposite edges join; by default the data tell")
    add("--seed", type=int, default=0, help="of the clouds that validation borrows")
    add_job_options(parser)
    add_common_options(parser)


def summary(report: Mapping[Any, Any], units: str) -> str:
    """What ``assimilate`` chose, from the attributes of its result."""
    errors = [
        f"{error:.3g} {units}".rstrip() + f" with dynamics {state}"
        for state in ("on", "off")
        if not math.isnan(error := report[f"cross_validated_error_dynamics_{state}"])
    ]
    lines = [f"cross-validated error: {', '.join(errors) or 'too few pixels to measure it'}"]
    if report["filled_pixels"]:
        expected = f"{report['expected_error']:.3g} {units}".rstrip()
        lines.append(f"expected error in the {report['filled_pixels']:,} filled pixels: {expected}")
    lines.append(f"rejected pixels: {report['rejected_pixels']:,}")
    log, motion = report["transform"] == "log", f"dynamics {report['dynamics']}"
    if report["dynamics"] != "off":
        speed = "m2/s" if report["quantity"] == "height" else "m/s"
        unit = "unit of the logarithm" if log else units or "unit"
        motion += f": coupling {report['coupling']:.3g} {speed} per {unit}"
        motion += f", model error {report['model_error']:g}"
    lines += [
        motion,
        f"prior{' of the logarithm' * log}: noise {report['noise_std']:.3g}, steady "
        f"{report['steady_std']:.3g}, evolving {report['moving_std']:.3g}, transient "
        f"{report['passing_std']:.3g}, sparse weight {report['sparse_weight']:.3g}",
    ]
    return "\n".join("".join(filter(str.isprintable, line)) for line in lines)


def run(args: Namespace) -> None:
    """Read, assimilate, and write the dataset and its picture."""
    from torchsparse.io.netcdf import Selection, find_files, mask_file, read_field, write_dataset
    from torchsparse.io.netcdf.select import parse_region
    from torchsparse.plot.canvas import check_picture_name

    if args.sea is not None and args.land is not None:
        raise ValueError("give --sea or --land, not both")
    if args.time_step is not None and args.resolution is None:
        raise ValueError("--time-step needs --resolution")
    files, apart = find_files(args.inputs), mask_file(args.sea or args.land)
    check_outputs([args.output, args.plot], [*files, apart and apart[0]])
    check_picture_name(args.plot)
    options = {option.name: args[option.name] for option in fields(Selection)}
    if all_sea := args.sea == "all":
        options["sea"] = None
    field, sea = read_field(files, Selection(**options))
    attrs = (field[0] if isinstance(field, list) else field).encoding["global_attrs"]

    from torchsparse.ocean import assimilate
    from torchsparse.ocean.land import on_grid

    region = parse_region(args.region) if args.region and args.resolution is not None else None
    field, sea = on_grid(field, all_sea or sea, args.resolution, args.time_step, region)
    _rehearse(field, attrs, args.output)
    with job_runner(args) as runner, ExitStack() as outputs:
        result = assimilate(
            field,
            sea=sea,
            dynamics=args.dynamics and not args.no_dynamics,
            limits=None if args.bounds is None else parse_numbers("--bounds", args.bounds),
            workers=runner.workers,
            scheduler=runner.scheduler,
            parts=runner.store,
            attrs=attrs,
            device=resolve_device(args.device),
            progress=show_progress(),
            **{name: args[name] for name in _PASSED_ON},
        )
        earlier, _, event = result.history.rpartition("\n")
        now = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}"
        result.attrs["history"] = f"{earlier}\n{now} {event} ({_command(args, files)})".lstrip()
        write_dataset(result, outputs.enter_context(atomic_path(args.output)))
        if args.plot is not None:
            _draw(field, result, outputs.enter_context(atomic_path(args.plot)))
    units = str(field.attrs.get("units", ""))
    print(summary(result.attrs, "" if units == "1" else units))
    print(f"currents: {result.u.attrs['comment']}")
    print(f"wrote {' and '.join(str(Path(p)) for p in (args.output, args.plot) if p)}")


def _rehearse(field: Any, attrs: Mapping[str, Any], output: str) -> None:
    """Write all that the output takes from the input, so that it cannot fail after the analysis."""
    import xarray as xr

    from torchsparse.io.netcdf import metadata, write_dataset

    own = {field.name: ((), 0.0, metadata.fresh(field))}
    inherited = metadata.inherited(attrs, {"source": ""}, "")
    with temporary_beside(output) as file:
        try:
            write_dataset(xr.Dataset(own, metadata.cf_coordinates(field), inherited), file)
        except (ValueError, TypeError, LookupError, AttributeError, OverflowError) as error:
            raise ValueError(
                f"the coordinates or attributes of {field.name} cannot be written to {output} "
                f"({error}); correct them in the input"
            ) from error


def _command(args: Namespace, files: list[Path]) -> str:
    """The command line with the options that differ from their defaults, and without folders."""
    parser = Parser()
    configure(parser)
    names = [file.name for file in files]
    words = names if len(names) <= _NAMED_FILES else [names[0], "...", names[-1]]
    for name, default in parser.get_defaults().items():
        if name not in _UNRECORDED and (value := args[name]) != default:
            value = Path(value).name if name in ("sea", "land") else value
            words += [f"--{name.replace('_', '-')}", *([] if default is False else [str(value)])]
    return shlex.join(["torchsparse", "assimilate", *words])


def _draw(field: Any, result: Any, picture: Path) -> None:
    """Draw the part of the field that has a result, with no more pixels than a picture shows."""
    import numpy as np

    from torchsparse.io.netcdf.axes import find_axes
    from torchsparse.plot.fields import completion

    found = find_axes(field)
    plane = found.y, found.x
    image = result[field.name].isel({dim: 0 for dim in field.dims if dim not in plane})
    filled, box = image.notnull().transpose(*plane).values, {}
    for dim, lines in zip(plane, (filled.any(1), filled.any(0)), strict=True):
        first, last = np.flatnonzero(lines)[[0, -1]] if lines.any() else (0, len(lines))
        margin = max(_DRAWN_MARGIN, (last - first) // 4)
        box[dim] = max(0, first - margin), min(len(lines), last + margin + 1)
    step = math.ceil(max(stop - start for start, stop in box.values()) / _DRAWN_PIXELS)
    shown = {dim: slice(*ends, step) for dim, ends in box.items()}
    completion(field.isel(shown), result.isel(shown))[0, 0].figure.savefig(picture)
