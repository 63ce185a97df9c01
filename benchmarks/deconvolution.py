"""The comparison of Castella, Pesquet and Marmin (tables I to VI and the ROC curve), with Chain.

The rows of the relaxation use the draws that `benchmarks.deconvolution_sdp` has cached.
"""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

import torchsparse as ts
from benchmarks import harness
from benchmarks.deconvolution_sdp import CACHE, CASES, DRAWS, batches, case_name, read_cache
from torchsparse import certified, operators, penalties, solvers
from torchsparse.plot.canvas import new_figure

L1_WEIGHTS = (0.25, 0.5, 1.0, 2.0, 4.0)
FROM_SDP = "IHT from order 3"
RIVALS = ("IHT from ℓ1", "IHT from d", "IHT from zero")
TIE = 1e-6


class OwnFilters(nn.Module):
    """A causal filter for each item of the batch."""

    def __init__(self, taps: Tensor) -> None:
        super().__init__()
        self.taps = taps

    def forward(self, x: Tensor) -> Tensor:
        delayed = (pad(x, (lag, 0))[:, : x.shape[1]] for lag in range(self.taps.shape[1]))
        return sum(
            tap[:, None] * shifted for tap, shifted in zip(self.taps.T, delayed, strict=True)
        )


class Case:
    """The first draws of one case as a single batch, and the paper's local methods on them."""

    def __init__(self, signed: bool, taps: str, draws: int, device: torch.device) -> None:
        self.parts = batches(signed, taps, draws, device)
        self.truth = torch.cat([part.x for part in self.parts])
        self.taps = torch.cat([part.taps.expand(len(part.x), -1) for part in self.parts])
        self.chi = self.parts[0].chi
        model = nn.Sequential(OwnFilters(self.taps), operators.Saturation(self.chi))
        y = torch.cat([part.y for part in self.parts])
        self.problem = self.parts[0].problem().replace(operator=model, y=y)

    def linearised(self) -> Tensor:
        """The paper does not give its weight, so this takes the one with the lowest mean J."""
        linear = self.problem.replace(operator=OwnFilters(self.taps / self.chi))
        solver = solvers.FISTA(tol=1e-4)
        found = [solver(linear.replace(penalty=penalties.L1(w))).x for w in L1_WEIGHTS]
        return min(found, key=lambda x: self.problem.objective(x).mean())

    def iht(self, start: Tensor) -> Tensor:
        """Plain IHT at the paper's largest step, which scales each item's objective here."""
        gain = torch.fft.rfft(self.taps, 512).abs().amax(1, True)
        step = self.chi**2 / gain**2 / (1 + 2 * self.problem.y.abs().amax(1, True))
        penalty = penalties.L0(self.problem.penalty.weight * step)
        scaled = self.problem.replace(penalty=penalty, weights=step)
        return solvers.IHT(refit=False, step_size=0.5, max_iter=600, tol=1e-5)(scaled, start).x

    def scored(self, estimates: dict[str, Tensor]) -> dict[str, "Score"]:
        return {
            name: Score(x, self.problem.objective(x), (x - self.truth).square().mean(1))
            for name, x in estimates.items()
        }


@dataclass(frozen=True)
class Score:
    """One method's estimates of the first draws of a case."""

    x: Tensor
    objective: Tensor
    error: Tensor


@dataclass(frozen=True)
class Outcome:
    truth: Tensor
    scores: dict[str, Score]
    bounds: dict[str, Tensor]
    gap: Tensor
    relaxed: int = 0  # the number of draws that the relaxations solved


def fast_methods(case: Case) -> Outcome:
    problems = [part.problem() for part in case.parts]
    chains = [certified.Chain()(problem) for problem in problems]
    estimates = {"Chain": torch.cat([r.x for r in chains]), "linearised ℓ1": case.linearised()}
    starts = [estimates["linearised ℓ1"], case.problem.y, 0 * case.truth, case.truth]
    for name, start in zip((*RIVALS, "IHT from the truth"), starts, strict=True):
        estimates[name] = case.iht(start)
    count = penalties.L0(case.problem.penalty.weight)
    refitted = [solvers.IHT()(problem.replace(penalty=count), problem.y).x for problem in problems]
    estimates["`solvers.IHT()` from d"] = torch.cat(refitted)
    bounds = {"bound, Chain": torch.cat([r.lower_bound for r in chains])}
    return Outcome(case.truth, case.scored(estimates), bounds, torch.cat([r.gap for r in chains]))


