"""The check of the interface finds each kind of break, and lets harmless changes pass."""

from types import SimpleNamespace

import pytest

from tests.release import interface

OLD = '''
from dataclasses import dataclass

class Base:
    def run(self, x, start=None):
        """Documented."""
    def helper(self): ...

class Solver(Base):
    def __init__(self, size, *, tol=1e-3):
        self.size, self.tol = size, tol
        self.register_buffer("weight", size)

@dataclass
class Result:
    x: float
    gap: float = 0.0

def solve(problem, x0=None): ...
'''
NAMES = ("Solver", "Result", "solve")


def breaks(folder, source):
    """Compare ``OLD`` with ``source``, which stands in another module."""
    versions = []
    for name, text in (("old", OLD), ("new", source)):
        (folder / name / "package").mkdir(parents=True)
        (folder / name / "package" / "__init__.py").touch()
        (folder / name / "package" / f"{name}.py").write_text(text)
        paths = {key: f"package.{name}.{key}" for key in NAMES if f" {key}" in text}
        versions += [interface.load("package", folder / name), paths]
    return interface.breaks(*versions)


@pytest.mark.parametrize(
    ("old", "new", "culprit"),
    [
        ("def solve", "def other", "solve: Public object was removed"),
        ("problem, x0=None", "problem, start=None", "solve: Parameter was removed (x0)"),
        ("problem, x0=None", "problem, x0", "solve: Parameter is now required (x0)"),
        ("problem, x0=None", "problem, *, x0=None", "solve: Parameter kind was changed (x0)"),
        ("size, *,", "other, size, *,", "Solver.__init__: Positional parameter was moved (size)"),
        ("x, start=None", "x", "Solver.run: Parameter was removed (start)"),
        ("Solver(Base)", "Solver", "Solver.run: Public object was removed"),
        ("self.tol =", "self._tol =", "Solver.tol: Public object was removed"),
        ('"weight"', '"scale"', "Solver.weight: Public object was removed"),
        ("gap: float = 0.0", "", "Result.gap: Public object was removed"),
    ],
)
def test_a_break_is_named(tmp_path, old, new, culprit):
    assert culprit in breaks(tmp_path, OLD.replace(old, new))


def test_moves_additions_and_internal_changes_pass(tmp_path):
    source = OLD.replace("x0=None", "x0=None, seed=0").replace("def helper", "def other")
    assert breaks(tmp_path, source.replace("Base", "Parent")) == []


def test_a_lost_export_and_a_lost_flag_are_noticed():
    package = SimpleNamespace(tools=SimpleNamespace(kept=breaks))
    assert list(interface.present_paths(package, ["tools.kept", "tools.lost"])) == ["tools.kept"]
    lost = interface.missing_flags({"a": ["-o", "--x"], "b": ["-h"]}, {"a": ["--x", "--y"]})
    assert [line.partition(":")[0] for line in lost] == ["torchsparse a -o", "torchsparse b -h"]
