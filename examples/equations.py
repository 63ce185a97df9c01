"""Find Lorenz's equations in a noisy record

A third of the times are missing, and the noise is a fifth of each variable's spread. Neither the
noise nor a threshold is given."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.integrate import odeint

from torchsparse import assimilation


def lorenz(state, time):
    x, y, z = state
    return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]


generator, times = np.random.default_rng(0), np.arange(0, 8, 0.01)
truth = pd.DataFrame(odeint(lorenz, [-8, 8, 27], times), times, ["x", "y", "z"])
record = truth + 0.2 * truth.std().to_numpy() * generator.standard_normal(truth.shape)
record = record[generator.random(len(times)) > 1 / 3]

found = assimilation.discover(record, record.index, degree=2)
print(found)
assert found.coefficients.count_nonzero() == 7

states = found.analysis.to_pandas()["states"]
figure = Figure(figsize=(9, 5), layout="constrained")
axes = figure.subplot_mosaic([["readings", "states"], ["text", "text"]], height_ratios=[5, 1])
axes["readings"].plot(record.x, record.z, ".", color="0.4", markersize=4)
axes["states"].plot(truth.x, truth.z, color="0.8", linewidth=4, label="truth")
axes["states"].plot(states.x, states.z, ".", markersize=3, label="fitted states")
axes["states"].legend(loc="upper center")
for name in ("readings", "states"):
    axes[name].set(title=name, xlabel="x", ylabel="z", xlim=(-21, 21), ylim=(2, 50))
equations = "\n".join(str(found).splitlines()[:3])
axes["text"].text(0.1, 0.5, equations, family="monospace", va="center", linespacing=1.6)
axes["text"].set_axis_off()
figure.savefig("equations.png")
