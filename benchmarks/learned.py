"""Train the shipped configs, and score them on fresh data beside the tuned classical solvers.

A run that finds its checkpoint under ``--root`` resumes it, or only scores it if it is finished.
"""

import contextlib
import itertools
import sys
import warnings
from pathlib import Path

import torch
import yaml
from torch import Tensor

import torchsparse as ts
from benchmarks import harness
from torchsparse import learned, penalties, solvers
from torchsparse.cli import train
from torchsparse.cli.train_config import find_config

STEPS = (None, *(round(0.045 * 2 ** (n / 2), 3) for n in range(8)))


class Run:
    """A trained model with its validation and test items."""

    def __init__(self, config: str, root: Path, device: torch.device, *flags: str) -> None:
        devices = "1" if device.type == "cpu" else f"[{device.index or 0}]"
        place = [f"--trainer.accelerator={device.type}", f"--trainer.devices={devices}"]
        words = [f"--config={config}", f"--trainer.default_root_dir={root}", "--ckpt_path=last"]
        with contextlib.redirect_stdout(sys.stderr), torch.enable_grad():
            train.run(["fit", *words, *place, *flags])
        self.model = learned.load(max(root.glob("**/last.ckpt"), key=lambda f: f.stat().st_mtime))
        self.model.to(device)
        section = yaml.safe_load(find_config(config).read_text(encoding="utf-8"))["data"]
        self.settings = section["init_args"]
        data = getattr(learned, section["class_path"].rpartition(".")[2])(**self.settings)
        self.val, self.test = (
            {name: value.to(device) for name, value in data.items(split).items()}
            for split in ("val", "test")
        )

    def classical(self, kind: type, penalty, step, weight, depth: int, items) -> list[float]:
        """The error after each iteration of a classical solver."""
        errors: list[float] = []

        def note(_: int, x: Tensor, objective: Tensor) -> None:
            errors.append(decibels(x, items["x"]))

        problem = self.model.problem(items["y"]).replace(penalty=penalty.with_weight(weight))
        kind(step_size=step, max_iter=depth, tol=0, callback=note)(problem)
        return errors

    def tuned(self, kind: type, penalty, weights) -> tuple[float | None, float, float]:
        """The step and weight that are best on the validation items, and their test error."""
        depth = self.model.solver.depth
        step, weight = min(
            itertools.product(STEPS, weights),
            key=lambda pair: self.classical(kind, penalty, *pair, depth, self.val)[-1],
        )
        assert weights[0] < weight < weights[-1], "the best weight is on the edge of the grid"
        assert step != STEPS[-1], "the best step is on the edge of the grid"
        return step, weight, self.classical(kind, penalty, step, weight, depth, self.test)[-1]

    def matched(self, kind: type, penalty, steps, weights, most: int) -> str:
        """How many iterations, at the best of these settings, reach the network's error."""
        goal = decibels(self.model(self.val["y"]), self.val["x"])
        needed, least = most + 1, 0.0
        for step, weight in itertools.product(steps, weights):
            errors = self.classical(kind, penalty, step, weight, min(needed, most), self.val)
            needed = min([needed, *(n for n, error in enumerate(errors, 1) if error <= goal)])
            least = min(least, *errors)
        return str(needed) if needed <= most else f"over {most} (at best {least:.1f} dB)"


def decibels(x: Tensor, truth: Tensor) -> float:
    """The normalised squared error of all the items together."""
    return float(10 * ((x - truth).square().sum() / truth.square().sum()).log10().nan_to_num(99))


def against_classical(run: Run, weights, most: int, kind=None, penalty=None) -> list[object]:
    """A row of the table; by default for the network's own solver and penalty."""
    model, own = run.model, penalty is None
    kind, penalty = kind or type(model.solver.solver), penalty or model.penalty
    step, weight, error = run.tuned(kind, penalty, weights)
    # A longer run is better off with a lower weight.
    lower = [weight / 2 ** (n / 2) for n in (1, 2, 3, 0)]
    trained = decibels(model(run.test["y"]), run.test["x"])
    return [
        f"{kind.__name__}, {type(penalty).__name__}, depth {model.solver.depth}",
        f"{decibels(model.untrained(run.test['y']), run.test['x']):.1f}" if own else "",
        f"{error:.1f} (step {step or 'adaptive'}, weight {weight:.2g})",
        f"{trained:.1f}" if own else "",
        run.matched(kind, penalty, dict.fromkeys([None, step]), lower, most),
    ]


