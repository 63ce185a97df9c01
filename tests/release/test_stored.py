"""Files that the release wrote open whole, and give what they gave then."""

import json
import os
import pkgutil
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import torchsparse
from tests.release import cases
from torchsparse import learned
from torchsparse.cli.main import main

STORED = Path(__file__).with_name("stored")
INTERFACE = json.loads((STORED / "interface.json").read_text("utf-8"))
STATE_DICTS = torch.load(STORED / "state_dicts.pt", weights_only=True)
OPTIMIZERS = torch.load(STORED / "optimizers.pt", weights_only=True)


@pytest.fixture(scope="module")
def modules():
    return cases.modules()


def test_every_class_has_its_old_path():
    for name in INTERFACE["classes"]:
        module, _, short = INTERFACE["names"][name].rpartition(".")
        assert pkgutil.resolve_name(f"{module}:{short}") is attrgetter(name)(torchsparse)


def assert_is_stored(module, name, arguments):
    stored, held = STATE_DICTS[name], module.state_dict()
    torch.testing.assert_close({k: held[k] for k in stored["state_dict"]}, {**stored["state_dict"]})
    if arguments is not None:
        torch.testing.assert_close(module(*arguments), stored["output"], rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", STATE_DICTS)
def test_a_state_dict_loads_strictly(name, modules):
    module, arguments = modules[name]
    module.load_state_dict(STATE_DICTS[name]["state_dict"])
    assert_is_stored(module, name, arguments)


@pytest.mark.filterwarnings("error:The checkpoint was saved with another")
@pytest.mark.parametrize("path", sorted(STORED.glob("modules/*")), ids=lambda path: path.stem)
def test_a_saved_module_is_rebuilt(path, modules):
    built, arguments = modules[path.stem]
    module = learned.load(path)
    assert type(module) is type(built)
    assert_is_stored(module, path.stem, arguments)
    assert_is_stored(learned.load(path, into=module), path.stem, arguments)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_an_optimiser_resumes_with_the_same_step(name):
    parameters, optimizer, closure = cases.training_loop(name)
    for parameter, value in zip(parameters, OPTIMIZERS[name]["before"], strict=True):
        parameter.data.copy_(value)
    optimizer.load_state_dict(OPTIMIZERS[name]["state_dict"])
    optimizer.step(closure)
    torch.testing.assert_close(parameters, OPTIMIZERS[name]["after"], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", cases.TRAINING)
def test_a_run_predicts_as_it_did_and_resumes(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())  # Lightning records its seed there
    stem = STORED / "runs" / name
    files = [f"--config={stem}.yaml", f"--ckpt_path={stem}.ckpt"]
    assert main(["predict", *files, "-o", "estimates.npy"]) == 0
    np.testing.assert_allclose(np.load("estimates.npy"), np.load(f"{stem}.npy"), atol=2e-3)
    assert main(["fit", *files, "--trainer.max_epochs=2"]) == 0
    (last,) = tmp_path.glob("run/**/last.ckpt")
    resumed = torch.load(last, weights_only=True)
    assert {int(state["step"]) for state in resumed["optimizer_states"][0]["state"].values()} == {2}
    assert type(learned.load(f"{stem}.ckpt")) is type(learned.load(last))


@pytest.mark.parametrize("name", cases.COMMANDS)
def test_a_config_keeps_every_setting(name, capsys):
    path = STORED / "configs" / f"{name}.yaml"
    with pytest.raises(SystemExit, match="0"):
        main([name, f"--config={path}", "--print_config"])
    found, stored = yaml.safe_load(capsys.readouterr().out), yaml.safe_load(path.read_text("utf-8"))
    given = {key: value for key, value in stored.items() if value is not None}
    assert {key: found[key] for key in given} == given
