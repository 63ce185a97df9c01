"""``torchsparse assimilate``: fill the gaps of a field in NetCDF files."""

import math
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import fields
from pathlib import Path
from typing import Any, Literal

from jsonargparse import Namespace

from torchsparse.cli.options import Parser, add_common_options, resolve_device, show_progress
from torchsparse.io.atomic import atomic_path, check_outputs

_TEXT_OPTIONS = {
    "--var": "the variable to fill; needed if the file has several",
    "--sea": "a mask variable that is 1 at sea, or 'all' if there is no land",
    "--land": "a mask variable that is 1 on land",
    "--region": "WEST,EAST,SOUTH,NORTH, in the units of the coordinates",
    "--period": "START,END, both included, such as 2017-05-14,2017-05-20",
    "--select": "one index along other dimensions, such as depth=0",
}


def configure(parser: Parser) -> None:
    """Add the command's arguments."""
    add = parser.add_argument
    add("inputs", type=str, nargs="+", help="NetCDF files, or a folder of them")
    add("-o", "--output", type=str, required=True, help="the NetCDF file to write")
    for flag, text in _TEXT_OPTIONS.items():
        add(flag, type=str, help=text)
    add("--min-quality", type=int, help="drop pixels whose quality_level is below this")
    add("--dynamics", type=bool, default=True, help="whether to try SQG advection")
    add("--no-dynamics", action="store_true", help="short for --dynamics false")
    add("--dynamics-grid", type=int, default=128, help="about the side of the advection's grid")
    add(
        "--quantity",
        type=Literal["temperature", "height", "tracer"],
        help="what the variable is, if its units and names do not say",
    )
    add("--periodic", type=bool, help="whether opposite edges join; by default the data tell")
    add("--seed", type=int, default=0, help="of the clouds that validation borrows")
    add_common_options(parser)


def summary(report: Mapping[Any, Any], units: str) -> str:
    """What ``assimilate`` chose, from the attributes of its result."""
    errors = [
        f"{error:.3g} {units}".rstrip() + f" with dynamics {state}"
        for state in ("on", "off")
        if not math.isnan(error := report[f"cross_validated_error_dynamics_{state}"])
    ]
    speed = "m2/s" if report["quantity"] == "height" else "m/s"
    lines = [
        f"cross-validated error: {', '.join(errors) or 'too few pixels to measure it'}",
        f"dynamics {report['dynamics']}: coupling {report['coupling']:.3g} {speed} per "
        f"{units or 'unit'}, model error {report['model_error']:g}",
        f"prior: noise {report['noise_std']:.3g}, steady {report['steady_std']:.3g}, moving "
        f"{report['moving_std']:.3g}, passing {report['passing_std']:.3g}, "
        f"sparse weight {report['sparse_weight']:.3g}",
    ]
    return "\n".join("".join(filter(str.isprintable, line)) for line in lines)


def run(args: Namespace) -> None:
    """Read, assimilate, and write the dataset and its picture."""
    from torchsparse.io.netcdf import Selection, find_files, read_field, write_dataset
    from torchsparse.plot.canvas import check_picture_name

    if args.sea is not None and args.land is not None:
        raise ValueError("give --sea or --land, not both")
    files = find_files(args.inputs)
    check_outputs([args.output, args.plot], files)
    check_picture_name(args.plot)
    options = {option.name: args[option.name] for option in fields(Selection)}
    if all_sea := args.sea == "all":
        options["sea"] = None
    field, sea = read_field(files, Selection(**options))

    from torchsparse.ocean import assimilate
    from torchsparse.plot.fields import completion

    result = assimilate(
        field,
        sea=True if all_sea else sea,
        dynamics=args.dynamics and not args.no_dynamics,
        dynamics_grid=args.dynamics_grid,
        quantity=args.quantity,
        periodic=args.periodic,
        seed=args.seed,
        device=resolve_device(args.device),
        progress=show_progress(),
    )
    with ExitStack() as outputs:
        write_dataset(result, outputs.enter_context(atomic_path(args.output)))
        if args.plot is not None:
            picture = outputs.enter_context(atomic_path(args.plot))
            completion(field, result)[0, 0].figure.savefig(picture)
    print(summary(result.attrs, str(field.attrs.get("units", ""))))
    print(f"currents: {result.u.attrs['comment']}")
    print(f"wrote {' and '.join(str(Path(p)) for p in (args.output, args.plot) if p)}")
