"""Find a neuron's spikes from its fluorescence alone. The trace is simulated, with bleaching, a
wandering baseline and a gap; the noise, the baseline, the rise, the decay and the weight are all
estimated from it."""

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter1d

from torchsparse.datasets import calcium_traces
from torchsparse.deconvolution import deconvolve
from torchsparse.plot import signal_fit, spike_train

data = calcium_traces(1, 2000, decay=20, rise=3, noise=0.15)
y = data.y.clone()
y[:, 1200:1230] = torch.nan

found = deconvolve(y)
correlation = np.corrcoef(gaussian_filter1d(torch.cat([found.x, data.x]).numpy(), 3))[0, 1]
print(f"decay {found.decay.item():.1f} samples (true 20), rise {found.rise.item():.1f} (true 3)")
print(f"noise {found.noise.item():.3f} (true 0.15), duality gap {found.gap.item():.0e}")
print(f"correlation with the true spikes: {correlation:.3f}")
assert found.converged.all()
assert correlation > 0.95

# In units of the peak of one spike's response, as the true spikes are.
peak = found.problem.operator[0].impulse_response(200).max()
figure = Figure(figsize=(10, 5), layout="constrained")
top, bottom = figure.subplots(2, sharex=True)
signal_fit(y, found.fit, baseline=found.baseline, unit="ΔF/F", ax=top).set_xlabel("")
spike_train(peak * found.x, truth=data.x, unit="ΔF/F", ax=bottom)
figure.savefig("calcium.png")
