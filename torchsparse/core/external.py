"""SciPy and PyLops linear operators as modules."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchsparse.core.checks import check_batched
from torchsparse.core.derivatives.linear_map import linear_map
from torchsparse.core.derivatives.linearization import Linearization


class ExternalOperator(nn.Module):
    """A SciPy or PyLops linear operator, applied to each item on the CPU.

    ``Problem`` and ``Term`` wrap one by themselves; wrap it yourself to put it in an
    ``nn.Sequential``. Gradients reach the input through ``rmatvec``.

    Args:
        operator: Has ``shape``, ``matvec`` and ``rmatvec``. Items have the shapes ``dims`` and
            ``dimsd`` if it has those, and one axis otherwise.
        output_shape: One output's shape, if it is another of the same size.

    Example:
        >>> from scipy.sparse.linalg import aslinearoperator
        >>> ExternalOperator(aslinearoperator(np.array([[1.0, 2.0]])))(torch.tensor([[3.0, 4.0]]))
        tensor([[11.]])
    """

    linear = True

    def __init__(self, operator: Any, output_shape: Sequence[int] | None = None) -> None:
        super().__init__()
        if not self.accepts(operator):
            raise TypeError(
                f"operator must have shape, matvec and rmatvec, found {type(operator).__name__}"
            )
        self.operator = operator
        rows, columns = operator.shape
        self.input_shape = tuple(map(int, getattr(operator, "dims", (columns,))))
        self.output_shape = tuple(map(int, getattr(operator, "dimsd", (rows,))))
        if output_shape is not None:
            if math.prod(output_shape) != rows:
                raise ValueError(
                    f"the operator gives {rows:,} values for each item, which do not fill the "
                    f"shape {tuple(output_shape)}; the first axis of the data is the batch"
                )
            self.output_shape = tuple(output_shape)
        #: Whether it makes complex values of real ones.
        self.complex = np.dtype(getattr(operator, "dtype", None)).kind == "c"

    @staticmethod
    def accepts(operator: Any) -> bool:
        """Whether it has the interface of ``scipy.sparse.linalg.LinearOperator``."""
        return all(hasattr(operator, name) for name in ("shape", "matvec", "rmatvec"))

    def forward(self, x: Tensor) -> Tensor:
        image = self._product(_flat("x", x, self.input_shape), False)
        return image.unflatten(1, self.output_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        """The conjugate transpose."""
        pulled = self._product(_flat("y", y, self.output_shape), True)
        return pulled.unflatten(1, self.input_shape)

    def linearize(self, x: Tensor) -> Linearization:
        """The map is its own derivative."""
        return _ExternalMap(self, x)

    def select(self, index: Tensor, batch: int) -> Self:
        """All items share the operator."""
        return self

    def _product(self, rows: Tensor, adjoint: bool) -> Tensor:
        def transpose(seed: Tensor) -> Tensor:
            return _as_cotangent(self._multiply(seed, not adjoint), rows.is_complex())

        return linear_map(rows, lambda v: self._multiply(v, adjoint), transpose)

    def _multiply(self, rows: Tensor, adjoint: bool) -> Tensor:
        if rows.is_complex() and not self.complex:
            # A real operator may write into a real array, and lose the imaginary part.
            return torch.complex(*(self._multiply(p, adjoint) for p in (rows.real, rows.imag)))
        product = self.operator.rmatvec if adjoint else self.operator.matvec
        # Copies, since an operator may overwrite its input or reuse its output.
        vectors = rows.numpy(force=True)
        try:
            images = np.stack([np.array(product(v.copy())).ravel() for v in vectors])
        except NotImplementedError as error:
            raise ValueError("the operator has no adjoint; give it an rmatvec") from error
        dtype = rows.dtype.to_complex() if images.dtype.kind == "c" else rows.dtype.to_real()
        return torch.from_numpy(images).to(rows.device, dtype)


def _flat(name: str, x: Tensor, shape: tuple[int, ...]) -> Tensor:
    if x.ndim < 2 or math.prod(x.shape[1:]) != math.prod(shape):
        check_batched(name, x, shape)
    return x.flatten(1)


def _as_cotangent(pulled: Tensor, complex_input: bool) -> Tensor:
    return pulled.to(pulled.dtype.to_complex()) if complex_input else pulled.real


class _ExternalMap(Linearization):
    def __init__(self, operator: ExternalOperator, x: Tensor) -> None:
        super().__init__(x, operator(x))
        self._operator = operator

    def jvp(self, v: Tensor) -> Tensor:
        return self._operator(v)

    def vjp(self, w: Tensor) -> Tensor:
        return _as_cotangent(self._operator.adjoint(w), self.x.is_complex()).reshape(self.x.shape)
