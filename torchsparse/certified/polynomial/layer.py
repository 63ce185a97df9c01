"""The global minimiser of a polynomial or rational problem as a differentiable layer."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from sympy import Symbol
from torch import Tensor, nn

from torchsparse.certified.moments.compiled import clarabel_settings, delivered
from torchsparse.certified.polynomial.hierarchy import CertificateWarning
from torchsparse.certified.polynomial.parametric import Item, Parametric
from torchsparse.certified.polynomial.symbolic import declared_sign, read_model
from torchsparse.core.checks import check_batched, check_tensor
from torchsparse.core.runtime.devices import HOST

_MOST_NAMED = 10


def _named(indices: list[int]) -> str:
    return ", ".join(map(str, indices[:_MOST_NAMED])) + " and more" * (len(indices) > _MOST_NAMED)


class _Minimum(torch.autograd.Function):
    """Joins solved items to the graph of their parameters."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, items: list[Item]) -> tuple[Tensor, Tensor]:
        ctx.items = items
        ctx.save_for_backward(values)
        x, bound = np.array([item.x for item in items]), np.array([item.bound for item in items])
        return torch.from_numpy(x), torch.from_numpy(bound)

    @staticmethod
    def backward(ctx: Any, of_x: Tensor, of_bound: Tensor) -> tuple[Tensor, None]:
        return _Gradient.apply(*ctx.saved_tensors, of_x, of_bound, ctx.items), None


class _Gradient(torch.autograd.Function):
    """Takes the parameters too, so that a second derivative fails and does not come out as zero."""

    @staticmethod
    def forward(ctx: Any, _: Tensor, of_x: Tensor, of_bound: Tensor, items: list[Item]) -> Tensor:
        rows = of_x.numpy(force=True)
        if bad := [i for i, item in enumerate(items) if item.jacobian is None and rows[i].any()]:
            raise ValueError(
                f"PolynomialLayer: the minimiser of item {_named(bad)} has no derivative, since it "
                "is not isolated or is degenerate; add a term or a constraint that determines it, "
                "or leave the item out of the loss"
            )
        gradient = of_bound.numpy(force=True)[:, None] * [item.slope for item in items]
        for total, row, item in zip(gradient, rows, items, strict=True):
            total += 0 if item.jacobian is None else row @ item.jacobian
        return torch.from_numpy(gradient)

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> None:
        raise RuntimeError("PolynomialLayer has no second derivative")


class PolynomialLayer(nn.Module):
    """``argmin_x Σ p_i(x, θ) / q_i(x)`` where ``ge ≥ 0`` and ``eq = 0``, as a function of ``θ``.

    ``layer(θ)`` takes ``(batch, len(parameters))``, and returns the global minimiser
    ``(batch, len(variables))`` and a proved lower bound ``(batch,)``. Both are differentiable once.
    The relaxation of :func:`minimize` is compiled once by cvxpylayers, since ``θ`` changes only its
    cost. Newton's method polishes its point, whose gradient comes from the optimality conditions.

    An item is *certified* if the objective at ``x`` is above the bound by at most 1e-3 of its value
    and 1e-5 of the depth of its basin; a value of zero needs only the second. Any other item gets
    the best local minimiser found and that point's gradient, or NaN if there is none.

    Args:
        f: A sympy sum of ratios of polynomials, as for :func:`minimize`.
        variables: The symbols of ``x``, in the order of its columns.
        parameters: Those of ``θ``. They may appear only in numerators of ``f``, outside ``Abs``.
        ge: Polynomials that must be nonnegative, or relations ``a >= b``.
        eq: Polynomials that must vanish, or relations ``Eq(a, b)``.
        order: The order of the relaxation; by default the lowest possible.
        sparse: Whether to give each group of interacting variables its own measure.
        refine: Whether an item that the compiled relaxation does not certify gets the whole search
            of :func:`minimize`, which is far slower.
        solver_args: Settings for Clarabel, through diffcp.

    Example:
        >>> import sympy
        >>> x, c = sympy.symbols("x c")
        >>> layer = PolynomialLayer(x**4 - 2 * x**2 + c * x, [x], [c])
        >>> tilt = torch.tensor([[0.3], [-0.3]], requires_grad=True)
        >>> found, bound = layer(tilt)
        >>> found.sum().backward()
        >>> found.detach().flatten(), tilt.grad.flatten()
        (tensor([-1.0356,  1.0356]), tensor([-0.1128, -0.1128]))
    """

    def __init__(
        self,
        f: Any,
        variables: Iterable[Symbol],
        parameters: Iterable[Symbol],
        *,
        ge: Iterable[Any] = (),
        eq: Iterable[Any] = (),
        order: int | None = None,
        sparse: bool = True,
        refine: bool = True,
        solver_args: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        lists = (tuple([s] if isinstance(s, Symbol) else s) for s in (variables, parameters))
        model = read_model(f, ge, eq, *lists)
        if not model.parameters:
            raise ValueError("PolynomialLayer needs one or more parameters; or use minimize")
        self._signs = np.array([declared_sign(symbol) for symbol in model.parameters])
        settings = clarabel_settings("PolynomialLayer", solver_args)
        self._problem, self.refine = Parametric(model, order, sparse, settings), refine

    def forward(self, values: Tensor, *, return_certified: bool = False) -> tuple[Tensor, ...]:
        """``(x, lower_bound)``, with the precision and device of ``values``.

        A :class:`CertificateWarning` names the items that are not certified. With
        ``return_certified`` a third output, boolean ``(batch,)``, marks the others in its place.
        """
        model = self._problem.model
        check_batched("values", check_tensor("values", values), (len(model.parameters),))
        if values.is_complex() or not len(values):
            raise ValueError("values must be real, and hold one or more items")
        wide = values.to(HOST).double()
        array = wide.numpy(force=True)
        if (wrong := (array * self._signs < 0).any(0)).any():
            name = model.parameters[wrong.argmax()]
            raise ValueError(f"the parameter {name} has a value against its symbol's declared sign")
        items = self._problem(array, self.refine)
        x, bound = _Minimum.apply(wide, items)
        outputs = delivered(x[:, : len(model.unknowns)], bound, values)
        if return_certified:
            return *outputs, torch.tensor([item.certified for item in items], device=values.device)
        if bad := [i for i, item in enumerate(items) if not item.certified]:
            warnings.warn(
                f"PolynomialLayer did not certify {len(bad)} of {len(items)} items "
                f"({_named(bad)}) at order {self._problem.order}: x and its gradient may be those "
                "of a local minimiser. Raise the order, or bound every variable closely.",
                CertificateWarning,
                stacklevel=4,
            )
        return outputs

    def extra_repr(self) -> str:
        model = self._problem.model
        return f"{model.parameters} -> {model.unknowns}, order={self._problem.order}"
