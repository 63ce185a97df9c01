"""The parser and the options that all commands share. Importing this does not import torch."""

import json
import re
import sys
from argparse import SUPPRESS, Action
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NoReturn

from jsonargparse import ArgumentParser, DefaultHelpFormatter, Namespace

from torchsparse.cli.flags.config import read_config, suggestion
from torchsparse.cli.flags.parser_private import declared_options, read_as_values, type_name
from torchsparse.io.atomic import same_file

if TYPE_CHECKING:
    import torch

_EXPECTED = {
    "tuple|list": "a list such as [1, 2]",
    "float": "a number such as 0.15 or 1e-3",
    "int": "a whole number",
    "bool": "true or false",
}


class _Help(DefaultHelpFormatter):
    """Help without Python's types, and with a default only where there is one."""

    def _get_help_string(self, action: Action) -> str:
        silent = action.default in (None, SUPPRESS) or action.nargs == 0
        return (action.help or "") + ("" if silent else " (default: %(default)s)")


class Parser(ArgumentParser):
    """A parser that reads ``--config`` first, and whose complaints reach the user as one line."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**{"allow_abbrev": False, "formatter_class": _Help, **settings})
        # No flag begins with a digit, so -0.1,0.8 and -1e-3 are values.
        read_as_values(self, re.compile(r"-(\.?\d|inf)"))

    def parse_args(self, args: Sequence[str] | None = None) -> Namespace:  # type: ignore[override]
        """The options, with flags overriding config files, and later files earlier ones."""
        options = {
            a.dest: a for a in declared_options(self) if a.dest not in ("help", "print_config")
        }
        words = list(sys.argv[1:] if args is None else args)
        files = _take_config_files(words) if options.pop("config", None) else []
        settings = {k: v for file in files for k, v in read_config(file, options).items()}
        parsed = super().parse_args(
            [f"--config={json.dumps(settings)}", *words] if files else words
        )
        for name, file in ((name, file) for name in options for file in files):
            value = parsed.get(name)
            if isinstance(value, str) and same_file(value, file):
                raise ValueError(f"{name} {value} is the config file itself; choose another name")
        return parsed

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise ValueError(self._reworded(message)) from ex

    def _reworded(self, message: str) -> str:
        """jsonargparse's account of a bad value runs to eight lines of Python types."""
        options = {action.dest: action for action in declared_options(self)}

        def flag(name: str) -> str:
            return max(options[name].option_strings, key=len, default=name)

        key, value = (
            re.search(r'key "(\w+)"', message),
            re.search(r"(?:Given|Got) value: (.*)", message),
        )
        if key and value and key[1] in options:
            declared = type_name(options[key[1]])
            choices = re.search(r"Literal\[(.*?)\]", declared)
            kinds = (
                text for kind, text in _EXPECTED.items() if re.search(rf"\b({kind})\b", declared)
            )
            wanted = f"one of {choices[1]}" if choices else next(kinds, "text")
            return f"{flag(key[1])} must be {wanted}, found {value[1]!r}"
        if unknown := re.search(r"nrecognized arguments: (--[\w-]+)", message):
            flags = [text for action in options.values() for text in action.option_strings]
            return f"no option {unknown[1]}; {suggestion(unknown[1], flags)}"
        start, required, names = message.partition("arguments are required: ")
        shown = (flag(name) if name in options else name for name in names.split(", "))
        return start + required + ", ".join(shown)


def _take_config_files(words: list[str]) -> list[str]:
    """Remove ``--config FILE`` and ``--config=FILE`` from the words, and return the files."""
    files = []
    while found := [i for i, word in enumerate(words) if word.partition("=")[0] == "--config"]:
        _, equals, file = words.pop(found[0]).partition("=")
        if not equals and found[0] == len(words):
            raise ValueError("--config needs the name of a YAML file")
        files.append(file if equals else words.pop(found[0]))
    return files


def add_common_options(parser: Parser, plot: str | None = None) -> None:
    """Add ``--config``, ``--device`` and ``--plot``, the last with the default ``plot``."""
    parser.add_argument("--config", action="config", help="a YAML file of these options")
    parser.add_argument("--device", type=str, default="cpu", help="a torch device, such as cuda:0")
    parser.add_argument("--plot", type=str | None, default=plot, help="save a picture to this file")


def parse_numbers(flag: str, text: str) -> list[float]:
    """The numbers in a value such as ``-0.1,0.8`` or ``[0, inf]``."""
    words = re.split(r"\s*,\s*|\s+", text.strip("[]() ").replace("−", "-").replace(".inf", "inf"))
    try:
        return [float(word) for word in words]
    except ValueError:
        raise ValueError(f"{flag} must be numbers separated by commas, found {text!r}") from None


def resolve_device(name: str) -> "torch.device":
    """The device called ``name``, if this machine can compute on it."""
    import torch

    try:
        device = torch.device(name)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"--device {name} is not available here; use --device cpu") from error
    return device


def show_progress() -> bool:
    """Whether someone is watching a terminal."""
    return sys.stderr.isatty()
