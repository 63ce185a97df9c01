"""The global minimum of a tiny problem, found without any of the code under test."""

import numpy as np
import torch
from scipy import optimize


def exhaustive_minimum(problem, levels=11, best=12):
    """The least objective on a grid that holds zero, refined by L-BFGS-B from its best points."""
    (length,) = problem.shape
    low, high = (float(bound) for bound in problem.bounds)
    axis = torch.linspace(low, high, levels, dtype=torch.float64)
    axis = torch.cat([axis, torch.tensor([min(max(0.0, low), high)])]).round(decimals=12).unique()
    grid = torch.cartesian_prod(*[axis] * length).reshape(-1, length)
    values = problem.replace(y=problem.y.expand(len(grid), -1)).objective(grid)

    def objective(point):
        x = torch.tensor(point)[None].requires_grad_()
        value = problem.objective(x).sum()
        return value.item(), torch.autograd.grad(value, x)[0][0].numpy()

    found = [values.min().item()]
    # One start for each sign pattern, within which the objective is smooth enough.
    seen = set()
    for start in grid[values.argsort()[:2000]].numpy():
        if len(seen) < best and (signs := tuple(np.sign(start))) not in seen:
            seen.add(signs)
            box = [
                (max(low, 0), high) if s > 0 else (low, min(high, 0)) if s else (0, 0)
                for s in signs
            ]
            settings = {"ftol": 1e-15, "gtol": 1e-10}
            if any(signs):
                found.append(
                    optimize.minimize(objective, start, jac=True, bounds=box, options=settings).fun
                )
    return min(found)
