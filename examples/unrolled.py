"""Train eight FISTA layers on one measurement matrix, save them, and use them on new data."""

import torch
from matplotlib.figure import Figure

from torchsparse import learned, penalties, solvers
from torchsparse.datasets import sparse_vectors

fresh = sparse_vectors(500, rows=50, columns=100, dtype=torch.float32)
penalty = penalties.LogSum(0.2, width=0.5)
matrices = learned.LISTA.of(fresh.problem().operator)
network = learned.Unrolled(solvers.FISTA(step_size=0.1), depth=8, matrices=matrices)

# The full matrix B needs far more data than this, so only the factors and the whitening train.
optimizer = torch.optim.Adam([*network.factors.parameters(), matrices.w], lr=0.03)
for seed in range(1, 51):
    batch = sparse_vectors(64, matrix=fresh.matrix, seed=seed, dtype=torch.float32)
    error = network(batch.problem(penalty)).x - batch.x
    optimizer.zero_grad()
    error.square().sum().log().backward()
    optimizer.step()

learned.save(network, "unrolled.ckpt")
network = learned.load("unrolled.ckpt")
axes, errors = Figure(figsize=(6, 4), layout="constrained").subplots(), {}
with torch.no_grad():
    for name, solver in (("FISTA", network.classical), ("trained", network)):
        error = solver(fresh.problem(penalty)).x - fresh.x
        errors[name] = 20 * (error.norm() / fresh.x.norm()).log10()
        print(f"{name}, 8 steps: {errors[name]:.1f} dB")
        each = 20 * (error.norm(dim=1) / fresh.x.norm(dim=1)).log10()
        axes.hist(each.numpy(), bins=range(-60, 3, 2), alpha=0.6, label=f"{name}, 8 steps")
axes.set(xlabel="error of one fresh signal (dB)", ylabel="signals")
axes.legend()
axes.figure.savefig("unrolled.png")
assert errors["trained"] < errors["FISTA"] - 5
