"""Reconstruct a complex image from a few of its Fourier lines, by sparsity of its wavelets."""

import torch
from matplotlib.figure import Figure

import torchsparse as ts
from torchsparse import operators as ops

torch.manual_seed(0)
size = 128
row, column = torch.meshgrid(*[torch.linspace(-1, 1, size)] * 2, indexing="ij")
# Each ellipse has a brightness, a centre and two radii.
ellipses = [
    (1.0, 0, 0, 0.9, 0.7),
    (-0.6, 0, 0, 0.82, 0.62),
    (-0.3, -0.1, 0.22, 0.35, 0.13),
    (-0.3, -0.1, -0.22, 0.3, 0.12),
    (0.4, 0.5, 0.1, 0.1, 0.16),
]
anatomy = sum(v * (torch.hypot((row - r) / a, (column - c) / b) < 1) for v, r, c, a, b in ellipses)
truth = anatomy * torch.exp(0.5j * column)

# Lines are drawn at random, and all of those near the centre, which hold most of the energy.
lines = torch.rand(size, 1) < 1 / (1 + ((torch.arange(size)[:, None] - size // 2) / 14) ** 2)
scanner = torch.nn.Sequential(ops.FFT(centered=True), ops.Mask(lines))
y = scanner(truth[None] + 0.01 * torch.randn(1, size, size, dtype=torch.complex64))

wavelet = ops.Wavelet((size, size), moments=1)
problem = ts.Problem(torch.nn.Sequential(wavelet, scanner), y, ts.penalties.L1(0.02))
image = wavelet(ts.solvers.FISTA(tol=1e-2)(problem).x)[0]
plain = scanner[0].adjoint(y)[0]

before, after = ((found - truth).norm() / truth.norm() for found in (plain, image))
print(f"{lines.sum()} of {size} lines: error {before:.1%} zero-filled, {after:.1%} with wavelets")
assert after < 0.8 * before

figure = Figure(figsize=(9, 3.3), layout="constrained")
panels = {"truth": truth, "missing lines as zero": plain, "sparse wavelets": image}
for ax, (title, panel) in zip(figure.subplots(1, 3), panels.items(), strict=True):
    ax.imshow(panel.abs().numpy(), cmap="gray", vmin=0, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig("mri.png")
