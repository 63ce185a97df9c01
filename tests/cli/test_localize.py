import csv

import pytest
import tifffile
import torch

from torchsparse.cli.main import main
from torchsparse.spikes import GaussianPSF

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
    ],
)
def test_bad_input_gives_one_line_and_no_file(arguments, message, tmp_path, capsys):
    assert main(["localize", *arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert [file.name for file in tmp_path.iterdir()] == ["in.tif"]
