import math

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares

from torchsparse.spikes import Fourier, Kernel, Lines, estimate

pytestmark = pytest.mark.filterwarnings("error")
DOUBLE, COMPLEX = torch.float64, torch.complex128
SENSORS = torch.arange(10, dtype=DOUBLE)


def steer(degrees):
    return torch.exp(1j * math.pi * torch.sin(torch.deg2rad(degrees)) * SENSORS)


def snapshots(degrees, batch=1, count=60):
    atoms = steer(torch.tensor(degrees, dtype=DOUBLE).reshape(-1, 1))
    signal = torch.randn(batch, count, len(degrees), dtype=COMPLEX) @ atoms
    return signal + torch.randn_like(signal)


def root_music(y):
    noise = np.linalg.eigh((y.T @ y.conj()).numpy())[1][:, :-2]
    projector = noise @ noise.conj().T
    roots = np.roots([np.trace(projector, k) for k in range(9, -10, -1)])
    roots = roots[abs(roots) < 1]
    return np.sort(np.degrees(np.arcsin(np.angle(roots[np.argsort(-abs(roots))[:2]]) / np.pi)))


def test_two_directions_are_as_accurate_as_root_music():
    y = snapshots([-4.0, 4.0], batch=20)
    with torch.device("meta"):
        found = estimate(Kernel(steer, [(-80, 80)]), y, separation=2, shared=True)
    assert all(item.converged and item.amplitudes.shape == (60, 2) for item in found)
    ours = np.stack([item.positions[:, 0].sort().values for item in found]) - [-4, 4]
    theirs = np.stack([root_music(item) for item in y]) - [-4, 4]
    assert np.linalg.norm(ours) < 1.1 * np.linalg.norm(theirs)
    stated = torch.cat([item.position_std for item in found])
    assert 0.75 < np.linalg.norm(ours) / stated.norm() < 1.35


@pytest.mark.parametrize("degrees", [[], [20.0], [-50.0, -20.0, 0.0, 25.0, 55.0]])
def test_the_number_of_sources_is_found(degrees):
    y = snapshots(degrees)
    (found,) = estimate(Kernel(steer, [(-80, 80)]), y, separation=2, shared=True, noise=1.0)
    assert found.converged
    assert sorted(found.positions[:, 0].tolist()) == pytest.approx(degrees, abs=1)


def test_a_weak_source_beside_a_strong_one():
    y = snapshots([30.0]) + 300 * torch.randn(1, 60, 1, dtype=COMPLEX) @ steer(SENSORS[:1, None])
    (found,) = estimate(Kernel(steer, [(-80, 80)]), y, separation=2, shared=True)
    assert found.positions[:, 0].tolist() == pytest.approx([0, 30], abs=1)


@pytest.mark.parametrize("kind", ["real", "positive"])
def test_spectra_with_their_own_heights_baselines_and_gaps_match_scipy(kind):
    x = torch.arange(60, dtype=DOUBLE)
    truth = torch.tensor([22.0, 8, 31, 6, 9, 2, 5, 5, 1, 7, 3, -2, 0], dtype=DOUBLE)

    def model(theta):
        centres, widths = theta[:4].reshape(2, 2).T[..., None]
        atoms = 1 / (1 + 4 * ((x.numpy() - centres) / widths) ** 2)
        return theta[4:10].reshape(3, 2) @ atoms + theta[10:, None]

    y = torch.as_tensor(model(truth.numpy())) + 0.1 * torch.randn(3, 60, dtype=DOUBLE)
    y[1, 20:25] = torch.nan
    best = least_squares(lambda theta: np.nan_to_num(model(theta) - y.numpy()).ravel(), truth)
    variances = np.linalg.inv(best.jac.T @ best.jac).diagonal() * 2 * best.cost / (175 - 13)
    lines = Lines(x, "lorentzian", background=0)
    (found,) = estimate(lines, y[None], separation=3, shared=True, amplitudes=kind)
    assert found.converged
    for expected, (positions, shapes, amplitudes) in (
        (best.x, (found.positions, found.shapes, found.amplitudes)),
        (np.sqrt(variances), (found.position_std, found.shape_std, found.amplitude_std)),
    ):
        ours = torch.cat([torch.cat([positions, shapes], 1).flatten(), amplitudes.flatten()])
        np.testing.assert_allclose(ours, expected[:10], rtol=2e-3)
    np.testing.assert_allclose(found.background[:, 0], best.x[10:], atol=1e-3)


def test_exact_snapshots_on_the_torus():
    operator = Fourier.regular(8)
    positions = torch.tensor([[[0.001], [0.96], [0.5]]], dtype=DOUBLE).expand(4, -1, -1)
    y = operator(positions, torch.randn(4, 3, dtype=COMPLEX))
    (found,) = estimate(operator, y[None], separation=0.02, shared=True)
    assert sorted(found.positions[:, 0].tolist()) == pytest.approx([0.001, 0.5, 0.96])


def test_a_missing_batch_axis_is_named():
    with pytest.raises(ValueError, match=r"snapshots.*y\[None\]"):
        estimate(Kernel(steer, [(-80, 80)]), snapshots([0.0])[0], separation=2, shared=True)
