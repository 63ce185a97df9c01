"""Photographs in PNG, JPEG and TIFF files."""

import struct
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile
from PIL import Image, ImageOps

from torchsparse.io.atomic import PathLike, atomic_path
from torchsparse.io.text import reading

SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff")
MAX_PIXELS = 8192**2  # in one image
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # ITU-R BT.601


def image_files(folder: PathLike) -> list[Path]:
    """The image files in a folder and below it, by name, without hidden ones."""
    root = Path(folder)
    if not root.is_dir():
        raise ValueError(f"{folder}: no such folder")
    files = [
        file
        for file in sorted(root.rglob("*"))
        if file.suffix.lower() in SUFFIXES
        and not file.is_dir()
        and not any(part.startswith(".") for part in file.relative_to(root).parts)
    ]
    if not files:
        raise ValueError(f"{folder} holds no PNG, JPEG or TIFF file")
    return files


def read_image(path: PathLike, colour: bool = False) -> np.ndarray:
    """``(rows, columns)`` or ``(3, rows, columns)`` in float32, upright and with white at one.

    White is the largest value of an unsigned type. Other types keep their values, and
    transparency is dropped.
    """
    with reading(path) as file:
        try:
            pixels = _deep_tiff(file)
            pixels = _by_pillow(file) if pixels is None else pixels
        except (Image.DecompressionBombError, Image.DecompressionBombWarning) as error:
            raise ValueError(f"it has more than {MAX_PIXELS:,} pixels; cut it up") from error
        except (OSError, SyntaxError, EOFError, LookupError, RuntimeError, struct.error) as error:
            raise ValueError(f"it is no readable PNG, JPEG or TIFF image ({error})") from error
        if np.iscomplexobj(pixels) or not np.isfinite(pixels).all():
            raise ValueError("it holds values that are not finite real numbers")
    white = np.iinfo(pixels.dtype).max if pixels.dtype.kind == "u" else 1
    planes = np.atleast_3d(pixels).transpose(2, 0, 1).astype(np.float32) / np.float32(white)
    if len(planes) < 3:
        return planes[:1].repeat(3, 0) if colour else planes[0]
    return planes[:3] if colour else np.tensordot(_LUMA, planes[:3], 1)


def _deep_tiff(file: Path) -> np.ndarray | None:
    """The pixels of a TIFF file of 16 bits or more, which Pillow would round or refuse."""
    with file.open("rb") as stream:
        if stream.read(2) not in (b"II", b"MM"):
            return None
    with tifffile.TiffFile(file) as stored:
        page = stored.pages.first
        if len(stored.series) > 1 or stored.series[0].size > page.size:
            raise ValueError("it holds several pages; save each as a file of its own")
        if page.imagewidth * page.imagelength > MAX_PIXELS or page.size > 4 * MAX_PIXELS:
            raise Image.DecompressionBombError
        if page.bitspersample < 16:
            return None
        if page.photometric not in (tifffile.PHOTOMETRIC.MINISBLACK, tifffile.PHOTOMETRIC.RGB):
            raise ValueError("it is neither grey with black at zero nor RGB; convert it")
        return np.moveaxis(page.asarray(), 0, -1) if page.axes == "SYX" else page.asarray()


def _by_pillow(file: Path) -> np.ndarray:
    with Image.open(file, formats=("PNG", "JPEG", "TIFF")) as stored:
        if stored.width * stored.height > MAX_PIXELS:
            raise Image.DecompressionBombError
        if stored.format == "PNG" and ";16" in str(stored.tile):
            return imagecodecs.png_decode(file.read_bytes())
        return np.asarray(ImageOps.exif_transpose(stored).convert("RGBA"))


def write_image(path: PathLike, image: np.ndarray) -> None:
    """Write what :func:`read_image` gives: a TIFF file keeps every value, a PNG file [0, 1]."""
    image = image if image.ndim == 2 else np.moveaxis(image, 0, -1)
    with atomic_path(path) as partial:
        if partial.suffix.lower() != ".png":
            tifffile.imwrite(partial, image, photometric="rgb" if image.ndim == 3 else None)
        else:
            kind = np.uint16 if image.ndim == 2 else np.uint8
            Image.fromarray((image.clip(0, 1) * np.iinfo(kind).max).round().astype(kind)).save(
                partial
            )
