"""Reads a command's options from a YAML file."""

import difflib
import re
from argparse import Action
from collections.abc import Iterable, Mapping
from typing import Any

import yaml

from torchsparse.cli.flags.parser_private import type_name
from torchsparse.io.atomic import PathLike
from torchsparse.io.text import read_text, reading

MAX_CONFIG_BYTES = 2**20
ANSWERS = {"yes": True, "true": True, "on": True, "no": False, "false": False, "off": False}


def read_config(path: PathLike, options: Mapping[str, Action]) -> dict[str, Any]:
    """The settings in a file, under the names of ``options``.

    Values stay text, for each option to read as it would on the command line. YAML's own guesses
    would make ``1e-3`` a word, a variable called ``no`` a boolean, and ``010`` eight.
    """
    names = {_key(flag): name for name in options for flag in options[name].option_strings}
    with reading(path) as file:
        settings: dict[str, Any] = {}
        for key, node in entries(read_text(file, MAX_CONFIG_BYTES)):
            where = f"on line {key.start_mark.line + 1}"
            name = _key(key.value)
            name = name if name in options or len(name) == 1 else names.get(name, name)
            if name not in options:
                raise ValueError(
                    f"no option {key.value!r:.60} {where}; {suggestion(name, options)}"
                )
            if name in settings:
                raise ValueError(f"{key.value!r} is set again {where}; keep one")
            settings[name] = _value(node, options[name], f"{key.value!r} {where}")
    return {name: value for name, value in settings.items() if value is not None}


def _key(flag: object) -> str:
    return str(flag).lstrip("-").replace("-", "_")


def suggestion(word: str, known: Iterable[str]) -> str:
    """What to tell someone who typed ``word`` for one of the names ``known``."""
    close = difflib.get_close_matches(word.lower(), list(known), n=1)
    return f"did you mean {close[0]}?" if close else "--help lists the options"


def entries(text: str) -> list[tuple[yaml.Node, yaml.Node]]:
    # Pasted text brings no-break spaces and code fences; comments may hold any character.
    text = re.sub(r"(?m)^```.*$", "", text.replace("\xa0", " "))
    text = re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]", "\ufffd", text)
    try:
        document = yaml.compose(text, yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        line = f" on line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise ValueError(f"it is not valid YAML{line}: {error.problem}") from error
    except (yaml.YAMLError, RecursionError) as error:
        raise ValueError(f"it is not valid YAML: {error}") from error
    if not isinstance(document, yaml.MappingNode):
        raise ValueError("it holds no settings; write one 'option: value' on each line")
    return document.value


def _value(node: yaml.Node, option: Action, what: str) -> Any:
    if node.tag.endswith(":null"):
        return None
    parts = node.value if isinstance(node, yaml.SequenceNode) else [node]
    if not all(isinstance(part, yaml.ScalarNode) for part in parts):
        raise ValueError(f"{what} must be a value or a list of values; check the indentation")
    words = [part.value for part in parts]
    text = ",".join(words)
    if "\ufffd" in text:
        raise ValueError(f"{what} is in a legacy code page; save the file as UTF-8")
    if option.nargs == 0:
        if text.lower() not in ANSWERS:
            raise ValueError(f"{what} must be true or false, found {text!r:.60}")
        return ANSWERS[text.lower()]
    if option.nargs not in (None, "?"):
        return words
    is_list = isinstance(node, yaml.SequenceNode)
    return words if is_list and re.search("list|tuple|Sequence", type_name(option)) else text
