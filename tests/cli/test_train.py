import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch

from torchsparse import learned
from torchsparse.cli import train_config
from torchsparse.cli.main import main
from torchsparse.datasets.linear import sparse_vectors

ROOT = Path(__file__).parents[2]
BRIEF = {
    "lista": "--data.rows=10 --data.columns=20 --model.solver.depth=3",
    "magnitudes_unrolled": "--data.rows=12 --data.columns=6 --model.solver.depth=2",
    "sqg_unrolled": "--data.steps=1 --model.solver.depth=2",
    "deconvolution_unrolled": "--data.length=30",
    "sdp_weight": "--data.length=6 --model.weight=0.1",
    "spikes_unrolled": "--data.count=3",
    "mri_unrolled": "--data.size=8 --model.solver.depth=2 --data.batch_size=1",
    "mri_photographs": "--data.size=8 --model.solver.depth=2 --data.batch_size=1",
    "denoiser": "--data.patch=8 --model.network.channels=2 --model.network.coarse=2",
    "ridge": (
        "--data.patch=4 --model.penalty.filters=2 --model.solver.solver.tol=0.01 "
        "--model.solver.max_iter=50"
    ),
    "lorenz96_closure": (
        "--data.times=3 --model.step.size=4 --data.system=TwoScaleLorenz96 --data.system.size=4 "
        "--data.system.dt=0.05 --data.system.time_ratio=1"
    ),
}
SIZES = "--data.train_size=2 --data.val_size=2 --data.test_size=3 --trainer.max_epochs=1"
HERE = "--trainer.accelerator=cpu --trainer.default_root_dir=run"
# Neither the batches nor the splits divide by two, and the last batch leaves one process idle.
SMALL = (
    f"--config=lista.yaml {BRIEF['lista']} {HERE} --data.density=0.3 --data.batch_size=5 "
    "--data.train_size=16 --data.val_size=11 --data.test_size=11 --trainer.max_epochs=2 "
    "--trainer.precision=64-true"
)
OWN = """
# données
model:
  class_path: Inversion
  init_args:
    solver: {class_path: Unrolled, init_args: {solver: FISTA, depth: 3}}
    penalty: {class_path: L1, init_args: {weight: 1e-3}}
data:
  class_path: ArrayData
  init_args: {y: y.npy, matrix: A.npy}
trainer: {max_epochs: 1, accelerator: cpu, default_root_dir: run}
"""


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())  # Lightning records its seed there
    data = sparse_vectors(20, 6, 9, density=0.3)
    np.save("y.npy", data.y.numpy())
    np.save("A.npy", data.matrix.numpy())
    Path("own.yaml").write_text(OWN, encoding="utf-8")


def run(line):
    assert main(line.split()) == 0


def newest(folder="run"):
    return max(Path(folder).glob("**/last.ckpt"), key=lambda file: file.stat().st_mtime)


def start(*words):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    local = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "GLOO_SOCKET_IFNAME": loopback}
    environment = {**os.environ, **local, "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-m", *" ".join(words).replace("PORT", port).split()]
    return subprocess.Popen(command, env=environment, start_new_session=True)


def finish(process):
    try:
        assert process.wait(300) == 0
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)


def test_every_shipped_config_is_tried():
    assert {file.stem for file in (ROOT / "lightning_configs").iterdir()} == set(BRIEF)


@pytest.mark.parametrize("name", BRIEF)
def test_all_four_commands_run(name, capsys):
    flags = f"--config lightning_configs/{name}.yaml {BRIEF[name]} {SIZES} {HERE}"
    run(f"fit {flags}")
    for command in ("validate", "test", "predict"):
        run(f"{command} {flags} --ckpt_path last")
    printed = capsys.readouterr()
    assert "val_untrained_nmse_db" in printed.out
    assert "test_untrained_nmse_db" in printed.out
    assert printed.err == ""
    assert len(np.load("run/predictions.npy")) == 3
    saved = torch.load(newest(), weights_only=True)["state_dict"]
    began_at_zero = "tail.weight" if name == "denoiser" else "shared"
    assert any(value.any() for key, value in saved.items() if key.endswith(began_at_zero))
    torch.testing.assert_close(learned.load(newest()).state_dict(), saved)


