"""Follow a chaotic Lorenz-96 system through noisy observations with gaps, and find the three
kicks that its model knows nothing of, with their time, place and size. The picture shows the
variable that got two of them."""

import torch

from torchsparse import assimilation, dynamics, plot

torch.manual_seed(0)
step = dynamics.Lorenz96(20, dt=0.05)
kicks = torch.zeros(1, 59, 20)
kicks[0, [14, 30, 44], [3, 11, 3]] = torch.tensor([5.0, 4.0, -6.0])
states = [dynamics.Lorenz96(20, steps=200)(8 + torch.randn(1, 20))]
for kick in kicks.unbind(1):
    states.append(step(states[-1]) + kick)
truth = torch.stack(states, 1)
y = truth + 0.5 * torch.randn_like(truth)
y[torch.rand_like(y) < 0.2] = torch.nan

analysis = assimilation.FourDVar(step, noise=0.5, jumps=True)(y)

for _, time, place in analysis.jumps.nonzero().tolist():
    found, true = analysis.jumps[0, time, place], kicks[0, time, place]
    print(f"after time {time}, variable {place}: found {found:+.2f}, true {true:+.2f}")
assert analysis.converged.all()
assert torch.equal(analysis.jumps != 0, kicks != 0)
plot.state(analysis, 3, observed=y, truth=truth).figure.savefig("fourdvar.png")
