import numpy as np
import pytest
import torch

from torchsparse import learned, solvers
from torchsparse.datasets import undersampled_images


def test_the_data_are_noisy_rows_of_the_centred_spectrum():
    data = undersampled_images(20, 32, noise=0.02)
    shifted = np.fft.ifftshift(data.x.numpy(), (1, 2))
    error = data.y.numpy() - np.fft.fftshift(np.fft.fft2(shifted, norm="ortho"), (1, 2))
    taken = np.isfinite(error)
    assert (error[taken].real.std(), error[taken].imag.std()) == pytest.approx((0.02, 0.02), 0.05)
    assert (taken.sum(1) == 8).all()
    assert (taken == taken[..., :1]).all()
    assert taken[:, 15:18].all()
    assert len(np.unique(taken, axis=0)) > 10
    assert data.x.min() == 0
    assert 0.6 < data.x.max() <= 1


def test_a_seed_fixes_the_draws_at_either_precision():
    single, double = (undersampled_images(2, 16, dtype=d) for d in (torch.float32, torch.float64))
    torch.testing.assert_close(single.y, double.y.to(torch.complex64), equal_nan=True)
    assert not torch.equal(double.x, undersampled_images(2, 16, seed=1).x)


def test_a_full_scan_returns_the_given_images():
    images = torch.rand(2, 6, 9, dtype=torch.float64)
    problem = undersampled_images(images=images, acceleration=1, noise=0).problem()
    torch.testing.assert_close(solvers.FISTA()(problem.replace(penalty=None)).x, images)


@pytest.mark.parametrize(
    "options", [{"acceleration": 0.5}, {"size": 4}, {"noise": -1}, {"images": torch.ones(8, 8)}]
)
def test_bad_settings_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        undersampled_images(**options)


def test_a_residual_prox_starts_as_the_identity_and_sees_as_far_as_its_dilations():
    prox, x = learned.ConvProx(residual=True, dilations=[1, 4, 2]), torch.randn(8, 41)
    assert torch.equal(prox(x), x)
    prox[-1].weight.data.normal_()
    (slope,) = torch.autograd.grad(prox(x.requires_grad_())[:, 20].sum(), x)
    assert slope.any(0).nonzero().flatten().tolist() == [*range(13, 28)]
    with pytest.raises(ValueError, match="2 values for 3 layers"):
        learned.ConvProx(dilations=[1, 2])
