"""The share of trials that each solver recovers on the standard SQG experiment, against K."""

from benchmarks import harness, sqg_trials
from torchsparse import penalties, solvers
from torchsparse.plot.canvas import axes_or_new

COUNTS = (5, 10, 20, 30, 40)


def relaxed(solver: solvers.Solver) -> sqg_trials.Method:
    return lambda data, k: solver(data.problem())


def greedy(solver: solvers.Solver) -> sqg_trials.Method:
    """These are told the true number of nonzeros, which the others are not."""
    return lambda data, k: solver(data.problem(penalties.Sparsity(k)))


METHODS = {
    "GaussNewton": relaxed(solvers.GaussNewton()),
    "ReweightedL1": sqg_trials.paper,
    "FISTA": relaxed(solvers.FISTA(max_iter=1500)),
    "ISTA": relaxed(solvers.ISTA(max_iter=1500)),
    "IHT": greedy(solvers.IHT()),
    "CoSaMP": greedy(solvers.CoSaMP()),
    "MatchingPursuit": greedy(solvers.MatchingPursuit()),
    "OMP": greedy(solvers.OMP()),
}


def main() -> None:
    args = sqg_trials.parser(__doc__, trials=20).parse_args()
    ax, rows = axes_or_new(None, 7.5, 4), []
    for (name, method), marker in zip(METHODS.items(), "os^vD<>x", strict=True):
        shares = [sqg_trials.score(name, method, k, 32, args)["recovered"] for k in COUNTS]
        ax.plot(COUNTS, shares, marker=marker, label=name, fillstyle="none")
        rows.append([name, *(f"{share:.0%}" for share in shares)])
    ax.set(xlabel="nonzero coefficients K", ylabel="share recovered", xticks=COUNTS)
    ax.set_title(f"SQG, 128 samples, {args.trials} trials")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    ax.figure.savefig(harness.IMAGES / "phase_transition.png", dpi=100)
    print(harness.table(["solver", *(f"K = {k}" for k in COUNTS)], rows))


if __name__ == "__main__":
    main()
