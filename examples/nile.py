"""The Nile: a jump, a bad reading and the noise, from a real record.

The model is a level that may wander and jump. Nothing else is given, and one year is mistyped.
"""

import torch
from matplotlib.figure import Figure
from statsmodels.datasets import nile

from torchsparse import assimilation, plot

flow = nile.load_pandas().data.set_index("year").volume
flow[1931] = 78.0  # the record has 781

method = assimilation.FourDVar(
    torch.nn.Identity(), model_error=50.0, parameters=["model_error"], jumps=True, outliers=True
)
analysis = method(flow)
print(analysis)

table = analysis.to_pandas()
assert table.index[table.jumps != 0].tolist() == [1899]
assert flow.index[analysis.outliers[0].numpy()].tolist() == [1931]
first, last = flow.index[analysis.jump_times[0].numpy() + 1]
size, std = analysis.jumps.sum(), analysis.jump_std.sum()
print(f"the flow changed by {size:.0f} ± {std:.0f}, between {first:.0f} and {last:.0f}")

figure = Figure(figsize=(8, 5.5), layout="constrained")
top, bottom = figure.subplots(2, sharex=True, height_ratios=[3, 2])
plot.state(analysis, observed=flow.to_numpy()[None], ax=top).set(xlabel="", ylabel="flow, 10⁸ m³")
plot.residuals(analysis, ax=bottom).set(xlabel="year")
figure.savefig("nile.png")
