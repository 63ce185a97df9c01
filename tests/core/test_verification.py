import pytest
import torch

import torchsparse as ts
from torchsparse import operators as ops


class Shift(ops.LinearOperator):
    input_shape = (6,)

    def __init__(self, back):
        super().__init__()
        self.back = back

    def forward(self, x):
        return x.roll(1, 1)

    def adjoint(self, y):
        return y.roll(self.back, 1)


class WrongCube(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x**3

    @staticmethod
    def backward(ctx, gradient):
        return 3.001 * ctx.saved_tensors[0] ** 2 * gradient


def test_right_operators_pass():
    assert ts.check_adjoint(Shift(-1)) < 1e-15
    assert ts.check_adjoint(lambda x: x.cumsum(1), torch.ones(1, 9, dtype=torch.cfloat)) < 1e-6
    assert ts.check_gradient(ops.Saturation(1e-6), 1e-6 * torch.randn(2, 9).double()) < 1e-7
    assert ts.check_gradient(torch.sin, torch.randn(2, 9)) < 1e-2


@pytest.mark.parametrize(
    "call",
    [
        lambda: ts.check_adjoint(Shift(1)),
        lambda: ts.check_adjoint(torch.tanh, (4,)),
        lambda: ts.check_gradient(Shift(1)),
        lambda: ts.check_gradient(WrongCube.apply, (4,)),
        lambda: ts.check_gradient(lambda x: x - x.mean(0), (4,)),
        lambda: ts.check_gradient(lambda x: (-x.abs()).sqrt(), (4,)),
    ],
)
def test_wrong_operators_fail(call):
    with pytest.raises(ValueError, match="does not match"):
        call()
