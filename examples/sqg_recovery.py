"""Recover the sparse initial state of an ocean flow from 32 samples at each of four times."""

import torchsparse as ts

data = ts.datasets.sparse_sqg(trials=3, k=15)
result = ts.solve(data.problem(ts.penalties.LogSum(1e-4, eps=0.1)))

errors = (result.x - data.x).norm(dim=1) / data.x.norm(dim=1)
for error, x, iterations in zip(errors, result.x, result.iterations, strict=True):
    print(f"{x.count_nonzero()} atoms, relative error {error:.1e}, {iterations} iterations")
assert errors.median() < 1e-2
ts.plot.convergence(result).figure.savefig("sqg_recovery.png")
