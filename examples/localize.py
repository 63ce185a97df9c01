"""Locate the emitters in a microscope movie whose spots are tilted, elliptical Airy patterns, taken
by an sCMOS camera with hot and noisy pixels. Only a rough width is given: the spot and the camera
are learned from the TIFF file, and each emitter comes with its own uncertainty.
"""

import tifffile
import torch
from matplotlib.figure import Figure

from torchsparse import plot, spikes
from torchsparse.datasets import diffraction_movie

movie = diffraction_movie(12, spacing=10, jitter=3, sigma=(1.0, 1.3), angle=35, photons=8000)
tifffile.imwrite("frames.tif", movie.frames.clamp(min=0).numpy().astype("uint16"))

# The same as: torchsparse localize frames.tif --pixel-size 100 --sigma 110 -o emitters.csv
found = list(spikes.localize(tifffile.imread("frames.tif"), sigma=1.1))

pairings = [spikes.match(f.positions, t, 0.5) for f, t in zip(found, movie.positions, strict=True)]
pooled = sum(pairings[1:], pairings[0])
error = 100 * pooled.error / 2**0.5
stated = 100 * torch.cat([f.position_std for f in found]).square().mean().sqrt().item()
print(f"Jaccard index {pooled.jaccard:.3f}; error {error:.2f} nm, stated as {stated:.2f} nm")
assert pooled.jaccard > 0.97
assert 0.8 < error / stated < 1.25

figure = Figure(figsize=(10, 4.6), layout="constrained")
left, right = figure.subplots(1, 2)
plot.emitters(movie.frames[0], found[0], left)
plot.spot(found[0].spot, 100, right)
figure.savefig("localize.png")
