"""What ``torchsparse localize`` shows of the spot, and the table that it writes."""

import math
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from jsonargparse import Namespace
from torch import Tensor

from torchsparse.io.atomic import atomic_path
from torchsparse.spikes import Emitters, Spot
from torchsparse.spikes.microscopy.calibration import Calibration
from torchsparse.spikes.microscopy.localization import Settings

_SHADES = " .:-=+*#%@"
_SKETCH_ROWS = 13  # at most


def write_emitters(path: Path, frames: Iterable[tuple[int, Emitters]], args: Namespace) -> int:
    """Write numbered frames under ThunderSTORM's column names, and return the count of rows."""
    count, header = 0, None
    with path.open("w", encoding="utf-8", newline="") as stream:
        for number, found in frames:
            columns = _columns(found, args)
            if header is None:
                header = ",".join(["id", "frame", *columns])
                stream.write(header + "\n")
            values = np.column_stack([column.numpy() for column in columns.values()])
            ids = count + 1 + np.arange(len(values))
            table = np.column_stack([ids, values[np.lexsort((values[:, 1], values[:, 0]))]])
            # One format for the frame is several times faster than the csv module.
            row = f"%d,{number}" + ",%.7g" * len(columns) + "\n"
            stream.write(row * len(table) % tuple(table.ravel().tolist()))
            count += len(table)
    return count


def _columns(found: Emitters, args: Namespace) -> dict[str, Tensor]:
    y, x = (found.positions.double() * args.pixel_size).unbind(1)
    columns = {
        "x [nm]": x,
        "y [nm]": y,
        "sigma [nm]": x.new_full(x.shape, found.sigma * args.pixel_size),
        "intensity [photon]": found.intensities / args.gain,
        "offset [photon]": (found.backgrounds - args.offset) / args.gain,
        "bkgstd [photon]": found.background_noise / args.gain,
        "uncertainty [nm]": found.uncertainties * args.pixel_size,
        "uncertainty_xy [nm]": found.uncertainties * args.pixel_size,  # the name Picasso asks for
        "sigma1 [nm]": None if found.widths is None else found.widths[:, 1] * args.pixel_size,
        "sigma2 [nm]": None if found.widths is None else found.widths[:, 0] * args.pixel_size,
        "chi2": found.chi2,
        "z [nm]": found.z,
        "uncertainty_z [nm]": found.z_uncertainties,
    }
    return {name: column for name, column in columns.items() if column is not None}


class SpotReport:
    """Shows the spot as soon as it is known, or at the end if it never rests on many emitters."""

    def __init__(self, args: Namespace, settings: Settings) -> None:
        self._args, self._settings = args, settings
        self._waiting: Calibration | None = None

    def __call__(self, calibration: Calibration) -> None:
        self._waiting = calibration
        if calibration.settled:
            self.finish()

    def finish(self) -> None:
        """Show the last calibration, unless that has been done."""
        calibration, self._waiting, args = self._waiting, None, self._args
        if calibration is None:
            return
        if calibration.emitters:
            print(_describe(calibration, args.pixel_size), flush=True)
        if args.plot_spot is not None:
            from torchsparse.plot.canvas import new_figure
            from torchsparse.plot.microscopy import spot

            figure = new_figure(5.5, 4.5)
            spot(calibration.spot, args.pixel_size, figure.add_subplot())
            with atomic_path(args.plot_spot) as picture:
                figure.savefig(picture)
        stated = self._settings.sigma
        if calibration.sigma != stated and self._settings.astigmatism is None:
            warnings.warn(
                f"the spots have a sigma of {calibration.sigma * args.pixel_size:.0f} nm, which "
                f"was used in place of {stated * args.pixel_size:.0f} nm; --fit-sigma false keeps "
                "the given value",
                stacklevel=1,
            )


def _describe(calibration: Calibration, pixel_size: float) -> str:
    spot, camera = calibration.spot, calibration.camera
    major, minor, angle = spot.axes
    tilt = f", long axis at {round(angle) % 180} degrees to x" if major > 1.05 * minor else ""
    variation = math.sqrt(spot.spread.diagonal()[:2].mean())
    return (
        f"Spot, from {calibration.emitters:,} emitters: sigma {major * pixel_size:.0f} by "
        f"{minor * pixel_size:.0f} nm{tilt}, varying by {variation:.0%}\n"
        f"{_sketch(spot)}\n"
        f"Camera: a variance of {camera.noise.slope:.3g} per count; "
        f"{len(camera.faulty):,} hot or noisy pixels"
    )


def _sketch(spot: Spot) -> str:
    """The spot in characters, on a square-root scale. A character is half as wide as high."""
    zoom = 8
    image = spot.image(zoom).clip(0)
    step = 2 * max(zoom // 2, math.ceil(len(image) / _SKETCH_ROWS / 2))
    middle = len(image) // 2
    shades = np.sqrt(image[middle % step :: step, middle % (step // 2) :: step // 2] / image.max())
    lines = (
        "".join(_SHADES[round(v * (len(_SHADES) - 1))] for v in row) for row in shades.tolist()
    )
    return "\n".join("  " + line.rstrip() for line in lines if line.strip())