def test_own_arrays_train_without_a_truth_and_predict_without_the_config(capsys):
    run("fit --config own.yaml")
    run(f"predict --ckpt_path {newest()} --data ArrayData --data.y y.npy -o x.npy {HERE}")
    expected = learned.load(newest())(torch.from_numpy(np.load("y.npy")).float())
    torch.testing.assert_close(torch.from_numpy(np.load("x.npy")), expected)
    run(f"test --config {newest().parents[1] / 'config.yaml'} --ckpt_path last")
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_is_read_as_people_save_it(encoding):
    Path("own.yaml").write_text(OWN, encoding=encoding, newline="\r\n")
    run("fit --config=own.yaml")
    assert learned.load(newest()).penalty.weight == 1e-3


def test_shipped_configs_are_found_in_a_wheel_and_yield_to_a_local_file(monkeypatch):
    shutil.copytree(ROOT / "lightning_configs", "wheel")
    monkeypatch.setattr(train_config, "_FOLDERS", (Path("wheel"), Path("absent")))
    assert train_config.find_config("lightning_configs/lista.yaml") == Path("wheel/lista.yaml")
    Path("lista.yaml").touch()
    assert train_config.find_config("lista.yaml") == Path("lista.yaml")


@pytest.mark.parametrize(
    ("old", "new", "flags", "message"),
    [
        ("depth", "dept", "fit", "'dept'"),
        ("max_epochs", "max_epoch", "fit", "max_epoch'"),
        ("trainer:", "traner:", "fit", "traner"),
        ("depth: 3", "depth: three", "fit", "depth: Expected a int"),
        ("depth: 3", "depth: 0", "fit", "depth must be at least 1"),
        ("depth: 3", "depth: 3, depth: 4", "fit", "'depth' is set again on line 6"),
        ("L1", "L7", "fit", "no class is called L7"),
        ("  init_args:\n", "\tinit_args:\n", "fit", "not valid YAML on line 5"),
        ("y.npy", "z.npy", "fit", "z.npy: no such file"),
        (", matrix: A.npy", "", "fit", "operator"),
        ("", "", "fit --config list.yaml", "shipped configs are"),
        ("", "", "fit --trainer.max_epoch 3", "--trainer.max_epoch"),
        ("", "", "fit --trainer.strategy none", "strategy"),
        ("", "", "fit --trainer.precision bf16-true", "need precision 32-true"),
        ("", "", "fit --ckpt_path y.npy", "not a checkpoint"),
        ("", "", "fit --ckpt_path none.ckpt", "none.ckpt: no such file"),
        ("", "", "test --ckpt_path last", "run torchsparse fit first"),
        ("", "", "predict -o y.npy", "would overwrite the input"),
        ("", "", "predict -o x.csv", "end x.csv with .npy"),
    ],
)
def test_a_mistake_is_one_short_line(old, new, flags, message, capsys):
    Path("own.yaml").write_text(OWN.replace(old, new, 1), encoding="utf-8")
    command, *rest = flags.split()
    assert main([command, "--config=own.yaml", *rest]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert len(line) < 450


def test_a_checkpoint_runs_no_code_through_the_command_line(capsys):
    class Folder:
        def __reduce__(self):
            return os.mkdir, ("made",)

    run("fit --config own.yaml")
    content = torch.load(newest(), weights_only=True)
    torch.save(content | {"hyper_parameters": {"_class_path": "this.s"}}, "named.ckpt")
    torch.save(content | {"extra": Folder()}, "pickled.ckpt")
    run("validate --config own.yaml --ckpt_path named.ckpt")
    for flags in ("", "--weights_only=false"):
        assert main(f"fit --config own.yaml --ckpt_path pickled.ckpt {flags}".split()) == 2
    assert "pickled objects" in capsys.readouterr().err
    assert "this" not in sys.modules
    assert not Path("made").exists()


@pytest.mark.filterwarnings("always:.* has no last.ckpt")
def test_a_killed_run_resumes_to_the_same_result():
    flags = f"{SMALL} --trainer.max_epochs=12 --ckpt_path=last"
    process = start("torchsparse fit", flags)
    try:
        while process.poll() is None and not list(Path("run").glob("**/last.ckpt")):
            time.sleep(0.002)
    finally:
        process.kill()
        process.wait()
    assert torch.load(newest(), weights_only=True)["epoch"] < 11
    run(f"fit {flags}")
    run(f"fit {flags} --trainer.default_root_dir=whole")
    resumed, whole = (learned.load(newest(folder)).state_dict() for folder in ("run", "whole"))
    torch.testing.assert_close(resumed, whole, rtol=0, atol=0)


def test_two_processes_train_score_and_predict_as_one():
    two = f"{SMALL} --trainer.devices=2 --trainer.strategy=ddp --trainer.default_root_dir=two"
    launcher = "torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port PORT"
    finish(start(launcher, "-m torchsparse fit", two))
    finish(start("torchsparse predict", two, "--ckpt_path=last"))
    run(f"fit {SMALL}")
    run(f"predict {SMALL} --ckpt_path=last")
    torch.testing.assert_close(*(learned.load(newest(f)).state_dict() for f in ("two", "run")))
    estimates = np.load("two/predictions.npy")
    assert len(np.unique(estimates, axis=0)) == len(estimates) == 11
    np.testing.assert_allclose(estimates, np.load("run/predictions.npy"), atol=1e-7)
    logs = (newest(folder).parents[1] / "metrics.csv" for folder in ("two", "run"))
    np.testing.assert_allclose(*(np.genfromtxt(f, delimiter=",") for f in logs), rtol=1e-6)


def loaded(capsys, line):
    """The checkpoint that a command says it read, and its warnings."""
    capsys.readouterr()
    run(line)
    printed = capsys.readouterr()
    (path,) = (text[6:] for text in printed.out.splitlines() if text.startswith("from: "))
    return Path(path).resolve(), printed.err


@pytest.mark.filterwarnings("always:the latest run")
def test_last_and_best_are_those_of_the_latest_run(capsys):
    # Maximising the loss makes the best epoch of the user's callback the first.
    own = "--trainer.callbacks+=ModelCheckpoint --trainer.callbacks.monitor=val_loss"
    runs = Path("run/lightning_logs").resolve()
    run(f"fit {SMALL}")
    best = runs / "version_0/checkpoints/best.ckpt"
    assert loaded(capsys, f"validate {SMALL} --ckpt_path=best") == (best, "")
    run(f"fit {SMALL} {own} --trainer.callbacks.mode=max --trainer.callbacks.dirpath=mine")
    last = runs / "version_2/checkpoints/last.ckpt"
    assert loaded(capsys, f"validate {SMALL} --ckpt_path=last") == (last, "")
    assert torch.load(last, weights_only=True)["epoch"] == 1
    assert loaded(capsys, f"test {SMALL} --ckpt_path=best")[0].name == "epoch=0-step=4.ckpt"
    run(f"fit {SMALL} --trainer.enable_checkpointing=false")
    assert "left no last.ckpt" in loaded(capsys, f"validate {SMALL} --ckpt_path=last")[1]


def test_checkpoints_are_found_in_a_loggers_folder(capsys):
    logger = "lightning.pytorch.loggers.CSVLogger --trainer.logger.save_dir=logs"
    flags = f"{SMALL} --trainer.limit_val_batches=0 --trainer.logger={logger}"
    for name in ("first", "second"):
        run(f"fit {flags} --trainer.logger.name={name}")
    found, _ = loaded(capsys, f"predict {flags} --trainer.logger.name=first --ckpt_path=last")
    assert found == Path("logs/first/version_0/checkpoints/last.ckpt").resolve()
    assert (found.parents[1] / "config.yaml").exists()
    assert main(f"test {flags} --trainer.logger.name=first --ckpt_path=best".split()) == 2
    assert "kept no best checkpoint" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_an_interrupted_fit_says_so(monkeypatch, capsys, name):
    def step(*_):
        signal.raise_signal(getattr(signal, name))

    monkeypatch.setattr(learned.Inversion, "training_step", step)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert main(["fit", "--config=own.yaml"]) == 130
    finally:
        assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert capsys.readouterr().err == "torchsparse: interrupted\n"
