"""The time steps of one small field as a compiled loop. Importing this imports Numba.

This is ``runge_kutta.rk4`` over the three products of ``advection.py`` in the layout of
``DenseBasis``, with the batch axis dropped: a spectrum is ``(ky, kx)`` and a field ``(ny, nx)``.
Each matrix product transforms one field, which is small enough for BLAS to stay on one thread.
"""

from typing import Any

import numpy as np

from torchsparse.core.runtime.jit import kernel

Array = Any
TENDENCY, TANGENT, ADJOINT = range(3)
# Positions in a stack of partial derivatives.
_PSI_X, _B_X, _PSI_Y, _B_Y = range(4)


@kernel
def _transform(left: Array, values: Array, right: Array, half: Array, out: Array) -> None:
    """``out = left @ values @ right``, through ``half = left @ values``."""
    np.dot(left, values, half)
    np.dot(half, right, out)


@kernel
def _multiply(a: Array, b: Array, out: Array) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = a[i, j] * b[i, j]


@kernel
def _add(a: Array, factor: float, b: Array, out: Array) -> None:
    """``out = a + factor b``, where ``out`` is neither of them."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = a[i, j] + factor * b[i, j]


@kernel
def _accumulate(out: Array, factor: float, b: Array) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] += factor * b[i, j]


@kernel
def _scale(out: Array, factors: Array) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] *= factors[i, j]


@kernel
def _copy(a: Array, out: Array) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = a[i, j]


@kernel
def _jacobian(f_x: Array, f_y: Array, g_x: Array, g_y: Array, out: Array) -> None:
    """``J(f, g) = f_x g_y - f_y g_x`` on the grid."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = f_x[i, j] * g_y[i, j] - f_y[i, j] * g_x[i, j]


@kernel
def evolve(
    product: int,
    state: Array,
    steps: int,
    weights: Array,
    decay: Array,
    inversion: Array,
    waves: tuple[Array, ...],
    partials: Array,
    spectra: Array,
) -> None:
    """Take ``steps`` Runge-Kutta steps of the spectrum ``state``, in place.

    Args:
        product: ``TENDENCY`` fills the tape, ``TANGENT`` reads it, ``ADJOINT`` reads it backwards.
        state: ``(ky, kx)``.
        steps: The number of steps.
        weights: ``(2, 4)``: each stage's share of ``dt`` in the next stage and in the step.
        decay: ``exp(-D dt / 2)``, or an empty matrix without viscosity.
        inversion: ``1 / (N |k|)``.
        waves: ``DenseBasis.matrices``.
        partials: ``(stages, 4, ny, nx)``, or no stages if nothing is recorded.
        spectra: ``(stages, ky, kx)``, likewise.
    """
    y, dy, x, dx, to_ky, to_kx = waves
    (ny, rows), (columns, nx), dtype = y.shape, x.shape, state.dtype
    work = np.empty((6, ny, nx), dtype)
    own, values, more = work[:4], work[4], work[5]
    modes = np.empty((4, rows, columns), dtype)
    point, rate, total, other = modes[0], modes[1], modes[2], modes[3]
    half_grid, half_modes = np.empty((ny, columns), dtype), np.empty((rows, nx), dtype)
    one, stages, viscous = dtype.type(1), 4 * steps, len(decay) > 0

    _copy(state, point)
    for stage in range(stages):
        new = partials[stage] if product == TENDENCY and len(partials) else own
        _transform(y, point, dx, half_grid, new[_B_X])
        _transform(dy, point, x, half_grid, new[_B_Y])
        if product == ADJOINT:
            old = partials[stages - 1 - stage]
            _jacobian(old[_B_X], old[_B_Y], new[_B_X], new[_B_Y], values)
            _transform(to_ky, values, to_kx, half_modes, other)
            _scale(other, inversion)
            _jacobian(old[_PSI_X], old[_PSI_Y], new[_B_X], new[_B_Y], values)
            _transform(to_ky, values, to_kx, half_modes, rate)
            _accumulate(rate, -one, other)
        else:
            _multiply(point, inversion, other)
            _transform(y, other, dx, half_grid, new[_PSI_X])
            _transform(dy, other, x, half_grid, new[_PSI_Y])
            old = partials[stage] if product == TANGENT else new
            _jacobian(new[_B_X], new[_B_Y], old[_PSI_X], old[_PSI_Y], values)
            if product == TANGENT:
                _jacobian(old[_B_X], old[_B_Y], new[_PSI_X], new[_PSI_Y], more)
                _accumulate(values, one, more)
            elif len(spectra):
                _copy(point, spectra[stage])
            _transform(to_ky, values, to_kx, half_modes, rate)

        index = stage % 4
        if index == 0:
            if viscous:
                _scale(state, decay)
                _scale(rate, decay)
            _copy(state, total)
        _accumulate(total, weights[1, index], rate)
        if index == 3:
            _copy(total, state)
        _add(state, weights[0, index], rate, point)
        if index == 2 and viscous:
            _scale(point, decay)
            _scale(total, decay)
