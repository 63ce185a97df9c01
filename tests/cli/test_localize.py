import csv
import functools
import warnings

import pytest
import tifffile
import torch

from torchsparse.cli.main import main
from torchsparse.datasets import diffraction_movie
from torchsparse.spikes import GaussianPSF
from torchsparse.spikes.microscopy import localization, movie

UNITS = ["--pixel-size", "100", "--sigma", "110"]


@pytest.fixture(autouse=True)
def _stack(tmp_path, monkeypatch):
    """An empty frame, then one emitter at x = 1,530 nm and y = 620 nm."""
    monkeypatch.chdir(tmp_path)
    positions = torch.tensor([6.2, 15.3]).expand(2, 1, 2)
    light = GaussianPSF((16, 24), 1.1)(positions, torch.tensor([[0.0], [5000.0]])) + 40
    tifffile.imwrite("in.tif", (100 + 2 * torch.poisson(light)).numpy().astype("u2"))


def rows(name):
    with open(name, newline="") as stream:
        return list(csv.DictReader(stream))


def test_columns_units_and_picture(tmp_path):
    camera = ["--gain", "2", "--offset", "100"]
    assert main(["localize", "in.tif", *UNITS, *camera, "-o", "out.csv", "--plot", "out.png"]) == 0
    (row,) = rows("out.csv")
    assert (row["id"], row["frame"]) == ("1", "2")
    assert float(row["x [nm]"]) == pytest.approx(1530, abs=10)
    assert float(row["y [nm]"]) == pytest.approx(620, abs=10)
    assert float(row["intensity [photon]"]) == pytest.approx(5000, rel=0.06)
    assert float(row["offset [photon]"]) == pytest.approx(40, abs=3)
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_a_blank_stack_gives_a_header_alone():
    tifffile.imwrite("blank.tif", torch.zeros(9, 9).numpy())
    assert main(["localize", "blank.tif", *UNITS, "-o", "out.csv", "--plot", "out.png"]) == 0
    assert rows("out.csv") == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["in.tif", "--pixel-size", "100", "--sigma", "1.1", "-o", "out.csv"], "both in nm"),
        (["in.tif", *UNITS, "-o", "in.tif"], "overwrite"),
        ([".", *UNITS, "-o", "in.tif"], "overwrite"),
        (["absent.tif", *UNITS, "-o", "out.csv"], "does not exist"),
        (["in.tif", *UNITS, "-o", "out.csv", "--channel", "2"], "one channel"),
        (["in.tif", *UNITS, "-o", "out.csv", "--gain", "0"], "--gain"),
        (["in.tif", *UNITS, "-o", "out.csv", "--plot", "out.xyz"], "--plot"),
        (["in.tif", *UNITS, "-o", "out.csv", "--plot-spot", "out.xyz"], "--plot-spot"),
        (["in.tif", "--pixel-size", "100", "-o", "out.csv"], "--sigma"),
        (["in.tif", *UNITS, "-o", "out.csv", "--frames", "3-5"], "1 to 2"),
        (["in.tif", *UNITS, "-o", "out.csv", "--frames", "0-1"], "1 to 2"),
        (["in.tif", *UNITS, "-o", "out.csv", "--frames", "1:2"], "such as"),
        (["in.tif", *UNITS, "-o", "out.csv", "--roi", "0,0,16,24"], "24 wide and 16 high"),
        (["in.tif", *UNITS, "-o", "out.csv", "--roi", "0,0,8"], "x,y,width,height"),
        (["in.tif", *UNITS, "-o", "out.csv", "--spot", "in.tif"], "one image"),
        (["in.tif", *UNITS, "-o", "out.csv", "--beads", "in.tif"], "--z-step"),
        (["in.tif", *UNITS, "-o", "out.csv", "--beads", "in.tif", "--z-step", "9"], "7 planes"),
        (["in.tif", *UNITS, "-o", "out.csv", "--drift-segment", "5"], "--drift true"),
    ],
)
def test_bad_input_gives_one_line_and_no_file(arguments, message, tmp_path, capsys):
    assert main(["localize", *arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert [file.name for file in tmp_path.iterdir()] == ["in.tif"]


def table(*options, name="in.tif"):
    assert main(["localize", name, *UNITS, "-o", "out.csv", *options]) == 0
    found = rows("out.csv")
    return {key: torch.tensor([float(row[key]) for row in found]) for key in found[0]}


def save(name, frames):
    tifffile.imwrite(name, frames.numpy().astype("u2"), photometric="minisblack")


def test_the_spot_is_shown_and_the_table_has_its_widths(tmp_path, capsys):
    save("in.tif", diffraction_movie(3, sigma=(1.0, 1.3), photons=8000.0).frames)
    found = table("--plot-spot", "spot.png")
    assert list(found)[:9] == [
        *("id", "frame", "x [nm]", "y [nm]", "sigma [nm]"),
        *("intensity [photon]", "offset [photon]", "bkgstd [photon]", "uncertainty [nm]"),
    ]
    assert found["id"].tolist() == list(range(1, 49))
    assert torch.equal(found["uncertainty_xy [nm]"], found["uncertainty [nm]"])
    assert (found["sigma1 [nm]"] / found["sigma2 [nm]"]).mean() == pytest.approx(1.3, rel=0.03)
    assert found["chi2"].mean() == pytest.approx(1, abs=0.25)
    first, *sketch = capsys.readouterr().out.splitlines()
    assert "from 48 emitters" in first
    assert "long axis" in first
    assert any("@" in line for line in sketch)
    assert (tmp_path / "spot.png").read_bytes().startswith(b"\x89PNG")


def test_frames_and_a_region_keep_their_numbers_and_coordinates():
    data = diffraction_movie(5, (32, 48))
    save("in.tif", data.frames)
    found = table("--frames", "2-4", "--roi", "32,16,16,16")
    assert found["frame"].tolist() == [2, 3, 4]
    positions = torch.stack([found["y [nm]"], found["x [nm]"]], 1)
    torch.testing.assert_close(positions, 100 * data.positions[1:4, -1], atol=15, rtol=0)


def test_a_given_spot_needs_no_sigma():
    spot = GaussianPSF((11, 11), 1.1)(torch.tensor([[[5.2, 5.7]]]), torch.ones(1, 1))
    tifffile.imwrite("spot.tif", spot[0].numpy())
    assert main(["localize", "in.tif", *UNITS[:2], "--spot", "spot.tif", "-o", "out.csv"]) == 0
    (row,) = rows("out.csv")
    assert float(row["x [nm]"]) == pytest.approx(1530, abs=10)
    assert float(row["sigma [nm]"]) == pytest.approx(110, abs=1)


@pytest.mark.filterwarnings("always:the drift in z")
def test_beads_give_z_and_drift_is_removed():
    planes = torch.linspace(-2.5, 2.5, 21)[:, None]
    optics = {"astigmatism": 1.2, "jitter": 0.0, "camera": "ideal"}
    save("beads.tif", diffraction_movie(21, (32, 32), defocus=planes, photons=2e4, **optics).frames)
    depths = torch.linspace(-1, 1, 12)
    frames = diffraction_movie(8, (48, 64), defocus=depths, photons=8000.0, **optics).frames
    save("in.tif", torch.cat([frames[:4], frames[4:].roll(2, 2)]))
    found = table(
        "--beads", "beads.tif", "--z-step", "50", "--drift", "true", "--drift-segment", "1"
    )
    assert (found["x [nm]"] % 1600 - 800).abs().max() < 25
    site = (found["y [nm]"] // 1600 * 4 + found["x [nm]"] // 1600).long()
    error = (found["z [nm]"] - 200 * depths[site]).square().mean().sqrt()
    assert error < 20
    assert found["uncertainty_z [nm]"].mean() == pytest.approx(error, rel=0.5)


def test_a_file_that_breaks_off_gives_its_frames_and_a_warning(tmp_path, capsys):
    save("in.tif", diffraction_movie(10, (32, 32)).frames)
    (tmp_path / "in.tif").write_bytes((tmp_path / "in.tif").read_bytes()[: 9 * 1024])
    with warnings.catch_warnings(action="always"):
        assert table()["frame"].unique().tolist() == [1, 2, 3, 4]
    assert "4 whole frames" in capsys.readouterr().err


@pytest.mark.filterwarnings("always:the spots have a sigma")
def test_an_interrupted_run_resumes(tmp_path, monkeypatch):
    save("in.tif", diffraction_movie(10, (32, 32)).frames)
    monkeypatch.setattr(movie, "BLOCK", 2 * 32 * 32)
    expected, fit_block, calls = table(), localization.fit_block, []
    (tmp_path / "out.csv").unlink()

    @functools.wraps(fit_block)
    def interrupted_once(*arguments):
        calls.append(None)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return fit_block(*arguments)

    monkeypatch.setattr(localization, "fit_block", interrupted_once)
    assert main(["localize", "in.tif", *UNITS, "-o", "out.csv"]) == 130
    assert not (tmp_path / "out.csv").exists()
    torch.testing.assert_close(table(), expected, atol=0, rtol=0)
    assert len(calls) == 4 + 2
    assert sorted(file.name for file in tmp_path.iterdir()) == ["in.tif", "out.csv"]
