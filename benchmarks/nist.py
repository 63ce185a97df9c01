"""GaussNewton on the NIST Statistical Reference Datasets for nonlinear regression."""

import math
import re
from pathlib import Path

import numpy as np
import torch

import torchsparse as ts
from benchmarks import harness


def _either(name):
    """A function of tensors or of arrays, so that SciPy gets the same models in NumPy."""
    ours, theirs = getattr(torch, name), getattr(np, name)
    return lambda v: ours(v) if type(v) is torch.Tensor else theirs(v)


cos, exp, sin = map(_either, ("cos", "exp", "sin"))


def _rational(b, x, above):
    """The first ``above`` parameters make the numerator, and the rest the denominator."""
    numerator = sum(c * x**power for power, c in enumerate(b[:above]))
    return numerator / (1 + sum(c * x**power for power, c in enumerate(b[above:], 1)))


def _enso(b, x):
    waves = [(12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8])]
    turn = 2 * math.pi * x
    return b[0] + sum(c * cos(turn / period) + s * sin(turn / period) for period, c, s in waves)


def _gauss(b, x):
    peaks = sum(b[i] * exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5))
    return b[0] * exp(-b[1] * x) + peaks


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Hahn1": lambda b, x: _rational(b, x, 4),
    "Kirby2": lambda b, x: _rational(b, x, 3),
    "Lanczos3": lambda b, x: sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Thurber": lambda b, x: _rational(b, x, 4),
}


def _numbers(lines, device):
    rows = [[float(word) for word in line.split()] for line in lines if line.strip()]
    return torch.tensor(rows, dtype=torch.float64, device=device).T


def read(path: Path, device: torch.device) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """The rows of both starts and the certified values, and the data ``y`` and ``x``."""
    text = path.read_text()
    table = _numbers(re.findall(r"^\s*b\d+\s*=(.*)$", text, re.MULTILINE), device)
    return table, *_numbers(text.rsplit("Data:", 1)[1].splitlines()[1:], device)


def fit(path: Path, device: torch.device) -> tuple[ts.Result, torch.Tensor]:
    """The result from both starting points, and the correct digits of each worst parameter."""
    (table, y, x), model = read(path, device), MODELS[path.stem]
    problem = ts.Problem(lambda b: model(b.T[..., None], x), y.expand(2, -1))
    result = ts.solvers.GaussNewton()(problem, table[:2])
    return result, -(result.x / table[2] - 1).abs().amax(1).log10()


class Curve(torch.nn.Module):
    """A model as a user would write it, with its parameters at a starting point."""

    def __init__(self, model, start: torch.Tensor) -> None:
        super().__init__()
        self.model, self.b = model, torch.nn.Parameter(start.clone())

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.model(self.b, x)


def module_digits(path: Path, device: torch.device) -> tuple[float, float]:
    """The least correct digits of the parameters and of their standard errors, from both starts."""
    table, y, x = read(path, device)
    noise = float(re.search(r"Residual Standard Deviation:\s*(\S+)", path.read_text())[1])
    errors = []
    for start in table[:2]:
        problem = ts.Problem.of_module(Curve(MODELS[path.stem], start), x, y[None], noise=noise)
        result = ts.solve(problem)
        found = torch.cat([result.x["b"], ts.posterior(problem, result).std["b"]])
        errors.append((found / table[2:] - 1).abs().amax(1))
    return tuple((-torch.stack(errors).amax(0).log10()).tolist())


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("folder", type=Path, help="holds the .dat files from NIST")
    args = parser.parse_args()
    rows, reached = [], 0
    for name in MODELS:
        result, digits = fit(args.folder / f"{name}.dat", args.device)
        runs = zip(digits.tolist(), result.iterations.tolist(), result.status, strict=True)
        rows.append([name, *(f"{d:.1f} ({n} iterations, {status})" for d, n, status in runs)])
        rows[-1] += [f"{d:.1f}" for d in module_digits(args.folder / f"{name}.dat", args.device)]
        reached += int((digits >= 6).sum())
    starts = ["digits from start 1", "digits from start 2"]
    print(harness.table(["problem", *starts, "as a module", "its standard errors"], rows))
    print(f"\n{reached} of {2 * len(rows)} runs reach 6 digits in every parameter.")


if __name__ == "__main__":
    main()
