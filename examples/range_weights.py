"""Learn how far to trust each range measurement, by training through a certified global minimiser.

Five beacons along a corridor measure their distance to a tag. A wall lengthens some ranges and
weakens their signal, so a small network maps the signal's strength to a weight. The position
minimises Σ w (|x - beacon|² - range²)², which also has a false minimum across the corridor. The
same network is trained once through `PolynomialLayer`, and once through Gauss-Newton from the
centre of the hall. Gauss-Newton catches up only with a start that is derived for this problem.
"""

import sympy
import torch
from matplotlib.figure import Figure
from torch import nn

import torchsparse as ts
from torchsparse import certified, learned

torch.manual_seed(0)
beacons = torch.tensor([[-8, 1.0], [-4, 4], [0, 1.5], [4, 4.5], [8, 1]], dtype=torch.float64)


def squared_ranges(place):
    return (place[:, None] - beacons).square().sum(-1)


def measure(count):
    """Places in a hall of 20 m by 20 m, and each beacon's range and signal strength."""
    place = 20 * torch.rand(count, 2, dtype=torch.float64) - 10
    blocked = torch.rand(count, 5) < 0.2
    detour = blocked * (1 + 2 * torch.rand(count, 5))
    ranges = squared_ranges(place).sqrt() + 0.1 * torch.randn(count, 5) + detour
    return place, ranges, 0.25 * torch.randn(count, 5) - blocked.float()


x, y = sympy.symbols("x y")
w, r = sympy.symbols("w:5"), sympy.symbols("r:5")
misfits = [(x - a) ** 2 + (y - b) ** 2 - r[i] ** 2 for i, (a, b) in enumerate(beacons.tolist())]
f = sum(weight * misfit**2 for weight, misfit in zip(w, misfits, strict=True))
layer = certified.PolynomialLayer(f, [x, y], [*w, *r])
newton = learned.Implicit(ts.solvers.GaussNewton())


def globally(weights, ranges):
    return layer(torch.cat([weights, ranges], 1))[0]


def locally(weights, ranges, start=None):
    problem = ts.Problem(squared_ranges, ranges**2, weights=weights, shape=(2,))
    return newton(problem, torch.zeros_like(ranges[:, :2]) if start is None else start).x


def from_linear_fit(weights, ranges):
    """The equations are linear if |x|² counts as a third unknown."""
    rows = weights.detach().sqrt()[..., None]
    matrix = torch.cat([-2 * beacons, torch.ones(5, 1)], 1)
    targets = (ranges**2 - beacons.square().sum(1))[..., None]
    return locally(weights, ranges, torch.linalg.lstsq(rows * matrix, rows * targets)[0][:, :2, 0])


def errors(locate, network, place, ranges, strength):
    weights = 0.01 + network(strength[..., None])[..., 0].double()
    return (locate(weights, ranges) - place).norm(dim=1)


def train(locate, batches):
    torch.manual_seed(1)
    network = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1), nn.Sigmoid())
    optimizer = torch.optim.Adam(network.parameters(), 0.1)
    for batch in batches:
        optimizer.zero_grad()
        errors(locate, network, *batch).mean().backward()
        optimizer.step()
    return network


batches, test = [measure(12) for _ in range(25)], measure(150)
methods = {
    "Gauss-Newton from the centre": locally,
    "Gauss-Newton from a linear fit": from_linear_fit,
    "PolynomialLayer": globally,
}
networks = {name: train(locate, batches) for name, locate in methods.items()}
with torch.no_grad():
    results = {name: errors(methods[name], network, *test) for name, network in networks.items()}
    results["equal weights, global minimum"] = errors(globally, torch.ones_like, *test)
for name, error in results.items():
    print(f"{name}: mean error {error.mean():.2f} m, median {error.median():.2f} m")
local, _, best, equal = (error.mean() for error in results.values())
assert best < 0.7 * min(equal, local)

figure = Figure(figsize=(10, 4), layout="constrained")
left, right = figure.subplots(1, 2)
strengths = torch.linspace(-1.6, 0.6, 100)[:, None]
styles = ["C0-", "C1-", "k--", "C7:"]
for network, style in zip(networks.values(), styles, strict=False):
    left.plot(strengths, network(strengths).detach(), style)
left.set(title="learned weight", xlabel="signal strength (about -1 behind a wall)")
for (name, error), style in zip(results.items(), styles, strict=True):
    right.semilogx(error.sort().values, torch.linspace(0, 1, len(error)), style, label=name)
right.set(title="share of new places within an error", xlabel="error (m)")
figure.legend(loc="outside lower center", ncols=2)
figure.savefig("range_weights.png")
