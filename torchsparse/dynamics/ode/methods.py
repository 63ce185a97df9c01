"""One step of each method, for a batch whose rows each have their own step length."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from importlib import import_module
from typing import NamedTuple

import torch
from torch import Tensor

from torchsparse.core.checks import check_memory
from torchsparse.core.derivatives.linearization import AutogradLinearization
from torchsparse.core.numerics.linalg import widest
from torchsparse.core.runtime.torch_private import transformed
from torchsparse.dynamics.ode.field import Field


class Step(NamedTuple):
    """The new state and its estimated error.

    ``reach`` is the time over which an error in the rate adds up in each entry, and ``last`` the
    rate at the new state, if the method needed it.
    """

    value: Tensor
    error: Tensor
    reach: Tensor
    last: Tensor | None = None


@dataclass(frozen=True)
class RungeKutta:
    """An explicit method: the rows of Butcher's ``a``, the weights, and those of the error."""

    rows: Sequence[Sequence[float]]
    weights: Sequence[float]
    errors: Sequence[float] = ()
    order: int = 0

    @property
    def nodes(self) -> list[float]:
        """The shares of a step at which it needs the time."""
        return [0.0, *(min(1.0, sum(row)) for row in self.rows)]

    def step(
        self,
        rate: Field,
        times: Sequence[Tensor],
        h: Tensor,
        s: Tensor,
        first: Tensor,
        judged: bool,
    ) -> Step:
        """From ``s``, whose rate is ``first``. Unless it is ``judged``, the error is left out."""
        stages, reused = [first], bool(self.rows) and [*self.rows[-1], 0] == self.weights
        for t, row in zip(times[1:], self.rows[: -1 if reused else None], strict=False):
            stages.append(rate(t, _combined(row, stages, h, s)))
        value = _combined(self.weights, stages, h, s)
        if not judged:
            return Step(value, value, h)
        if reused:
            stages.append(rate(times[-1], value))
        return Step(value, _combined(self.errors, stages, h), h, stages[-1] if reused else None)


def _combined(
    weights: Sequence[float], stages: Sequence[Tensor], h: Tensor, s: Tensor | None = None
) -> Tensor:
    """``s + h Σ weight × stage``, in one operation a term."""
    (lead, total), *others = (pair for pair in zip(weights, stages, strict=False) if pair[0])
    for weight, stage in others:
        total = total.add(stage, alpha=weight / lead)
    return total * (h * lead) if s is None else s.addcmul(total, h, value=lead)


class Extrapolation:
    """The linearly implicit Euler method, extrapolated to order five.

    A step is taken as ``n`` = 1, ..., 5 substeps ``(I - J h/n) Δs = f(t + h/n, s) h/n``. The order
    holds for any matrix ``J``, so autograd may take the Jacobian at the step's start as a constant.
    It does if ``f`` may lack a second derivative, but the gradient then needs far more steps.
    """

    order = 5
    nodes = (0.0, *(k / n for n in range(1, 6) for k in range(1, n + 1)))

    def step(
        self,
        rate: Field,
        times: Sequence[Tensor],
        h: Tensor,
        s: Tensor,
        first: Tensor,
        judged: bool,
    ) -> Step:
        """As :meth:`RungeKutta.step`."""
        # The identity would be lost beside a stiff J in single precision.
        twice = torch.is_grad_enabled() and not rate.foreign
        scaled = _jacobian(partial(rate, times[0]), s, twice).to(widest(s)) * h.view(-1, 1, 1)
        identity = torch.eye(scaled.shape[1], dtype=scaled.dtype, device=s.device)
        later = iter(times[1:])
        previous: list[Tensor] = []
        for n in range(1, self.order + 1):
            inverse, t = torch.linalg.inv_ex(n * identity - scaled)[0], next(later)
            change = _times(inverse, h * (first if t is times[0] else rate(t, s)))
            for _ in range(n - 1):
                change = change + _times(inverse, h * rate(next(later), s + change.to(s)))
            row = [change]  # of Aitken and Neville's table
            for k, above in enumerate(previous, 1):
                row.append(above.lerp(row[-1], n / k))
            previous = row
        reach = h / (1 + scaled.detach().diagonal(0, 1, 2).abs().to(s).view(s.shape))
        return Step(s + previous[-1].to(s), (previous[-1] - previous[-2]).to(s), reach)


def _times(matrix: Tensor, v: Tensor) -> Tensor:
    return matrix.bmm(v.reshape(len(v), -1, 1).to(matrix)).view(v.shape)


def _jacobian(rate: Callable[[Tensor], Tensor], s: Tensor, twice: bool) -> Tensor:
    size = s[0].numel()
    remedy = "use an explicit method"
    check_memory("the Jacobian for method='stiff'", 32 * len(s) * size**2, remedy, s.device)
    basis = torch.eye(size, dtype=s.dtype, device=s.device).view(size, *s.shape[1:])
    seeds = basis.expand(len(s), *basis.shape)
    if transformed():
        rows = torch.vmap(torch.func.vjp(rate, s)[1], 1, 1)(seeds)[0]
    else:  # the rate need not depend on the state
        rows = AutogradLinearization(lambda x: rate(x).add(x, alpha=0), s).vjp_many(seeds)
        rows = rows if twice else rows.detach()
    return rows.reshape(len(s), size, size).nan_to_num(0, 0, 0)


Method = RungeKutta | Extrapolation
FIXED = {
    "euler": RungeKutta([], [1]),
    "midpoint": RungeKutta([[1 / 2]], [0, 1]),
    "heun2": RungeKutta([[1]], [1 / 2, 1 / 2]),
    "heun3": RungeKutta([[1 / 3], [0, 2 / 3]], [1 / 4, 0, 3 / 4]),
    "rk4": RungeKutta([[1 / 3], [-1 / 3, 1], [1, -1, 1]], [1 / 8, 3 / 8, 3 / 8, 1 / 8]),
}
ADAPTIVE = ("adaptive_heun", "fehlberg2", "bosh3", "dopri5", "dopri8", "stiff")


def method_named(name: str) -> Method:
    """The method; the embedded pairs are torchdiffeq's."""
    return FIXED.get(name) or (Extrapolation() if name == "stiff" else _embedded(name))


@cache
def _embedded(name: str) -> RungeKutta:
    # The import loads SciPy's integrators, which is slow, and makes tensors. Those must not belong
    # to the caller's device, mode or transform, and a new thread has none of these.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(_read_tableau, name).result()


def _read_tableau(name: str) -> RungeKutta:
    solver = import_module("torchdiffeq._impl.odeint").SOLVERS[name]
    _, rows, weights, errors = solver.tableau
    return RungeKutta([r.tolist() for r in rows], weights.tolist(), errors.tolist(), solver.order)
