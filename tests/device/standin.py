"""Importing this adds the device ``"standin"``: real tensors, the CPU's kernels, a GPU's rules.

It cannot be removed again, and torch then takes it for the machine's accelerator. So these tests
have a process of their own. docs/devices.md says what the stand-in shows.

If ``TORCHSPARSE_TEST_DEVICE`` names a real device, the tests run there instead, and those that need
what only the stand-in can do are skipped.
"""

import ctypes
import os
import sys
import types
import warnings
from collections import Counter
from contextlib import contextmanager, nullcontext
from functools import cache
from pathlib import Path

import pytest
import torch
import torchgen
import yaml

import torchsparse
from tests.device.build import library
from torchsparse.core.runtime.devices import _adds_in_float64

_NAME = "standin"
_PACKAGE = f"{Path(torchsparse.__file__).parent}{os.sep}"
_Report = ctypes.CFUNCTYPE(None, ctypes.c_char_p)


def _start():
    compiled = ctypes.CDLL(str(library()), os.RTLD_GLOBAL)
    backend = types.ModuleType(f"torch.{_NAME}")
    vars(backend).update(
        is_available=lambda: True,
        is_initialized=lambda: True,
        device_count=lambda: 1,
        current_device=lambda: 0,
        device=lambda device: nullcontext(),
        get_amp_supported_dtype=lambda: [torch.float16, torch.bfloat16],
        # It draws from the CPU's generator.
        _is_in_bad_fork=lambda: False,
        manual_seed_all=lambda seed: None,
        get_rng_state=lambda device=0: torch.get_rng_state(),
        set_rng_state=lambda state, device=0: torch.set_rng_state(state),
    )
    torch.utils.rename_privateuse1_backend(_NAME)
    torch._register_device_module(_NAME, backend)
    with warnings.catch_warnings(action="ignore"):  # of the kernels that it overrides
        compiled.standin_start()
    return compiled


_REAL = os.environ.get("TORCHSPARSE_TEST_DEVICE")
SIMULATED = not _REAL
_library = _start() if SIMULATED else None
DEVICE = torch.empty(0, device=_REAL).device if _REAL else torch.device(_NAME, 0)


def _standin():
    return _library or pytest.skip("needs the stand-in")


@contextmanager
def without_float64():
    """Refuse float64 and complex128 with a `TypeError`, as Apple's MPS does."""
    _standin().standin_set_float64(False)
    _adds_in_float64.cache_clear()
    try:
        yield
    finally:
        _standin().standin_set_float64(True)
        _adds_in_float64.cache_clear()


@cache
def missing_on_mps():
    """The operations to which torch's own table gives a CPU kernel, and none that MPS can use."""
    table = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = yaml.load(table.read_bytes(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    entries = {entry["func"].partition("(")[0]: entry for entry in entries}

    def backends(name):
        entry = entries.get(name, {})
        own = {key for keys in entry.get("dispatch", ()) for key in keys.split(", ")}
        return (
            own | backends(entry["structured_delegate"]) if "structured_delegate" in entry else own
        )

    usable = {"MPS", "CompositeExplicitAutograd", "CompositeExplicitAutogradNonFunctional"}
    usable |= {"CompositeImplicitAutograd"}
    return [name for name in entries if "CPU" in backends(name) and not backends(name) & usable]


@contextmanager
def strict_mps():
    """No float64, and a `NotImplementedError` for each operation that MPS lacks."""
    names = [name.encode() for name in missing_on_mps()]
    _standin().standin_set_lacking((ctypes.c_char_p * len(names))(*names), len(names))
    try:
        with without_float64():
            yield
    finally:
        _standin().standin_set_lacking(None, 0)


@contextmanager
def strict_cuda():
    """The settings of many training scripts: TF32 in matrix products too, and determinism."""
    torch.set_float32_matmul_precision("high")
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)
        torch.set_float32_matmul_precision("highest")


@contextmanager
def count_transfers():
    """Yields a counter of `(kind, the library's line that caused it)`.

    The kinds are "read" and "write", for which the host waits, and "queued write".
    """
    counts = Counter()

    @_Report
    def report(kind):
        frame = sys._getframe()
        while frame and not frame.f_code.co_filename.startswith(_PACKAGE):
            frame = frame.f_back
        line = frame and f"{frame.f_code.co_filename.removeprefix(_PACKAGE)}:{frame.f_lineno}"
        counts[kind.decode(), line] += 1

    _standin().standin_set_report(report)
    try:
        yield counts
    finally:
        _standin().standin_set_report(None)
