"""Writes ``stored/RELEASE``: ``python tests/release/write.py RELEASE``.

Run it with a checkout of that release first on PYTHONPATH.
"""

import ast
import contextlib
import copy
import inspect
import io
import json
import pickle
import re
import shutil
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import cases
import torch
from flags import command_flags

import torchsparse
from torchsparse import learned
from torchsparse.cli.main import main

STORED = Path(__file__).resolve().with_name("stored") / sys.argv[1]
CHECKOUT = Path(torchsparse.__file__).parents[1]


def exported():
    """The names of the API reference."""
    others = (*torchsparse.__all__, "__version__")
    packages = [name for name in dir(torchsparse) if name not in others]
    inner = [f"{p}.{name}" for p in packages for name in getattr(torchsparse, p).__all__]
    return [*torchsparse.__all__, *inner]


def imported():
    """The names that the examples and the manual import from submodules."""
    sources = [path.read_text("utf-8") for path in sorted(CHECKOUT.glob("examples/*.py"))]
    for page in [CHECKOUT / "README.md", *sorted(CHECKOUT.glob("docs/*.md"))]:
        sources += re.findall(r"(?s)```python\n(.*?)```", page.read_text("utf-8"))
    return [
        f"{node.module.removeprefix('torchsparse.')}.{alias.name}"
        for source in sources
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("torchsparse.")
        for alias in node.names
    ]


def write_interface():
    items = {}
    for name in exported() + imported():
        module, _, short = f"torchsparse.{name}".rpartition(".")
        items[name] = getattr(import_module(module), short)
    interface = {
        "names": {name: f"{item.__module__}.{item.__name__}" for name, item in items.items()},
        "classes": [name for name, item in items.items() if inspect.isclass(item)],
        "flags": command_flags(),
    }
    (STORED / "interface.json").write_text(json.dumps(interface, indent=1) + "\n", "utf-8")


def write_modules():
    torch.manual_seed(0)
    stored, pickles = {}, {}
    for name, (module, use) in cases.modules().items():
        for parameter in module.parameters():
            parameter.data += 0.1 * torch.randn_like(parameter)
        output = None if use is None else cases.output(module, use)
        stored[name] = {"state_dict": module.state_dict(), "output": output}
        pickles[name] = module
        path = STORED / "modules" / f"{name}.ckpt"
        learned.save(module, path)
        try:
            learned.load(path)
        except ValueError:  # the release could not rebuild it either
            path.unlink()
    torch.save(stored, STORED / "state_dicts.pt")
    outputs = {name: entry["output"] for name, entry in stored.items()}
    for name, (record, use) in cases.records().items():
        outputs[name], pickles[name] = use(record), record
    write_pickles(pickles, outputs)


def write_pickles(objects, outputs):
    """Each is pickled after use, with whatever it has cached, and apart, so that it fails alone."""
    stored = {}
    for name, item in objects.items():
        try:
            stored[name] = {"pickle": pickle.dumps(item), "output": outputs[name]}
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            print(f"The release cannot pickle {name}: {error}")
    torch.save(stored, STORED / "pickles.pt")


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
