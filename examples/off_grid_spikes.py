"""Recover 100 spikes in the unit square from 2,000 noisy Fourier measurements. Their number and
the noise level are not given, and the position error reaches the Cramér-Rao bound."""

from matplotlib.figure import Figure

from torchsparse import spikes
from torchsparse.datasets import fourier_spikes
from torchsparse.plot import back_projection, spike_estimate

data = fourier_spikes(count=100, measurements=2000, separation=0.01, snr=20)
operator = spikes.Fourier(data.frequencies)
truth = data.positions[0]

(found,) = spikes.estimate(operator, data.y, separation=0.01)

pairing = spikes.match(found.positions, truth, radius=0.005)
deviations = spikes.cramer_rao(operator, data.positions, data.amplitudes, data.noise)
bound = deviations.square().sum(2).mean().sqrt()
print(f"{len(found.positions)} spikes, {found.status}, Jaccard index {pairing.jaccard:.2f}")
print(f"noise {found.noise:.3f}, true {data.noise.item():.3f}")
print(f"position error {pairing.error:.2e}, bound {bound:.2e}")
assert found.converged
assert pairing.jaccard == 1
assert pairing.error < 1.2 * bound

figure = Figure(figsize=(10, 5), layout="constrained")
left, right = figure.subplots(1, 2)
z, axes = spikes.back_project(operator, data.y, spacing=0.004)
back_projection(z[0], axes, ax=left)
spike_estimate(found, truth, ax=right)
figure.savefig("off_grid_spikes.png")
