import pytest
import torch

from torchsparse.datasets.clouds import cloudy_sea


def test_clouds_noise_and_seed():
    with torch.device("meta"):
        sea = cloudy_sea(30, 4, cloud=0.8, noise=0.1)
    assert (sea.observed.isnan().sum((1, 2)) == 720).all()
    assert (sea.observed - sea.truth).square().nanmean().sqrt() == pytest.approx(0.1, rel=0.1)
    assert torch.equal(sea.truth, cloudy_sea(30, 4).truth)
    assert not torch.equal(sea.truth, cloudy_sea(30, 4, seed=1).truth)


def test_the_currents_carry_the_temperature():
    sea = cloudy_sea(48, 3, speed=0.02, dtype=torch.float64)
    slope_y, slope_x = torch.gradient(sea.truth[1], spacing=8e3)
    advection = (sea.u[1] * slope_x + sea.v[1] * slope_y).flatten()
    change = (sea.truth[0] - sea.truth[2]).flatten() / (2 * 86400)
    assert change @ advection / (advection @ advection) == pytest.approx(1, abs=0.2)


def test_bad_arguments():
    with pytest.raises(ValueError, match="cloud"):
        cloudy_sea(cloud=80)
