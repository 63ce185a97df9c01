"""Recover a spike train from a filtered, saturated, noisy signal, with a proof of optimality."""

from matplotlib.figure import Figure

import torchsparse as ts
from torchsparse import certified
from torchsparse.datasets import saturated_spikes
from torchsparse.plot import signal_fit, spike_train

data = saturated_spikes(1, 200, taps="b", signed=True)
problem = data.problem()

best = certified.Chain(tol=1e-6)(problem)
local = ts.solve(problem)
print(f"no signal scores below {best.lower_bound.item():.5f}")
print(f"chain solver:          {best.objective.item():.5f}")
print(f"local solver:          {local.objective.item():.5f}")
print(f"true signal:           {problem.objective(data.x).item():.5f}")
assert best.gap <= 1e-6
assert best.lower_bound <= min(local.objective, problem.objective(data.x))

figure = Figure(figsize=(9, 5), layout="constrained")
top, bottom = figure.subplots(2, sharex=True)
signal_fit(data.y, problem.operator(best.x), ax=top).set_xlabel("")
spike_train(best.x, truth=data.x, ax=bottom)
figure.savefig("deconvolve.png")
