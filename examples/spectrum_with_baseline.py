"""Find the lines of a spectrum that sits on a curved baseline. Two of the three lines are blended,
and neither their number, their widths nor the noise level is given. Each parameter comes back with
a standard error."""

import torch

from torchsparse import spikes
from torchsparse.plot import spectrum

torch.manual_seed(0)
x = torch.linspace(400, 700, 300, dtype=torch.float64)
centres, widths, heights = x.new_tensor([[480, 505, 620], [24, 30, 8], [10, 7, 4]])[..., None]
baseline = 6 - (x - 400) / 40 + ((x - 400) / 130) ** 2
y = (heights * 0.5 ** (2 * (x - centres) / widths) ** 2).sum(0) + baseline
y = y + 0.15 * torch.randn_like(y)

lines = spikes.Lines(x, "gaussian", background=2)
(found,) = spikes.estimate(lines, y[None], separation=5)

print(f"{len(found.positions)} lines, {found.status}, noise {found.noise:.3f}")
for i in range(len(found.positions)):
    print(
        f"centre {found.positions[i, 0]:.2f} ± {found.position_std[i, 0]:.2f}, "
        f"width {found.shapes[i, 0]:.2f} ± {found.shape_std[i, 0]:.2f}, "
        f"height {found.amplitudes[i]:.2f} ± {found.amplitude_std[i]:.2f}"
    )
assert found.converged
assert found.positions.shape == centres.shape
assert ((found.positions - centres).abs() < 4 * found.position_std).all()
assert ((found.shapes - widths).abs() < 4 * found.shape_std).all()

spectrum(lines, y, found).figure.savefig("spectrum_with_baseline.png")
