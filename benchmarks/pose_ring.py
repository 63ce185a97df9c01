"""How the time of `certified.minimize` grows with the number of poses in rotation averaging.

Planar poses lie on a ring, and each measures its angle to the next two with a noise of 0.1 rad.
The minimum is compared with that of SciPy's least squares in the angles, started at the truth.
"""

import time

import numpy as np
import sympy
from scipy import optimize

from benchmarks import harness
from torchsparse import certified


def ring(count: int) -> tuple[sympy.Expr, list[sympy.Expr], float]:
    """The objective and the equalities in cosines and sines, and the minimum near the truth."""
    random = np.random.default_rng(0)
    angles = np.r_[0, random.uniform(0, 2 * np.pi, count - 1)]
    first, second = np.array([(i, (i + k) % count) for i in range(count) for k in (1, 2)]).T
    turns = angles[second] - angles[first] + 0.1 * random.normal(size=len(first))
    c, s = (1, *sympy.symbols(f"c1:{count}")), (0, *sympy.symbols(f"s1:{count}"))
    squares = [
        (c[j] - a * c[i] + b * s[i]) ** 2 + (s[j] - b * c[i] - a * s[i]) ** 2
        for i, j, a, b in zip(first, second, np.cos(turns), np.sin(turns), strict=True)
    ]

    def chords(free):
        poses = np.r_[0, free]
        return 2 * np.sin((poses[second] - poses[first] - turns) / 2)

    circles = [u**2 + v**2 - 1 for u, v in zip(c[1:], s[1:], strict=True)]
    return sympy.Add(*squares), circles, 2 * optimize.least_squares(chords, angles[1:]).cost


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--poses", type=int, nargs="+", default=[25, 50, 100, 200, 400])
    rows, baseline = [], None
    for count in [5, *parser.parse_args().poses]:  # the first loads the solvers
        f, circles, local = ring(count)
        start = time.process_time()
        result = certified.minimize(f, eq=circles, order=1)
        seconds = time.process_time() - start
        assert result.converged
        assert result.rigorous
        assert abs(result.objective.item() / local - 1) < 1e-6
        baseline = baseline if len(rows) > 1 else seconds / count
        growth = f"{seconds / count / baseline:.2f}"
        rows.append([count, harness.seconds(seconds), growth, f"{result.gap.item():.0e}"])
    print(harness.table(["poses", "CPU time", "time per pose, beside the first", "gap"], rows[1:]))


if __name__ == "__main__":
    main()
