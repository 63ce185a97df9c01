"""``ODEFlow`` at its defaults beside SciPy, on textbook systems: python -m benchmarks.ode_accuracy.

Each system runs in both precisions, in its usual units and with its variables rescaled by 1e6,
1e-6, 1e3 and 1e-3. The reference is SciPy's LSODA at a tolerance of 1e-12, on the equation and its
variational equation, whose Jacobians SymPy derives.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import sympy
import torch
from scipy.integrate import solve_ivp

from torchsparse import ConvergenceWarning
from torchsparse.dynamics import ODEFlow

UNITS = (1e6, 1e-6, 1e3, 1e-3)


class System(NamedTuple):
    """``rates(u, *variables, *parameters)``, where ``u(t)`` is a forcing."""

    rates: Callable
    start: list[float]
    parameters: list[float]
    duration: float
    method: str = "dopri5"
    forcing: Callable = lambda t: 0
    breaks: tuple[float, ...] = ()


def _kepler(u, x, y, vx, vy, mu):
    pull = mu * (x * x + y * y) ** -1.5
    return vx, vy, -pull * x, -pull * y


def _seir(u, s, e, i, r, beta, sigma, gamma):
    return -beta * s * i, beta * s * i - sigma * e, sigma * e - gamma * i, gamma * i


def _enzyme(u, s, e, c, p, on, off, cat):
    binding = on * s * e - off * c
    return -binding, cat * c - binding, binding - cat * c, cat * c


def _robertson(u, a, b, c, slow, back, fast):
    return back * b * c - slow * a, slow * a - back * b * c - fast * b * b, fast * b * b


def _van_der_pol(u, x, v, mu):
    return v, mu * (1 - x * x) * v - x


SYSTEMS = {
    "SIR, one case in 1e7": System(
        lambda u, s, i, r, b, g: (-b * s * i, b * s * i - g * i, g * i),
        [1e7, 1, 0],
        [3e-8, 0.1],
        60,
    ),
    "SEIR, to its end": System(_seir, [1e6, 0, 5, 0], [6e-7, 0.2, 0.15], 250),
    "Lotka-Volterra": System(
        lambda u, x, y, a, b, c, d: (a * x - b * x * y, d * x * y - c * y),
        [34, 5.9],
        [0.55, 0.028, 0.8, 0.024],
        20,
    ),
    "enzyme kinetics": System(_enzyme, [5e-7, 2e-7, 0, 0], [1e6, 1e-4, 0.1], 50),
    "Brusselator": System(
        lambda u, x, y, a, b: (a + x * x * y - (b + 1) * x, b * x - x * x * y), [1.5, 3], [1, 3], 20
    ),
    "Kepler, e = 0.6": System(_kepler, [0.4, 0, 0, 2], [1], 15),
    "a satellite, in metres": System(_kepler, [7e6, 0, 0, 7800], [3.986e14], 10_000),
    "oral dose": System(
        lambda u, g, c, p, ka, ke, k: (-ka * g, ka * g - (ke + k) * c + k * p, k * (c - p)),
        [500, 0, 0],
        [1.0, 0.2, 0.1],
        24,
    ),
    "infusion": System(
        lambda u, c, p, dose, ke, k: (dose * u - (ke + k) * c + k * p, k * (c - p)),
        [0, 0],
        [100, 0.1, 0.05],
        24,
        forcing=lambda t: (t > 8) * (t < 9),
        breaks=(8, 9),
    ),
    "Van der Pol, mu = 1": System(_van_der_pol, [2, 0], [1], 12),
    "Lorenz-63": System(
        lambda u, x, y, z, s, r, b: (s * (y - x), x * (r - z) - y, x * y - b * z),
        [-5, -7, 20],
        [10, 28, 8 / 3],
        12,
    ),
    "Robertson, to 40": System(_robertson, [1, 0, 0], [0.04, 1e4, 3e7], 40, "stiff"),
    "Robertson, to 1e5": System(_robertson, [1, 0, 0], [0.04, 1e4, 3e7], 1e5, "stiff"),
    "Van der Pol, mu = 1000": System(_van_der_pol, [2, 0], [1000], 1000, "stiff"),
}


@cache
def reference(name: str) -> tuple[np.ndarray, np.ndarray]:
    """The final state, and its Jacobian in the first state and the parameters."""
    system = SYSTEMS[name]
    n, total = len(system.start), len(system.start) + len(system.parameters)
    u, *symbols = sympy.symbols(f"v:{total + 1}")
    rates = sympy.Matrix(system.rates(u, *symbols))
    both = sympy.lambdify([u, *symbols], [rates, rates.jacobian(symbols)])

    def variational(t, flat, forcing):
        rate, jacobian = both(forcing, *flat[:n], *system.parameters)
        tangents = np.vstack([flat[n:].reshape(n, total), np.eye(total)[n:]])
        return np.r_[rate.ravel(), (jacobian @ tangents).ravel()]

    flat = np.r_[system.start, np.eye(n, total).ravel()]
    atol = 1e-20 * np.r_[np.ones(n), np.tile(1 / _sizes(system), n)] * (max(system.start) or 1)
    for span in pairwise([0, *system.breaks, system.duration]):
        held = (float(system.forcing(sum(span) / 2)),)
        flat = solve_ivp(variational, span, flat, "LSODA", rtol=1e-12, atol=atol, args=held).y[
            :, -1
        ]
    return flat[:n], flat[n:].reshape(n, total)


def _sizes(system: System) -> np.ndarray:
    """What counts as a change of one in each input: its value, or for zeros the smallest other."""
    start = np.abs(system.start)
    return np.r_[np.where(start > 0, start, min(start[start > 0], default=1)), system.parameters]


def errors(name: str, dtype: torch.dtype, mixed: bool) -> tuple[float, float, bool]:
    """The largest relative error of an entry, that of an entry's gradient, and if it warned."""
    system, (state, jacobian) = SYSTEMS[name], reference(name)
    n = len(system.start)
    units = torch.tensor(UNITS[:n] if mixed else [1.0] * n, dtype=dtype)
    start, parameters = (torch.tensor(v, dtype=dtype, requires_grad=True) for v in system[1:3])

    def autonomous(s, u=0):
        return torch.stack(system.rates(u, *(s / units).unbind(1), *parameters), 1) * units

    rhs = (lambda t, s: autonomous(s, system.forcing(t))) if system.breaks else autonomous
    flow = ODEFlow(rhs, system.duration, method=system.method, breaks=system.breaks or None)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        end = flow((start * units)[None])[0] / units
    rows = torch.autograd.grad(
        end, (start, parameters), torch.eye(n).to(end), is_grads_batched=True
    )
    wrong, right = (
        np.abs(j) * _sizes(system) for j in (torch.cat(rows, 1).numpy() - jacobian, jacobian)
    )
    entries = np.abs(end.detach().numpy() / state - 1)
    return entries.max(), (wrong.max(1) / right.max(1)).max(), bool(caught)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="the systems whose name holds this")
    only = parser.parse_args().only
    print("| system | float32: state, gradient | float64: state, gradient |\n| --- | --- | --- |")
    for name in (name for name in SYSTEMS if only in name):
        cells = []
        for dtype in (torch.float32, torch.float64):
            *found, warned = zip(
                *(errors(name, dtype, mixed) for mixed in (False, True)), strict=True
            )
            text = ", ".join(f"{max(column):.0e}" for column in found)
            cells.append(text + ("", ", warns once", ", warns")[sum(warned)])
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