def with_relaxations(outcome: Outcome, case: Case, records: list[dict]) -> Outcome:
    def cached(key: str) -> Tensor:
        return case.truth.new_tensor([record[key] for record in records])

    estimates = {"order 2": cached("x2"), "order 3": cached("x3"), FROM_SDP: case.iht(cached("x3"))}
    scores = outcome.scores | case.scored(estimates)
    bounds = outcome.bounds | {f"bound, order {k}": cached(f"bound{k}") for k in (3, 2)}
    return replace(outcome, scores=scores, bounds=bounds, relaxed=len(records))


def wins(outcome: Outcome, names: tuple[str, ...], draws: int) -> dict[str, int]:
    """On how many of the first draws each of some methods has the lowest J; ties count for all."""
    values = torch.stack([outcome.scores[name].objective[:draws] for name in names])
    return dict(zip(names, (values <= values.amin(0) + TIE).sum(1).tolist(), strict=True))


def column(outcome: Outcome, draws: int, contenders: tuple[str, ...]) -> dict[str, str]:
    """A case's cells, for the methods that have that many draws."""
    won = wins(outcome, contenders, draws)
    cells = {"draws": str(draws)}
    for name, score in outcome.scores.items():
        if len(score.x) >= draws:
            numbers = (
                f"{score.objective[:draws].mean():.3f} / {1e3 * score.error[:draws].mean():.1f}"
            )
            cells[name] = numbers + (f" / {won[name]}" if name in won else "")
    cells |= {n: f"{b[:draws].mean():.3f}" for n, b in outcome.bounds.items() if len(b) >= draws}
    return cells


def print_table(title: str, columns: dict[str, dict[str, str]]) -> None:
    names = dict.fromkeys(name for cells in columns.values() for name in cells)
    rows = [[name, *(cells.get(name, "") for cells in columns.values())] for name in names]
    print(f"\n{title}\n\n{harness.table(['', *columns], rows)}")


def draw_roc(outcomes: dict[str, Outcome], file: Path) -> None:
    """The methods that have solved every draw; the relaxations have too few draws."""
    figure = new_figure(11, 5)
    *panels, key = figure.subplots(2, 4, sharex=True, sharey=True).flat
    for ax, (title, outcome) in zip(panels, outcomes.items(), strict=True):
        for colour, name in enumerate(("Chain", "linearised ℓ1", *RIVALS)):
            size, spike = outcome.scores[name].x.abs().cpu(), outcome.truth.cpu() != 0
            found = spike.flatten()[size.flatten().argsort(descending=True)]
            found = found[: size.count_nonzero()]
            rates = (~found).cumsum(0) / (~spike).sum(), found.cumsum(0) / spike.sum()
            ax.plot(*rates, color=f"C{colour}", label=name, zorder=10 - colour)
        ax.set(title=title, xlim=(-0.001, 0.045), ylim=(0, 1.02))
    key.axis("off")
    key.legend(*panels[0].get_legend_handles_labels(), loc="center")
    figure.supxlabel("false alarm rate")
    figure.supylabel("detection rate")
    figure.savefig(file, dpi=90)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--cache", type=Path, default=CACHE)
    parser.add_argument("--draws", type=int, default=DRAWS)
    parser.add_argument("--plot", type=Path, default=harness.IMAGES / "deconvolution_roc.png")
    args = parser.parse_args()
    # Plain IHT creeps to its iteration limit, and from zero it may never leave.
    warnings.filterwarnings("ignore", "IHT|The solution is zero", ts.ConvergenceWarning)
    cache = read_cache(args.cache)
    outcomes = {}
    for case in CASES:
        outcome = fast_methods(Case(*case, args.draws, args.device))
        if records := cache[case_name(*case)][: args.draws]:
            outcome = with_relaxations(outcome, Case(*case, len(records), args.device), records)
        outcomes[case_name(*case)] = outcome
    relaxed = {name: outcome for name, outcome in outcomes.items() if outcome.relaxed}
    print_table(
        "Mean J / MSE × 1000 / wins, all draws",
        {name: column(o, args.draws, ("Chain", *RIVALS)) for name, o in outcomes.items()},
    )
    print_table(
        "The same on the draws of the relaxation, with wins among the starts of IHT",
        {name: column(o, o.relaxed, (FROM_SDP, *RIVALS)) for name, o in relaxed.items()},
    )
    print(f"\nChain's largest gap: {max(o.gap.max() for o in outcomes.values()):.2e}")
    ahead = sum(wins(o, ("Chain", FROM_SDP), o.relaxed)["Chain"] for o in relaxed.values())
    total = sum(o.relaxed for o in relaxed.values())
    print(f"Chain is at least as good as {FROM_SDP} on {ahead} of {total} draws")
    draw_roc(outcomes, args.plot)


if __name__ == "__main__":
    main()
