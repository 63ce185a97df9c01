import pytest
import torch

from torchsparse.datasets.spikes import emitter_frames, fourier_spikes
from torchsparse.spikes import Fourier, GaussianPSF


def test_fourier_spikes_are_separated_seeded_and_at_the_stated_snr():
    data = fourier_spikes(60, 1000, separation=0.05, snr=20, amplitudes="complex")
    assert torch.pdist(data.positions[0]).min() >= 0.05
    clean = Fourier(data.frequencies)(data.positions, data.amplitudes)
    assert ((data.y - clean).norm() / clean.norm()).item() == pytest.approx(0.1, rel=0.05)
    assert torch.equal(fourier_spikes(3, 9).y, fourier_spikes(3, 9).y)
    assert not torch.equal(fourier_spikes(3, 9).y, fourier_spikes(3, 9, seed=1).y)


def test_an_impossible_separation_is_refused():
    with pytest.raises(ValueError, match="could not place"):
        fourier_spikes(20, 5, separation=0.1, dimension=1)


def test_frames_have_poisson_noise_around_the_psf_model():
    data = emitter_frames(10, (20, 30), batch=8, gain=3.0, read_noise=0.0)
    light = GaussianPSF((20, 30), 1.1)(data.positions, data.photons) + 50
    scores = ((data.frames - 100) / 3 - light) / light.sqrt()
    assert scores.square().mean().item() == pytest.approx(1, abs=0.06)
