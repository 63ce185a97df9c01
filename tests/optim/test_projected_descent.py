import copy

import pytest
import torch

from torchsparse import spikes
from torchsparse.datasets.spikes import fourier_spikes
from torchsparse.optim.projected_descent import ProjectedDescent

DATA = fourier_spikes(5, 120, separation=0.1)
OPERATOR = spikes.Fourier(DATA.frequencies)


def start():
    solver = spikes.ProjectedDescent(0.1, 5, max_iter=0, project=False, prune=0)
    with pytest.warns(UserWarning, match="stopped short"):
        (initial,) = solver(OPERATOR, DATA.y)
    return [initial.positions.requires_grad_(), initial.amplitudes.requires_grad_()]


def train(optimiser, steps):
    def closure():
        optimiser.zero_grad()
        sets = (group["params"] for group in optimiser.param_groups)
        loss = sum((OPERATOR(t[None], a[None]) - DATA.y).abs().square().sum() for t, a in sets)
        loss.backward()
        return loss

    return [optimiser.step(closure).item() for _ in range(steps)]


@pytest.mark.filterwarnings("ignore:ProjectedDescent stopped short")
def test_it_follows_the_solver():
    positions, amplitudes = start()
    with torch.device("meta"):
        train(ProjectedDescent([positions, amplitudes], 0.1, delay=1), 2)
    (found,) = spikes.ProjectedDescent(0.1, 5, delay=1, max_iter=2, prune=0)(OPERATOR, DATA.y)
    strong = amplitudes.abs().topk(5).indices
    assert spikes.match(positions[strong], found.positions[:5], 1e-3).jaccard == 1


def test_each_group_recovers_the_spikes():
    groups = [{"params": start()}, {"params": start(), "delay": 3}]
    losses = train(ProjectedDescent(groups, 0.1), 35)
    assert losses[-1] < 1e-8 * losses[0]
    for positions, amplitudes in (group["params"] for group in groups):
        assert (amplitudes == 0).any()
        assert spikes.match(positions[amplitudes.abs() > 0.1], DATA.positions[0], 1e-4).jaccard == 1


def test_state_dict_resumes_exactly():
    parameters = start()
    optimiser = ProjectedDescent(parameters, 0.1, delay=4)
    train(optimiser, 3)
    resumed = ProjectedDescent(copy.deepcopy(parameters), 1.0)
    resumed.load_state_dict(copy.deepcopy(optimiser.state_dict()))
    assert train(resumed, 4) == train(optimiser, 4)


def test_misuse_is_named():
    with pytest.raises(ValueError, match="positions"):
        ProjectedDescent(start()[::-1], 0.1)
    with pytest.raises(TypeError, match="closure"):
        ProjectedDescent(start(), 0.1).step()
    with pytest.raises(ValueError, match="backward"):
        ProjectedDescent(start(), 0.1).step(lambda: torch.ones(()))
