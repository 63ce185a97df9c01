"""Gradients through problems with terms, against central differences."""

import pytest
import torch
from torch import nn

import torchsparse as ts
from torchsparse import covariances, dynamics, losses, penalties, solvers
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


@pytest.mark.parametrize("solver", [solvers.ISTA(), solvers.PrimalDual()], ids=["ista", "admm"])
def test_an_overflow_in_a_term_leaves_the_gradient_finite(solver):
    cliff = ts.Term(lambda x: torch.exp(1e4 * (x - 1)))
    y = torch.tensor([[30.0], [0.5]])
    problem = ts.Problem(nn.Identity(), y, penalties.L1(0.1), terms=[cliff])
    network = Unrolled(solver, 6, learn=["step", "threshold"])
    x = network(problem).x
    torch.testing.assert_close(x, network.classical(problem).x)
    x.sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in network.parameters())


def steps(*shape):
    """Noisy plateaus."""
    return 0.1 * randn(*shape) + (torch.arange(shape[-1]) >= shape[-1] // 2)


def denoising(isotropic=True, dtype=torch.float64):
    def problem(y, weight):
        return ts.Problem(nn.Identity(), y, penalties.TV(weight, isotropic))

    y = steps(2, 4, 5)
    return problem, y + 0.1j * randn(2, 4, 5) if dtype.is_complex else y, 0.15


def bounded():
    def problem(y, weight, high):
        return ts.Problem(nn.Identity(), y, penalties.TV(weight), bounds=(0, high))

    return problem, steps(2, 12), 0.1 + 0.1 * torch.rand(12).double(), 0.95


def with_operator(loss=None, *after):
    def problem(y, matrix, weight):
        operator = nn.Sequential(ops.Matrix(matrix), *after)
        return ts.Problem(operator, y, penalties.TV(weight), loss=loss)

    matrix = randn(9, 12) / 3
    return problem, nn.Sequential(*after)(steps(2, 12) @ matrix.T), matrix, 0.1


def analysis(penalty=penalties.L1):
    """A penalised term with all its parts, beside a smooth term and the unknown's own penalty."""

    def problem(y, matrix, centre, variance, weight, own, mean):
        sparse = ts.Term(ops.Matrix(matrix), centre, covariance=variance, penalty=penalty(weight))
        terms = [sparse, ts.Term(nn.Identity(), mean)]
        return ts.Problem(nn.Identity(), y, penalties.L1(own), terms=terms)

    parts = randn(4, 8), 0.2 * randn(2, 4), 1 + randn(4) ** 2
    return problem, 2 * randn(2, 8), *parts, 1.0, 0.5, randn(1, 8)


PENALISED = {
    "isotropic": denoising,
    "anisotropic": lambda: denoising(isotropic=False),
    "complex": lambda: denoising(dtype=torch.complex128),
    "bounded": bounded,
    "operator": with_operator,
    "huber": lambda: with_operator(losses.Huber(0.05)),
    "nonlinear": lambda: with_operator(None, ops.Saturation(3.0)),
    "analysis": analysis,
    "logsum": lambda: analysis(lambda weight: penalties.LogSum(4 * weight, 4.0)),
}


@pytest.mark.parametrize("name", PENALISED)
def test_implicit_gradients_under_penalised_terms(name):
    check(Implicit(solvers.PrimalDual(tol=1e-10)), *PENALISED[name](), length=1e-4)


@pytest.mark.parametrize("name", ["isotropic", "complex", "bounded", "nonlinear", "analysis"])
@pytest.mark.parametrize("checkpoint", [False, True])
def test_unrolled_primal_dual_has_the_gradient_of_its_steps(name, checkpoint):
    network = Unrolled(solvers.PrimalDual(), 3, checkpoint=checkpoint).double()
    problem, *inputs = PENALISED[name]()
    stated = problem(*inputs)
    torch.testing.assert_close(network(stated).x, network.classical(stated).x)
    for parameter in network.parameters():
        parameter.data.normal_(0, 0.05)
    check(network, problem, *inputs, length=1e-7)


@pytest.mark.parametrize("checkpoint", [False, True])
def test_unrolled_primal_dual_trains_every_factor_on_large_images(checkpoint):
    network = Unrolled(solvers.PrimalDual(), 3, checkpoint=checkpoint).double()
    names = [name for name, _ in network.named_parameters() if name.endswith("own")]
    problem = ts.Problem(ops.Blur(torch.ones(3, 3) / 9), steps(2, 24, 24), penalties.TV(0.05))
    torch.testing.assert_close(network(problem).x, network.classical(problem).x)

    def layer(values):
        return torch.func.functional_call(network, dict(zip(names, values, strict=True)), problem)

    check(layer, lambda *values: values, *(0.1 * randn(len(names), 3)), length=1e-7)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_a_plateau_moves_as_its_mean(dtype, scale):
    """On a plateau of ``n`` samples with one jump, ``x = mean(y) ± weight / 2n``."""
    y = (scale * steps(1, 600) / 100).to(dtype).requires_grad_()
    weight = torch.tensor(0.5 * scale, dtype=dtype, requires_grad=True)
    with torch.no_grad():
        y[0, 299:301] += scale * torch.tensor([-0.05, 0.05])  # keeps the jump in one piece
    x = Implicit()(ts.Problem(nn.Identity(), y, penalties.TV(weight))).x
    x[0, 0].backward()
    size = int(((x[0] - x[0, 0]).abs() < 1e-6 * scale).sum())
    assert 100 < size <= 300
    assert weight.grad.item() == pytest.approx(0.5 / size, rel=1e-2)
    expected = (torch.arange(600) < size).to(dtype) / size
    torch.testing.assert_close(y.grad[0], expected, atol=1e-2 / size, rtol=0)


def test_the_graph_of_tv_does_not_grow_with_the_iterations():
    problem, y, matrix, weight = with_operator()

    def saved(count):
        sizes, layer = [], Implicit(solvers.PrimalDual(tol=0.0, max_iter=count))
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t) or t, lambda t: t):
            result = layer(problem(y.requires_grad_(), matrix, weight))
        assert result.iterations.max() == count
        return sum(map(torch.numel, sizes))

    with pytest.warns(ts.ConvergenceWarning, match="iteration limit"):
        assert saved(4) == saved(40) > 0


def test_an_adjoint_that_stops_short_says_so():
    problem, y, weight = denoising()
    x = Implicit(max_iter=3)(problem(y.requires_grad_(), weight)).x
    with pytest.warns(ts.ConvergenceWarning, match="gradient is inexact for 2 of 2 items"):
        x.backward(torch.randn_like(x))


def test_a_term_whose_prox_hides_its_derivative_is_refused():
    class Opaque(penalties.L1):
        def prox(self, *given):
            return super().prox(*given).detach()

    problem, y, *rest = analysis(Opaque)
    with pytest.raises(ValueError, match=r"Opaque\.prox"):
        Implicit()(problem(y.requires_grad_(), *rest))


@pytest.mark.parametrize(
    "layer", [Implicit(solvers.PrimalDual(tol=1e-10)), Unrolled(solvers.PrimalDual(), 3)]
)
def test_gradients_of_groups_within_bounds(layer):
    def problem(y, weight):
        groups, terms = penalties.GroupL1(weight, 2), [ts.Term(nn.Identity(), penalty=tv)]
        return ts.Problem(nn.Identity(), y, groups, bounds=(-0.5, 0.5), terms=terms)

    tv = penalties.TV(0.05)
    x = check(layer, problem, randn(1, 12), 0.6, length=1e-4)
    assert (x.abs() == 0.5).any()
