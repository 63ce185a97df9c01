import numpy as np
import pytest
import torch

from torchsparse.datasets.deconvolution import saturated_spikes


@pytest.mark.parametrize("signed", [False, True])
def test_follows_the_papers_recipe(signed):
    data = saturated_spikes(50, taps="b", signed=signed)
    spikes = data.x[data.x != 0]
    assert data.x.count_nonzero(1).tolist() == [20] * 50
    assert 2 / 3 <= spikes.abs().min() < spikes.abs().max() <= 1
    assert (spikes < 0).double().mean() == pytest.approx(0.5 * signed, abs=0.05)
    u = np.stack([np.convolve(x, [0.2254, 0.3361, 0.4385])[:200] for x in data.x.numpy()])
    noise = data.y.numpy() - u / (0.3 + abs(u))
    assert noise.std() == pytest.approx(0.15, rel=0.03)
    penalty = 0.15 * (data.x.abs() / (0.01 + data.x.abs())).sum(1).numpy()
    np.testing.assert_allclose(data.problem().objective(data.x), (noise**2).sum(1) + penalty)


def test_a_seed_fixes_the_draws_whatever_their_number_or_the_default_device():
    many = saturated_spikes(5, taps="random", seed=3)
    with torch.device("meta"):
        few = saturated_spikes(2, taps="random", seed=3)
    assert torch.equal(few.y, many.y[:2])
    assert many.taps.sum() == pytest.approx(1)
    assert not torch.equal(saturated_spikes(2, taps="random", seed=4).taps, few.taps)


def test_names_the_filters():
    with pytest.raises(ValueError, match="a, b, c, random"):
        saturated_spikes(taps="d")
