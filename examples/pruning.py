"""Prune a small network to a tenth of its weights with a sparse optimiser."""

import torch
from matplotlib.figure import Figure
from torch import nn

import torchsparse as ts

torch.manual_seed(0)
inputs = torch.randn(3000, 20)
labels = (inputs[:, 0] * inputs[:, 1] + inputs[:, 2] > 0).long()  # 17 inputs are noise
network = nn.Sequential(nn.Linear(20, 32), nn.Tanh(), nn.Linear(32, 2))
weights = [network[0].weight, network[2].weight]
biases = [network[0].bias, network[2].bias]
figure = Figure(figsize=(8, 4), layout="constrained")
panels = iter(figure.subplots(1, 3, sharey=True))


def train(optimizer, steps, label):
    def closure():
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(network(inputs[:1000]), labels[:1000])
        loss.backward()
        return loss

    for _ in range(steps):
        optimizer.step(closure)
    accuracy = (network(inputs[1000:]).argmax(1) == labels[1000:]).float().mean()
    count = sum(weight.count_nonzero() for weight in weights)
    print(f"{label}: {count} weights, accuracy {accuracy:.1%} on fresh data")
    axes = next(panels)
    axes.imshow(weights[0].detach().abs().sqrt().numpy(), cmap="Greys", vmin=0, aspect="auto")
    axes.set(title=f"{label}: {accuracy:.1%}", xlabel="input", ylabel="hidden unit")
    axes.set_xticks(range(0, 20, 5))
    axes.label_outer()
    return accuracy


dense = train(torch.optim.Adam(network.parameters(), lr=0.02), 200, "dense")
groups = [{"params": weights}, {"params": biases, "penalty": None}]
train(ts.optim.FISTA(groups, ts.penalties.L1(2e-3)), 200, "FISTA with L1")
groups = [{"params": weights}, {"params": biases, "penalty": None}]
pruned = train(ts.optim.IHT(groups, ts.penalties.Sparsity(70)), 100, "IHT to 70")
figure.suptitle("The first layer's weights; only inputs 0, 1 and 2 matter")
figure.savefig("pruning.png")
assert pruned > dense
