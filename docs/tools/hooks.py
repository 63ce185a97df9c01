"""Adds to the site what is made from the rest of the repository, and typesets its formulas."""

import ast
import html
import re
from importlib import import_module
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

import torchsparse

ROOT = Path(__file__).parents[2]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
PACKAGES = [name for name in dir(torchsparse) if name not in (*torchsparse.__all__, "__version__")]
FROM_ROOT = {
    "index.md": "README.md",
    "changelog.md": "CHANGELOG.md",
    "contributing.md": "CONTRIBUTING.md",
}


def _in_order_of_the_guides(folder: str, nav: list) -> list[str]:
    """The pages of a folder, each where the guide of the same name stands, and others last."""
    rank = {name: place for place, name in enumerate(re.findall(r"[\w-]+\.md", str(nav)))}
    names = sorted(page.name for page in (ROOT / "docs" / folder).glob("*.md"))
    return [f"{folder}/{name}" for name in sorted(names, key=lambda n: rank.get(n, len(rank)))]


def on_config(config):
    sections = {name: pages for entry in config.nav for name, pages in entry.items()}
    guides = [sections["Core"], sections["Applications"]]
    sections["Methods"][:0] = _in_order_of_the_guides("methods", guides)
    sections["Benchmarks"] += _in_order_of_the_guides("benchmarks", guides)
    sections["Gallery"] += [f"gallery/{script.stem}.md" for script in EXAMPLES]
    sections["Reference"] += [f"reference/{name}.md" for name in ("torchsparse", *PACKAGES)]


def _example(script: Path) -> str:
    source = script.read_text("utf-8")
    tree = ast.parse(source)
    code = "\n".join(source.splitlines()[tree.body[0].end_lineno :]).strip()
    return (
        f"# {script.name}\n\n{ast.get_docstring(tree)}\n\n"
        f"![The picture that it saves](../images/gallery/{script.stem}.png)\n\n"
        f"```python\n{code}\n```\n"
    )


def _card(script: Path) -> str:
    """The picture and the name of an example, and the first sentence of its docstring."""
    story = ast.get_docstring(ast.parse(script.read_text("utf-8")))
    summary = html.escape(re.split(r"(?<=\.)\s|\n\n", story)[0].replace("`", ""))
    picture = f'<img src="../images/gallery/{script.stem}.png" alt="">'
    return f'<p><a href="{script.stem}.html">{picture}{script.name}</a><br>{summary}</p>'


def _gallery() -> str:
    return (
        "# Gallery\n\nEach script in `examples/` checks its result and saves a picture. It "
        "generates its data, or takes them from a package that the tests install.\n\n"
        f'<div class="gallery">{"".join(map(_card, EXAMPLES))}</div>\n'
    )


def _reference(package: str) -> str:
    """Exports may load lazily, so each is looked up where it is defined."""
    module = import_module(package)
    found = [getattr(module, name) for name in module.__all__]
    entries = [f"::: {item.__module__}.{item.__qualname__}" for item in found]
    return "\n\n".join([f"# {package}", module.__doc__, *entries])


def on_files(files, config):
    pages = {name: (ROOT / source).read_text("utf-8") for name, source in FROM_ROOT.items()}
    pages = {name: text.replace("](docs/", "](") for name, text in pages.items()}
    pages |= {f"gallery/{script.stem}.md": _example(script) for script in EXAMPLES}
    pages |= {f"reference/{name}.md": _reference(f"torchsparse.{name}") for name in PACKAGES}
    pages |= {"gallery/index.md": _gallery(), "reference/torchsparse.md": _reference("torchsparse")}
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown, page, **_):
    """Point links that serve in the repository to their pages on the site."""
    top = "../" * page.file.src_uri.count("/")
    for name, source in FROM_ROOT.items():
        markdown = re.sub(rf"\]\((\.\./)*{source}", f"]({top}{name}", markdown)
    return re.sub(r"\]\((?:\.\./)*examples/(\w+)\.py\)", rf"]({top}gallery/\1.md)", markdown)


def on_page_content(content, **_):
    """Browsers draw MathML themselves, so the site needs no script or font from elsewhere."""

    def typeset(match: re.Match) -> str:
        display = "block" if match[1] == "[" else "inline"
        return f'class="arithmatex">{convert(html.unescape(match[2]), display=display)}<'

    content = re.sub(r'class="arithmatex">\\([\[(])(.*?)\\[\])]<', typeset, content, flags=re.S)
    return re.sub(r":(?:class|func|meth|attr):(?=<code>)", "", content)
