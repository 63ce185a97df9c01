"""Writes the files in ``stored/``. Run it with a checkout of the release first on PYTHONPATH."""

import contextlib
import copy
import inspect
import io
import json
import re
import shutil
import tempfile
from operator import attrgetter
from pathlib import Path

import cases
import torch
from flags import command_flags

import torchsparse
from torchsparse import learned
from torchsparse.cli.main import main

STORED = Path(__file__).resolve().with_name("stored")


def write_interface():
    # This script runs against the release, which lists its names there.
    page = (Path(torchsparse.__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    names = [name.removeprefix("torchsparse.") for name in re.findall(r"(?m)^### (.*)", page)]
    items = {name: attrgetter(name)(torchsparse) for name in names}
    interface = {
        "names": {name: f"{item.__module__}.{item.__name__}" for name, item in items.items()},
        "classes": [name for name, item in items.items() if inspect.isclass(item)],
        "flags": command_flags(),
    }
    (STORED / "interface.json").write_text(json.dumps(interface, indent=1) + "\n", "utf-8")


def write_modules():
    torch.manual_seed(0)
    stored = {}
    for name, (module, arguments) in cases.modules().items():
        for parameter in module.parameters():
            parameter.data += 0.1 * torch.randn_like(parameter)
        output = None if arguments is None else module(*arguments).detach()
        stored[name] = {"state_dict": module.state_dict(), "output": output}
        path = STORED / "modules" / f"{name}.ckpt"
        learned.save(module, path)
        try:
            learned.load(path)
        except ValueError:  # the release could not rebuild it either
            path.unlink()
    torch.save(stored, STORED / "state_dicts.pt")


def write_optimizers():
    stored = {}
    for name in cases.OPTIMIZERS:
        parameters, optimizer, closure = cases.training_loop(name)
        for _ in range(2):
            optimizer.step(closure)
        before = [parameter.detach().clone() for parameter in parameters]
        stored[name] = {"state_dict": copy.deepcopy(optimizer.state_dict()), "before": before}
        optimizer.step(closure)
        stored[name]["after"] = [parameter.detach().clone() for parameter in parameters]
    torch.save(stored, STORED / "optimizers.pt")


def write_runs():
    sizes = "--data.train_size=2 --data.val_size=2 --data.test_size=2 --trainer.max_epochs=1"
    place = "--trainer.accelerator=cpu --trainer.default_root_dir=run"
    for name, flags in cases.TRAINING.items():
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            assert main(f"fit --config={name}.yaml {flags} {sizes} {place}".split()) == 0
            run = Path("run/lightning_logs/version_0")
            checkpoint = torch.load(run / "checkpoints/last.ckpt", weights_only=True)
            for state in checkpoint["callbacks"].values():  # Lightning makes its paths absolute
                paths = {k: v for k, v in state.items() if isinstance(v, str)}
                state.update({k: v.removeprefix(f"{Path.cwd()}/") for k, v in paths.items()})
            torch.save(checkpoint, STORED / "runs" / f"{name}.ckpt")
            shutil.copy(run / "config.yaml", STORED / "runs" / f"{name}.yaml")
            line = f"predict --config={run}/config.yaml --ckpt_path=last -o estimates.npy"
            assert main(line.split()) == 0
            shutil.copy("estimates.npy", STORED / "runs" / f"{name}.npy")


def write_configs():
    for name, line in cases.COMMANDS.items():
        with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
            main([name, *line.split(), "--print_config"])
        assert text.getvalue(), name
        (STORED / "configs" / f"{name}.yaml").write_text(text.getvalue(), "utf-8")


if __name__ == "__main__":
    for folder in ("modules", "runs", "configs"):
        (STORED / folder).mkdir(parents=True, exist_ok=True)
    for write in (write_interface, write_configs, write_modules, write_optimizers, write_runs):
        write()
