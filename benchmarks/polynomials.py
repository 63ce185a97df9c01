"""Bounds of `certified.minimize` on three classic polynomial programs, beside published ones.

The first two are examples of GloptiPoly and of Lasserre (2001), with the figures listed in
`src_test/sos_example1.jl` and `sos_example2.jl` of klorel/mathprogcomplex. The third is as in the
tutorials of SumOfSquares.jl.
"""

import warnings
from dataclasses import dataclass

import sympy

from benchmarks import harness
from torchsparse import certified


@dataclass(frozen=True)
class Published:
    name: str
    f: sympy.Expr
    ge: list[sympy.Expr]
    bounds: dict[int, float]  # by order


x, y, z = sympy.symbols("x y z")
_QUADRIC = x * (4 * x - 4 * y + 4 * z - 20) + y * (2 * y - 2 * z + 9) + z * (2 * z - 13) + 24
_FIRST = 1 + (x + y + 1) ** 2 * (19 - 14 * x + 3 * x**2 - 14 * y + 6 * x * y + 3 * y**2)
_SECOND = 30 + (2 * x - 3 * y) ** 2 * (18 - 32 * x + 12 * x**2 + 48 * y - 36 * x * y + 27 * y**2)
PROBLEMS = [
    Published(
        "GloptiPoly, three variables",
        -2 * x + y - z,
        [_QUADRIC, 4 - x - y - z, 6 - 3 * y - z, x, 2 - x, y, z, 3 - z],
        {1: -6, 2: -5.6923, 3: -4.0685, 4: -4},
    ),
    Published(
        "Lasserre (2001), example 5",
        -((x - 1) ** 2) - (x - y) ** 2 - (y - 3) ** 2,
        [1 - (x - 1) ** 2, 1 - (x - y) ** 2, 1 - (y - 3) ** 2],
        {1: -3, 2: -2},
    ),
    Published("Goldstein-Price", _FIRST * _SECOND, [], {4: 3}),
]


def main() -> None:
    harness.parser(__doc__).parse_args()  # conic solvers run on the CPU whatever the device
    warnings.simplefilter("ignore", certified.CertificateWarning)  # low orders leave a gap
    rows = []
    for problem in PROBLEMS:
        for order, published in problem.bounds.items():
            result = certified.minimize(problem.f, ge=problem.ge, order=order)
            extracted = len(result.minimizers) if result.flat else "none"
            rows.append(
                [problem.name, order, published, f"{result.lower_bound.item():.5f}", extracted]
            )
    print(harness.table(["problem", "order", "published", "ours", "minimisers extracted"], rows))


if __name__ == "__main__":
    main()
