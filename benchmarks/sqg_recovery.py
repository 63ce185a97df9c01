"""The experiment of Drémeau, Héas and Herzet in the settings of both papers, and their figures."""

from benchmarks import harness, sqg_trials
from torchsparse.plot.canvas import new_figure

SETTINGS = {32: (10, 20, 30, 40), 16: (5, 10, 15, 20)}
METHODS = {"ts.solve": sqg_trials.default, "ReweightedL1": sqg_trials.paper}
LABELS = {"mse": "mean relative MSE", "support": "share of trials with a support error"}


def main() -> None:
    args = sqg_trials.parser(__doc__, trials=50).parse_args()
    figure = new_figure(9, 6.5)
    rows = []
    for (samples, counts), column in zip(SETTINGS.items(), figure.subplots(2, 2).T, strict=True):
        table = [[4 * samples, k] for k in counts]
        for linear in (False, True):
            for colour, (name, method) in enumerate(METHODS.items()):
                scores = [sqg_trials.score(name, method, k, samples, args, linear) for k in counts]
                label = f"{name}, {'linear control' if linear else 'SQG'}"
                for ax, measure in zip(column, LABELS, strict=True):
                    values = [point[measure] for point in scores]
                    ax.plot(counts, values, "o:" if linear else "o-", c=f"C{colour}", label=label)
                    ax.set(xlabel="nonzero coefficients K", ylabel=LABELS[measure], xticks=counts)
                for row, point in zip(table, scores, strict=True):
                    row.append(f"{point['recovered']:.0%} ({point['mse']:.0e})")
        column[0].set(yscale="log", title=f"{4 * samples} samples, {args.trials} trials")
        column[1].set(ylim=(-0.03, 1.03))
        rows += table
    figure.legend(*column[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig(harness.IMAGES / "sqg_recovery.png", dpi=100)
    header = ["samples", "K", *METHODS, *(f"{name}, linear" for name in METHODS)]
    print(harness.table(header, rows))


if __name__ == "__main__":
    main()
