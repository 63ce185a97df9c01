"""FourDVar on real records, and how often its intervals and its jumps are right.

The folder holds lynx_hare.csv, boarding_school.csv, gnss_pord.csv, covid_germany.csv and
cascaded_tanks.csv. Without it, only the simulated experiments run.
"""

import argparse
import math
import time
from pathlib import Path

import pandas as pd
import torch
from torch import nn

from torchsparse import dynamics, losses
from torchsparse.assimilation import FourDVar

F64 = torch.float64


class Model(nn.Module):
    """A function of the module that holds its constants, and of the state."""

    def __init__(self, function, **constants):
        super().__init__()
        self.function = function
        vars(self).update({k: torch.as_tensor(v, dtype=F64) for k, v in constants.items()})

    def forward(self, *arguments):
        return self.function(self, *arguments)


class LotkaVolterra(nn.Module):
    def __init__(self):
        super().__init__()
        self.rates = torch.tensor([1.0, 0.05, 1.0, 0.05], dtype=F64)

    def forward(self, logs):
        (a, b, c, d), (hare, lynx) = self.rates, logs.exp().unbind(-1)
        return torch.stack([a - b * lynx, d * hare - c], -1)


def pelts(folder):
    table = pd.read_csv(folder / "lynx_hare.csv", index_col="Year")[["Hare", "Lynx"]]
    flow = dynamics.ODEFlow(LotkaVolterra(), 1.0, method="rk4", steps=4)
    analysis = FourDVar(flow, parameters=["rhs.rates"])(table.map(math.log))
    apart = analysis.parameters["rhs.rates"] / torch.tensor([0.55, 0.028, 0.8, 0.024]) - 1
    return f"{analysis}\nat most {apart.abs().max():.1%} from Stan's rates"


class Epidemic(nn.Module):
    beta, gamma = 2.0, 0.4

    def forward(self, z):
        new = self.beta * z[:, 0] * z[:, 1] / 763
        return torch.stack([-new, new - self.gamma * z[:, 1]], 1)


def school(folder):
    cases = pd.read_csv(folder / "boarding_school.csv", index_col="day").reindex(range(15))
    counts = Model(
        lambda m, mean: torch.distributions.NegativeBinomial(m.phi, logits=(mean / m.phi).log()),
        phi=5.0,
    )
    analysis = FourDVar(
        dynamics.ODEFlow(Epidemic(), 1.0, method="rk4", steps=4),
        lambda z: z[:, 1:],
        loss=losses.Likelihood(counts),
        background=[[762.0, 1.0]],
        background_error=0.0,
        parameters=["rhs.beta", "rhs.gamma", "loss.phi"],
    )(cases)
    draws = analysis.sample_parameters(4000)
    low, high = (draws["rhs.beta"] / draws["rhs.gamma"]).quantile(
        torch.tensor([0.025, 0.975], dtype=F64)
    )
    return f"{analysis}\nR0 from {low:.2f} to {high:.2f}"


def gnss(folder):
    days = range(56225 - 730, 56225 + 730)
    east = pd.read_csv(folder / "gnss_pord.csv", index_col="mjd").east_mm.reindex(days)
    c, s = math.cos(2 * math.pi / 365.25), math.sin(2 * math.pi / 365.25)
    day = torch.tensor(
        [[1, 1 / 365.25, 0, 0], [0, 1, 0, 0], [0, 0, c, s], [0, 0, -s, c]], dtype=F64
    )
    analysis = FourDVar(
        lambda z: z @ day.T,
        lambda z: z[:, :1] + z[:, 2:3],
        shape=4,
        model_error=[1.0, 0, 0, 0],
        parameters=["model_error"],
        jumps=True,
    )(east)
    lines = [f"{analysis}\nrate {analysis.states[0, 0, 1]:.2f} ± {analysis.std[0, 0, 1]:.2f} mm/yr"]
    return "\n".join(lines + _jumps(analysis, list(days)))


def _jumps(analysis, labels):
    rows = zip(analysis.jumps.nonzero().tolist(), analysis.jump_times.tolist(), strict=True)
    return [
        f"variable {v} jumps by {analysis.jumps[0, t, v]:.2f} ± {analysis.jump_std[0, t, v]:.2f} "
        f"into {labels[t + 1]} ({labels[first + 1]} to {labels[last + 1]})"
        for (_, t, v), (first, last) in rows
    ]


def covid(folder):
    cases = pd.read_csv(folder / "covid_germany.csv", index_col="date").new_cases[
        "2020-03-01":"2020-04-21"
    ]

    def step(logs):
        susceptible, infected, contact = logs.unbind(1)
        change = (
            -(contact + infected).exp() / 83e6,
            (contact + susceptible).exp() - 0.125,
            0 * contact,
        )
        return logs + torch.stack(change, 1)

    analysis = FourDVar(
        step,
        lambda logs: logs.sum(1, keepdim=True),
        jumps=[False, False, True],
        background=[[0.0, 5.0, -1.0]],
        background_error=[0.0, 2.0, 0.5],
    )(cases.map(math.log))
    return "\n".join([str(analysis), *_jumps(analysis, list(cases.index))])


