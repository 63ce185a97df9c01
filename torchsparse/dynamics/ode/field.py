"""A right-hand side that takes one time, evaluated for a batch whose rows each have their own."""

import dis
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial
from types import CodeType

import torch
from torch import Tensor

from torchsparse.core.derivatives.linearization import has_foreign_backward
from torchsparse.core.numerics.batch import cast, choose, per_item
from torchsparse.core.runtime.torch_private import transformed

# Single precision resolves the steps of an interval that lies within this many lengths of zero.
_FARTHEST = 1000
# Mapping a right-hand side that needs the whole batch holds a batch for each row.
_MOST_MAPPED_ENTRIES = 2**22

Rate = Callable[[Tensor, Tensor], Tensor]


def unwrapped(x: Tensor) -> Tensor:
    """``x`` for all the calls that ``vmap`` joins, which is where a loop can read it."""
    return torch.func.debug_unwrap(x) if transformed() else x


def is_ignored(function: Callable[..., Tensor]) -> bool:
    """Whether the code of ``function`` provably never reads its first argument."""
    code = getattr(function, "__code__", None)
    return isinstance(code, CodeType) and _is_unread(code, int(hasattr(function, "__self__")))


@cache
def _is_unread(code: CodeType, position: int) -> bool:
    if position >= code.co_argcount or {"locals", "vars", "eval"} & set(code.co_names):
        return False
    used = (step.argval for step in dis.get_instructions(code) if step.opname != "LOAD_CONST")
    name = code.co_varnames[position]
    return not any(name in names if isinstance(names, tuple) else name == names for names in used)


def _is_far(begin: Tensor, end: Tensor) -> bool:
    return bool(unwrapped((begin.abs() > _FARTHEST * (end - begin).abs()) & (begin != end)).any())


class _Once:
    """``functools.cached_property``, without the lock that all threads share in Python 3.11."""

    def __init__(self, method: Callable[..., bool]) -> None:
        self._method = method

    def __get__(self, owner: object, kind: type) -> bool:
        found = vars(owner)[self._method.__name__] = self._method(owner)
        return found


class Field:
    """``f(t, s)`` for real states and ``(1,)`` or ``(batch,)`` times. A complex entry is a pair.

    Args:
        rhs: ``rhs(t, s)`` or ``rhs(t, s, input)``, with a scalar ``t``.
        timed: Whether it may read ``t``.
        s: The first state, as ``rhs`` takes it.
        input: What is held over the interval, batch first.
        ends: The first and the last time, in double precision.
    """

    def __init__(
        self,
        rhs: Callable[..., Tensor],
        timed: bool,
        s: Tensor,
        input: Tensor | None,
        ends: tuple[Tensor, Tensor],
    ) -> None:
        self._rhs, self.timed, self.input, self._complex = rhs, timed, input, s.is_complex()
        self._enables_grad, self._ends = False, ends
        self._by_rows: Rate | None = None
        self.device = s.device
        self.first = (torch.view_as_real(s.resolve_conj()) if self._complex else s).detach()
        self.dtype, (begin, end) = self.first.dtype, (t.detach() for t in ends)
        wide = timed and s.device == begin.device and _is_far(begin, end)
        # It may need autograd, or fail on a time in double precision. Other errors recur.
        for dtype in (begin.dtype, self.dtype) if wide else (self.dtype,):
            for enables_grad in (False, True):
                self.dtype, self._enables_grad = dtype, enables_grad
                self.time = torch.zeros(1, dtype=dtype, device=s.device)  # if rhs ignores it
                self.time = Segment(self, begin, end).times(0.0, 0.0, [0.0])[0][:1]
                with suppress(RuntimeError), torch.no_grad():
                    self(self.time, self.first)
                    return
        self(self.time, self.first)

    def __call__(self, t: Tensor, s: Tensor) -> Tensor:
        if len(t) == 1:
            return self._together(t[0], s, self.input)
        if self._by_rows is None:
            self._by_rows = self._fastest_by_rows(t)
        return self._by_rows(t, s)

    def _together(self, t: Tensor, s: Tensor, input: Tensor | None) -> Tensor:
        s = torch.view_as_complex(s.contiguous()) if self._complex else s
        s = s if s.requires_grad or transformed() else s.detach()  # rhs may set requires_grad
        arguments = (t, s) if input is None else (t, s, input)
        if self._enables_grad and not torch.is_grad_enabled():
            with torch.enable_grad():
                rate = self._rhs(*arguments).detach()
        else:
            rate = self._rhs(*arguments)
        if getattr(rate, "shape", None) != s.shape:
            found = tuple(rate.shape) if isinstance(rate, Tensor) else type(rate).__name__
            raise ValueError(f"rhs must return the state's shape {tuple(s.shape)}, found {found}")
        rate = rate if rate.dtype == s.dtype else rate.to(s.dtype)
        return torch.view_as_real(rate.resolve_conj()) if self._complex else rate

    def _alone(self, mapped: bool, t: Tensor, s: Tensor) -> Tensor:
        def row(t: Tensor, s: Tensor, input: Tensor | None = None) -> Tensor:
            return self._together(t, s, input)

        rows = [x[:, None] for x in (s, self.input) if x is not None]
        return _map(row, mapped, t, *rows)[:, 0]

    def _in_batch(self, mapped: bool, t: Tensor, s: Tensor) -> Tensor:
        """For a right-hand side with a constant for each item."""

        def row(t: Tensor, index: Tensor) -> Tensor:
            return self._together(t, s, self.input).index_select(0, index)

        return _map(row, mapped, t, torch.arange(len(s), device=s.device)[:, None])[:, 0]

    @torch.no_grad()
    def _fastest_by_rows(self, t: Tensor) -> Rate:
        s, ways = self.first, [partial(self._alone, True), partial(self._alone, False)]
        if len(s) * s.numel() <= _MOST_MAPPED_ENTRIES:
            ways.insert(1, partial(self._in_batch, True))
        expected = self(t[:1], s)
        slack = torch.finfo(s.dtype).eps ** 0.5 * expected.abs().amax(0)
        for way in ways:
            with suppress(RuntimeError, ValueError, TypeError, IndexError):
                wrong = (way(t[:1].expand_as(t), s) - expected).abs() > slack
                if not unwrapped(wrong).any():
                    return way
        return partial(self._in_batch, False)

    @_Once
    def foreign(self) -> bool:
        """Whether ``rhs`` has a backward pass of its own, which may have no derivative."""
        if transformed():
            return False
        with torch.enable_grad():
            return has_foreign_backward(self(self.time, self.first.detach().requires_grad_()))

    @_Once
    @torch.no_grad()
    def rows_interact(self) -> bool:
        """Whether changing some rows changes the rate of others. Each two rows are told apart."""
        s, index = self.first, torch.arange(len(self.first), device=self.first.device)
        if len(s) == 1:
            return False
        t = Segment(self, *self._ends).times(0.5, 0.0, [0.0])[0][:1]
        factors = 1 + (index + 1).to(s).sin() / 1024
        other = s.where(s != 0, torch.finfo(s.dtype).eps) * per_item(factors, s)
        rates = self(t, other), self(t, s)
        masks = [index >> bit & 1 == 0 for bit in range((len(s) - 1).bit_length())]
        changes = [self(t, choose(mask, other, s)) - choose(mask, *rates) for mask in masks]
        return bool(unwrapped(torch.stack(changes).abs() > 0).any())


