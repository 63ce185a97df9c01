"""What Numba adds to a first call: with an empty cache, and in a later process."""

import os
import subprocess
import sys
import tempfile

import torch

from benchmarks import harness

# Each script imports the package that it uses before the clock starts, but not Numba.
_SCRIPT = """
import time, torch, torchsparse as ts
torch.manual_seed(0)
A, y = torch.randn(256, 1024).double(), torch.randn(1, 256).double()
job = {}
for _ in range(2):
    start = time.perf_counter()
    {}
    print(time.perf_counter() - start)
"""
_JOBS = {
    "one lasso": ("ts.solve", "job(ts.Problem(ts.operators.Matrix(A), y, ts.penalties.L1(70.0)))"),
    "an exact lasso path": ("ts.homotopy.lasso_path", "job(A, y, 70.0)"),
    "an ℓ∞-ℓ1 path": ("ts.homotopy.linf_l1_path", "job(A, y, 1.5)"),
    "an SQG gradient, 16²": (
        "ts.dynamics.SQG((16, 16), dt=0.01, steps=10)",
        "job(y.view(1, 16, 16).requires_grad_()).square().sum().backward()",
    ),
}


def _calls(script: str) -> list[float]:
    """Seconds of the first call ever, of a later process's first, and of its second."""
    with tempfile.TemporaryDirectory() as folder:
        command, environment = [sys.executable, "-c", script], {"NUMBA_CACHE_DIR": folder}
        (ever, _), (later, warm) = (
            map(float, subprocess.check_output(command, env=os.environ | environment).split())
            for _ in range(2)
        )
    return [ever, later, warm]


def report(device: torch.device) -> str:
    """Kernels run on the CPU, whatever the device."""
    rows = [
        [name, *map(harness.seconds, _calls(_SCRIPT.format(*job)))] for name, job in _JOBS.items()
    ]
    header = ["job", "first call ever", "first call of a later process", "warm call"]
    return harness.table(header, rows)
