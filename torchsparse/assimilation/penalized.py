"""The jumps as unknowns beside the states, under a penalty."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsparse.assimilation.trajectory import Entries, Layout
from torchsparse.assimilation.window import Window
from torchsparse.core.penalty import Bounds, Penalty, clip
from torchsparse.core.problem import Problem
from torchsparse.core.term import Term


class OnJumps(Penalty):
    """A penalty of the ``(batch, times - 1, *state shape)`` jumps within the whole unknown."""

    def __init__(self, penalty: Penalty, layout: Layout) -> None:
        super().__init__()
        self.penalty, self.layout = penalty, layout
        self.separable, self.convex = penalty.separable, penalty.convex

    def jumps(self, x: Tensor) -> Tensor:
        """The jumps in ``x``."""
        jumps = self.layout.split(x).jumps
        assert jumps is not None
        return jumps[:, 1:].unflatten(2, self.layout.state_shape)

    def _mapped(self, function: Callable[[Tensor], Tensor], x: Tensor, others: Tensor) -> Tensor:
        """``function`` of the jumps, among the ``others`` entries."""
        parts = self.layout.split(others)
        assert parts.jumps is not None
        jumps = torch.cat([parts.jumps[:, :1], function(self.jumps(x)).flatten(2)], 1)
        return self.layout.join(parts.states, jumps, parts.parameters)

    def forward(self, x: Tensor) -> Tensor:
        return self.penalty(self.jumps(x))

    def elementwise(self, x: Tensor) -> Tensor:
        return self._mapped(self.penalty.elementwise, x, torch.zeros_like(x))

    def prox(self, x: Tensor, step: Tensor | float = 1.0, bounds: Bounds | None = None) -> Tensor:
        steps = self.jumps(step * torch.ones_like(x))
        return clip(self._mapped(lambda jumps: self.penalty.prox(jumps, steps), x, x), bounds)

    def pool(self, values: Tensor) -> Tensor:
        return self._mapped(self.penalty.pool, values, values)

    def magnitude(self, x: Tensor) -> Tensor:
        return self._mapped(self.penalty.magnitude, x, x.abs())

    def majorizer(self, x: Tensor) -> Tensor:
        return self._mapped(self.penalty.majorizer, x, torch.zeros_like(x))

    @property
    def has_majorizer(self) -> bool:
        return self.penalty.has_majorizer


def joint_layout(window: Window) -> Layout:
    """That of the states with the jumps."""
    return replace(window.layout, jumps=True)


def joint_problem(window: Window, penalty: Penalty, inflation: float = 1.0) -> Problem:
    """The problem in the states and the jumps."""
    layout = joint_layout(window)
    smooth = window.weak(inflation, layout=layout)
    # No jump leads into the first time. A cost holds those entries at zero, for a unique minimum.
    unused = Term(Entries(layout.size, (layout.size,)))
    bounds = smooth.bounds
    if window.jumps is not None and not window.jumps.all():
        far = window.y.new_full((layout.times, layout.size), torch.inf)
        room = layout.join(
            far, far.where(window.jumps, 0.0), far.new_full((layout.parameters,), torch.inf)
        )
        bounds = (
            (-room, room) if bounds is None else (bounds[0].maximum(-room), bounds[1].minimum(room))
        )
    terms = [*smooth.terms, unused]
    return smooth.replace(penalty=OnJumps(penalty, layout), terms=terms, bounds=bounds)


def joint_unknown(window: Window, x: Tensor, jumps: Tensor) -> Tensor:
    """Its unknown, from that of the states and the ``(batch, times - 1, ...)`` jumps."""
    parts = window.layout.split(x)
    return joint_layout(window).join(
        parts.states, pad(jumps.flatten(2), (0, 0, 1, 0)), parts.parameters
    )
