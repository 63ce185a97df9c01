"""4D-Var beside DAPPER's ensemble smoother, SciPy's fit of an ODE, and statsmodels' smoother."""

import time
import warnings
from contextlib import suppress
from functools import partial

import dapper
import dapper.mods as modelling
import numpy as np
import torch
from dapper.da_methods import iEnKS
from dapper.mods import Lorenz96
from dapper.tools import progressbar
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE, SMOOTHER_STATE_COV
from statsmodels.tsa.statespace.structural import UnobservedComponents
from threadpoolctl import threadpool_limits

from benchmarks.harness import Row, in_fresh_process, peak_bytes
from benchmarks.lorenz96 import mean_rms, twin
from torchsparse.assimilation import FourDVar
from torchsparse.dynamics import ODEFlow

CYCLES, SAMPLES, STARTS = 1000, 201, 8


def ienks(truth, y):
    """The CPU time and error of the settings that DAPPER suggests for this experiment."""
    progressbar.disable_progbar = True
    dapper.rc.comps["error_only"] = True
    dapper.set_seed(1)
    observe = modelling.partial_Id_Obs(40, torch.arange(40).numpy()) | {"noise": 1}
    times = modelling.Chronology(0.05, dko=4, Ko=len(y) - 2, BurnIn=0)
    prior = modelling.GaussRV(mu=y[0], C=1.0)
    model = modelling.HiddenMarkovModel(
        {"M": 40, "model": Lorenz96.step, "noise": 0}, observe, times, prior
    )
    method, start = iEnKS("Sqrt", N=20, Lag=4, xN=2), time.process_time()
    method.assimilate(
        model, truth.repeat(4, 0)[:-3], y[1:]
    )  # the truth serves its statistics alone
    seconds = time.process_time() - start
    return seconds, mean_rms(torch.tensor(method.stats.mu.a - truth[1:])[None, 29:])


def cycling(device):
    step, truth, y, _ = twin(0, CYCLES, 4, 1.0)
    with threadpool_limits(1):
        start = time.process_time()
        states = FourDVar(step, noise=1.0).filter(y.to(device), lag=4).states.cpu()
        ours = time.process_time() - start
        theirs, error = ienks(truth[0].numpy(), y[0].numpy())
    reached = mean_rms((states - truth)[:, 30:])
    note = f"CPU time on one thread; error {reached:.3f} against {error:.3f}"
    yield Row(f"Lorenz-96, {CYCLES:,} cycles", "DAPPER's iEnKS, 20 members", ours, theirs, 1, note)


class Oscillator(torch.nn.Module):
    """A right-hand side that NumPy and torch can both run, with its unknown constants."""

    def __init__(self, equations, theta):
        super().__init__()
        self.equations, self.theta = equations, torch.as_tensor(theta, dtype=torch.float64)

    def forward(self, t, state):
        return torch.stack(self.equations(*state.unbind(-1), *self.theta), -1)


# Equations, true constants, first state, length of the record, and Runge-Kutta steps an interval.
OSCILLATORS = {
    "Lotka-Volterra": (
        lambda x, y, a, b, c, d: (x * (a - b * y), y * (d * x - c)),
        (0.55, 0.028, 0.8, 0.024), (33.0, 6.0), 30.0, 1,
    ),
    "Van der Pol": (
        lambda x, y, mu, k: (y, mu * (1 - x * x) * y - k * x), (2.0, 1.0), (2.0, 0.0), 20.0, 2,
    ),
    "FitzHugh-Nagumo": (
        lambda v, w, a, b, c: (c * (v - v * v * v / 3 + w), (a - v - b * w) / c),
        (0.2, 0.2, 3.0), (-1.0, 1.0), 20.0, 2,
    ),
    "Lorenz-63": (
        lambda x, y, z, s, r, b: (s * (y - x), x * (r - z) - y, x * y - b * z),
        (10.0, 28.0, 8 / 3), (-8.0, 7.0, 27.0), 1.0, 1,
    ),
}  # fmt: skip


