"""Timings beside peers (``comparisons``) and against size (``report``)."""

import inspect
from importlib import import_module
from pathlib import Path

import torch


def run_suite(name: str, part: str, device: torch.device, data: Path | None):
    """What a suite's ``comparisons`` or ``report`` gives, or None if it has no such part."""
    function = getattr(import_module(f"benchmarks.speed.{name}"), part, None)
    if function is None:
        return None
    takes_data = "data" in inspect.signature(function).parameters
    outcome = function(device, data) if takes_data else function(device)
    return outcome if part == "report" else list(outcome)
