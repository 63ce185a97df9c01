"""Finds the command, runs it, and turns bad input into one line and exit status 2."""

import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from torchsparse import __version__
from torchsparse.cli.flags.threads import add_threads_option, limited_threads, short_waits

# Each of these is a module of this package with `configure(parser)` and `run(args)`.
_COMMANDS = {
    "demo": "fill the clouds of a generated ocean sequence and draw the result",
    "assimilate": "fill the gaps of an ocean field, such as sea-surface temperature, in NetCDF",
    "deconvolve": "recover the spikes behind filtered traces, with a certificate",
    "localize": "locate the emitters in a TIFF stack of microscopy frames",
    "solve": "solve a sparse linear problem given as a matrix file and a data file",
}
_TRAINING = {
    "fit": "train a learned solver from a Lightning config",
    "validate": "score a learned solver on its validation data",
    "test": "score a learned solver on its test data",
    "predict": "apply a learned solver and write its estimates",
}


def _usage() -> str:
    rows = "\n".join(f"  {name:<12}{text}" for name, text in (_COMMANDS | _TRAINING).items())
    return (
        "usage: torchsparse [--help] [--version] COMMAND ...\n\n"
        f"Recover sparse unknowns from nonlinear measurements.\n\ncommands:\n{rows}\n\n"
        "'torchsparse COMMAND --help' lists a command's options."
    )


def _one_line(message: object) -> str:
    return "".join(c if c.isprintable() else "?" for c in " ".join(str(message).split()))


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"torchsparse: warning: {_one_line(message)}", file=sys.stderr)


def _dispatch(name: str, arguments: list[str]) -> None:
    if name in _TRAINING:
        import_module("torchsparse.cli.train").run([name, *arguments])
    elif name in _COMMANDS:
        from torchsparse.cli.flags.options import Parser

        command = import_module(f"torchsparse.cli.{name}")
        parser = Parser(prog=f"torchsparse {name}", description=_COMMANDS[name])
        command.configure(parser)
        add_threads_option(parser)
        args = parser.parse_args(arguments)
        with limited_threads(args.threads, args.get("workers", 1)):
            command.run(args)
    else:
        raise ValueError(f"no command {name!r}; choose from {', '.join(_COMMANDS | _TRAINING)}")


@contextmanager
def _unwinding_on_signals() -> Iterator[None]:
    """Treat ``kill`` and a closed terminal as Ctrl-C, whose unwinding removes partial outputs."""
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    # A signal that is ignored, as under nohup, stays so. Only the main thread can set handlers.
    on_main = threading.current_thread() is threading.main_thread()
    numbers = [n for n in numbers if on_main and signal.getsignal(n) is signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    name, *arguments = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    if isinstance(sys.stdout, io.TextIOWrapper):  # a pipe on Windows lacks most characters
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _unwinding_on_signals(), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            if name in ("-h", "--help", "--version"):
                print(f"torchsparse {__version__}" if name == "--version" else _usage())
            else:
                with short_waits():  # before torch loads, which is when OpenMP reads its settings
                    _dispatch(name, arguments)
            sys.stdout.flush()
    except BrokenPipeError:
        return 141  # the reader has left, as `head` does
    except (ValueError, TypeError, OSError, FloatingPointError) as error:
        print(f"torchsparse: error: {_one_line(error)}", file=sys.stderr)
        return 2
    except MemoryError:
        print("torchsparse: error: out of memory; give a smaller input", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("torchsparse: interrupted", file=sys.stderr)
        return 130
    finally:
        try:
            sys.stdout.flush()
        except OSError:  # Python would complain again in its last flush
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
