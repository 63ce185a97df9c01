import numpy as np
import pytest
import tifffile
from PIL import Image

from torchsparse.io import tiff
from torchsparse.io.tiff import TiffStack

FRAMES = np.random.default_rng(0).integers(0, 120, (12, 16, 18)).astype(np.uint16)


def read(path, **options):
    stack = TiffStack(path, **options)
    frames = np.stack(list(stack))
    assert frames.shape == (len(stack), *stack.shape)
    return frames


@pytest.fixture
def path(tmp_path):
    return tmp_path / "stack.tif"


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "f2", "f4", "f8"])
def test_any_depth(path, dtype):
    tifffile.imwrite(path, FRAMES.astype(dtype))
    np.testing.assert_array_equal(read(path), FRAMES)


@pytest.mark.parametrize(
    "options",
    [
        *({"compression": name} for name in ("lzw", "zlib", "packbits", "zstd", "lzma")),
        {"compression": "lzw", "predictor": True},
        {"byteorder": ">"},
        {"bigtiff": True},
        {"tile": (16, 16)},
        {"metadata": None},
        {"imagej": True},
        {"imagej": True, "metadata": {"axes": "ZYX"}},
        {"imagej": True, "metadata": {"axes": "TYX"}, "truncate": True, "byteorder": ">"},
        {"ome": True},
        {"volumetric": True, "tile": (4, 16, 16)},
    ],
    ids=str,
)
def test_any_layout(path, options):
    tifffile.imwrite(path, FRAMES, **options)
    np.testing.assert_array_equal(read(path), FRAMES)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_short_stacks_are_not_taken_for_colours(path, count):
    tifffile.imwrite(path, FRAMES[:count])
    np.testing.assert_array_equal(read(path), FRAMES[:count])


def test_appended_pages_with_a_thumbnail(path):
    for frame in FRAMES:
        tifffile.imwrite(path, frame, append=True)
    tifffile.imwrite(path, FRAMES[0, ::2, ::2], append=True, subfiletype=1)
    np.testing.assert_array_equal(read(path), FRAMES)


@pytest.mark.parametrize("mode", ["L", "P", "RGB", "RGBA", "LA"])
def test_grey_saved_by_pillow(path, mode):
    first, *rest = (Image.fromarray(frame.astype("u1")).convert(mode) for frame in FRAMES)
    first.save(path, save_all=True, append_images=rest)
    np.testing.assert_array_equal(read(path), FRAMES)


def test_a_folder_is_read_in_natural_order(tmp_path):
    for number, frame in enumerate(FRAMES):
        tifffile.imwrite(tmp_path / f"frame{number}.{'TIFF' if number % 2 else 'tif'}", frame)
    (tmp_path / "._frame0.tif").write_text("a macOS resource fork")
    (tmp_path / "metadata.txt").write_text("notes")
    np.testing.assert_array_equal(read(tmp_path), FRAMES)


def test_channels_and_planes_must_be_chosen(path):
    volume = FRAMES.reshape(3, 2, 2, 16, 18)
    tifffile.imwrite(path, volume, imagej=True, metadata={"axes": "TZCYX"})
    for options, flag in [({"plane": 1}, "--channel"), ({"channel": 1}, "--plane")]:
        with pytest.raises(ValueError, match=flag):
            TiffStack(path, **options)
    with pytest.raises(ValueError, match="--channel 1 to 2"):
        TiffStack(path, channel=0, plane=1)
    np.testing.assert_array_equal(read(path, channel=2, plane=1), volume[:, 0, 1])


def test_colour_needs_a_channel(path):
    tifffile.imwrite(path, FRAMES[:3].transpose(1, 2, 0), photometric="rgb")
    with pytest.raises(ValueError, match="--channel"):
        read(path)
    np.testing.assert_array_equal(read(path, channel=2)[0], FRAMES[1])


@pytest.mark.parametrize("share", [0.001, 0.02, 0.3, 0.6, 0.9])
@pytest.mark.parametrize(
    "options", [{}, {"imagej": True}, {"compression": "zlib", "metadata": None}], ids=str
)
def test_a_cut_file_is_refused(path, options, share):
    tifffile.imwrite(path, FRAMES, **options)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match="cut short"):
        read(path)


def read_early(path, **options):
    with pytest.warns(UserWarning, match="ends early"):
        return read(path, **options)


def test_a_stopped_acquisition_gives_its_frames(path):
    ome = tifffile.OmeXml()
    ome.addimage("uint16", (12, 16, 18), (12, 1, 1, 16, 18, 1), axes="TYX")
    tifffile.imwrite(path, FRAMES[:5], description=ome.tostring(), metadata=None)
    np.testing.assert_array_equal(read_early(path), FRAMES[:5])


def test_a_stopped_hyperstack_keeps_its_channels_apart(path):
    header = tifffile.imagej_description((6, 2, 16, 18), axes="TCYX")
    with tifffile.TiffWriter(path) as writer:
        for number, frame in enumerate(FRAMES[:7]):
            writer.write(frame, description=None if number else header, metadata=None)
    np.testing.assert_array_equal(read_early(path, channel=1), FRAMES[:7:2])
    np.testing.assert_array_equal(read_early(path, channel=2), FRAMES[1:7:2])


@pytest.mark.parametrize("share", [0.3, 0.6, 0.9])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"imagej": True},
        {"imagej": True, "truncate": True, "byteorder": ">"},
        {"compression": "zlib"},
        {"compression": "zlib", "metadata": None},
    ],
    ids=str,
)
def test_the_whole_frames_of_a_cut_file_are_salvaged(path, options, share):
    tifffile.imwrite(path, FRAMES, **options)
    size = int(share * path.stat().st_size)
    with tifffile.TiffFile(path) as file:
        ends = [page.dataoffsets[-1] + page.databytecounts[-1] for page in file.pages]
    if len(ends) == 1:
        ends = ends[0] + FRAMES[0].nbytes * np.arange(12)
    path.write_bytes(path.read_bytes()[:size])
    whole = sum(end <= size for end in ends)
    np.testing.assert_array_equal(read_early(path, salvage=True), FRAMES[:whole])


