import re

import pytest
import torch
from scipy.integrate import solve_ivp

from torchsparse.core.errors import BlowUpError
from torchsparse.core.trial import trial_points
from torchsparse.dynamics import Lorenz96


def test_matches_scipy():
    def rate(_, x):
        return [(x[(i + 1) % 9] - x[i - 2]) * x[i - 1] - x[i] + 6.5 for i in range(9)]

    x = 3 * torch.randn(1, 9, dtype=torch.float64)
    exact = solve_ivp(rate, (0, 0.5), x[0].numpy(), rtol=1e-11, atol=1e-11).y[:, -1]
    with torch.device("meta"):
        value = Lorenz96(9, dt=0.002, steps=250, forcing=6.5)(x)
    torch.testing.assert_close(value[0], torch.from_numpy(exact), rtol=0, atol=1e-6)


def test_derivatives_in_state_and_forcing():
    def run(x, forcing):
        return Lorenz96(steps=2, forcing=forcing)(x)

    inputs = [torch.randn(2, n, dtype=torch.float64, requires_grad=True) for n in (5, 1)]
    assert torch.autograd.gradcheck(run, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(run, inputs)


def test_select_follows_a_forcing_per_item():
    model, x = Lorenz96(forcing=torch.tensor([[2.0], [8.0]])), torch.randn(2, 5)
    torch.testing.assert_close(model.select(torch.tensor([1]), 2)(x[1:]), model(x)[1:])


def test_a_blow_up_names_a_dt_that_works():
    model, x = Lorenz96(dt=0.1, steps=5), torch.randn(2, 8) * torch.tensor([[1], [100]])
    with pytest.raises(BlowUpError, match="step 1 of 5 in item 1") as error:
        model(x)
    advice = re.search(r"dt=(\S+) with steps=(\d+)", str(error.value))
    assert Lorenz96(dt=float(advice[1]), steps=int(advice[2]))(x).isfinite().all()
    with trial_points():
        assert model(x).isfinite().all(1).tolist() == [True, False]


@pytest.mark.parametrize("shape", [(8,), (1, 3), (1, 4, 4)])
def test_bad_shapes_are_named(shape):
    with pytest.raises(ValueError, match="must have shape"):
        Lorenz96()(torch.zeros(shape))
