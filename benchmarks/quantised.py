"""Recovery from rounded measurements: the ℓ∞ constraint beside the noise-constrained lasso."""

import torch

from benchmarks import harness
from torchsparse import homotopy

UNKNOWNS, NONZEROS, STEP, DRAWS = 200, 8, 0.5, 30


def draw(rows: int, seed: int, device: torch.device) -> list[float]:
    """For each method, the relative error and the share of rows outside their rounding cell."""
    generator = torch.Generator().manual_seed(seed)
    A = torch.randn(rows, UNKNOWNS, generator=generator, dtype=torch.float64).to(device)
    truth = A.new_zeros(1, UNKNOWNS)
    truth[0, :NONZEROS] = torch.randn(NONZEROS, generator=generator).to(device)
    b = STEP * (truth @ A.T / STEP).round()
    estimates = (
        homotopy.linf_l1(A, b, STEP / 2).x,
        homotopy.lasso(A, b, misfit=rows * STEP**2 / 12).x,
    )
    errors = [(x - truth).norm() / truth.norm() for x in estimates]
    outside = [((x @ A.T - b).abs() > STEP / 2 + 1e-9).double().mean() for x in estimates]
    return torch.stack(errors + outside).tolist()


def main() -> None:
    device = harness.parser(__doc__).parse_args().device
    table = []
    for rows in (60, 120, 400, 1200):
        draws = torch.tensor([draw(rows, seed, device) for seed in range(DRAWS)])
        figures = draws.median(0).values.tolist()
        table.append([rows, *(f"{figure:.1%}" for figure in figures)])
    header = ["measurements", "error, ℓ∞", "error, lasso", "outside, ℓ∞", "outside, lasso"]
    print(harness.table(header, table))


if __name__ == "__main__":
    main()
