"""Kernels in later processes: what they import, and when they are compiled again."""

import importlib
import io
import os
import signal
import subprocess
import sys

import pytest

from torchsparse.core.runtime import jit

CALLEE = """
from torchsparse.core.runtime.jit import kernel

@kernel
def level():
    return {}
"""
CALLER = """
import numpy as np
from torchsparse.core.runtime.jit import kernel
from sample import callee

@kernel
def filled(count):
    values = np.empty(count)
    values[0] = callee.level()
    return values
"""
SCRIPT = """
import sys
from sample.caller import filled
print(filled(1)[0], len(filled.stats.cache_hits), "numba.np.arraymath" in sys.modules)
"""


def test_a_cached_kernel_loads_without_the_compiler_until_its_callee_changes(tmp_path):
    package = tmp_path / "sample"
    package.mkdir()
    (package / "caller.py").write_text(CALLER)
    path = os.pathsep.join([str(tmp_path), *sys.path])

    def run(level):
        if level is not None:
            (package / "callee.py").write_text(CALLEE.format(level))
        command = [sys.executable, "-B", "-c", SCRIPT]
        return subprocess.check_output(command, env=os.environ | {"PYTHONPATH": path}).split()

    assert run(1.0) == [b"1.0", b"0", b"True"]
    assert run(None) == [b"1.0", b"1", b"False"]
    assert run(2.0) == [b"2.0", b"0", b"True"]


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Runs a kernel that reads an imported constant, as a new process would."""
    (tmp_path / "levelled.py").write_text(
        "from torchsparse.core.runtime.jit import kernel\nfrom level_setting import LEVEL\n"
        "@kernel\ndef level():\n    return LEVEL\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def run(value):
        (tmp_path / "level_setting.py").write_text(f"LEVEL = {value}")
        importlib.invalidate_caches()
        monkeypatch.setattr(jit.numba.config, "CACHE_DIR", str(tmp_path))  # compiling resets it
        monkeypatch.setattr(jit, "_fingerprint", jit.cache(jit._fingerprint.__wrapped__))
        level = importlib.import_module("levelled").level
        found = level()
        del sys.modules["levelled"], sys.modules["level_setting"]
        return found, "loaded" if level.stats.cache_hits else "compiled"

    return run


def test_a_changed_constant_costs_a_compilation(fresh):
    assert [fresh(1), fresh(1), fresh(2)] == [(1, "compiled"), (1, "loaded"), (2, "compiled")]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-160] + bytes(60) + b[-100:]])
def test_a_damaged_cache_costs_one_compilation(fresh, tmp_path, suffix, damage):
    fresh(1)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert [fresh(1), fresh(1)] == [(1, "compiled"), (1, "loaded")]


def test_a_full_disk_never_leaves_older_code_in_use(fresh, tmp_path, monkeypatch):
    def full(*_):
        raise OSError("no space left on device")

    fresh(1)
    next(tmp_path.rglob("*.nbi")).unlink()  # as after an upgrade: the code's file is used again
    monkeypatch.setattr(jit._Files, "_save_data", full)
    assert [fresh(2), fresh(2)] == [(2, "compiled")] * 2


@pytest.mark.parametrize("terminal", [True, False])
def test_only_a_terminal_hears_of_a_compilation_and_only_once(fresh, monkeypatch, terminal):
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    sys.stderr.isatty = lambda: terminal
    jit._announce.cache_clear()
    fresh(1), fresh(2)
    assert sys.stderr.getvalue().count("compiling") == terminal


@pytest.mark.skipif(sys.platform == "win32", reason="needs a timer signal")
def test_a_kernel_that_listens_is_interrupted():
    @jit.numba.njit(nogil=True)
    def count(stop):
        for _ in range(stop):
            jit.hear_signals()

    count(1)
    before = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0.02)
    try:
        with pytest.raises(KeyboardInterrupt):
            count(2**62)
    finally:
        signal.signal(signal.SIGVTALRM, before)
