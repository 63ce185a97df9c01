"""Recover a sparse vector from rounded measurements. Rounding moves no measurement by more than
half a step. The ℓ∞ constraint states that exactly; the lasso can only be told the expected sum of
squares.
"""

import torch
from matplotlib.figure import Figure

from torchsparse import homotopy
from torchsparse.plot import path

torch.manual_seed(0)
rows, unknowns, step = 600, 200, 0.5
A = torch.randn(rows, unknowns, dtype=torch.float64)
truth = torch.zeros(unknowns, dtype=torch.float64)
truth[torch.randperm(unknowns)[:8]] = torch.randn(8, dtype=torch.float64)
b = step * torch.round(A @ truth / step)

paths = {
    "ℓ∞-ℓ1": homotopy.linf_l1_path(A, b[None], rho_min=step / 2)[0],
    "lasso": homotopy.lasso_path(A, b[None], misfit=rows * step**2 / 12)[0],
}

figure = Figure(figsize=(9, 3.4), layout="constrained")
for ax, (name, found) in zip(figure.subplots(1, 2, sharey=True), paths.items(), strict=True):
    x = found.x[-1]
    error = (x - truth).norm() / truth.norm()
    outside = ((A @ x - b).abs() > step / 2 + 1e-9).sum()
    print(f"{name}: error {error:.2%}, {outside} of {rows} rows contradict their measurement")
    assert error < 0.05
    assert (outside == 0) == (name == "ℓ∞-ℓ1")
    path(found, truth=truth, ax=ax).set_title(name)
figure.savefig("quantised.png")
