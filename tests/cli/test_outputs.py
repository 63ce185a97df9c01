"""Outputs on a full disk, and in a pipe with a narrow code page."""

import io
import os
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from torchsparse import ocean
from torchsparse.cli.main import main
from torchsparse.datasets.clouds import cloudy_sea
from torchsparse.io import netcdf
from torchsparse.learned.checkpoints import write_checkpoint

ASSIMILATE = "assimilate in.nc --sea all --no-dynamics -o out.nc"


@pytest.fixture(autouse=True)
def _inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cloudy_sea(16, 2, cloud=0.3).to_xarray()[["sst"]].to_netcdf("in.nc")
    np.save("A.npy", np.random.default_rng(0).normal(size=(9, 900)))
    np.save("b.npy", np.random.default_rng(1).normal(size=9))


@pytest.fixture
def limited():
    """Calls a function while files cannot grow past a size, as on a full disk."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)

    def call(size, function, *arguments):
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
        try:
            return function(*arguments)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)

    return call


@pytest.mark.parametrize(
    ("line", "size"),
    [("solve --matrix A.npy --data b.npy --sparsity 2 -o out.csv", 2000), (ASSIMILATE, 50_000)],
)
def test_a_full_disk_is_one_line_that_names_the_output(limited, capsys, line, size):
    assert limited(size, main, line.split()) == 2
    (error,) = capsys.readouterr().err.splitlines()
    assert f"cannot write {line.split()[-1]}" in error
    assert not [name for name in os.listdir() if "out" in name and not name.endswith("parts")]


def test_a_checkpoint_on_a_full_disk(limited):
    with pytest.raises(OSError, match=r"cannot write a\.ckpt"):
        limited(2000, write_checkpoint, {"a": torch.ones(10**5)}, "a.ckpt")


def test_an_output_that_cannot_be_written_is_refused_before_the_analysis(monkeypatch, capsys):
    def read(*given, read=netcdf.read_field):
        field, sea = read(*given)
        field.attrs["odd"] = {}
        return field, sea

    monkeypatch.setattr(netcdf, "read_field", read)
    monkeypatch.setattr(ocean, "assimilate", None)
    assert main(ASSIMILATE.split()) == 2
    assert "cannot be written to out.nc" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "written"), [([], "index,ΔF a,ΔF b".encode()), (["-o", "Δ.csv"], rb"\u0394F a")]
)
def test_text_survives_a_pipe_in_cp1252(monkeypatch, flags, written):
    rows = "".join(f"{v},{-v}\n" for v in np.cos(np.arange(30) ** 2))
    Path("traces.csv").write_text("ΔF a,ΔF b\n" + rows, encoding="utf-8")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    line = "deconvolve traces.csv --taps 1,0.5 --penalty l1 --weight 0.1"
    assert main([*line.split(), *flags]) == 0
    assert written in sys.stdout.buffer.getvalue()
