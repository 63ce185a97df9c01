"""The flags that settle what a signal or matrix file leaves open. No torch is imported here."""

from typing import Any

from jsonargparse import Namespace

from torchsparse.cli.flags.config import ANSWERS
from torchsparse.cli.flags.options import Parser
from torchsparse.io.tables.layout import TableFormat

_MARKS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}


def add_table_options(parser: Parser, name: str = "", *, matrix: bool = False) -> None:
    """Add the flags for one input file: ``--column``, or with ``name`` ``--NAME-column``."""
    group = parser.add_argument_group(f"If the {name or 'input'} file is ambiguous")

    def add(
        flag: str, metavar: str, text: str, kind: Any = str | None, default: Any = None
    ) -> None:
        prefixed = f"--{name}-{flag}" if name else f"--{flag}"
        group.add_argument(prefixed, type=kind, default=default, metavar=metavar, help=text)

    if matrix:
        add("index", "yes|no", "whether the first column labels the rows", bool | str | None)
    else:
        add("column", "NAME|N", "the signal's column, by name or number from 1", int | str | None)
        add("blank-rows", "skip|missing", "what a blank row inside the signal means")
    add("key", "NAME", "the variable of a .npz or .mat file")
    add("header", "yes|no", "whether the first line read holds names", bool | str | None)
    add("delimiter", "MARK", "comma, semicolon, tab, space, or one character")
    add("decimal", "point|comma", "the decimal mark")
    add("encoding", "NAME", "a code page, such as cp1252")
    add("skip-rows", "N", "lines to ignore at the top", int, 0)
    add("skip-end", "N", "lines to ignore at the end", int, 0)


def table_format(args: Namespace, name: str = "") -> TableFormat:
    """What the flags of :func:`add_table_options` state, for ``read_signal`` or ``read_matrix``."""
    prefix = f"{name}-" if name else ""

    def given(flag: str) -> Any:
        return args.get(f"{prefix}{flag}".replace("-", "_"))

    def one_of(flag: str, meanings: dict[str, Any], wanted: str) -> Any:
        value = given(flag)
        if value is not None and str(value).lower() not in meanings:
            raise ValueError(f"--{prefix}{flag} must be {wanted}, found {value!r}")
        return None if value is None else meanings[str(value).lower()]

    delimiter = given("delimiter")
    return TableFormat(
        column=given("column"),
        key=given("key"),
        delimiter=delimiter and _MARKS.get(delimiter.lower(), delimiter),
        decimal=one_of(
            "decimal", {"point": ".", ".": ".", "comma": ",", ",": ","}, "point or comma"
        ),
        encoding=given("encoding"),
        header=one_of("header", ANSWERS, "yes or no"),
        index=one_of("index", ANSWERS, "yes or no"),
        blank_rows=one_of("blank-rows", {"skip": "skip", "missing": "missing"}, "skip or missing"),
        skip_rows=given("skip-rows"),
        skip_end=given("skip-end"),
        prefix=prefix,
    )
