"""Recover a 128 × 128 ocean flow from one point in sixteen.

The initial state has 409 of 32,768 atoms. It is sampled at 1,024 random points at each of four
times. The picture shows the last of those times, whole and in one corner."""

import torch
from matplotlib.figure import Figure

import torchsparse as ts

side = 128
data = ts.datasets.sparse_sqg(
    trials=1, k=409, samples=1024, shape=(side, side), dt=1.6 / side, dtype=torch.float32
)
result = ts.solve(data.problem(), progress=True)

error = (result.x - data.x).square().sum() / data.x.square().sum()
print(f"relative MSE {error:.0e} after {result.iterations.item()} iterations")
assert result.converged
assert error < 1e-6

truth, estimate = (data.model.states(x)[-1][0] for x in (data.x, result.x))
points = data.model.observe[-1].index
colours = {"cmap": "RdBu_r", "vmin": -truth.abs().max(), "vmax": truth.abs().max()}
figure = Figure(figsize=(10, 6.4), layout="constrained")
grid = figure.subplots(2, 3, sharex="row", sharey="row", subplot_kw={"xticks": [], "yticks": []})
for axes, shown, size in zip(grid, (side, 24), (7, 60), strict=True):
    axes[0].scatter(points % side, points // side, size, data.y[0, -len(points) :], **colours)
    axes[0].set(title="samples", aspect="equal", facecolor="0.85", ylabel=f"{shown} × {shown}")
    for ax, title, state in zip(axes[1:], ("truth", "estimate"), (truth, estimate), strict=True):
        image = ax.imshow(state.numpy(), origin="lower", **colours)
        ax.set(title=title, xlim=(-0.5, shown - 0.5), ylim=(-0.5, shown - 0.5))
figure.colorbar(image, ax=grid, label="buoyancy", shrink=0.6)
figure.savefig("large_sqg.png")
