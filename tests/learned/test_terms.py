"""Gradients through problems with terms, against central differences."""

import pytest
import torch
from torch import nn

import torchsparse as ts
from torchsparse import covariances, dynamics, penalties, solvers
from torchsparse import operators as ops
from torchsparse.learned import Implicit, Unrolled

pytestmark = pytest.mark.filterwarnings("error::torchsparse.ConvergenceWarning")


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def check(layer, problem_of, *inputs, rtol=2e-3, length=1e-5):
    """Compare the derivative along one direction in each input with a central difference."""
    inputs = [torch.as_tensor(v, dtype=getattr(v, "dtype", torch.float64)) for v in inputs]
    inputs = [value.clone().requires_grad_() for value in inputs]
    x = layer(problem_of(*inputs)).x
    seed = torch.randn_like(x)
    for index, gradient in enumerate(torch.autograd.grad(x, inputs, seed)):
        move, ends = length * torch.randn_like(gradient), []
        for sign in (1, -1):
            moved = [v.detach() + (sign * move if n == index else 0) for n, v in enumerate(inputs)]
            with torch.no_grad():
                ends.append(layer(problem_of(*moved)).x)
        expected = (seed.conj() * (ends[0] - ends[1])).real.sum() / 2
        assert expected != 0
        found = (gradient.conj() * move).real.sum()
        assert found.item() == pytest.approx(expected.item(), rel=rtol, abs=0), f"input {index}"
    return x.detach()


def smooth_problem(y, matrix, centre, root, variance, weight):
    """A nonlinear term with missing data and a full covariance, and trainable noise."""
    prior = ts.Term(
        nn.Sequential(ops.Matrix(matrix), ops.Saturation(3.0)),
        centre.index_fill(1, torch.tensor([1]), torch.nan),
        covariance=covariances.Dense(root @ root.T + torch.eye(4)),
    )
    noise = covariances.Diagonal(variance)
    return ts.Problem(nn.Identity(), y, penalties.L1(weight), covariance=noise, terms=[prior])


@pytest.mark.parametrize(
    "layer",
    [
        Implicit(solvers.FISTA(tol=1e-11)),
        Unrolled(solvers.FISTA(), 3),
        Unrolled(solvers.FISTA(), 3, checkpoint=True),
        Unrolled(solvers.GaussNewton(continuation=False), 2, checkpoint=True),
    ],
    ids=["implicit", "fista", "fista-checkpoint", "gauss-newton-checkpoint"],
)
def test_gradients_reach_every_part_of_a_smooth_term(layer):
    for parameter in layer.parameters():
        parameter.data.fill_(0.1)
    inputs = randn(2, 5), randn(4, 5), 0.3 * randn(2, 4), 0.3 * randn(4, 4), 1 + randn(5) ** 2, 0.2
    check(layer, smooth_problem, *inputs)


def test_a_trajectory_is_preconditioned_by_its_solver():
    def problem(y, forcing, variance):
        step = dynamics.Lorenz96(5, forcing=forcing, dt=0.02)

        def defect(x):
            return x[:, 1:] - step(x[:, :-1].flatten(0, 1)).view_as(x[:, 1:])

        return ts.Problem(nn.Identity(), y, terms=[ts.Term(defect, covariance=variance / 1000)])

    solver = solvers.GaussNewton(linear_solver=solvers.BlockTridiagonal(), tol=1e-10)
    check(Implicit(solver, max_iter=12), problem, randn(1, 12, 5), 8.0, 1.0)


def test_first_order_gradients_refuse_a_trainable_term():
    term = ts.Term(torch.sin, torch.ones(1, 2, requires_grad=True))
    problem = ts.Problem(nn.Identity(), torch.ones(1, 2), terms=[term])
    with pytest.raises(ValueError, match="second_order=True"):
        Unrolled(solvers.ISTA(), 2, second_order=False)(problem)


def test_an_overflow_in_a_term_leaves_the_gradient_finite():
    cliff = ts.Term(lambda x: torch.exp(1e4 * (x - 1)))
    y = torch.tensor([[30.0], [0.5]])
    network = Unrolled(solvers.ISTA(), 6)
    network(ts.Problem(nn.Identity(), y, penalties.L1(0.1), terms=[cliff])).x.sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in network.parameters())
