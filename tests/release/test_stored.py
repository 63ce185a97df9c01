"""Files that the releases wrote open whole, and give what they gave then."""

import json
import os
import pickle
import pkgutil
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import torchsparse
from tests.release import cases
from tests.release.interface import look_up
from torchsparse import learned
from torchsparse.cli.main import main

STORED = Path(__file__).with_name("stored")


def entries(file):
    """The entries of a file of each release, by ``release/name``."""
    return {
        f"{path.parent.name}/{name}": entry
        for path in sorted(STORED.glob(f"*/{file}"))
        for name, entry in torch.load(path, weights_only=True).items()
    }


def each_file(pattern):
    paths = sorted(STORED.glob(f"*/{pattern}"))
    return pytest.mark.parametrize("path", paths, ids=[f"{p.parts[-3]}/{p.stem}" for p in paths])


STATE_DICTS, OPTIMIZERS, PICKLES = map(entries, ["state_dicts.pt", "optimizers.pt", "pickles.pt"])


@pytest.fixture(scope="module")
def modules():
    return cases.modules()


@pytest.fixture(scope="module")
def records():
    return cases.records()


@pytest.mark.parametrize("release", cases.RELEASES)
def test_every_class_has_its_old_path(release):
    interface = json.loads((STORED / release / "interface.json").read_text("utf-8"))
    for name in interface["classes"]:
        module, _, short = interface["names"][name].rpartition(".")
        assert pkgutil.resolve_name(f"{module}:{short}") is look_up(torchsparse, name)


def assert_gives(module, use, expected):
    if expected is not None:
        # A solver's answer is the same only within its tolerance.
        atol = 1e-3 if callable(use) else 1e-5
        torch.testing.assert_close(cases.output(module, use), expected, rtol=1e-4, atol=atol)


def assert_is_stored(module, key, use):
    stored, held = STATE_DICTS[key], module.state_dict()
    torch.testing.assert_close({k: held[k] for k in stored["state_dict"]}, {**stored["state_dict"]})
    assert_gives(module, use, stored["output"])


@pytest.mark.parametrize("key", STATE_DICTS)
def test_a_state_dict_loads_strictly(key, modules):
    module, use = modules[Path(key).name]
    module.load_state_dict(STATE_DICTS[key]["state_dict"])
    assert_is_stored(module, key, use)


@pytest.mark.filterwarnings("error:The checkpoint was saved with another")
@each_file("modules/*")
def test_a_saved_module_is_rebuilt(path, modules):
    built, use = modules[path.stem]
    module, key = learned.load(path), f"{path.parts[-3]}/{path.stem}"
    assert type(module) is type(built)
    assert_is_stored(module, key, use)
    assert_is_stored(learned.load(path, into=module), key, use)


@pytest.mark.parametrize("key", PICKLES)
def test_a_pickled_object_works(key, modules, records):
    built, use = (modules | records)[Path(key).name]
    item = pickle.loads(PICKLES[key]["pickle"])
    assert type(item) is type(built)
    assert_gives(item, use, PICKLES[key]["output"])
    assert repr(item)


@pytest.mark.parametrize("key", OPTIMIZERS)
def test_an_optimiser_resumes_with_the_same_step(key):
    parameters, optimizer, closure = cases.training_loop(Path(key).name)
    for parameter, value in zip(parameters, OPTIMIZERS[key]["before"], strict=True):
        parameter.data.copy_(value)
    optimizer.load_state_dict(OPTIMIZERS[key]["state_dict"])
    optimizer.step(closure)
    torch.testing.assert_close(parameters, OPTIMIZERS[key]["after"], rtol=1e-5, atol=1e-6)


@each_file("runs/*.ckpt")
def test_a_run_predicts_as_it_did_and_resumes(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())  # Lightning records its seed there
    stem = path.with_suffix("")
    files = [f"--config={stem}.yaml", f"--ckpt_path={stem}.ckpt"]
    assert main(["predict", *files, "-o", "estimates.npy"]) == 0
    np.testing.assert_allclose(np.load("estimates.npy"), np.load(f"{stem}.npy"), atol=2e-3)
    assert main(["fit", *files, "--trainer.max_epochs=2"]) == 0
    (last,) = tmp_path.glob("run/**/last.ckpt")
    resumed = torch.load(last, weights_only=True)
    assert {int(state["step"]) for state in resumed["optimizer_states"][0]["state"].values()} == {2}
    assert type(learned.load(f"{stem}.ckpt")) is type(learned.load(last))


@each_file("configs/*")
def test_a_config_keeps_every_setting(path, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([path.stem, f"--config={path}", "--print_config"])
    found, stored = yaml.safe_load(capsys.readouterr().out), yaml.safe_load(path.read_text("utf-8"))
    given = {key: value for key, value in stored.items() if value is not None}
    assert {key: found[key] for key in given} == given