def posterior_mean(y: Tensor, taps: Tensor, signed: bool) -> Tensor:
    """The estimate of least error for independent spikes, by the forward-backward recursion.

    Amplitudes take four values; density, knee and noise are those of the standard experiment.
    """
    sizes = 2 / 3 + (torch.arange(4, device=y.device) + 0.5) / 12
    values = torch.cat([y.new_zeros(1), sizes, *[-sizes] * signed])
    prior = torch.where(values == 0, 0.9, 0.1 / (len(values) - 1))
    filtered = taps[2] * values[:, None, None] + taps[1] * values[:, None] + taps[0] * values
    mean = filtered / (0.3 + filtered.abs())

    def kernel(t: int) -> Tensor:
        return prior * torch.exp(-((y[:, t, None, None, None] - mean) ** 2) / (2 * 0.15**2))

    belief = ((values == 0)[:, None] & (values == 0)).to(y).expand(len(y), -1, -1)
    forward, estimate, later = [], torch.empty_like(y), torch.ones_like(belief)
    for t in range(y.shape[1]):
        belief = (belief[..., None] * kernel(t)).sum(1)
        forward.append(belief := belief / belief.sum((1, 2), keepdim=True))
    for t in reversed(range(y.shape[1])):
        marginal = (forward[t] * later).sum(1)
        estimate[:, t] = marginal @ values / marginal.sum(1)
        later = (kernel(t) * later[:, None]).sum(3)
        later = later / later.sum((1, 2), keepdim=True)
    return estimate


def _grid(low: float, count: int) -> list[float]:
    return [low * 2 ** (n / 2) for n in range(count)]


def _show(*rows: list[object]) -> None:
    header = ["solver", "untrained, dB", "tuned, dB", "trained, dB", "iterations that match"]
    print(harness.table(header, rows))


def lista(root: Path, device: torch.device) -> None:
    run = Run("lista.yaml", root, device)
    run.val = {name: value[:256] for name, value in run.val.items()}
    _show(
        against_classical(run, _grid(0.035, 9), 100),
        against_classical(run, _grid(0.05, 9), 100, solvers.FISTA, penalties.L1(1.0)),
    )


def sqg(root: Path, device: torch.device) -> None:
    _show(against_classical(Run("sqg_unrolled.yaml", root, device), _grid(0.5, 6), 120))


def deconvolution(root: Path, device: torch.device) -> None:
    run = Run("deconvolution_unrolled.yaml", root, device)
    _show(against_classical(run, _grid(0.075, 9), 100))
    best = posterior_mean(run.test["y"], run.model.operator[0].taps.float(), run.settings["signed"])
    print(f"\nThe posterior mean reaches {decibels(best, run.test['x']):.1f} dB.")


def sdp(root: Path, device: torch.device) -> None:
    def loss(run: Run, weight: float) -> float:
        return 10 ** (decibels(run.model.layer(run.val["y"], weight)[0], run.val["x"]) / 10)

    unscored = "--trainer.limit_val_batches=0"  # the grid below does that
    runs = {
        start: Run(
            "sdp_weight.yaml", root / str(start), device, f"--model.weight={start}", unscored
        )
        for start in (0.005, 0.5)
    }
    grid = {
        weight: loss(runs[0.5], weight) for weight in (0.005, 0.0125, 0.025, 0.05, 0.1, 0.2, 0.5)
    }
    print(harness.table(["λ", "validation loss"], [[w, f"{v:.4f}"] for w, v in grid.items()]))
    rows = []
    for start, run in runs.items():
        reached = loss(run, weight := float(run.model.learned_weight))
        rows.append(
            [start, f"{weight:.3f}", f"{reached:.4f}", f"{reached / min(grid.values()) - 1:+.1%}"]
        )
    print(f"\n{harness.table(['start', 'learned λ', 'validation loss', 'over the best'], rows)}")


def spikes(root: Path, device: torch.device) -> None:
    run = Run("spikes_unrolled.yaml", root, device)
    model, items = run.model, run.test

    def error(positions: Tensor) -> str:
        distances = (positions - items["x"]).norm(dim=2)
        return f"{distances.square().mean().sqrt():.2e} | {distances.median():.2e}"

    print("| estimate | RMS distance | median |\n| --- | --- | --- |")
    print(f"| start | {error(items['x0'])} |")
    print(f"| trained | {error(model(items['y'], items['x0']))} |")
    for model.network.damping in (1.0, 0.3, 0.1, 0.03, 0.001):
        untrained = model.untrained(items["y"], items["x0"])
        print(f"| untrained, damping {model.network.damping} | {error(untrained)} |")


@torch.no_grad()
def main() -> None:
    experiments = {f.__name__: f for f in (lista, sqg, deconvolution, sdp, spikes)}
    parser = harness.parser(__doc__)
    parser.add_argument("experiment", choices=experiments)
    parser.add_argument("--root", type=Path, default=Path("outputs/benchmarks"))
    args = parser.parse_args()
    warnings.simplefilter("ignore", ts.ConvergenceWarning)
    experiments[args.experiment](args.root / args.experiment, args.device)


if __name__ == "__main__":
    main()
