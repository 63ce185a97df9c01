"""Recover a sparse complex signal from intensities alone: y = |A x|²."""

import torch
from matplotlib.figure import Figure

import torchsparse as ts
from torchsparse import operators as ops

torch.manual_seed(0)
size, measurements, k = 128, 120, 5
A = torch.randn(measurements, size, dtype=torch.complex128)
x = torch.zeros(1, size, dtype=torch.complex128)
x[0, torch.randperm(size)[:k]] = torch.randn(k, dtype=torch.complex128)
model = torch.nn.Sequential(ops.Matrix(A), ops.SquaredModulus())
y = model(x)

# The gradient vanishes at zero, so the search leaves it along the direction of negative curvature.
result = ts.solve(ts.Problem(model, y, ts.penalties.Sparsity(k)))
best = result.x[0]

# Intensities cannot tell the global phase.
best = best * torch.vdot(best, x[0]).sgn()
error = (best - x[0]).norm() / x.norm()
print(f"{result.status[0]}; relative error {error:.1e}")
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
