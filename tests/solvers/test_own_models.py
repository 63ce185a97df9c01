"""Models as users write them."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.autograd.function import once_differentiable
from torch.testing import assert_close

from tests.solvers.problems import FOR_ANY_MODEL, draw
from torchsparse import operators as ops

pytestmark = pytest.mark.filterwarnings("error::torchsparse.ConvergenceWarning")
A, X = draw(2)


class Outside(torch.autograd.Function):
    """A model whose both passes run in NumPy."""

    @staticmethod
    def forward(ctx, u):
        ctx.u = u.detach().numpy()
        return torch.from_numpy(np.arcsinh(ctx.u))

    @staticmethod
    def backward(ctx, gradient):
        return torch.from_numpy(gradient.detach().numpy() / np.hypot(1, ctx.u))


class Once(Outside):
    @staticmethod
    @once_differentiable
    def backward(ctx, gradient):
        return gradient / torch.from_numpy(np.hypot(1, ctx.u))


class Bent(ops.Matrix):
    def forward(self, x):
        return super().forward(x).asinh()


def network():
    layer = nn.Linear(36, 30, bias=False).double()
    layer.weight.data = A
    return nn.Sequential(nn.Flatten(), layer, nn.LeakyReLU(0.5, inplace=True))


MODELS = {
    "numpy": (lambda x: Outside.apply(x @ A.T), (36,)),
    "numpy beside torch": (lambda x: Outside.apply(x @ A.T) + 0.1 * x[:, :30], (36,)),
    "once": (lambda x: Once.apply(x @ A.T) + 0.1 * x[:, :30], (36,)),
    "subclass": (Bent(A), (36,)),
    "network": (network(), (1, 6, 6)),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("case", FOR_ANY_MODEL[1:], ids=lambda case: case.name)
def test_every_solver_inverts_it(case, name):
    operator, shape = MODELS[name]
    x = X.view(2, *shape)
    problem = case.problem(operator, operator(x).detach(), shape=shape)
    assert_close(case.build()(problem).x, x, atol=0.15, rtol=0)
