"""The two-scale system against SciPy, and the one-scale system with a closure."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from torch import nn
from torch.testing import assert_close

from torchsparse.core.derivatives.linearization import AutogradLinearization, linearize
from torchsparse.core.errors import BlowUpError
from torchsparse.core.trial import solving
from torchsparse.dynamics import Lorenz96, Pointwise, TwoScaleLorenz96

F64 = torch.float64


def lorenz(_, state, K, J, F, h, c, b):
    """Lorenz's equations, index by index."""
    X, Y, k, j = state[:K], state[K:], np.arange(K), np.arange(K * J)
    slow = -X[k - 2] * X[k - 1] + X[k - 1] * X[(k + 1) % K] - X + F
    fast = -c * b * Y[(j + 1) % len(Y)] * (Y[(j + 2) % len(Y)] - Y[j - 1]) - c * Y
    return np.r_[slow - h * c / b * np.bincount(j // J, Y), fast + h * c / b * X[j // J]]


@pytest.mark.parametrize("constants", [None, (5, 3, 12.0, 0.5, 4.0, 7.0)])
def test_the_two_scale_system_follows_scipy_to_fourth_order(constants):
    def system(**timing):
        if constants is None:
            return TwoScaleLorenz96(**timing)
        names = ("size", "fast", "forcing", "coupling", "time_ratio", "amplitude_ratio")
        return TwoScaleLorenz96(**dict(zip(names, constants, strict=True)), **timing)

    x = system(steps=300)(torch.randn(1, *system().input_shape, dtype=F64) / 5)
    arguments = constants or (36, 10, 10.0, 1.0, 10.0, 10.0)
    run = solve_ivp(
        lorenz, (0, 0.05), x[0].numpy(), "DOP853", args=arguments, rtol=1e-12, atol=1e-13
    )
    usual, fine = (
        np.abs(system(dt=0.05 / steps, steps=steps)(x)[0].numpy() - run.y[:, -1])
        for steps in (10, 40)
    )
    assert usual[: arguments[0]].max() < 1e-3
    assert fine.max() < usual.max() / 150


def test_a_blow_up_of_the_fast_variables_is_named():
    with pytest.raises(BlowUpError, match="smaller dt"):
        TwoScaleLorenz96(4, 4, dt=0.1, steps=30)(torch.randn(1, 20))


@pytest.mark.parametrize("size", [4, 7])
@pytest.mark.parametrize("local", [True, False])
def test_the_tangent_includes_the_closure(size, local):
    closure = Pointwise(3, 5.0) if local else nn.Linear(size, size, dtype=F64)
    for parameter in closure.parameters():
        nn.init.normal_(parameter)
    step, (x, v) = Lorenz96(size, steps=2, closure=closure), torch.randn(2, 2, size, dtype=F64)
    assert_close(step.tendency(x), Lorenz96(size).tendency(x) + closure(x))
    with solving():
        own, reference = linearize(step, x), AutogradLinearization(step, x)
        assert (type(own) is not AutogradLinearization) == local
        found = [[a.value, a.jvp(v), a.vjp(v), a.matrix()] for a in (own, reference)]
    assert_close(*found)


def test_a_closure_must_keep_the_shape():
    with pytest.raises(ValueError, match="closure must keep the shape"):
        Lorenz96(4, closure=nn.Linear(4, 1))(torch.ones(2, 4))
