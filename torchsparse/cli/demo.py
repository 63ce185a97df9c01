"""``torchsparse demo``: fill the clouds of a generated sea, with and without dynamics."""

from contextlib import ExitStack

from jsonargparse import Namespace

from torchsparse.cli.assimilate import summary
from torchsparse.cli.flags.options import Parser, add_common_options, resolve_device, show_progress
from torchsparse.io.atomic import atomic_path, check_outputs


def configure(parser: Parser) -> None:
    """Add the command's arguments."""
    add = parser.add_argument
    add("--size", type=int, default=64, help="pixels along each side")
    add("--images", type=int, default=12, help="the number of daily images")
    add("--cloud", type=float, default=0.8, help="the share of each image that is hidden")
    add("--seed", type=int, default=0, help="of the sea and its clouds")
    add("-o", "--output", type=str, help="save the cloudy images and the truth as NetCDF")
    add_common_options(parser, plot="demo.png")


def run(args: Namespace) -> None:
    """Generate, assimilate twice, score against the truth, and draw."""
    from torchsparse.datasets.clouds import cloudy_sea
    from torchsparse.io.netcdf import write_dataset
    from torchsparse.ocean import assimilate
    from torchsparse.plot.canvas import check_picture_name
    from torchsparse.plot.fields import completion

    check_outputs([args.output, args.plot], [])
    check_picture_name(args.plot)
    device = resolve_device(args.device)
    if not 0 < args.cloud < 1:
        raise ValueError(f"--cloud must lie between 0 and 1, found {args.cloud}")
    sea = cloudy_sea(args.size, args.images, cloud=args.cloud, seed=args.seed).to_xarray()
    print(
        f"Filling {args.images} daily images of {args.size}×{args.size} pixels, "
        f"{args.cloud:.0%} under cloud",
        flush=True,
    )
    on, off = (
        assimilate(sea.sst, sea=True, dynamics=dynamics, device=device, progress=show_progress())
        for dynamics in (True, False)
    )
    error_on, error_off = (
        float(((result.sst - sea.truth).where(sea.sst.isnull()) ** 2).mean() ** 0.5)
        for result in (on, off)
    )
    with ExitStack() as outputs:
        if args.output is not None:
            write_dataset(sea, outputs.enter_context(atomic_path(args.output)))
        if args.plot is not None:
            missed = {"error without dynamics": off.sst, "error": on.sst}
            errors = {title: abs(found - sea.truth) for title, found in missed.items()}
            shown = sorted({args.images // 3, 2 * args.images // 3})
            axes = completion(sea.sst, on, others={"truth": sea.truth}, errors=errors, images=shown)
            figure = axes[0, 0].figure
            figure.suptitle(
                f"Error under the clouds: {error_on:.3f} °C with SQG dynamics, "
                f"{error_off:.3f} °C without"
            )
            figure.savefig(outputs.enter_context(atomic_path(args.plot)), dpi=100)
    print(summary(on.attrs, "°C"))
    print(
        f"error under the clouds: {error_on:.3f} °C with dynamics, {error_off:.3f} °C without "
        f"(ratio {error_on / error_off:.2f})"
    )
    if written := [path for path in (args.output, args.plot) if path]:
        print(f"wrote {' and '.join(written)}")
