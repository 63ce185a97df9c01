"""The sequential sweeps of Kalman's smoother, one reading at a time (Durbin and Koopman, 2012).

The model is ``s_t = M_t s_{t-1} + d_t + w_t`` and ``y_t = H_t s_t + e_t``, with ``Cov w_t = Q_t``
and independent readings of variance ``R_t``. No covariance is inverted, so any may be singular.
Arrays are ``(batch, times, ...)``; ``M`` and ``Q`` start at the second time, and ``Q`` and ``R``
may have axes of length one. An infinite ``R`` marks a missing reading.
"""

import numpy as np

from torchsparse.core.runtime.jit import kernel

Array = np.ndarray
# From this many variables on, a product of matrices repays the call to BLAS.
_BLAS = 8
# An exact reading whose variance has fallen to this share repeats those before it.
_REDUNDANT = 1e-13
# A response that has decayed to this is set to zero, since subnormal numbers are slow.
_TINY = 1e-140


@kernel(fastmath={"reassoc", "contract"})
def _product(a: Array, b: Array, out: Array) -> None:
    if len(a) >= _BLAS:
        np.dot(a, b, out)
        return
    for i in range(len(a)):
        for j in range(b.shape[1]):
            total = 0.0
            for k in range(len(a)):
                total += a[i, k] * b[k, j]
            out[i, j] = total


@kernel(fastmath={"reassoc", "contract"})
def covariances(
    M: Array, Q: Array, first: Array, added: Array, H: Array, R: Array, P: Array, K: Array, W: Array
) -> None:
    """Fill in the predicted covariances ``P``, and each reading's gain ``K`` and precision ``W``.

    ``first`` is the covariance of the first state, and ``added`` goes on every diagonal.
    """
    batch, times, m, n = H.shape
    C, A, B = np.empty((n, n)), np.empty((n, n)), np.empty((n, n))
    for b in range(batch):
        for t in range(times):
            if t:
                for i in range(n):
                    for j in range(n):
                        A[i, j] = M[b, t - 1, j, i]
                _product(C, A, B)
                _product(M[b, t - 1], B, C)
            item, time = min(b, len(Q) - 1), min(t, Q.shape[1]) - 1
            for i in range(n):
                for j in range(i + 1):
                    C[i, j] = C[j, i] = C[i, j] + Q[item, time, i, j] if t else first[b, i, j]
                C[i, i] += added[b, t, i]
            for i in range(n):
                for j in range(n):
                    P[b, t, i, j] = C[i, j]
            for row in range(m):
                variance, size = R[min(b, len(R) - 1), min(t, R.shape[1] - 1), row], 0.0
                if variance == np.inf:
                    continue
                for i in range(n):
                    h = H[b, t, row, i]
                    if h != 0:
                        size += h * h * P[b, t, i, i]
                        for j in range(n):
                            K[b, t, row, j] += h * C[i, j]
                limit = _REDUNDANT * size if variance == 0 else 0.0
                for i in range(n):
                    variance += H[b, t, row, i] * K[b, t, row, i]
                W[b, t, row] = weight = 0.0 if variance <= limit else 1 / variance
                for i in range(n):
                    gain = K[b, t, row, i] * weight
                    for j in range(n):
                        C[i, j] -= gain * K[b, t, row, j]
                for i in range(n):
                    K[b, t, row, i] *= weight


