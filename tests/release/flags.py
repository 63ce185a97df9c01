"""The flags that each command's help shows. It runs on both versions."""

import contextlib
import io
import re

from torchsparse.cli.main import main


def _help(*words):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([*words, "--help"])
    return text.getvalue()


def command_flags():
    """For each command, its flags. Those of Lightning's trainer are Lightning's to keep."""
    found = {}
    for command in re.findall(r"(?m)^  (\w+)  ", _help()):
        # A flag's line begins with its spellings, and two spaces part them from the description.
        entries = re.findall(r"(?m)^  (-.*?)(?:  |$)", _help(command))
        flags = {flag for entry in entries for flag in re.findall(r"(?:^|, )(-[\w.+-]+)", entry)}
        found[command] = sorted(flag for flag in flags if not flag.startswith("--trainer."))
    return found
