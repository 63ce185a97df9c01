"""``assimilation.discover`` beside PySINDy, which is tuned with the truth.

An error is that of the worst coefficient, relative to its true value, and the table has its median
over the draws. A folder with lynx_hare.csv and pendulum.csv adds the real records.
"""

import argparse
import statistics
import time
import warnings
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import sympy
from sklearn import config_context

from benchmarks.equation_systems import NOISIER, OTHERS, OUTSIDE, STANDARD, System
from benchmarks.harness import table
from torchsparse.assimilation import discover

THRESHOLDS = 0.05, 0.1, 0.15, 0.22, 0.35, 0.5, 0.7
SHARES = 0.02, 0.05, 0.1, 0.2  # thresholds on normalised terms and targets
RIDGES = 0.0, 0.05, 1.0, 30.0, 1000.0
PILOT = 3  # the draws that pick each form's setting for the error
WINDOWS = 5, 11, 21, 41  # of the Savitzky-Golay filter, in samples
HALF_WIDTHS = 3, 6, 12, 20, 35  # of the weak form's test functions, in samples
PENDULUM = ["1", "a", "a**2", "a**3", "a_t", "a_t**2", "a_t**3", "a*a_t"]
PENDULUM += ["sin(a)", "cos(a)", "sin(2*a)", "cos(2*a)"]


def true_coefficients(system: System, terms: list) -> np.ndarray:
    return np.array([[float(row.get(term, 0)) for term in terms] for row in system.truth])


def score(found: list[np.ndarray], truth: np.ndarray) -> tuple[int, float]:
    """How many draws have exactly the true terms, and the median of the worst error."""
    exact = sum(np.array_equal(own != 0, truth != 0) for own in found)
    errors = [np.abs(own[truth != 0] / truth[truth != 0] - 1).max() for own in found]
    return exact, statistics.median(errors)


def regressions(system: System, draws: list) -> dict[str, list]:
    """PySINDy's library and target for each draw, in each form. Gaps are interpolated."""
    import pysindy as ps

    times, forms = draws[0][0], {}
    records = [
        np.stack([np.interp(times, times[v == v], v[v == v]) for v in y.T], 1) for _, y in draws
    ]
    polynomials = ps.PolynomialLibrary(system.degree).fit(records[0])
    for window in WINDOWS:
        method = ps.SmoothedFiniteDifference(smoother_kws={"window_length": window})
        pairs = ((method(y, system.step), method.smoothed_x_) for y in records)
        forms[f"smoothed {window}"] = [(polynomials.transform(x), rates) for rates, x in pairs]
    for half in HALF_WIDTHS:
        np.random.seed(0)
        weak = ps.WeakPDELibrary(
            ps.PolynomialLibrary(system.degree),
            spatiotemporal_grid=times,
            K=min(len(times), 200),
            H_xt=half * system.step,
        ).fit(records[0])
        forms[f"weak {half}"] = [
            (weak.transform(y), weak.convert_u_dot_integral(y)) for y in records
        ]
    return {name: [tuple(map(np.asarray, pair)) for pair in own] for name, own in forms.items()}


def pysindy(system: System, draws: list) -> tuple[int, float]:
    """The draws for which some setting finds the true terms, and the best setting's error."""
    import pysindy as ps

    powers = ps.PolynomialLibrary(system.degree).fit(np.ones_like(draws[0][1])).powers_
    terms = [sympy.prod(s**k for s, k in zip(system.symbols, row, strict=True)) for row in powers]
    truth, forms = true_coefficients(system, terms), regressions(system, draws)

    @cache
    def fitted(
        draw: int, form: str, level: float, ridge: float, scaled: bool, bagged: bool = False
    ):
        np.random.seed(0)
        library, target = forms[form][draw]
        sizes = np.linalg.norm(target, axis=0) if scaled else np.ones(len(truth))
        optimizer = ps.STLSQ(level, alpha=ridge, normalize_columns=scaled)
        if bagged:
            optimizer = ps.EnsembleOptimizer(optimizer, bagging=True, n_models=20)
        with config_context(assume_finite=True, skip_parameter_validation=True):
            return optimizer.fit(library, target / sizes).coef_ * sizes[:, None]

    def scored(setting: tuple, count: int = len(draws)) -> tuple[int, float]:
        return score([fitted(draw, *setting) for draw in range(count)], truth)

    settings = [
        *product(forms, THRESHOLDS, RIDGES, [False]),
        *product(forms, SHARES, [0.0], [True]),
    ]
    pilot = {setting: scored(setting, PILOT) for setting in settings}
    closest = sorted(settings, key=lambda setting: pilot[setting][1])
    finalists = [next(setting for setting in closest if setting[0] == form) for form in forms]
    finalists.append((*min(finalists, key=lambda setting: scored(setting)[1]), True))
    likeliest = sorted(settings, key=lambda setting: -pilot[setting][0])
    exact = sum(
        any(score([fitted(draw, *setting)], truth)[0] for setting in finalists + likeliest)
        for draw in range(len(draws))
    )
    return exact, min(scored(setting)[1] for setting in finalists)


