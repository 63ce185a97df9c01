"""Least squares with an autoregressive filter, in time linear in the length."""

import numpy as np

from torchsparse.core.runtime.jit import kernel

# Each step waits for the one before, and fused multiply-adds halve that wait.
_FUSED = {"contract"}
# A response is cut off here, since arithmetic on the subnormal numbers below is very slow.
_NEGLIGIBLE = 1e-150


@kernel(fastmath=_FUSED)
def autoregress(x: np.ndarray, g1: float, g2: float, backwards: bool) -> np.ndarray:
    """``AR([g1, g2])(x)``, or its adjoint."""
    out, last, before = np.empty(len(x)), 0.0, 0.0
    for i in range(len(x)):
        t = len(x) - 1 - i if backwards else i
        value = (x[t] + g2 * before) + g1 * last
        last, before = (value if abs(value) > _NEGLIGIBLE else 0.0), last
        out[t] = last
    return out


@kernel
def pool_adjacent_violators(
    y: np.ndarray, weights: np.ndarray, decay: float, costs: np.ndarray
) -> np.ndarray:
    """The ``x ≥ 0`` that minimises ``Σ weights (y - c)² + Σ costs x``, with ``c = AR([decay])(x)``.

    This is OASIS (Friedrich, Zhou and Paninski, 2017). A *pool* is a run of samples with no spike
    after its first. One that would start below the decay of the pool before is merged into it.
    """
    n = len(y)
    starts = np.empty(n + 1, np.int64)
    sums, energies, values, gains = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    count = 0
    for t in range(n):
        # The cost of x is linear in c too, since x[t] = c[t] - decay c[t - 1].
        total = weights[t] * y[t] - (costs[t] - (decay * costs[t + 1] if t < n - 1 else 0.0)) / 2
        start, energy, gain = t, weights[t], decay
        while count and (energy == 0 or total < energy * values[count - 1] * gains[count - 1]):
            count -= 1
            total = sums[count] + gains[count] * total
            energy = energies[count] + gains[count] ** 2 * energy
            start, gain = starts[count], gain * gains[count]
        starts[count], sums[count], energies[count], gains[count] = start, total, energy, gain
        values[count] = max(total / energy, 0.0) if energy > 0 else 0.0
        count += 1
    x, carried = np.zeros(n), 0.0
    for pool in range(count):
        x[starts[pool]] = max(values[pool] - carried, 0.0)
        carried = values[pool] * gains[pool]
    return x


@kernel(fastmath=_FUSED)
def riccati_gains(weights: np.ndarray, diagonal: np.ndarray, g1: float, g2: float) -> np.ndarray:
    """Factorise ``HᵀWH + diagonal`` for ``H = AR([g1, g2])``; an infinite entry fixes its unknown.

    The system is a linear-quadratic control problem whose state is the last two outputs, and
    ``p11, p12, p22`` are its cost to go. Each row holds the inverse pivot and the feedback gains.
    """
    gains = np.empty((len(weights), 3))
    p11 = p12 = p22 = 0.0
    for t in range(len(weights) - 1, -1, -1):
        p11 += weights[t]
        inverse = 1 / (p11 + diagonal[t])
        k1, k2 = p11 * inverse, p12 * inverse
        gains[t, 0], gains[t, 1], gains[t, 2] = inverse, k1, k2
        p11, p12, p22 = p11 - k1 * p11, p12 - k1 * p12, p22 - k2 * p12
        p11, p12, p22 = g1 * (g1 * p11 + 2 * p12) + p22, g2 * (g1 * p11 + p12), g2 * g2 * p11
    return gains


@kernel(fastmath=_FUSED)
def riccati_solve(gains: np.ndarray, right: np.ndarray, g1: float, g2: float) -> np.ndarray:
    """Solve the system that :func:`riccati_gains` factorised."""
    x = np.empty(len(right))
    q1 = q2 = 0.0
    for t in range(len(right) - 1, -1, -1):
        x[t] = (right[t] + q1) * gains[t, 0]
        k1, feedback = gains[t, 1], g1 * gains[t, 1] + gains[t, 2]
        q1, q2 = (g1 - feedback) * q1 + (q2 - feedback * right[t]), g2 * (q1 - k1 * (q1 + right[t]))
    last = before = 0.0
    for t in range(len(right)):
        k1, feedback, drive = gains[t, 1], g1 * gains[t, 1] + gains[t, 2], x[t]
        x[t] = drive - feedback * last - g2 * k1 * before
        last, before = (g1 - feedback) * last + (drive + g2 * (1 - k1) * before), last
    return x


@kernel
def exchange(
    y: np.ndarray,
    weights: np.ndarray,
    costs: np.ndarray,
    g1: float,
    g2: float,
    ridge: float,
    support: np.ndarray,
    allowed: float,
    most: int,
) -> tuple[np.ndarray, int]:
    """Block principal pivoting for ``min Σ weights (y - Hx)² + Σ costs x`` with ``x ≥ 0``.

    Each iteration solves on the support, drops the negative entries and adds the local peaks of the
    gradient. It ends when at most the share ``allowed`` of the support would change. It can cycle,
    so it gives up after ``most`` iterations and returns their number as zero.
    """
    n = len(y)
    diagonal, work = np.empty(n), np.empty(n)
    for t in range(n):
        diagonal[t], work[t] = ridge if support[t] else np.inf, weights[t] * y[t]
    right = autoregress(work, g1, g2, True)
    for t in range(n):
        right[t] -= costs[t] / 2
    for iteration in range(1, most + 1):
        x = riccati_solve(riccati_gains(weights, diagonal, g1, g2), right, g1, g2)
        fit = autoregress(x, g1, g2, False)
        for t in range(n):
            work[t] = weights[t] * (y[t] - fit[t])
        slope = autoregress(work, g1, g2, True)
        size = changes = 0
        before, here = -np.inf, slope[0] - costs[0] / 2
        for t in range(n):
            after = slope[t + 1] - costs[t + 1] / 2 if t < n - 1 else -np.inf
            if diagonal[t] < np.inf:
                size += 1
                if x[t] < 0:
                    diagonal[t], x[t], changes = np.inf, 0.0, changes + 1
            elif here > ridge and here >= before and here > after:
                diagonal[t], changes = ridge, changes + 1
            before, here = here, after
        if changes <= allowed * size:
            return x, iteration
    return work, 0
