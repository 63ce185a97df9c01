"""Writes docs/api.md from the docstrings of the exported names."""

import ast
import dataclasses
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path

import torchsparse

_SECTION = re.compile(
    r"^(Args|Attributes|Returns|Raises|Examples?|Note):\n((?:(?: +.*)?\n)+)", re.M
)


def _arguments(function: object) -> str:
    """The arguments as the source spells them, without their types."""
    node = ast.parse(textwrap.dedent(inspect.getsource(inspect.unwrap(function)))).body[0]
    for argument in ast.walk(node.args):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    return re.sub(r"^(self|cls)(, )?", "", ast.unparse(node.args))


def _section(match: re.Match) -> str:
    title, body = match[1], textwrap.dedent(match[2]).strip()
    if title.startswith("Example"):
        return f"```pycon\n{body}\n```\n\n"
    if title not in ("Args", "Attributes"):
        return f"{title}: {body}\n\n"
    entries = [" ".join(entry.split()).partition(": ") for entry in re.split(r"\n(?=\S)", body)]
    return "".join(f"- `{name}`: {text}\n" for name, _, text in entries) + "\n"


def _markdown(item: object) -> str:
    text = _SECTION.sub(_section, inspect.cleandoc(item.__doc__) + "\n")
    text = re.sub(r":(?:class|func|meth|attr|mod):`~?", "`", text)
    return re.sub(r"(?<!`)``(?!`)", "`", text).strip()


def _members(kind: type) -> Iterator[str]:
    for name, member in vars(kind).items():
        function = getattr(member, "fget", None) or getattr(member, "__func__", member)
        # torch copies an optimiser's inherited step into its class once one has been built.
        own = inspect.isfunction(function) and function.__qualname__ == f"{kind.__name__}.{name}"
        if own and not name.startswith("_") and function.__doc__:
            call = "" if isinstance(member, property) else f"({_arguments(function)})"
            summary = " ".join(_markdown(function).split("\n\n")[0].split())
            yield f"- `.{name}{call}`: {summary}"


def _entry(prefix: str, name: str, item: object) -> Iterator[str]:
    yield f"### {prefix}.{name}"
    function = item.__init__ if inspect.isclass(item) else item
    own = (getattr(function, "__module__", None) or "").startswith("torchsparse")
    if own and not dataclasses.is_dataclass(item):
        yield f"`{name}({_arguments(function)})`"
    yield _markdown(item)
    if inspect.isclass(item) and (members := list(_members(item))):
        yield "\n".join(members)


def reference() -> str:
    """The whole page."""
    packages = [getattr(torchsparse, name) for name in dir(torchsparse)]
    parts = ["# API reference", "Generated from the docstrings by `make api`."]
    for module in [torchsparse, *filter(inspect.ismodule, packages)]:
        parts += [f"## {module.__name__}", _markdown(module)]
        for name in module.__all__:
            parts += _entry(module.__name__.rpartition(".")[2], name, getattr(module, name))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(reference(), "utf-8")
