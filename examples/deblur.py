"""Sharpen a blurred, noisy photograph with total variation, between the bounds 0 and 1. The
photograph is by Lav Varshney (CC0), and comes with scikit-image."""

import torch
from matplotlib.figure import Figure
from skimage.data import camera

import torchsparse as ts

torch.manual_seed(0)
truth = torch.tensor(camera()[60:316, 140:396] / 255).float().view(128, 2, 128, 2).mean((1, 3))

profile = torch.exp(-(torch.arange(-7.0, 8.0) ** 2) / (2 * 2.0**2))
blur = ts.operators.Blur(torch.outer(profile, profile) / profile.sum() ** 2)
y = blur(truth[None]) + 0.01 * torch.randn(1, 128, 128)

problem = ts.Problem(blur, y, ts.penalties.TV(0.001), bounds=(0, 1))
result = ts.solvers.PrimalDual(tol=1e-2)(problem)

before, after = ((image[0] - truth).square().mean().sqrt() for image in (y, result.x))
print(f"RMS error {before:.3f} blurred, {after:.3f} restored; duality gap {result.gap.item():.1e}")
assert result.converged.all()
assert after < 0.7 * before

figure = Figure(figsize=(9, 3.3), layout="constrained")
panels = {"truth": truth, "blurred, with noise": y[0], "restored": result.x[0]}
for ax, (title, image) in zip(figure.subplots(1, 3), panels.items(), strict=True):
    ax.imshow(image.numpy(), cmap="gray", vmin=0, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig("deblur.png")
