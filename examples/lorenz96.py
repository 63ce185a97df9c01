"""Find the few disturbed sites of a Lorenz-96 state from a quarter of the sites at five times."""

import torch
from matplotlib.figure import Figure

import torchsparse as ts
from torchsparse import dynamics
from torchsparse import operators as ops

torch.manual_seed(0)
flow = dynamics.Lorenz96(40, dt=0.05, steps=1)
background = dynamics.Lorenz96(40, steps=200)(8 + torch.randn(1, 40, dtype=torch.float64))
model = dynamics.Nested(
    steps=[lambda x: background + x, *[flow] * 5],
    observe=[None, *[ops.Subsample(range(0, 40, 4))] * 5],
)
x = torch.zeros_like(background)
x[0, [5, 18, 31]] = x.new_tensor([2.0, -1.5, 1.0])
noise = 0.01
y = model(x) + noise * torch.randn(1, 50, dtype=torch.float64)

# The fewest disturbances that explain the data down to the noise.
result = ts.solvers.sparsest(ts.Problem(model, y, shape=40), misfit=1.5 * 50 * noise**2)
for site in result.x[0].nonzero()[:, 0]:
    print(f"site {site}: found {result.x[0, site]:+.3f}, true {x[0, site]:+.3f}")
assert torch.equal(result.x != 0, x != 0)
assert (result.x - x).abs().max() < 0.05

ax = Figure(figsize=(7, 3.5), layout="constrained").subplots()
ax.stem(x[0], linefmt="C0-", markerfmt="C0o", basefmt="C0-", label="true")
ax.plot(result.x[0], "C1x", label="found")
ax.plot(range(0, 40, 4), [-2.0] * 10, "k^", label="observed sites")
ax.set(xlabel="site", ylabel="disturbance of the initial state")
ax.legend()
ax.figure.savefig("lorenz96.png")