class Tanks(nn.Module):
    """Torricelli's law for two tanks that overflow, and a pump with a dead band.

    The last constant is the sensor's offset. The ``weights`` of some bumps are a correction.
    """

    def __init__(self, k=(0.05, 0.05, 0.05, 0.04, 0.5, 0.0, 0.0)):
        super().__init__()
        self.k, self.weights = torch.as_tensor(k, dtype=F64), None

    def forward(self, levels, pump):
        k, ramp = self.k, nn.Softplus(20)
        top, low = ramp(levels).sqrt().unbind(1)
        upper = levels[:, 0] + 4 * (k[3] * (pump[:, 0] - k[5]) - k[0] * top)
        lower = levels[:, 1] + 4 * (k[1] * top - k[2] * low) + k[4] * ramp(upper - 10)
        if self.weights is not None:
            bumps = (-((levels[..., None] - torch.linspace(1, 10, 7)) / 1.5).square() / 2).exp()
            change = bumps.flatten(1) @ self.weights
            upper, lower = upper + change[:, 0], lower + change[:, 1]
        return torch.stack([upper - ramp(upper - 10), lower - ramp(lower + k[6] - 10)], 1)


def tanks(folder):
    """Both records start from the same unknown state, and the test is a free run."""
    table = torch.tensor(pd.read_csv(folder / "cascaded_tanks.csv").to_numpy()).T[:, None, :, None]
    (pump, later_pump, level, later_level), lines = table, []
    step, start = Tanks(), None
    for name, priors in ("physical", {}), ("corrected", {"weights": 0.01}):
        method = FourDVar(
            step,
            Model(lambda m, levels: levels[:, 1:] + m.k[6], k=step.k),
            background=[[5.0, 5.0]],
            background_error=3.0,
            parameters={"k": None} | priors,
        )
        analysis = method(level, start, inputs=pump[:, :-1])
        run = method.forecast(analysis, start=analysis.states[:, 0], inputs=later_pump[:, :-1])
        error = (run.readings - later_level).square().mean().sqrt()
        lines.append(f"{analysis}\n{name} model: test RMSE {error:.3f} V")
        step = Tanks(analysis.parameters["k"][0])
        step.weights, start = torch.zeros(14, 2, dtype=F64), analysis.states
    return "\n".join(lines)


def coverage(step, truth, name, draws, times, errors, first):
    """The share of 95% intervals that hold each value, with the sizes of both errors unknown."""
    normal = torch.randn(
        2, times + 20, draws, generator=torch.Generator().manual_seed(0), dtype=F64
    )
    states = [torch.full((draws,), first, dtype=F64)]
    for kick in normal[0, 1:]:
        states.append(step(Model(step, **{name: truth}), states[-1]) + errors[1] * kick)
    y = (torch.stack(states) + errors[0] * normal[1])[20:].T
    method = FourDVar(
        Model(step, **{name: 0.7 * truth}),
        model_error=1.5 * errors[1],
        parameters=[name, "model_error"],
    )
    analysis, lines = method(y), []
    for key, value in {name: truth, "noise": errors[0], "model_error": errors[1]}.items():
        found, std = analysis.parameters[key], analysis.parameter_std[key]
        held = ((found - value).abs() < 1.96 * std).double().mean()
        lines.append(f"{key} = {value}: mean {found.mean():.3f}, {held:.1%} of intervals hold it")
    return "\n".join([*lines, f"{int(analysis.converged.sum())} of {draws} converged"])


def autoregression(draws):
    return coverage(lambda m, s: m.a * s, 0.7, "a", draws, 300, (1.0, 1.0), 0.0)


def ricker(draws):
    """The logarithm of a population with a carrying capacity of one."""
    return coverage(lambda m, s: s + m.r * (1 - s.exp()), 1.8, "r", draws, 300, (0.2, 0.2), 0.0)


def steps(draws):
    noise = torch.randn(120, 1000, generator=torch.Generator().manual_seed(0), dtype=F64)
    noise[:20, 500:] += 0.5
    lines = []
    for given in 1.0, None:
        jumps = FourDVar(nn.Identity(), noise=given, jumps=True)(noise).jumps != 0
        found = (jumps[:20, 420:580].sum(1) == 1) & (jumps[:20].sum(1) == 1)
        lines.append(
            f"noise={given}: the step alone in {found.sum()} of 20; "
            f"a jump in {jumps[20:].any(1).sum()} of 100 calm records"
        )
    return "\n".join(lines)


def main():
    real, simulated = (pelts, school, gnss, covid, tanks), (autoregression, ricker, steps)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--only", nargs="+", choices=[f.__name__ for f in real + simulated])
    parser.add_argument("--draws", type=int, default=200)
    args = parser.parse_args()
    for run in (real if args.folder else ()) + simulated:
        if not args.only or run.__name__ in args.only:
            start = time.process_time()
            text = run(args.folder if run in real else args.draws)
            print(f"{run.__name__}, {time.process_time() - start:.1f} CPU s\n{text}\n", flush=True)


if __name__ == "__main__":
    main()
