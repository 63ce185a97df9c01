import pytest
import scipy.special
import torch
from torch.testing import assert_close

import torchsparse as ts
from torchsparse import losses

Y = torch.tensor([[0.0, 0.0, 0.0, 1.0, 5.0, 5.0, 40.0]], dtype=torch.float64)
PREDICTION = torch.tensor([[-0.1, 0.5, 3.0, 1.2, -0.3, 2.0, 90.0]], dtype=torch.float64)


def test_values_match_other_libraries():
    expected = 2 * torch.nn.functional.huber_loss(PREDICTION, Y, reduction="none", delta=0.7)
    assert_close(losses.Huber(0.7)(PREDICTION, Y), expected)
    mean = PREDICTION.abs()
    deviance = 2 * scipy.special.kl_div(Y.numpy(), mean.numpy())
    assert_close(losses.Poisson()(mean, Y).numpy(), deviance)


@pytest.mark.parametrize("loss", [losses.Huber(0.7), losses.Poisson()])
def test_slopes_and_conjugates(loss):
    slope = loss.slope(PREDICTION, Y)
    assert_close(slope, (loss(PREDICTION + 1e-6, Y) - loss(PREDICTION - 1e-6, Y)) / 2e-6)
    # Fenchel's inequality is an equality at the slope.
    assert_close(loss.conjugate(slope, Y), slope * PREDICTION - loss(PREDICTION, Y))


def test_poisson_refuses_negative_counts():
    with pytest.raises(ValueError, match="nonnegative for Poisson"):
        ts.Problem(torch.nn.Identity(), -Y, loss=losses.Poisson())