def compared(name: str, system: System, seeds: range) -> list:
    draws, results, seconds = [system.draw(seed) for seed in seeds], [], []
    for times, y in draws:
        start = time.process_time()
        results.append(discover(y[None], times, degree=system.degree))
        seconds.append(time.process_time() - start)
    truth = true_coefficients(system, results[0].terms)
    exact, error = score([r.coefficients[0].numpy() for r in results], truth)
    # A true term that was left out counts as outside its interval.
    inside = [
        (r.coefficients[0].numpy() - truth) ** 2 <= (1.96 * r.std[0].numpy()) ** 2 for r in results
    ]
    theirs, their_error = pysindy(system, draws)
    return [
        *(name, f"{exact} ({error:.1%})", f"{theirs} ({their_error:.1%})"),
        f"{np.mean([own[truth != 0] for own in inside]):.0%}",
        sum(not r.explained for r in results),
        f"{statistics.median(seconds):.1f}, {max(seconds):.1f}",
    ]


def inadequate(name: str, system: System, seeds: range) -> list:
    warned = extra = 0
    for seed in seeds:
        times, y = system.draw(seed)
        result = discover(y[None], times, degree=system.degree)
        warned += not result.explained
        extra += result.coefficients[0].numpy()[true_coefficients(system, result.terms) == 0].any()
    return [name, warned, extra]


def pure_noise(seeds: range) -> list:
    y = np.stack([np.random.default_rng(seed).standard_normal((300, 2)) for seed in seeds])
    result = discover(y, np.arange(300))
    return [
        "pure noise",
        int((~result.explained).sum()),
        int(result.coefficients.any((1, 2)).sum()),
    ]


def real_records(folder: Path) -> None:
    pelts = pd.read_csv(folder / "lynx_hare.csv", index_col="Year")
    print(discover(pelts, pelts.index), end="\n\n")
    angle = pd.read_csv(folder / "pendulum.csv", index_col="time_s")
    print(discover(angle, angle.index, order=2, library=PENDULUM, names=["a"]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--seed", type=int, default=1000, help="that of the first draw")
    parser.add_argument("--only", default="", help="the experiments whose names hold this text")
    args = parser.parse_args()
    seeds = range(args.seed, args.seed + args.draws)
    warnings.simplefilter("ignore")  # the tables count ours, and PySINDy warns of empty equations
    discover(np.exp(-np.arange(20.0) / 9)[None, :, None], np.arange(20))  # loads the kernels

    header = [
        "system, noise",
        "exact (error)",
        "PySINDy",
        "intervals",
        "warned",
        "CPU s: median, most",
    ]
    for experiments, columns, run in (
        (STANDARD | OTHERS | NOISIER, header, compared),
        (OUTSIDE, ["record", "warned", "with a false term"], inadequate),
    ):
        print("\n" + table(columns, []))
        for name, system in experiments.items():
            if args.only in name:
                print(table(run(name, system, seeds), []).splitlines()[0], flush=True)
    if args.only in "pure noise":
        print(table(pure_noise(seeds), []).splitlines()[0], end="\n\n")
    if args.folder:
        real_records(args.folder)


if __name__ == "__main__":
    main()
