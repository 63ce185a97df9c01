"""A failure here means that a private interface has changed: mend cli/flags/parser_private.py."""

import re

from jsonargparse import ArgumentParser

from torchsparse.cli.flags.parser_private import declared_options, read_as_values, type_name


def test_jsonargparse_still_lists_options_with_their_types():
    parser = ArgumentParser()
    parser.add_argument("--sizes", type=list[int] | None)
    options = {option.dest: option for option in declared_options(parser)}
    assert "list[int]" in type_name(options["sizes"]).lower()


def test_argparse_still_lets_a_pattern_choose_the_negative_values():
    parser = ArgumentParser(exit_on_error=False)
    parser.add_argument("--low", type=str)
    read_as_values(parser, re.compile("-word"))
    assert parser.parse_args(["--low", "-word"]).low == "-word"
