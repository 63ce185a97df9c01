"""Finds and reads the configs of the training commands, and shortens the parser's complaints."""

import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml
from jsonargparse.typing import register_type

from torchsparse.cli.flags.config import MAX_CONFIG_BYTES, entries
from torchsparse.io.tables import read_array
from torchsparse.io.text import read_text, reading

_PACKAGE = Path(__file__).parent.parent
# A wheel holds the configs inside the package, and a checkout beside it.
_FOLDERS = (_PACKAGE / "learned" / "configs", _PACKAGE.parent / "lightning_configs")
_FILLER = (
    r"Does not validate|Subtypes:|Errors:|Given value|Expected a path|Expected a <class 'NoneType'>"
    r"|Problem with given class_path|Import path .* does not correspond"
)
# The commands run pytorch_lightning's trainer, which needs its own callbacks and loggers.
_UNIFIED = re.compile(r"(?<![\w./])lightning\.pytorch\.")
# Far more than any model's settings. It also ends a chain of aliases that refer to each other.
_MOST_VALUES = 10_000


@cache
def register_tensors() -> None:
    """Let a config give a tensor as a file's name, ``{file: ..., key: ...}`` or nested lists."""
    register_type(torch.Tensor, lambda t: getattr(t, "setting", None) or t.tolist(), _tensor)


def _tensor(setting: Any) -> torch.Tensor:
    source = {"file": setting} if isinstance(setting, str) else setting
    if isinstance(source, dict) and source.keys() - {"key"} == {"file"}:
        array = read_array(source["file"], source.get("key"), flag="{file: ..., key: ...}")
    elif (array := np.array(setting)).ndim < 2 or array.dtype == object:
        # Numbers and flat lists stay as they are, for the arguments that take them too.
        raise ValueError("a tensor is given by a .npy, .npz or .mat file, or by nested lists")
    tensor = torch.from_numpy(np.array(array, array.dtype.newbyteorder("="), order="C"))
    tensor.setting = setting  # type: ignore[attr-defined]
    return tensor


def find_config(name: str) -> Path:
    """The file ``name``, or else the shipped config of that name."""
    path = Path(name)
    if path.exists() or path.parent not in (Path(), Path("lightning_configs")):
        return path
    shipped = {file.name: file for folder in _FOLDERS for file in sorted(folder.glob("*.yaml"))}
    if path.name not in shipped:
        raise ValueError(f"{name}: no such file; the shipped configs are {', '.join(shipped)}")
    return shipped[path.name]


def inline_configs(argv: Sequence[str]) -> tuple[list[str], list[Path]]:
    """The words with each config file replaced by its clean text, and those files."""
    words, files, rest = [], [], iter(argv)
    for word in rest:
        flag, equals, name = word.partition("=")
        if flag in ("--config", "-c"):
            if not (name := name if equals else next(rest, "")):
                raise ValueError("--config needs the name of a YAML file")
            files.append(find_config(name))
            word = f"--config={_clean_text(files[-1])}"
        words.append(_UNIFIED.sub("pytorch_lightning.", word))
    return words, files


def _clean_text(path: Path) -> str:
    with reading(path) as file:
        document = yaml.MappingNode(
            "tag:yaml.org,2002:map", entries(read_text(file, MAX_CONFIG_BYTES))
        )
        _check(document, [])
    return yaml.serialize(document)


def _check(node: yaml.Node, visited: list[yaml.Node]) -> None:
    """Refuse what YAML would let pass in silence."""
    visited.append(node)
    if len(visited) > _MOST_VALUES:
        raise ValueError(
            f"it holds more than {_MOST_VALUES:,} values; keep arrays in files of their own"
        )
    if isinstance(node, yaml.ScalarNode):
        if "\ufffd" in node.value:
            line = node.start_mark.line + 1
            raise ValueError(f"line {line} is in a legacy code page; save the file as UTF-8")
        return
    children = node.value
    if isinstance(node, yaml.MappingNode):
        names = [key.value for key, _ in node.value]
        for index, (key, _) in enumerate(node.value):
            if key.value in names[:index]:
                line = key.start_mark.line + 1
                raise ValueError(f"{key.value!r:.60} is set again on line {line}; keep one")
        children = [part for pair in node.value for part in pair]
    for child in children:
        _check(child, visited)


def reworded(message: str) -> str:
    """The cause in jsonargparse's account, which lists every type that it tried."""
    keys = re.findall(r'Parser key "([\w.]+)"', message)
    lines = [line.strip(" -") for line in re.sub(r'Parser key ".*?":', "", message).splitlines()]
    causes = [line for line in lines if line and not re.match(_FILLER, line)]
    wrong_kind = [line for line in lines if "does not correspond to a subclass" in line]
    cause = re.sub(r"<class '([\w.]+)'>", r"\1", (causes or wrong_kind or [message])[0])
    cause = re.sub(r"Expected a dot import path string: (.*)", r"no class is called \1", cause)
    return f"in {'.'.join(dict.fromkeys(keys))}: {cause:.400}" if keys else f"{cause:.400}"