def test_only_the_last_file_of_a_folder_may_be_cut(tmp_path):
    for name in ("a.tif", "b.tif"):
        tifffile.imwrite(tmp_path / name, FRAMES)
    (tmp_path / "a.tif").write_bytes((tmp_path / "a.tif").read_bytes()[:3000])
    with pytest.raises(ValueError, match=r"a\.tif.*cut short"):
        TiffStack(tmp_path, salvage=True)


def test_slices_and_regions(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", FRAMES[:5])
    tifffile.imwrite(tmp_path / "b.tif", FRAMES[5:])
    part = TiffStack(tmp_path)[2:11].crop(slice(1, 9), slice(4, 18))[::2]
    assert (len(part), *part.shape) == (5, 8, 14)
    np.testing.assert_array_equal(list(part), FRAMES[2:11:2, 1:9, 4:])


def test_other_faults_are_named(path, tmp_path, monkeypatch):
    with pytest.raises(ValueError, match=r"no \.tif"):
        TiffStack(tmp_path)
    path.write_text("x,y")
    with pytest.raises(ValueError, match="not a TIFF"):
        TiffStack(path)
    tifffile.imwrite(path, np.full((8, 8), np.inf))
    with pytest.raises(ValueError, match="infinite"):
        read(path)
    tifffile.imwrite(path, FRAMES[0], append=True)
    with pytest.raises(ValueError, match="one size"):
        TiffStack(path)
    monkeypatch.setattr(tiff, "MAX_PIXELS", 10)
    with pytest.raises(ValueError, match="limit"):
        TiffStack(path)


def test_a_broken_chain_is_noticed_when_the_logger_is_off(path, monkeypatch):
    monkeypatch.setattr(tifffile.logger(), "disabled", True)
    with tifffile.TiffWriter(path) as writer:
        for frame in FRAMES:
            writer.write(frame, metadata=None, contiguous=False)
    with tifffile.TiffFile(path) as file:
        start, whole = file.pages[10].offset, path.read_bytes()
    for size in (start, start + 1, start + 30):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="cut short"):
            TiffStack(path)
        np.testing.assert_array_equal(read_early(path, salvage=True), FRAMES[:10])


@pytest.mark.parametrize("images", [2, 12])
def test_stage_positions_are_not_joined_in_silence(path, images):
    parts = np.split(FRAMES, images)
    with tifffile.TiffWriter(path, ome=True) as writer:
        for part in parts:
            writer.write(part, metadata={"axes": "TYX"})
    with (
        pytest.raises(ValueError, match="--position 1 to 2")
        if images == 2
        else pytest.warns(UserWarning, match="read as a movie")
    ):
        np.testing.assert_array_equal(read(path), FRAMES)
    np.testing.assert_array_equal(read(path, position=2), parts[1])
    with pytest.raises(ValueError, match="no stage position 13"):
        TiffStack(path, position=13)


def test_an_axis_of_positions(path):
    tifffile.imwrite(path, FRAMES.reshape(6, 2, 16, 18), metadata={"axes": "TRYX"})
    with pytest.raises(ValueError, match="--position 1 to 2"):
        TiffStack(path)
    np.testing.assert_array_equal(read(path, position=2), FRAMES[1::2])


def acquisition(folder, images):
    """Three files of four frames, each with a description of all, as Micro-Manager writes them."""
    names, size = ["run.ome.tif", "run_1.ome.tif", "run_2.ome.tif"], 12 // images
    planes = [
        f'<TiffData FirstT="{t % size}" IFD="{t % 4}" PlaneCount="1">'
        f'<UUID FileName="{names[t // 4]}">urn:uuid:{t // 4}</UUID></TiffData>'
        for t in range(12)
    ]
    body = "".join(
        '<Image><Pixels DimensionOrder="XYCZT" Type="uint16" SizeX="18" SizeY="16" SizeC="1" '
        f'SizeZ="1" SizeT="{size}">{"".join(planes[t : t + size])}</Pixels></Image>'
        for t in range(0, 12, size)
    )
    for n, name in enumerate(names):
        xml = f'<?xml version="1.0"?><OME UUID="urn:uuid:{n}">{body}</OME>'
        frames = FRAMES[4 * n : 4 * n + 4]
        tifffile.imwrite(folder / name, frames, description=xml, metadata=None, photometric=1)
    return [folder / name for name in names]


def test_an_acquisition_split_over_files(tmp_path):
    first, second, _ = acquisition(tmp_path, 1)
    np.testing.assert_array_equal(read(tmp_path), FRAMES)
    with pytest.warns(UserWarning, match="goes on in 2 more files"):
        np.testing.assert_array_equal(read(first), FRAMES)
    with pytest.warns(UserWarning, match=r"without the frames .* in run\.ome\.tif"):
        np.testing.assert_array_equal(read(second), FRAMES[4:8])
    second.unlink()
    with pytest.warns(UserWarning, match="lost files"):
        assert len(TiffStack(tmp_path)) == 8


def test_a_file_for_each_position(tmp_path):
    np.testing.assert_array_equal(read(acquisition(tmp_path, 3)[1]), FRAMES[4:8])
    with pytest.raises(ValueError, match="--position 1 to 3"):
        TiffStack(tmp_path)
    np.testing.assert_array_equal(read(tmp_path, position=3), FRAMES[8:])
