"""Runs the examples named, or all, and keeps their pictures for the gallery."""

import contextlib
import runpy
import shutil
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]

scripts = [ROOT / "examples" / f"{name}.py" for name in sys.argv[1:]]
for script in scripts or sorted((ROOT / "examples").glob("*.py")):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        sys.argv = [str(script)]
        runpy.run_path(str(script), run_name="__main__")
        shutil.copy(f"{script.stem}.png", ROOT / "docs" / "images" / "gallery")
