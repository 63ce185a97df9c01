"""Second derivatives, torch.func and hand-written backward passes: right, or refused."""

import pytest
import torch
from torch.testing import assert_close

import torchsparse as ts
from torchsparse import learned, penalties, solvers
from torchsparse.operators import Matrix

F64 = torch.float64


def ridge_loss(network):
    A, y = torch.randn(12, 6, dtype=F64), torch.randn(1, 12, dtype=F64)
    return lambda w: (network(ts.Problem(Matrix(A), y, penalties.L2(w))).x - 1).square().sum()


def test_a_checkpointed_network_has_its_second_derivative():
    loss = ridge_loss(learned.Unrolled(solvers.ISTA(step_size=0.02), 5, checkpoint=True).double())
    w, h = torch.tensor(2.0, dtype=F64), 1e-2
    expected = (loss(w + h) - 2 * loss(w) + loss(w - h)) / h**2
    assert_close(torch.autograd.functional.hessian(loss, w), expected, rtol=1e-4, atol=0)


def test_implicit_refuses_a_second_derivative():
    with pytest.raises(RuntimeError, match="Implicit has no second derivative"):
        torch.autograd.functional.hessian(
            ridge_loss(learned.Implicit()), torch.tensor(2.0).double()
        )


@pytest.mark.parametrize(
    "network", [learned.Implicit(), learned.Unrolled(solvers.ISTA(step_size=0.5), 2)]
)
def test_functional_transforms(network):
    y, slope = torch.tensor([[3.0, 0.2, -2.0]]), torch.tensor([[1.0, 0.0, 1.0]])

    def threshold(data):
        return network(ts.Problem(ts.operators.Blur([0.0, 1.0, 0.0]), data, penalties.L1(1.0))).x

    close = {"atol": 1e-4, "rtol": 0}
    assert_close(torch.func.grad(lambda data: threshold(data).sum())(y), slope, **close)
    assert_close(torch.func.jvp(threshold, (y,), (y,))[1], slope * y, **close)
    assert_close(torch.func.jacrev(threshold)(y).view(3, 3), slope[0].diag(), **close)


def test_error_bars_of_a_model_that_contains_a_solve():
    eye, inner = torch.eye(3, dtype=F64), learned.Implicit()
    A, K = torch.randn(8, 3, dtype=F64), eye + 0.3 * torch.randn(3, 3, dtype=F64)

    def model(x):
        return (inner(ts.Problem(Matrix(K), x, penalties.L2(0.5))).x + 0.3 * x) @ A.T

    x = torch.randn(1, 3, dtype=F64)
    J = A @ (torch.linalg.solve(K.T @ K + 0.5 * eye, K.T) + 0.3 * eye)
    found = ts.posterior(ts.Problem(model, x @ J.T, shape=3, noise=0.01), x).std[0]
    assert_close(found, 0.01 * (J.T @ J).inverse().diag().sqrt(), rtol=1e-6, atol=0)


@pytest.mark.parametrize("share", [1.0, 0.02])
def test_a_backward_pass_in_numpy_is_refused_however_small_its_part(share):
    class Cube(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.x = x.detach().numpy()
            return torch.from_numpy(ctx.x**3)

        @staticmethod
        def backward(ctx, grad):
            return grad * torch.from_numpy(3 * ctx.x**2)

    y = torch.full((1, 1), 2.0, dtype=F64, requires_grad=True)
    problem = ts.Problem(lambda x: share * Cube.apply(x) + (1 - share) * x**3, y, penalties.L2(3.0))
    result = learned.Implicit(solvers.GaussNewton())(problem, torch.full_like(y, 1.2))
    assert result.x.item() == pytest.approx(1)
    with pytest.raises(ValueError, match="backward pass"):
        result.x.sum().backward()
