"""Problems that a user states in a few lines, beside the tools that they would otherwise use."""

import numpy as np
import scipy.optimize
import scipy.sparse
import torch
import torch.nn.functional as F

import torchsparse as ts
from benchmarks import harness

ADAM_RATES, ADAM_STEPS = (1e-3, 3e-3, 1e-2, 3e-2), 3000


def _blur(unknown):
    images, kernels = unknown["image"], unknown["kernel"]
    return F.conv2d(images[None], kernels[:, None], groups=len(images))[0]


def blind_deconvolution(seed: int = 0) -> tuple[ts.Problem, dict]:
    """A shaken 40² photograph, and the start: the data and a flat kernel."""
    from skimage import data

    image = F.avg_pool2d(torch.from_numpy(data.camera() / 255).float()[None], 8)[:, 4:44, 12:52]
    kernel = torch.zeros(1, 7, 7)
    kernel[0, [1, 2, 3, 4, 5, 3], [1, 2, 3, 3, 4, 4]] = 1 / 6
    noise = torch.randn(1, 34, 34, generator=torch.Generator().manual_seed(seed))
    y = _blur({"image": image, "kernel": kernel}) + 0.005 * noise
    unknowns = {
        "image": ts.Unknown(penalty=ts.penalties.TV(80.0), bounds=(0, 1)),
        "kernel": ts.Unknown(penalty=ts.penalties.Simplex()),
    }
    start = {"image": F.pad(y, (3,) * 4, mode="replicate"), "kernel": torch.full((1, 7, 7), 1 / 49)}
    return ts.Problem(_blur, y, unknowns=unknowns, noise=0.005), start


def adam(problem: ts.Problem, start: dict, rate: float, steps: int = ADAM_STEPS) -> float:
    """The least objective that projected Adam meets, under a cosine schedule."""
    x = {name: value.clamp(0, 1).requires_grad_() for name, value in start.items()}
    groups = [{"params": [x["image"]]}, {"params": [x["kernel"]], "lr": rate / 10}]
    optimiser, least = torch.optim.Adam(groups, rate), torch.inf
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    variation, simplex = (unknown.penalty for unknown in problem.unknowns.values())
    for _ in range(steps):
        optimiser.zero_grad()
        value = ((_blur(x) - problem.y) / 0.005).square().sum() + variation(x["image"]).sum()
        value.backward()
        x["kernel"].grad -= x["kernel"].grad.mean()  # along the simplex
        optimiser.step()
        schedule.step()
        with torch.no_grad():
            x["image"].clamp_(0, 1)
            x["kernel"].copy_(simplex.prox(x["kernel"]))
        least = min(least, value.item())
    return least


def tomography(size: int = 56, sensors: int = 40, seed: int = 0) -> ts.Problem:
    """Travel times along straight rays between two wells and the surface, for speeds in km/s."""
    rng, along = np.random.default_rng(seed), (np.arange(sensors) + 0.5) / sensors
    left, right, top = (
        np.stack(np.broadcast_arrays(*e), 1) for e in ((along, 0), (along, 1), (0, along))
    )
    starts = np.repeat(left, 2 * sensors, 0)
    ends = np.tile(np.r_[right, top], (sensors, 1))
    shares = (np.arange(4 * size) + 0.5)[:, None, None] / (4 * size)
    cells = ((starts + shares * (ends - starts)) * size).astype(int) @ [size, 1]
    lengths = np.broadcast_to(np.linalg.norm(ends - starts, axis=1) / len(shares), cells.shape)
    rays = np.broadcast_to(np.arange(len(starts)), cells.shape)
    matrix = scipy.sparse.csr_array(
        (lengths.ravel(), (rays.ravel(), cells.ravel())), (len(starts), size**2)
    )
    paths = ts.operators.Matrix(matrix)
    row, column = torch.meshgrid(*[torch.linspace(0, 1, size).double()] * 2, indexing="ij")
    speed = 1.5 + 1.1 * (torch.hypot(row - rng.uniform(0.3, 0.7), column - 0.5) < 0.2).double()
    y = paths(1 / speed.view(1, -1)) + 1e-3 * torch.from_numpy(rng.normal(size=len(starts)))
    smooth = ts.Term(ts.operators.Gradient(), noise=0.1)
    return ts.Problem(
        lambda v: paths(1 / v.flatten(1)),
        y,
        shape=(size, size),
        noise=1e-3,
        bounds=(1.5, 2.6),
        terms=[smooth],
    )


def evaluations(problem: ts.Problem, accuracy: float = 1e-6) -> tuple[int, int, int, int]:
    """Gradients that each side takes to come within ``accuracy`` of the best; then until it ends.

    Every backward pass through the model counts, those of the set-up and the final check included.
    """
    start, theirs, ours, calls = torch.full((1, *problem.shape), 2.0).double(), [], [], []

    def evaluate(flat):
        value, gradient = problem.value_and_gradient(torch.from_numpy(flat).view(start.shape))
        theirs.append((len(theirs) + 1, value.item()))
        return value.item(), gradient.numpy().ravel()

    def counted(speed):
        times = problem.operator(speed)
        if times.requires_grad:
            times.register_hook(lambda _: calls.append(None))
        return times

    box, options = [(1.5, 2.6)] * start.numel(), {"ftol": 1e-15, "gtol": 0}
    with torch.no_grad():
        scipy.optimize.minimize(
            evaluate,
            start.numpy().ravel(),
            jac=True,
            method="L-BFGS-B",
            bounds=box,
            options=options,
        )
    solver = ts.solvers.LBFGS(callback=lambda _, x, value: ours.append((len(calls), value.item())))
    assert solver(problem.replace(operator=counted), start).converged.all()
    enough = min(value for _, value in ours + theirs) * (1 + accuracy)
    first = (next(count for count, value in run if value <= enough) for run in (ours, theirs))
    return *first, len(calls), len(theirs)


def main() -> None:
    harness.parser(__doc__).parse_args()
    rows = []
    for seed in range(3):
        problem, start = blind_deconvolution(seed)
        result, best = ts.solve(problem, start), min(adam(problem, start, r) for r in ADAM_RATES)
        rows.append([seed, f"{result.objective.item():.1f}", result.status[0], f"{best:.1f}"])
    print(harness.table(["blind deconvolution", "objective", "status", "Adam's best"], rows))
    rows = [[seed, *evaluations(tomography(seed=seed))] for seed in range(3)]
    columns = ["LBFGS to 1e-6", "L-BFGS-B to 1e-6", "LBFGS in all", "L-BFGS-B in all"]
    print("\n" + harness.table(["tomography", *columns], rows))


if __name__ == "__main__":
    main()
