"""The linearised problem of a short window, by Kalman's recursion.

This form carries covariances and not their inverses. So it takes a perfect model, whose covariance
is singular, and its forward pass gives the next window's background.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Linearized(NamedTuple):
    """A window about a trajectory. Tensors are ``(batch, times, ...)``, and vectors are columns."""

    defects: Tensor  # f_t(s_t) - s_{t+1}
    steps: Tensor  # the Jacobians M_t
    errors: Tensor | None  # the covariances Q_t
    residuals: Tensor  # whitened, h_t(s_t) - y_t
    observers: Tensor  # their Jacobians G_t


class Sweep(NamedTuple):
    """The increments of the trajectory, with what a filter keeps."""

    increments: Tensor  # (batch, times, n)
    covariance: Tensor  # of the last state
    innovation: Tensor  # the last time's squared standardised innovations
    forecast: tuple[
        Tensor, Tensor
    ]  # the increment and covariance at the second time, before its data


def sweep(window: Linearized, increment: Tensor, covariance: Tensor) -> Sweep:
    """Filter forwards from the background, then smooth backwards in Bryson and Frazier's form."""
    information = (window.observers.mT @ window.observers).unbind(1)
    gradients = (window.observers.mT @ window.residuals).unbind(1)
    steps, defects = window.steps.unbind(1), window.defects.unbind(1)
    identity = torch.eye(covariance.shape[-1], dtype=covariance.dtype, device=covariance.device)
    priors, posteriors, pulls = [(increment, covariance)], [], []
    for time, (precision, gradient) in enumerate(zip(information, gradients, strict=True)):
        # (P⁻¹ + A)⁻¹ with no inverse of P and no subtraction, so P may be singular or vague.
        updated, _ = torch.linalg.solve_ex(identity.baddbmm(covariance, precision), covariance)
        posteriors.append(updated)
        pulls.append(gradient.baddbmm(precision, increment))
        if time < len(steps):
            analysed = increment.baddbmm(updated, pulls[-1], alpha=-1)
            increment = defects[time].baddbmm(steps[time], analysed)
            covariance = steps[time] @ updated @ steps[time].mT
            if window.errors is not None:
                covariance = covariance + window.errors[:, time]
            priors.append((increment, covariance))

    missed = window.residuals[:, -1].baddbmm(window.observers[:, -1], increment)
    innovation = (missed.mT @ missed - pulls[-1].mT @ updated @ pulls[-1])[:, 0, 0]
    increments, adjoint = [], torch.zeros_like(increment)
    for time in reversed(range(len(pulls))):
        force = adjoint - pulls[time]
        change = posteriors[time] @ force
        increments.append(priors[time][0] + change)
        if time:
            adjoint = steps[time - 1].mT @ force.baddbmm(information[time], change, alpha=-1)
    stacked = torch.stack(increments[::-1], 1)[..., 0]
    return Sweep(stacked, updated, innovation, priors[min(1, len(steps))])
