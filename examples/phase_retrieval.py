"""Recover a sparse complex signal from intensities alone: y = |A x|²."""

import torch
from matplotlib.figure import Figure

import torchsparse as ts
from torchsparse import operators as ops

torch.manual_seed(0)
size, measurements, k, starts = 128, 120, 5, 8
A = torch.randn(measurements, size, dtype=torch.complex128)
x = torch.zeros(1, size, dtype=torch.complex128)
x[0, torch.randperm(size)[:k]] = torch.randn(k, dtype=torch.complex128)
model = torch.nn.Sequential(ops.Matrix(A), ops.SquaredModulus())
y = model(x)

# The gradient vanishes at zero, so start elsewhere. Columns that are bright where y is bright
# are likely to be in the support; a batch tries one start from each of the likeliest.
likeliest = ((y - y.mean()) @ A.abs().square())[0].topk(starts).indices
x0 = (y.mean().sqrt() * torch.nn.functional.one_hot(likeliest, size)).to(x.dtype)
problem = ts.Problem(model, y.expand(starts, -1), ts.penalties.Sparsity(k))
result = ts.solvers.CoSaMP()(problem, x0)
best = result.x[result.objective.argmin()]

# Intensities cannot tell the global phase.
best = best * torch.vdot(best, x[0]).sgn()
error = (best - x[0]).norm() / x.norm()
print(f"{(result.objective < 1e-9).sum()} of {starts} starts fit; relative error {error:.1e}")
assert error < 1e-6

figure = Figure(figsize=(9, 3.4), layout="constrained")
left, right = figure.subplots(1, 2)
left.plot(y[0], ".")
left.set(title="intensities", xlabel="measurement")
for values, marker, label in ((x[0], "o", "truth"), (best, "x", "recovered")):
    right.plot(values[values != 0].real, values[values != 0].imag, marker, label=label)
right.set(title="the nonzeros", xlabel="real part", ylabel="imaginary part")
right.legend()
figure.savefig("phase_retrieval.png")
