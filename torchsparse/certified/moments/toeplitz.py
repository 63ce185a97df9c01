"""The sparse relaxation of a convolution criterion: section IV-B of the paper."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from scipy import sparse
from sympy import RR
from sympy.polys.rings import ring

from torchsparse.certified.moments.measures import Measure, Mixture
from torchsparse.certified.moments.program import Builder, Program, Rows, Term, check_size
from torchsparse.core.checks import check_count

# A function of `v` as (numerator, denominator), given the polynomials `v` and `|v|`.
Ratio = Callable[[Any, Any], tuple[Any, Any]]


@dataclass(frozen=True, eq=False)
class ToeplitzRelaxation:
    """A program, and the linear map from its moments to the means of the criterion's parts.

    ``means @ y``, shaped ``(4, length)``, holds the means of ``x_t``, ``φ(u_t)``, ``φ(u_t)²`` and
    ``ψ(x_t)``. The criterion is linear in these, so data and weights enter only the cost.
    """

    program: Program
    means: sparse.csr_array


def check_order(order: int) -> int:
    """Refuse an order at which the measures would share no moment."""
    if check_count("order", order) < 2:
        raise ValueError(f"order {order} is too low to link the samples; the lowest is 2")
    return int(order)


def saturating(knee: float | None) -> Ratio:
    """``v / (knee + |v|)``, or ``v`` itself with no knee."""
    return lambda v, modulus: (v, v**0 if knee is None else knee + modulus)


def geman_mcclure(delta: float) -> Ratio:
    """``|v| / (δ + |v|)``."""
    return lambda _, modulus: (modulus, delta + modulus)


def _signs(low: float, high: float) -> list[tuple[int, float, float]]:
    """The parts of an interval on which the sign is constant."""
    return (
        [(1, 0.0, high), (-1, low, 0.0)] if low < 0 < high else [(-1 if low < 0 else 1, low, high)]
    )


def _floor(ratio: Ratio, low: float, high: float) -> float:
    # Denominators grow with the modulus.
    nearest = min(abs(low), abs(high))
    return ratio(nearest, nearest)[1]


def _fit_template(
    taps: Sequence[float], box: tuple[float, float], response: Ratio, order: int
) -> tuple[Mixture, sparse.coo_array, sparse.coo_array]:
    """The measure of one sample's window, oldest unknown first, and its means of φ and φ²."""
    _, *scaled = ring([f"z{i}" for i in range(len(taps))], RR)
    centre, radius = (box[1] + box[0]) / 2, (box[1] - box[0]) / 2
    u = sum(tap * (centre + radius * z) for tap, z in zip(reversed(taps), scaled, strict=True))
    low, high = (sum(end(tap * box[0], tap * box[1]) for tap in taps) for end in (min, max))
    has_modulus = response(0.0, 0.0) != response(0.0, 1.0)
    parts = _signs(low, high) if has_modulus else [(1, low, high)]
    pieces, values, squares = [], [], []
    for sign, start, end in parts:
        numerator, denominator = (p / _floor(response, start, end) for p in response(u, sign * u))
        support = [1 - z**2 for z in scaled] + [(u - start) * (end - u)] * (len(parts) > 1)
        pieces.append(Measure(len(taps), order, denominator**2, support))
        values.append(numerator * denominator)
        squares.append(numerator**2)
    mixture = Mixture(*pieces)
    return mixture, mixture.expectation(*values), mixture.expectation(*squares)


def _penalty_template(
    box: tuple[float, float], penalty: Ratio, order: int
) -> tuple[Mixture, sparse.coo_array, sparse.coo_array]:
    """The measure of one unknown, and its means of x and ψ."""
    _, z = ring("z", RR)
    x = (box[1] + box[0]) / 2 + (box[1] - box[0]) / 2 * z
    pieces, points, values = [], [], []
    for sign, start, end in _signs(*box):
        numerator, denominator = (p / _floor(penalty, start, end) for p in penalty(x, sign * x))
        pieces.append(Measure(1, order, denominator, [(x - start) * (end - x)]))
        points.append(x * denominator)
        values.append(numerator)
    mixture = Mixture(*pieces)
    return mixture, mixture.expectation(*points), mixture.expectation(*values)


def relax(
    taps: Sequence[float],
    observed: Sequence[bool],
    box: tuple[float, float],
    response: Ratio,
    penalty: Ratio,
    order: int,
) -> ToeplitzRelaxation:
    """One measure for each observed sample and each unknown, linked along the signal.

    The windows of the observed samples are intervals in increasing order, so linking each to the
    one before gives the running intersection property (27) whichever samples are missing.
    """
    copies = sum(observed) * (1 if min(taps) >= 0 and box[0] >= 0 else 2)
    width = min(len(taps), len(observed))
    check_size(
        [(width, order, copies), (width, order - 1, copies * width)],
        "lower the order, or use Chain or a local solver such as solvers.GaussNewton",
    )
    template = cache(lambda size: _fit_template(taps[:size], box, response, order))
    single, point, value = _penalty_template(box, penalty, order)
    builder, means = Builder(), [Rows() for _ in range(4)]
    unknowns = [builder.add(single, [t]) for t in range(len(observed))]
    previous: Term | None = None
    for t, unknown in enumerate(unknowns):
        means[0].append((point, unknown.start))
        means[3].append((value, unknown.start))
        if not observed[t]:
            means[1].height = means[2].height = t + 1
            continue
        window = range(max(0, t - len(taps) + 1), t + 1)
        mixture, first, second = template(len(window))
        term = builder.add(mixture, window)
        means[1].append((first, term.start))
        means[2].append((second, term.start))
        if previous:
            builder.link(previous, term)
        for s in window:
            if not previous or s not in previous.variables:
                builder.link(unknowns[s], term)
        previous = term
    stacked = sparse.vstack([rows.matrix(builder.size) for rows in means], format="csr")
    return ToeplitzRelaxation(builder.finish(), stacked)
