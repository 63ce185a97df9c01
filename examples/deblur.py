"""Sharpen a blurred, noisy picture with total variation, between the bounds 0 and 1."""

import torch

import torchsparse as ts
from torchsparse.plot.canvas import new_figure

torch.manual_seed(0)
row, column = torch.meshgrid(*[torch.linspace(-1, 1, 96)] * 2, indexing="ij")
truth = 0.2 + 0.6 * (torch.hypot(row + 0.35, column + 0.35) < 0.4)
truth[56:84, 14:82] = 0.2 + 0.7 * (torch.arange(68) // 5 % 2)
truth[16:44, 60:82] = 0.5

profile = torch.exp(-(torch.arange(-7.0, 8.0) ** 2) / (2 * 2.0**2))
blur = ts.operators.Blur(torch.outer(profile, profile) / profile.sum() ** 2)
y = blur(truth[None]) + 0.01 * torch.randn(1, 96, 96)

problem = ts.Problem(blur, y, ts.penalties.TV(0.002), bounds=(0, 1))
result = ts.solvers.PrimalDual(tol=1e-2)(problem)

before, after = ((image[0] - truth).square().mean().sqrt() for image in (y, result.x))
print(f"RMS error {before:.3f} blurred, {after:.3f} restored; duality gap {result.gap.item():.1e}")
assert result.converged.all()
assert after < before / 3

figure = new_figure(9, 3.3)
panels = {"truth": truth, "blurred, with noise": y[0], "restored": result.x[0]}
for ax, (title, image) in zip(figure.subplots(1, 3), panels.items(), strict=True):
    ax.imshow(image.numpy(), cmap="gray", vmin=0, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig("deblur.png")