@kernel(fastmath={"reassoc", "contract"})
def means(
    M: Array, H: Array, P: Array, K: Array, W: Array, s: Array, u: Array, lam: Array, e: Array
) -> None:
    """Solve for ``k`` right-hand sides, on the last axis and in place.

    ``s`` holds ``d`` and becomes the states. ``u`` holds ``y`` and becomes ``R⁻¹ (y - H s)``.
    ``lam`` holds forces ``g`` on the states, and becomes ``λ_t = Mᵀ λ_{t+1} + Hᵀ u_t + g_t``, of
    which the model error is ``Q_t λ_t``. ``e`` receives the standardised innovations.
    """
    batch, times, m, n = H.shape
    k, forced = s.shape[3], lam.any()
    a, other, A = np.empty((n, k)), np.empty((n, k)), np.empty((n, n))
    for b in range(batch):
        for t in range(times):
            if t:
                _product(M[b, t - 1], a, other)
            for i in range(n):
                for c in range(k):
                    value = s[b, t, i, c] + other[i, c] if t else s[b, t, i, c]
                    a[i, c] = s[b, t, i, c] = 0.0 if abs(value) < _TINY else value
            if forced:
                _product(P[b, t], lam[b, t], other)
                for i in range(n):
                    for c in range(k):
                        a[i, c] += other[i, c]
            for row in range(m):
                if W[b, t, row] != 0:
                    for i in range(n):
                        h = H[b, t, row, i]
                        for c in range(k if h != 0 else 0):
                            u[b, t, row, c] -= h * a[i, c]
                    for i in range(n):
                        gain = K[b, t, row, i]
                        for c in range(k):
                            a[i, c] += gain * u[b, t, row, c]
                root = np.sqrt(W[b, t, row])
                for c in range(k):
                    e[b, t, row, c] = u[b, t, row, c] * root
                    u[b, t, row, c] = e[b, t, row, c] * root
        for i in range(n):
            for c in range(k):
                a[i, c] = 0.0
        for t in range(times - 1, -1, -1):
            for row in range(m - 1, -1, -1):
                if W[b, t, row] != 0:
                    for i in range(n):
                        gain = K[b, t, row, i]
                        for c in range(k):
                            u[b, t, row, c] -= gain * a[i, c]
                    for i in range(n):
                        h = H[b, t, row, i]
                        for c in range(k if h != 0 else 0):
                            a[i, c] += h * u[b, t, row, c]
            for i in range(n):
                for c in range(k):
                    lam[b, t, i, c] += a[i, c]
            _product(P[b, t], lam[b, t], other)
            for i in range(n):
                for c in range(k):
                    s[b, t, i, c] += other[i, c]
            if t:
                for i in range(n):
                    for j in range(n):
                        A[i, j] = M[b, t - 1, j, i]
                _product(A, lam[b, t], a)


@kernel(fastmath={"reassoc", "contract"})
def variances(M: Array, H: Array, K: Array, W: Array, N: Array, D: Array, Z: Array) -> None:
    """Fill in the covariances ``N`` of ``λ``, the variances ``D`` of ``u``, and ``Z``.

    A row of ``Z`` is the covariance of a reading's ``u`` with the ``λ`` just before that reading.
    """
    batch, times, m, n = H.shape
    C, A, B, w = np.empty((n, n)), np.empty((n, n)), np.empty((n, n)), np.empty(n)
    for b in range(batch):
        for i in range(n):
            for j in range(n):
                C[i, j] = 0.0
        for t in range(times - 1, -1, -1):
            for row in range(m - 1, -1, -1):
                variance = W[b, t, row]
                if variance == 0:
                    continue
                for i in range(n):
                    total = 0.0
                    for j in range(n):
                        total += C[i, j] * K[b, t, row, j]
                    w[i] = total
                    variance += K[b, t, row, i] * total
                D[b, t, row] = variance
                for i in range(n):
                    Z[b, t, row, i] = variance * H[b, t, row, i] - w[i]
                for i in range(n):
                    h = H[b, t, row, i]
                    if h != 0:
                        for j in range(n):
                            C[i, j] += h * Z[b, t, row, j]
                            C[j, i] -= h * w[j]
            for i in range(n):
                for j in range(n):
                    N[b, t, i, j] = (C[i, j] + C[j, i]) / 2
            if t:
                for i in range(n):
                    for j in range(n):
                        A[i, j] = M[b, t - 1, j, i]
                _product(N[b, t], M[b, t - 1], B)
                _product(A, B, C)