class Fitting:
    """One noisy record of an oscillator, and both ways of fitting its constants."""

    def __init__(self, name):
        self.equations, truth, first, length, self.steps = OSCILLATORS[name]
        self.truth, self.times = np.array(truth), np.linspace(0, length, SAMPLES)
        clean = self.run(truth, first, 1e-10)
        self.noise = 0.1 * clean.std(0)
        self.y = clean + self.noise * np.random.default_rng(0).normal(size=clean.shape)

    def run(self, theta, first, rtol=1e-6):
        def rhs(t, state):
            state = state.tolist()
            if abs(state[0]) > 1e6:
                raise OverflowError
            return self.equations(*state, *theta)

        span = 0, self.times[-1]
        return solve_ivp(rhs, span, first, "LSODA", self.times, rtol=rtol, atol=rtol / 100).y.T

    def scipy(self, theta):
        """It is told that the constants are positive. The first state is scaled to be near one."""
        count = len(theta)

        def residuals(unknown):
            first = self.y[0] + 10 * self.noise * (unknown[count:] - 1)
            with suppress(OverflowError, ValueError):
                return ((self.run(unknown[:count].tolist(), first) - self.y) / self.noise).ravel()
            return np.full(self.y.size, 1e6)

        start = np.array([*theta, *np.ones_like(self.noise)])
        bounds = np.where(np.arange(len(start)) < count, 0, -np.inf), np.inf
        options = {"x_scale": "jac", "diff_step": 1e-4, "ftol": 1e-6, "max_nfev": 50}
        return least_squares(residuals, start, bounds=bounds, **options).x[:count]

    def ours(self, theta):
        rhs = Oscillator(self.equations, theta)
        flow = ODEFlow(rhs, self.times[1], method="rk4", steps=self.steps)
        method = FourDVar(flow, noise=self.noise, parameters=["rhs.theta"], tol=1e-2)
        return method(self.y[None])

    def successes(self):
        """Of each method, from constants that are each up to four times too large or too small."""
        best = self.ours(self.truth)
        theta, std = (v["rhs.theta"][0].numpy() for v in (best.parameters, best.parameter_std))
        powers = np.random.default_rng(1).uniform(-1, 1, (STARTS, len(theta)))
        fits = lambda start: self.ours(start).parameters["rhs.theta"][0].numpy(), self.scipy
        with warnings.catch_warnings(action="ignore"):
            return [
                sum((abs(fit(start) - theta) < std).all() for start in self.truth * 4**powers)
                for fit in fits
            ]


def cpu_seconds(runs, repeats=5):
    """The least CPU time of each run, taking turns."""

    def spent(run):
        start = time.process_time()
        run()
        return time.process_time() - start

    return np.min([[spent(run) for run in runs] for _ in range(1 + repeats)], 0)


def oscillators():
    for name in OSCILLATORS:
        job = Fitting(name)
        start = job.truth * (1 + 0.1 * (-1) ** np.arange(len(job.truth)))
        ours, theirs = cpu_seconds([partial(job.ours, start), partial(job.scipy, start)], 2)
        found = job.ours(start)
        apart = abs(job.scipy(start) - found.parameters["rhs.theta"][0].numpy())
        apart = (apart / found.parameter_std["rhs.theta"][0].numpy()).max()
        note = "fits {:.2f} standard errors apart; right from {} and {} of {} far starts"
        note = note.format(apart, *job.successes(), STARTS)
        yield Row(f"fit {name}", "SciPy's least_squares over solve_ivp", ours, theirs, 1, note)


def trend(length):
    """A local linear trend, and its analysis with standard errors."""
    draws = np.random.default_rng(0).normal(size=(3, length))
    y = (0.01 * draws[0].cumsum() + 0.1 * draws[1]).cumsum() + draws[2]
    move = torch.tensor([[1.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
    method = FourDVar(
        lambda s: s @ move, lambda s: s[:, :1], shape=2, noise=1.0, model_error=[0.1, 0.01]
    )
    return y, lambda: method(y[None]).std[0].numpy()


def trend_cost(length):
    torch.set_num_threads(1)
    trend(100)[1]()
    before = peak_bytes()
    return cpu_seconds([trend(length)[1]], 0)[0], peak_bytes() - before


def local_linear_trend():
    y, ours = trend(20_000)

    def theirs():
        """Below its interface, with only the outputs that are needed."""
        model = UnobservedComponents(y, "local linear trend", use_exact_diffuse=True)
        model.update(variances)
        found = model.ssm.smooth(smoother_output=SMOOTHER_STATE | SMOOTHER_STATE_COV)
        return found.smoothed_state_cov.diagonal() ** 0.5

    def usual():
        model = UnobservedComponents(y, "local linear trend", use_exact_diffuse=True)
        return model.smooth(variances, cov_type="none").smoothed_state_cov.diagonal() ** 0.5

    variances = [1.0, 0.1**2, 0.01**2]
    spent, best, plain = cpu_seconds([ours, theirs, usual])
    note = f"standard errors differ by {abs(ours() / theirs() - 1).max():.0e}"
    yield Row("local linear trend, 20,000 steps", "statsmodels' smooth", spent, plain, 2, note)
    yield Row("the same", "its ssm.smooth, with the fewest outputs", spent, best, 2, note)
    (short, little), (long, much) = (in_fresh_process(trend_cost, n) for n in (10**5, 10**6))
    note = f"{much / 2**20:.0f} MB against {little / 2**20:.0f} MB"
    yield Row("the same, a million steps", "ten times 100,000 steps", long, 10 * short, 0.7, note)


def comparisons(device):
    torch.set_num_threads(1)
    with threadpool_limits(1):
        yield from cycling(device)
        yield from oscillators()
        yield from local_linear_trend()
