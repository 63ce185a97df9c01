"""The exact paths against HiGHS and their optimality conditions, on 1,000 seeded problems."""

import warnings
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import torch

from benchmarks import harness, path_problems
from torchsparse import ConvergenceWarning, Status, homotopy


class Score(NamedTuple):
    """Relative errors on one problem."""

    objective: float  # against HiGHS; the smallest feasible rho where the one asked for is not
    conditions: float  # at every breakpoint and every midpoint, down to the end of the path
    lasso: float
    infeasible: bool
    stopped: bool  # stalled, or out of pivots


def _with_midpoints(path: homotopy.Path) -> tuple[np.ndarray, np.ndarray]:
    values = torch.cat([path.breakpoints, (path.breakpoints[1:] + path.breakpoints[:-1]) / 2])
    return values.numpy(force=True), path(values).numpy(force=True)


def score(case: path_problems.Case, device: torch.device) -> Score:
    """Solve a problem at its own scales. HiGHS, whose tolerances are absolute, gets unit scale."""
    matrix, data = case.A * case.matrix_scale, case.b * case.data_scale
    A, b = torch.tensor(matrix, device=device), torch.tensor(data, device=device)[None]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        result = homotopy.linf_l1(A, b, case.rho * case.data_scale)
        (path,), (lasso,) = homotopy.linf_l1_path(A, b), homotopy.lasso_path(A, b)
    theirs = path_problems.highs(case.A, case.b, case.rho)
    ours = result.objective.item() * case.matrix_scale / case.data_scale
    infeasible = result.status[0] is Status.INFEASIBLE
    if infeasible != (theirs is None):
        error = np.inf
    elif theirs is None:
        reached = (result.x @ A.T - b).abs().max().item() / case.data_scale
        error = abs(reached / path_problems.smallest_rho(case.A, case.b) - 1)
    else:
        error = abs(ours - theirs) / (theirs or 1)
    duals = torch.cat([path.dual, path.dual[1:]]).numpy(force=True)
    return Score(
        error,
        path_problems.linf_error(matrix, data, *_with_midpoints(path), duals),
        path_problems.lasso_error(matrix, data, *_with_midpoints(lasso)),
        infeasible,
        bool({*result.status, path.status, lasso.status} & {Status.STALLED, Status.MAX_ITER}),
    )


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    args = parser.parse_args()
    scores = defaultdict(list)
    for seed in range(args.first_seed, args.first_seed + args.count):
        case = path_problems.case(seed)
        scores[case.kind].append(score(case, args.device))
    scores["all"] = [one for group in scores.values() for one in group]
    rows = []
    for kind, group in scores.items():
        figures = np.array(group)
        worst = (f"{error:.0e}" for error in figures[:, :3].max(0))
        rows.append([kind, len(group), *figures[:, 3:].sum(0).astype(int), *worst])
    header = ["matrix", "problems", "infeasible", "stopped short", "against HiGHS"]
    print(harness.table([*header, "ℓ∞ conditions", "lasso conditions"], rows))


if __name__ == "__main__":
    main()
