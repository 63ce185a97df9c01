"""Restore blurred and incomplete photographs with a learned prior that is told only the noise."""

import torch
from matplotlib.figure import Figure
from skimage import data

import torchsparse as ts

torch.manual_seed(0)
# The prior was not trained on this photograph.
truth = torch.tensor(data.stereo_motorcycle()[0][150:342, 330:522] / 255).float().mean(2)
truth = torch.nn.functional.avg_pool2d(truth[None], 2)
taps = (-0.5 * (torch.arange(-4.0, 5) / 1.2) ** 2).softmax(0)
blur, noise = ts.operators.Blur(torch.outer(taps, taps), "reflect"), 0.01
lost = torch.rand(truth.shape) > 0.3
jobs = {
    "blurred": (blur, blur(truth)),
    "30% of the pixels": (torch.nn.Identity(), truth.masked_fill(lost, torch.nan)),
}


def psnr(x):
    return -10 * (x - truth).square().mean().log10()


figure = Figure(figsize=(9.6, 5.3), layout="constrained")
for axes, (job, (operator, clean)) in zip(figure.subplots(2, 4), jobs.items(), strict=True):
    y = clean + noise * torch.randn_like(clean)
    problem = ts.Problem(operator, y, ts.learned.pretrained("denoiser"), noise=noise)
    learned = ts.solve(problem).x
    tv = ts.solvers.PrimalDual(tol=1e-2)(problem.replace(penalty=ts.penalties.TV(8.0))).x
    print(f"{job}: {psnr(tv):.1f} dB with TV, {psnr(learned):.1f} dB with the learned prior")
    assert psnr(learned) > psnr(tv)

    panels = {job: y.nan_to_num(), f"TV, {psnr(tv):.1f} dB": tv}
    panels |= {f"learned prior, {psnr(learned):.1f} dB": learned, "truth": truth}
    for ax, (title, image) in zip(axes, panels.items(), strict=True):
        ax.imshow(image[0].numpy(), cmap="gray", vmin=0, vmax=1)
        ax.set(title=title, xticks=[], yticks=[])
figure.savefig("learned_prior.png")
