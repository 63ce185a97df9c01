"""Recover the initial state of an ocean flow, 15 of 512 atoms, from 32 samples at each of four
times. The picture shows the true and the recovered buoyancy at those times."""

from matplotlib.figure import Figure

import torchsparse as ts

data = ts.datasets.sparse_sqg(trials=3, k=15)
result = ts.solve(data.problem(ts.penalties.LogSum(1e-4, width=0.1)))

errors = (result.x - data.x).norm(dim=1) / data.x.norm(dim=1)
for error, x, iterations in zip(errors, result.x, result.iterations, strict=True):
    print(f"{x.count_nonzero()} atoms, relative error {error:.1e}, {iterations} iterations")
assert errors.max() < 1e-2

figure = Figure(figsize=(9, 4.4), layout="constrained")
axes = figure.subplots(2, 4, subplot_kw={"xticks": [], "yticks": []})
truth, found = data.model.states(data.x), data.model.states(result.x)
limit = max(float(state[0].abs().max()) for state in truth)
for row, name, states in zip(axes, ("true", "recovered"), (truth, found), strict=True):
    row[0].set_ylabel(name)
    for level, (ax, state) in enumerate(zip(row, states, strict=True), 1):
        image = ax.imshow(state[0].numpy(), cmap="RdBu_r", vmin=-limit, vmax=limit, origin="lower")
        ax.set_title(f"time {level}" if name == "true" else "")
figure.colorbar(image, ax=axes, label="buoyancy")
figure.savefig("sqg_recovery.png")
