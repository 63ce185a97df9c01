"""Locate overlapping emitters in simulated microscope frames, read back from a TIFF file."""

import tifffile
import torch

from torchsparse import spikes
from torchsparse.datasets.spikes import emitter_frames
from torchsparse.io.tiff import TiffStack
from torchsparse.plot.canvas import new_figure
from torchsparse.plot.spikes import localizations

data = emitter_frames(count=20, shape=(32, 32), batch=5, sigma=1.1, gain=2.0)
tifffile.imwrite("frames.tif", data.frames.numpy().astype("uint16"))

# The same as: torchsparse localize frames.tif --pixel-size 100 --sigma 110 -o emitters.csv
stack = TiffStack("frames.tif")
found = list(spikes.localize(map(torch.from_numpy, stack), sigma=1.1))

pairings = [spikes.match(f.positions, t, 0.5) for f, t in zip(found, data.positions, strict=True)]
pooled = sum(pairings[1:], pairings[0])
print(f"Jaccard index {pooled.jaccard:.2f} within 50 nm, error {100 * pooled.error:.1f} nm")

figure = new_figure(6, 5)
localizations(torch.cat([f.positions for f in found]), stack.shape, 100, figure.add_subplot())
figure.savefig("localize.png")
