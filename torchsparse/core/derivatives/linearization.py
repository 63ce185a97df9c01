"""A model's value and first derivatives at one point, computed the fastest way it offers."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import ContextVar
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse.core.derivatives.inference import ordinary, recorded
from torchsparse.core.derivatives.shortcuts import is_plain, offers
from torchsparse.core.numerics.batch import (
    as_real,
    dot,
    from_real,
    norm,
    per_item,
    ratio,
    real_size,
)
from torchsparse.core.runtime.torch_private import custom_function, map_second_axis, pull_back

Operator = Callable[[Tensor], Tensor]

# Entries of the directions that one call to `jvp_many` or `vjp_many` carries.
_BLOCK = 2**22
_DOT_TOLERANCE = 1e-3  # above float32's rounding, and far below a dropped branch
# A point that is being linearised, and the bounds outside which its model must not be called.
_DOMAIN: ContextVar[tuple[Tensor, Tensor, Tensor] | None] = ContextVar("domain", default=None)


class Linearization:
    """``value = h(x)`` and products with the Jacobian ``Dh(x)``.

    Complex tensors count as pairs of reals, so ``vjp`` is the adjoint of ``jvp`` for
    ``Re <a, b>``. A module supplies its own subclass from a method ``linearize(x)``. That is used
    only while gradients are disabled, so it need not be differentiable.
    """

    #: The derivative of a real entry-by-entry map, which lets a chain take shortcuts.
    diagonal: Tensor | None = None
    #: Of an output that is a cost itself: the linearisation of its gradient.
    hessian: "Linearization | None" = None

    def __init__(self, x: Tensor, value: Tensor) -> None:
        self.x = x
        self.value = value

    def jvp(self, v: Tensor) -> Tensor:
        """``Dh(x) v``, for ``v`` shaped as ``x``."""
        raise NotImplementedError

    def vjp(self, w: Tensor) -> Tensor:
        """``Dh(x)ᵀ w``, for ``w`` shaped as ``value``."""
        raise NotImplementedError

    def vjp_before_matrix(self, w: Tensor) -> Tensor:
        """``vjp``, for a caller that asks for ``matrix`` next, so that the two can share work."""
        return self.vjp(w)

    def jvp_many(self, v: Tensor) -> Tensor:
        """``jvp`` of several directions per item: ``(batch, k, *in)`` to ``(batch, k, *out)``."""
        return torch.stack([self.jvp(one) for one in v.unbind(1)], 1)

    def vjp_many(self, w: Tensor) -> Tensor:
        """``vjp`` of several directions per item: ``(batch, k, *out)`` to ``(batch, k, *in)``."""
        return torch.stack([self.vjp(one) for one in w.unbind(1)], 1)

    def matrix(self) -> Tensor:
        """The Jacobian in real coordinates, ``(batch, outputs, inputs)``."""
        if real_size(self.x) < real_size(self.value):
            return self._images_of_basis(self.jvp_many, self.x).mT
        return self._images_of_basis(self.vjp_many, self.value)

    def columns(self, index: Tensor) -> Tensor:
        """``jvp`` of the unit vectors at the ``(batch, k)`` flat indices: ``(batch, k, *out)``."""
        units = self.x.new_zeros(*index.shape, self.x[0].numel()).scatter_(2, index[..., None], 1)
        return self.jvp_many(units.unflatten(2, self.x.shape[1:]))

    def column_energy(self, weights: Tensor) -> Tensor | None:
        """``Σ_i weights_i |Dh_ij|²``, shaped as ``x``, if there is a cheap exact formula."""
        return None if self.diagonal is None else weights * self.diagonal.square()

    def _images_of_basis(self, product: Operator, like: Tensor) -> Tensor:
        batch, size = like.shape[0], real_size(like)
        basis = from_real(torch.eye(size, dtype=like.dtype.to_real(), device=like.device), like)
        width = max(1, _BLOCK // max(self.x.numel(), self.value.numel()))
        parts = basis.split(width) if width < size else [basis]
        images = [product(part.expand(batch, *part.shape)) for part in parts]
        joined = images[0] if len(images) == 1 else torch.cat(images, 1)
        if joined.ndim == 3 and not joined.is_complex():
            return joined
        return as_real(joined.flatten(0, 1)).unflatten(0, (batch, -1))


class AutogradLinearization(Linearization):
    """Derivatives from autograd. They carry a graph if gradients are enabled at construction."""

    def __init__(self, operator: Operator, x: Tensor) -> None:
        self._differentiable = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            connected = self._differentiable and x.requires_grad
            self._input = x.view_as(x) if connected else ordinary(x).detach().requires_grad_()
            self._output = recorded(operator, self._input)
        if not isinstance(self._output, Tensor):
            raise TypeError(f"operator must return one tensor, found {type(self._output).__name__}")
        if not self._output.requires_grad:
            raise ValueError(
                "operator's output carries no gradient to its input; write it in torch "
                "operations, without detach(), item() or NumPy"
            )
        self._operator, domain = operator, _DOMAIN.get()
        self._bounds = domain[1:] if domain is not None and domain[0] is x else None
        super().__init__(x, self._output if self._differentiable else self._output.detach())

    def _pull(self, output: Tensor, source: Tensor, seed: Tensor) -> Tensor:
        return pull_back(output, source, seed, self._differentiable)

    def vjp(self, w: Tensor) -> Tensor:
        return self._pull(self._output, self._input, w)

    def vjp_before_matrix(self, w: Tensor) -> Tensor:
        wide = real_size(self.x) >= real_size(self.value)
        if wide or self._differentiable or w.is_inference():
            return self.vjp(w)
        # The pass that prepares the Jacobian's columns may start from any seed.
        self._transposed = self._transpose(w.detach().requires_grad_())
        return self.vjp(w) if self._transposed is None else self._transposed[0].detach()

    def jvp(self, v: Tensor) -> Tensor:
        if self._transposed is not None:
            return self._pull(*self._transposed, v)
        return central_difference(self._operator, self.x, v, self._bounds)

    @cached_property
    def _transposed(self) -> tuple[Tensor, Tensor] | None:
        with torch.inference_mode(False), torch.enable_grad():
            # Zeros that come after the output in the graph. For a leaf, every product would walk
            # all that came before x, which in an unrolled solver is all the earlier layers.
            everywhere = self._output.new_ones((), dtype=torch.bool)
            return self._transpose(self._output.masked_fill(everywhere, 0))

    def _transpose(self, seed: Tensor) -> tuple[Tensor, Tensor] | None:
        """The vjp as a function of its seed, whose own vjp is the jvp.

        None if the backward pass cannot be differentiated, as when it calls outside code.
        """
        with suppress(RuntimeError):
            pulled = pull_back(self._output, self._input, seed, create_graph=True)
            custom = filter(custom_function, graph_nodes(self._output))
            doubtful = any(hasattr(node, "hides_graph") or _is_foreign(node) for node in custom)
            if not doubtful or self._passes_dot_test(pulled, seed):
                return pulled, seed
        return None

    def _passes_dot_test(self, pulled: Tensor, seed: Tensor) -> bool:
        # Autograd silently drops a branch whose backward leaves torch, so the result is checked.
        w = torch.arange(seed.numel(), device=seed.device).view(seed.shape).to(seed.dtype).cos()
        v = self.vjp(w).detach()
        forward, backward = dot(self._pull(pulled, seed, v), w), dot(v, v)
        return not ((forward - backward).abs() > _DOT_TOLERANCE * backward).any()

    def jvp_many(self, v: Tensor) -> Tensor:
        if self._transposed is None:
            return super().jvp_many(v)
        return _vectorised(self.jvp, v, super().jvp_many)

    def vjp_many(self, w: Tensor) -> Tensor:
        return _vectorised(self.vjp, w, super().vjp_many)


def central_difference(
    operator: Operator, x: Tensor, v: Tensor, bounds: Sequence[Tensor] | None
) -> Tensor:
    """The derivative along ``v``, over the length that balances truncation against rounding.

    Beside a bound, the centre moves inwards.
    """
    size = norm(x).where(norm(x) > 0, 1.0)
    step = ratio(torch.finfo(v.dtype).eps ** (1 / 3) * size, norm(v), 1.0).detach()
    if bounds is not None:
        (low, high), v = bounds, v * (bounds[1] > bounds[0])
        step = step.minimum(ratio(high - low, 2 * v.abs(), torch.inf).flatten(1).amin(1).detach())
        reach = per_item(step, v) * v.abs()
        x = x.clamp(low + reach, high - reach)
    ends = (x + sign * per_item(step, v) * v for sign in (1, -1))
    ahead, behind = (operator(end if bounds is None else end.clamp(*bounds)) for end in ends)
    return (ahead - behind) / per_item(2 * step, ahead)


def graph_nodes(output: Tensor) -> list[Any]:
    """Each node of the graph behind ``output``."""
    nodes: list[Any] = [] if output.grad_fn is None else [output.grad_fn]
    seen = {None, *nodes}
    for node in nodes:
        for child, _ in node.next_functions:
            if child not in seen:
                seen.add(child)
                nodes.append(child)
    return nodes


def _is_foreign(node: Any) -> bool:
    return not custom_function(node).__module__.startswith("torchsparse.")


def has_foreign_backward(output: Tensor) -> bool:
    """Whether the graph holds an ``autograd.Function`` from outside this library."""
    return any(map(_is_foreign, filter(custom_function, graph_nodes(output))))


def _vectorised(product: Operator, directions: Tensor, loop: Operator) -> Tensor:
    # A backward pass with data-dependent control flow cannot be vectorised. The loop then runs,
    # and raises again whatever error had another cause.
    with suppress(RuntimeError):
        return map_second_axis(product, directions)
    return loop(directions)


class ChainLinearization(Linearization):
    """The chain rule over operators applied one after the other."""

    def __init__(self, operators: Sequence[Operator], x: Tensor) -> None:
        self._links: list[Linearization] = []
        value = x
        for operator in operators:
            self._links.append(linearize(operator, value))
            value = self._links[-1].value
        super().__init__(x, value)

    def jvp(self, v: Tensor) -> Tensor:
        for link in self._links:
            v = link.jvp(v)
        return v

    def vjp(self, w: Tensor) -> Tensor:
        for link in reversed(self._links):
            w = link.vjp(w)
        return w

    def jvp_many(self, v: Tensor) -> Tensor:
        for link in self._links:
            v = link.jvp_many(v)
        return v

    def vjp_many(self, w: Tensor) -> Tensor:
        for link in reversed(self._links):
            w = link.vjp_many(w)
        return w

    def columns(self, index: Tensor) -> Tensor:
        v = self._links[0].columns(index)
        for link in self._links[1:]:
            v = link.jvp_many(v)
        return v

    def column_energy(self, weights: Tensor) -> Tensor | None:
        slope = self._outer_slope()
        return None if slope is None else self._links[0].column_energy(weights * slope.square())

    def matrix(self) -> Tensor:
        slope = self._outer_slope()
        if slope is None or self.value.is_complex():
            return super().matrix()
        return slope.flatten(1)[..., None] * self._links[0].matrix()

    def _outer_slope(self) -> Tensor | None:
        """The derivative of all the links after the first, if they act entry by entry."""
        slope = torch.ones_like(self.value.real)
        for link in self._links[1:]:
            if link.diagonal is None:
                return None
            slope = slope * link.diagonal
        return slope


class DiagonalLinearization(Linearization):
    """A real map applied entry by entry, with its derivative."""

    diagonal: Tensor

    def __init__(self, x: Tensor, value: Tensor, derivative: Tensor) -> None:
        super().__init__(x, value)
        self.diagonal = derivative

    def jvp(self, v: Tensor) -> Tensor:
        return self.diagonal * v

    def jvp_many(self, v: Tensor) -> Tensor:
        return self.diagonal[:, None] * v

    def vjp(self, w: Tensor) -> Tensor:
        return self.jvp(w)

    def vjp_many(self, w: Tensor) -> Tensor:
        return self.jvp_many(w)


class Composite:
    """An operator whose ``linearize`` only combines those of its parts, and so can be trained."""

    def __call__(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def linearize(self, x: Tensor) -> Linearization:
        """The value and the derivatives at ``x``."""
        raise NotImplementedError


def stages(operator: Operator) -> list[Operator]:
    """The operators that plain ``nn.Sequential`` containers apply, in order."""
    if is_plain(operator, nn.Sequential):
        return [stage for child in operator for stage in stages(child)]
    return [operator]


def linearize(
    operator: Operator, x: Tensor, bounds: tuple[Tensor, Tensor] | None = None
) -> Linearization:
    """Linearise any module or callable at ``x``; differentiably if gradients are enabled.

    Finite differences, where a model needs them, stay within the ``bounds``.
    """
    if bounds is not None:
        token = _DOMAIN.set((x, *bounds))
        try:
            return linearize(operator, x)
        finally:
            _DOMAIN.reset(token)
    if is_plain(operator, nn.Identity):
        return DiagonalLinearization(x, x, torch.ones_like(x.real))
    if isinstance(operator, Composite):
        return operator.linearize(x)
    if not torch.is_grad_enabled():
        if offers(operator, "linearize"):
            return operator.linearize(x)  # type: ignore[attr-defined]
        links = stages(operator)
        if any(offers(link, "linearize") for link in links):
            return ChainLinearization(links, x)
    return AutogradLinearization(operator, x)
