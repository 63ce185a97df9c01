"""What an operator declares about itself: its input, and whether it is linear."""

import math
import sys
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse.core.derivatives.linearization import Operator, stages
from torchsparse.core.derivatives.shortcuts import is_plain, offers
from torchsparse.core.external import ExternalOperator
from torchsparse.core.runtime.torch_private import tensor_tables


def as_operator(operator: Any, y: Any = None) -> Operator:
    """Return what can serve as a model, and refuse anything else.

    A SciPy or PyLops operator is wrapped, to give items shaped as those of the data ``y``.
    """
    if not isinstance(operator, nn.Module) and ExternalOperator.accepts(operator):
        items = tuple(getattr(y, "shape", ()))[1:]
        fits = items and math.prod(items) == operator.shape[0]
        return ExternalOperator(operator, items if fits else None)
    if not callable(operator):
        raise TypeError(
            f"operator must be a module or callable, found {type(operator).__name__}; "
            "wrap a matrix as operators.Matrix(A)"
        )
    return operator


def is_sparse(matrix: Any) -> bool:
    """Whether it is a SciPy or torch sparse matrix."""
    if isinstance(matrix, Tensor):
        return matrix.layout != torch.strided
    # Whoever made a SciPy matrix has imported its module; the others are spared the time.
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(matrix)


def is_linear(operator: Operator) -> bool:
    """Whether every stage is known to be linear. A module says so with ``linear = True``."""
    return all(
        (getattr(stage, "linear", None) is True and offers(stage, "linear"))
        or any(is_plain(stage, kind) for kind in (nn.Identity, nn.Flatten, nn.Unflatten))
        or (is_plain(stage, nn.Linear) and stage.bias is None)
        for stage in stages(operator)
    )


def input_shape(operator: Operator, y: Tensor) -> tuple[int, ...] | None:
    """One unknown's shape, from the first stage that knows it, or from ``y`` if none alters it."""
    for stage in stages(operator):
        shape = getattr(stage, "input_shape", None)
        if shape is not None:
            return tuple(shape)
        if isinstance(stage, nn.Linear):
            return (*y.shape[1:-1], stage.in_features)
        if not (getattr(stage, "keeps_shape", False) or type(stage) is nn.Identity):
            return None
    return tuple(y.shape[1:])


def has_complex_constants(operator: Operator) -> bool:
    """Whether a module holds a complex parameter or buffer."""
    if not isinstance(operator, nn.Module):
        return False
    for part in operator.modules():
        if isinstance(part, ExternalOperator) and part.complex:
            return True
        for table in tensor_tables(part):  # torch's own iterators take several times as long
            if any(tensor is not None and tensor.is_complex() for tensor in table.values()):
                return True
    return False
