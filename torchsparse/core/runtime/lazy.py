"""Package exports that load on first use. Importing this does not import torch."""

import sys
from collections.abc import Mapping
from importlib import import_module
from typing import Any


def exported(package: str, homes: Mapping[str, str], name: str) -> Any:
    """The export ``name`` of ``package``, from the submodule that ``homes`` gives for it."""
    if name not in homes:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    value = getattr(import_module(f"{package}.{homes[name]}"), name)
    setattr(sys.modules[package], name, value)  # so that the next use finds it at once
    return value
