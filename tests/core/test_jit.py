"""Kernels in later processes: what they import, and when they are compiled again."""

import os
import subprocess
import sys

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
