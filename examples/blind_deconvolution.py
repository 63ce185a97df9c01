"""Sharpen a shaken photograph whose blur is unknown.

The image and the kernel are two named unknowns. The image has total variation and bounds, and the
kernel is nonnegative and sums to one. Total variation alone prefers the blurred image and a kernel
of one point, so a sum of squares favours kernels that are spread out.
"""

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from skimage import data

import torchsparse as ts

torch.manual_seed(0)
image = F.avg_pool2d(torch.from_numpy(data.camera() / 255).float()[None], 8)[:, 4:44, 12:52]
kernel = torch.zeros(1, 7, 7)
kernel[0, [1, 2, 3, 4, 5, 3], [1, 2, 3, 3, 4, 4]] = 1 / 6


def blur(unknown):
    images, kernels = unknown["image"], unknown["kernel"]
    return F.conv2d(images[None], kernels[:, None], groups=len(images))[0]


y = blur({"image": image, "kernel": kernel}) + 0.005 * torch.randn(1, 34, 34)
unknowns = {
    "image": ts.Unknown(penalty=ts.penalties.TV(80.0), bounds=(0, 1)),
    "kernel": ts.Unknown(penalty=ts.penalties.Simplex()),
}
spread = ts.Term(lambda unknown: unknown["kernel"], noise=0.005)
problem = ts.Problem(blur, y, unknowns=unknowns, noise=0.005, terms=[spread])
start = {"image": F.pad(y, (3,) * 4, mode="replicate"), "kernel": torch.full((1, 7, 7), 1 / 49)}
result = ts.solve(problem, start)

before, after = (
    (x["image"] - image)[0, 3:-3, 3:-3].square().mean().sqrt() for x in (start, result.x)
)
print(f"RMS error {before:.3f} blurred, {after:.3f} restored; {result.status[0]}")
assert after < before / 2

panels = {
    "truth": image,
    "blurred, with noise": y,
    "restored": result.x["image"],
    "true kernel": kernel,
    "estimated kernel": result.x["kernel"],
}
figure = Figure(figsize=(11, 2.6), layout="constrained")
for ax, (title, values) in zip(figure.subplots(1, 5), panels.items(), strict=True):
    ax.imshow(values[0].numpy(), cmap="gray", vmin=0, vmax=0.2 if "kernel" in title else 1)
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig("blind_deconvolution.png")
