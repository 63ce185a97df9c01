"""Photographs, as cameras, scanners and editors save them."""

import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from torchsparse.io.images import image_files, read_image, write_image

RGB = np.random.default_rng(0).random((6, 9, 3), np.float32)
BYTES, WORDS = (255 * RGB).round().astype("u1"), (65535 * RGB).round().astype("u2")


def sideways(path):
    exif = Image.Exif()
    exif[0x0112] = 6  # as a camera that is held upright marks it
    Image.fromarray(np.rot90(BYTES)).save(path, "PNG", exif=exif)


SAVED = {
    "alpha": (lambda p: Image.fromarray(BYTES).convert("RGBA").save(p, "PNG"), 2e-3),
    "palette": (lambda p: Image.fromarray(BYTES).quantize().save(p, "PNG"), 2e-3),
    "sideways": (sideways, 2e-3),
    "deep png": (lambda p: p.write_bytes(imagecodecs.png_encode(WORDS)), 1e-5),
    "jpeg": (lambda p: Image.fromarray(BYTES).save(p, "JPEG", quality=100, subsampling=0), 0.02),
    "cmyk": (lambda p: Image.fromarray(BYTES).convert("CMYK").save(p, "TIFF"), 2e-3),
    "lzw": (lambda p: tifffile.imwrite(p, BYTES, compression="lzw"), 2e-3),
    "big-endian": (lambda p: tifffile.imwrite(p, WORDS, byteorder=">"), 1e-5),
    "planar": (lambda p: tifffile.imwrite(p, RGB.transpose(2, 0, 1), photometric="rgb"), 0),
}


@pytest.mark.parametrize("kind", SAVED)
def test_every_form_gives_the_same_pixels(kind, tmp_path):
    save, error = SAVED[kind]
    save(path := tmp_path / "image.png")  # the content counts, not the name
    assert np.abs(read_image(path, colour=True) - RGB.transpose(2, 0, 1)).max() <= error
    assert np.abs(read_image(path) - RGB @ [0.299, 0.587, 0.114]).max() <= error + 1e-6


@pytest.mark.parametrize(("name", "error"), [("a.png", 2e-3), ("a.tif", 0)])
@pytest.mark.parametrize("image", [RGB[..., 0], RGB.transpose(2, 0, 1)], ids=["grey", "colour"])
def test_what_is_written_reads_back(image, name, error, tmp_path):
    write_image(tmp_path / name, image)
    assert np.abs(read_image(tmp_path / name, image.ndim == 3) - image).max() <= error


def claiming(side):
    """A PNG file whose header claims so many rows and columns."""
    content = bytearray(imagecodecs.png_encode(BYTES))
    content[16:24] = struct.pack(">II", side, side)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    return content


REFUSED = [
    (lambda p: p.write_bytes(b""), "no readable"),
    (lambda p: p.write_bytes(imagecodecs.png_encode(BYTES)[:90]), "no readable"),
    (lambda p: p.write_bytes(imagecodecs.png_encode(WORDS)[:90]), "no readable"),
    (lambda p: p.write_bytes(b"II*\0\x08\0"), "no readable"),
    *[(lambda p, n=n: p.write_bytes(claiming(n)), "more than") for n in (9000, 10**4, 10**5)],
    (lambda p: tifffile.imwrite(p, shape=(9000, 9000), dtype="u2"), "more than"),
    (lambda p: tifffile.imwrite(p, np.zeros((5, 6, 7), "u1")), "several pages"),
    (lambda p: tifffile.imwrite(p, np.nan * RGB[..., 0]), "not finite"),
]


@pytest.mark.parametrize(("save", "cause"), REFUSED)
def test_a_bad_file_is_refused_by_name(save, cause, tmp_path):
    save(tmp_path / "bad.png")
    with pytest.raises(ValueError, match=rf"bad\.png: .*{cause}"):
        read_image(tmp_path / "bad.png")


def test_a_folder_gives_its_images_and_no_litter(tmp_path):
    (tmp_path / "more").mkdir()
    with pytest.raises(ValueError, match="holds no PNG"):
        image_files(tmp_path)
    for name in ("b.JPG", "._b.JPG", "Thumbs.db", "more/a.tif"):
        (tmp_path / name).touch()
    assert image_files(tmp_path) == [tmp_path / "b.JPG", tmp_path / "more/a.tif"]
