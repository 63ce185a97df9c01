"""Simulated records of known equations, for the benchmark of ``assimilation.discover``."""

from dataclasses import dataclass, replace

import numpy as np
import sympy
from scipy.integrate import odeint

# Midpoint steps in each interval of a record with process noise, each followed by a random kick.
_FINE = 10


@dataclass(frozen=True)
class System:
    """Equations in ``x0, x1, ...``. ``noise`` is a share of each clean variable's spread."""

    equations: tuple[str, ...]
    start: tuple[float, ...]
    step: float
    samples: int
    noise: float
    degree: int = 2
    missing: float = 0.0  # the share of the times
    diffusion: float = 0.0  # the process noise over one unit of time
    spin_up: float = 0.0

    @property
    def symbols(self) -> list[sympy.Symbol]:
        return list(sympy.symbols(f"x:{len(self.equations)}"))

    @property
    def truth(self) -> list[dict]:
        """The coefficient of each term of each equation."""
        return [dict(sympy.expand(text).as_coefficients_dict()) for text in self.equations]

    def draw(self, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """The times and the ``(samples, variables)`` readings, from a start of its own."""
        generator, times = np.random.default_rng(seed), self.step * np.arange(self.samples)
        rates = sympy.lambdify(["t", self.symbols], list(map(sympy.sympify, self.equations)))
        state = np.array(self.start) * (1 + 0.1 * generator.standard_normal(len(self.start)))
        span = np.insert(times, 0, -self.spin_up)
        clean = odeint(rates, state, span, tfirst=True, rtol=1e-10, atol=1e-12, mxstep=10**5)[1:]
        h = self.step / _FINE
        for index in range(1, self.samples * bool(self.diffusion)):
            state = clean[index - 1]
            for t in times[index - 1] + h * np.arange(_FINE):
                state = state + h * np.array(rates(t, state + h / 2 * np.array(rates(t, state))))
                state = state + self.diffusion * h**0.5 * generator.standard_normal(len(state))
            clean[index] = state
        y = clean + self.noise * clean.std(0) * generator.standard_normal(clean.shape)
        y[generator.random(self.samples) < self.missing] = np.nan
        return times, y


LORENZ = System(
    ("10*(x1 - x0)", "28*x0 - x1 - x0*x2", "x0*x1 - 8*x2/3"), (-8, 8, 27), 0.01, 1000, 0.1
)
VAN_DER_POL = System(("x1", "x1 - x0 - x0**2*x1"), (2, 0.5), 0.05, 400, 0.3, degree=3)
_RING = tuple(f"(x{(i + 1) % 5} - x{(i - 2) % 5})*x{(i - 1) % 5} - x{i} + 8" for i in range(5))

STANDARD = {
    "Lorenz-63, 10%": LORENZ,
    "Lorenz-63, 20%": replace(LORENZ, noise=0.2),
    "Lorenz-63, 30%": replace(LORENZ, noise=0.3),
    "Lorenz-63, 20%, a third missing": replace(LORENZ, noise=0.2, missing=1 / 3),
    "Lorenz-63, 10%, step 0.1": replace(LORENZ, step=0.1, samples=100),
    "Van der Pol, 30%": VAN_DER_POL,
}
OTHERS = {
    "Lorenz-96 of five, 10%": System(_RING, (1, 5, -2, 3, 7), 0.025, 400, 0.1, spin_up=2),
    "Rössler, 10%": System(
        ("-x1 - x2", "x0 + x1/5", "1/5 + x2*(x0 - 5.7)"), (5, 3, 1), 0.05, 1000, 0.1
    ),
    "Sprott B with process noise, 20%": System(
        ("x1*x2", "x0 - x1", "1 - x0*x1"), (1, 1, 0.5), 0.1, 1000, 0.2, diffusion=0.05
    ),
    "Duffing with process noise, 10%": System(
        ("x1", "x0 - x0**3 - x1/5"), (2, 1), 0.1, 1000, 0.1, degree=3, diffusion=0.2
    ),
}
NOISIER = {f"Lorenz-63, {share:.0%}": replace(LORENZ, noise=share) for share in (0.4, 0.5)}
# Each has one term that its polynomial library lacks.
OUTSIDE = {
    "Van der Pol with a forcing, 10%": replace(
        VAN_DER_POL, equations=("x1", "x1 - x0 - x0**2*x1 + sin(2.3*t)"), noise=0.1
    ),
    "Lorenz-63 with a sine, 5%": replace(
        LORENZ, equations=("10*(x1 - x0) + 10*sin(x0)", *LORENZ.equations[1:]), noise=0.05
    ),
    "Van der Pol at degree two, 10%": replace(VAN_DER_POL, noise=0.1, degree=2),
}
