"""Threads that share a model leave its parameters alone, and never see each other's stand-ins."""

import copy
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn

from torchsparse.dynamics import Nested, ODEFlow

MODELS = {
    "Nested": lambda step: Nested([step] * 3, [nn.Identity()] * 3),
    "checkpointed": lambda step: Nested([step] * 4, [nn.Identity()] * 4, checkpoint=True),
    "ODEFlow": lambda step: ODEFlow(step, 0.2, rtol=1e-3),
    "adjoint": lambda step: ODEFlow(step, 0.2, rtol=1e-3, adjoint=True),
}


class Watched(nn.Module):
    """Calls ``watch`` in the middle of every evaluation."""

    def __init__(self):
        super().__init__()
        self.gain, self.watch = nn.Parameter(torch.tensor(0.7)), lambda: None

    def forward(self, x):
        self.watch()
        return self.gain * x.sin()


def gradient(model, x, parameter):
    return torch.autograd.grad(model(x).square().sum(), parameter)[0]


@pytest.mark.parametrize("name", MODELS)
def test_another_thread_always_sees_the_users_parameter(name):
    step, seen = Watched(), []
    gain, table = step.gain, step._parameters

    def look():
        copied = copy.deepcopy(step._parameters)["gain"]
        return step.gain is gain is next(step.parameters()) and isinstance(copied, nn.Parameter)

    with ThreadPoolExecutor(1) as pool:
        step.watch = lambda: seen.append(pool.submit(look).result())
        gradient(MODELS[name](step), torch.ones(1, 2), gain)
    assert seen
    assert all(seen)
    assert step._parameters is table


@pytest.mark.parametrize("name", MODELS)
def test_threads_in_lockstep_get_the_gradient_of_one_thread(name):
    step, x = Watched(), torch.ones(1, 2)
    gain, model = step.gain, MODELS[name](step)
    expected = gradient(model, x, gain)
    step.watch = threading.Barrier(3, timeout=60).wait
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda _: gradient(model, x, gain), range(3)))
    assert all(torch.equal(one, expected) for one in found)
    assert step.gain is gain


@pytest.mark.parametrize("kind", ["script", "compile"])
def test_a_compiled_step_gets_the_stand_ins_too(kind):
    step, x = nn.Linear(2, 2), torch.ones(1, 2)
    with warnings.catch_warnings(action="ignore"):  # torch warns of its own code
        fast = torch.jit.script(step) if kind == "script" else torch.compile(step, backend="eager")
        found = gradient(Nested([fast] * 2, [None, nn.Identity()]), x, step.weight)
    assert torch.allclose(found, gradient(nn.Sequential(step, step), x, step.weight))
