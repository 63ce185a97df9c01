"""The examples and the code in the manual run, and the manual points to things that exist."""

import ast
import re
import runpy
from importlib import import_module
from pathlib import Path

import pytest

import torchsparse

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]

EXAMPLES = sorted((ROOT / "examples").glob("*.py"))


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def page_name(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda p: p.name)
def test_example_runs_and_reports(script, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out.strip()
    assert re.search(r"^\s*assert ", script.read_text("utf-8"), re.MULTILINE)
    assert Path(f"{script.stem}.png").exists()


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=page_name)
def test_code_in_the_manual_runs(page):
    namespace = {"__name__": "manual"}
    for block in blocks(page):
        exec(compile(block, page_name(page), "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w\- ]", "", h).lower().replace(" ", "-") for h in headings
            ]


@pytest.mark.parametrize("page", [*PAGES, *EXAMPLES], ids=page_name)
def test_only_public_names_are_imported(page):
    source = page.read_text("utf-8") if page.suffix == ".py" else "\n".join(blocks(page))
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                top, *path = (prefix + alias.name).split(".")
                if top == "torchsparse" and path:
                    assert path[0] in dir(torchsparse), path
                    public = import_module(f"{top}.{path[0]}").__all__ if path[1:] else ()
                    assert len(path) == 1 or (len(path) == 2 and path[1] in public), path
