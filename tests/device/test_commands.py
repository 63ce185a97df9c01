"""Every command and every shipped config gives on the stand-in what it gives on the CPU."""

import os
import re
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as lightning
import tifffile
import torch
import xarray as xr

from tests.cli.test_train import BRIEF, ROOT, SIZES, newest
from tests.device.comparison import randn
from tests.device.standin import DEVICE, SIMULATED, count_transfers, strict_cuda, strict_mps
from torchsparse import datasets, learned
from torchsparse.cli.main import _COMMANDS, _TRAINING, main

STORED = ROOT / "tests" / "release" / "stored" / "0.1" / "runs"
LINES = {
    "solve": "solve --matrix A.npy --data b.npy --weight 0.1 -o OUT.csv --plot x.png",
    "deconvolve": "deconvolve trace.npy --ar 1 -o OUT.csv --plot x.png",
    "localize": "localize frames.tif --pixel-size 100 --sigma 110 -o OUT.csv",
    "assimilate": "assimilate sea.nc --var sst --no-dynamics -o OUT.nc",
}


class Accelerator(lightning.accelerators.CPUAccelerator):
    def setup_device(self, device):
        assert device == DEVICE


if SIMULATED:
    lightning.accelerators.AcceleratorRegistry.register(DEVICE.type, Accelerator)
counting = count_transfers if SIMULATED else nullcontext
ON_DEVICE = (
    f"--trainer.accelerator={DEVICE.type} --trainer.strategy=SingleDeviceStrategy "
    f"--trainer.strategy.device={DEVICE}"
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("commands")
    np.save(folder / "A.npy", randn(8, 12))
    np.save(folder / "b.npy", randn(8, seed=1))
    np.save(folder / "trace.npy", datasets.calcium_traces(1, 400, decay=10, rise=0).y[0])
    tifffile.imwrite(folder / "frames.tif", datasets.emitter_frames(3, (24, 24)).frames.numpy())
    datasets.cloudy_sea(16, 3, cloud=0.4).to_xarray().to_netcdf(folder / "sea.nc")
    return folder


@pytest.fixture(autouse=True)
def _elsewhere(folder, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.setattr(os, "environ", os.environ.copy())  # Lightning records its seed there


def run(line):
    assert main(line.split()) == 0


def output(name, device, stem):
    """The numbers that a command writes. Those of the CPU are made once."""
    (file,) = (word.replace("OUT", stem) for word in LINES[name].split() if "OUT" in word)
    if not Path(file).exists():
        run(f"{LINES[name].replace('OUT', stem)} --device {device}")
    if file.endswith(".nc"):
        return xr.load_dataset(file).sst.values
    return np.loadtxt(file, delimiter=",", skiprows=1)


def test_every_command_is_tried():
    assert {*_COMMANDS, *_TRAINING} == {*LINES, "demo", "fit", "validate", "test", "predict"}


@pytest.mark.parametrize("name", LINES)
def test_a_command(name, rules):
    expected = output(name, "cpu", name)
    with counting() as counts:
        found = output(name, DEVICE, f"{name}-{rules}")
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-3 * np.ptp(expected))
    # They work in float64, or in compiled kernels. The one transfer is the check of the flag.
    assert not SIMULATED or (counts.total() > 1) == (rules == "cuda" and name != "localize")


def test_the_demo(capsys):
    errors, transfers = [], []
    for rules in (strict_cuda, strict_mps):  # the second runs on the CPU
        with rules(), count_transfers() as counts:
            run(f"demo --size 16 --images 3 --cloud 0.5 --device {DEVICE}")
        (found,) = re.findall(r"clouds: (\S+) °C with dynamics, (\S+)", capsys.readouterr().out)
        errors.append([*map(float, found)])
        transfers.append(counts.total())
    assert errors[0] == pytest.approx(errors[1], abs=2e-3)
    assert transfers[0] > transfers[1] == 1


@pytest.mark.parametrize(
    "name", sorted(file.stem for file in (ROOT / "lightning_configs").iterdir())
)
def test_a_config_trains_and_its_checkpoint_serves_on_the_cpu(name, rules):
    root = f"{name}-{rules}"
    settings = f"--config={name}.yaml {BRIEF[name]} {SIZES} --trainer.default_root_dir={root}"
    with counting() as counts:
        run(f"fit {settings} {ON_DEVICE}")
    assert not SIMULATED or counts
    state = torch.load(newest(root), "cpu", weights_only=True)["optimizer_states"][0]["state"]
    assert any(moments["exp_avg"].any() for moments in state.values())
    run(f"predict {settings} {ON_DEVICE} --ckpt_path=last -o {root}.npy")
    found = np.load(f"{root}.npy")
    run(f"predict {settings} --trainer.accelerator=cpu --ckpt_path=last -o {root}.npy")
    expected = np.load(f"{root}.npy")
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-3 * abs(expected).max())


def test_a_run_of_the_release_is_scored_and_resumed(rules, capsys):
    files = f"--config={STORED}/lista.yaml --ckpt_path={STORED}/lista.ckpt {ON_DEVICE}"
    for command in ("validate", "test"):
        run(f"{command} {files}")
        assert "nmse_db" in capsys.readouterr().out
    run(f"predict {files} -o released.npy")
    np.testing.assert_allclose(np.load("released.npy"), np.load(STORED / "lista.npy"), atol=2e-3)
    run(f"fit {files} --trainer.max_epochs=2 --trainer.default_root_dir=resumed-{rules}")
    assert isinstance(learned.load(newest(f"resumed-{rules}")), learned.Inversion)
