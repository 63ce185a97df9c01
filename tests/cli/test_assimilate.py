import numpy as np
import pytest
import xarray as xr

from torchsparse.cli.main import main
from torchsparse.datasets.clouds import cloudy_sea


@pytest.fixture
def folder(tmp_path, monkeypatch):
    data = cloudy_sea(16, 3, cloud=0.4).to_xarray()
    data["mask"] = (data.x + data.y > 30).astype("i1")
    data["sst"] = data.sst.where(data["mask"]).assign_attrs(units=r"$\oops")
    data.to_netcdf(tmp_path / "in.nc")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_a_file_is_completed_and_drawn(folder, capsys):
    line = "assimilate in.nc --var sst --sea mask --no-dynamics -o out.nc --plot out.png"
    assert main(line.split()) == 0
    given, result = xr.load_dataset("in.nc"), xr.load_dataset("out.nc")
    assert (result.sst.notnull() == given["mask"]).all()
    assert abs(result.sst - given.sst).max() < 0.3
    assert result.Conventions.startswith("CF")
    assert f"{result.cross_validated_error:.3g}" in capsys.readouterr().out
    assert (folder / "out.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("in.nc --var nope -o out.nc", "sst, truth"),
        ("none.nc -o out.nc", "not a file"),
        ("in.nc --var sst -o in.nc", "overwrite"),
        (". --var sst -o in.nc", "overwrite"),
        ("in.nc --var sst --land mask -o out.nc", "--land"),
        ("in.nc --var sst -o out.nc --plot out.doc", "picture format"),
        ("in.nc --var sst -o out.nc --region -9,-5,0,50", "no pixel"),
    ],
)
def test_bad_input_gives_one_line_and_no_file(folder, capsys, line, message):
    assert main(["assimilate", *line.split()]) == 2
    (error,) = capsys.readouterr().err.splitlines()
    assert message in error
    assert [path.name for path in folder.iterdir()] == ["in.nc"]


def test_the_demo_saves_its_picture(folder, capsys):
    assert main(["demo", "--size", "16", "--images", "4", "--cloud", "0.5", "-o", "sea.nc"]) == 0
    assert "error under the clouds" in capsys.readouterr().out
    assert (folder / "demo.png").exists()
    assert np.isnan(xr.load_dataset("sea.nc").sst.values).mean() == 0.5
