"""The parser and the options that all commands share. Importing this does not import torch."""

import sys
from typing import TYPE_CHECKING, NoReturn

from jsonargparse import ArgumentParser

if TYPE_CHECKING:
    import torch


class Parser(ArgumentParser):
    """A parser whose complaints reach the user as one line."""

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise ValueError(message) from ex


def add_common_options(parser: Parser, plot: str | None = None) -> None:
    """Add ``--config``, ``--device`` and ``--plot``, the last with the default ``plot``."""
    parser.add_argument("--config", action="config", help="a YAML file of these options")
    parser.add_argument("--device", type=str, default="cpu", help="a torch device, such as cuda:0")
    parser.add_argument("--plot", type=str | None, default=plot, help="save a picture to this file")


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
