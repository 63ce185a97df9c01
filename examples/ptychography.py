"""Recover a complex specimen from the photon counts of its diffraction patterns, as a known probe
scans it. This ptychography needs no start, and finds the specimen up to its global phase."""

import torch
from matplotlib.figure import Figure

import torchsparse as ts

torch.manual_seed(0)
size, width, stride, photons = 24, 12, 4, 20_000

rows, columns = torch.meshgrid(*[torch.linspace(-1, 1, size)] * 2, indexing="ij")
ring = ((rows.hypot(columns) - 0.6).abs() < 0.17).float()
cross = ((rows.abs().minimum(columns.abs()) < 0.15) & (rows.hypot(columns) < 0.8)).float()
specimen = torch.polar(1 - 0.5 * ring, 1.2 * cross)[None]

# A defocused Gaussian beam. The scan wraps around, so that every pixel is lit alike.
radius = torch.linspace(-1, 1, width).square()
probe = ((-1.5 + 5j) * (radius[:, None] + radius)).exp()
probe = photons**0.5 * probe / probe.norm()
windows = (torch.arange(0, size, stride)[:, None] + torch.arange(width)) % size
pixels = (size * windows[:, None, :, None] + windows[:, None]).flatten(0, 1)


def patterns(x):
    waves = torch.fft.fft2(probe * x.flatten(1)[:, pixels], norm="ortho")
    return waves.real.square() + waves.imag.square()


counts = torch.poisson(patterns(specimen))
problem = ts.Problem(
    patterns, counts, shape=(size, size), dtype=torch.complex64, loss=ts.losses.Poisson()
)
result = ts.solve(problem)

found = result.x * torch.vdot(result.x.flatten(), specimen.flatten()).sgn()
error = (found - specimen).norm() / specimen.norm()
print(f"{len(pixels)} patterns, {result.status[0]}, relative error {error:.1%}")
assert error < 0.06

figure = Figure(figsize=(9, 4.8), layout="constrained")
axes = figure.subplots(2, 3, subplot_kw={"xticks": [], "yticks": []})
views = {
    "probe, real part": (probe.real, None),
    "true modulus": (specimen[0].abs(), (0.3, 1.2)),
    "true phase": (specimen[0].angle(), (-0.3, 1.5)),
    "counts of one pattern": (torch.fft.fftshift(counts[0, 7]), None),
    "recovered modulus": (found[0].abs(), (0.3, 1.2)),
    "recovered phase": (found[0].angle(), (-0.3, 1.5)),
}
for ax, (title, (image, limits)) in zip(axes.flat, views.items(), strict=True):
    figure.colorbar(ax.imshow(image.numpy(), clim=limits))
    ax.set_title(title)
figure.savefig("ptychography.png")
