"""Every use of a private interface of argparse and jsonargparse, each with a test of its own."""

import re
from argparse import Action, ArgumentParser


def declared_options(parser: ArgumentParser) -> list[Action]:
    """The parser's options and positional arguments."""
    return parser._actions


def read_as_values(parser: ArgumentParser, pattern: re.Pattern[str]) -> None:
    """Take the words that match ``pattern`` for values, although they begin with a dash."""
    parser._negative_number_matcher = pattern


def type_name(option: Action) -> str:
    """The type that an option was declared with, as text."""
    return str(getattr(option, "_typehint", option.type))