def _map(function: Callable[..., Tensor], mapped: bool, *rows: Tensor) -> Tensor:
    if mapped:
        return torch.vmap(function)(*rows)
    return torch.stack([function(*row) for row in zip(*rows, strict=True)])


class Segment:
    """An interval without breaks, on which a share ``u`` in ``[0, 1]`` stands for each row's time.

    The right-hand side sees times within it, also after rounding; with ``strict``, not its ends.
    """

    def __init__(self, field: Field, begin: Tensor, end: Tensor, strict: bool = False) -> None:
        self.field, self.begin, self.end, self.strict = field, begin, end, strict
        self.span = end - begin
        self._limits: tuple[Tensor, Tensor] | None = None

    def times(
        self, u: Tensor | float, du: Tensor | float, nodes: Sequence[float]
    ) -> Sequence[Tensor]:
        """The times at ``u + c du`` for each ``c`` in ``nodes``."""
        if not self.field.timed:
            return [self.field.time] * len(nodes)
        if self._limits is None:
            low, high = self.begin.minimum(self.end), self.begin.maximum(self.end)
            self._limits = self._inside(low.detach(), 1), self._inside(high.detach(), -1)
        shares = (
            u + du * torch.tensor(nodes, dtype=self.span.dtype, device=self.span.device)[:, None]
        )
        t = (self.begin + shares * self.span).to(self.field.dtype)
        t = t + (t.clamp(*self._limits) - t).detach()
        return t.to(self.field.device).unbind()

    def _inside(self, end: Tensor, side: int) -> Tensor:
        rounded = end.to(self.field.dtype)
        inner = rounded.nextafter(torch.full_like(rounded, side * math.inf))
        return inner if self.strict else rounded.where(side * (rounded - end) >= 0, inner)

    def rate(self, u: Tensor | float, s: Tensor) -> Tensor:
        """``ds/dt`` at the share ``u``."""
        return self.field(self.times(u, 0.0, [0.0])[0], s)

    def length(self, du: Tensor | float, like: Tensor) -> Tensor:
        """The time that ``du`` stands for, to multiply a rate by."""
        return per_item(cast(du * self.span, like), like)

    def part(self, low: float, high: float) -> "Segment":
        """The interval between two shares, in either order, without a graph."""
        ends = (self.begin.detach().lerp(self.end.detach(), u) for u in (low, high))
        return Segment(self.field, next(ends), next(ends), self.strict)
