import pytest
import torch
from torch import nn

import torchsparse as ts
from torchsparse import losses, penalties, solvers
from torchsparse import operators as ops
from torchsparse.datasets.linear import sparse_vectors
from torchsparse.datasets.sqg import sparse_sqg
from torchsparse.learned import Implicit

pytestmark = pytest.mark.filterwarnings("error::torchsparse.ConvergenceWarning")

PENALTIES = {
    "l1": penalties.L1,
    "l2": penalties.L2,
    "group": lambda weight: penalties.GroupL1(weight, 2),
    "logsum": lambda weight: penalties.LogSum(weight, 20 * weight),
    "geman": lambda weight: penalties.GemanMcClure(weight, 1.0),
    "l0": lambda weight: penalties.L0(weight / 5),
    "sparsity": lambda weight: penalties.Sparsity(2),
    "none": lambda weight: None,
}


def check(problem_of, *inputs, solver=None):
    """Compare the derivative along one direction in each input with a central difference."""
    inputs = [torch.as_tensor(v, dtype=getattr(v, "dtype", torch.float64)) for v in inputs]
    inputs = [value.clone().requires_grad_() for value in inputs]
    layer = Implicit(solver)
    x = layer(problem_of(*inputs)).x
    seed = torch.randn_like(x)
    found = torch.autograd.grad(x, inputs, seed, materialize_grads=True)
    assert any(gradient.any() for gradient in found)
    for index, gradient in enumerate(found):
        move, ends = 1e-4 * torch.randn_like(gradient), []
        for sign in (1, -1):
            moved = [v.detach() + (sign * move if n == index else 0) for n, v in enumerate(inputs)]
            ends.append(layer(problem_of(*moved), x.detach()).x)
        expected = (seed.conj() * (ends[0] - ends[1])).real.sum() / 2
        torch.testing.assert_close(
            (gradient.conj() * move).real.sum(), expected, rtol=5e-3, atol=2e-7
        )
    return x


@pytest.fixture
def data():
    return sparse_vectors(3, 12, 8, density=0.4, noise=0.03)


@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize("kind", ["linear", "saturated", "complex"])
def test_gradients_in_data_operator_and_penalty(data, name, kind):
    def problem(y, matrix, weight, chi):
        after = [ops.Saturation(chi)] if kind == "saturated" else []
        return ts.Problem(nn.Sequential(ops.Matrix(matrix), *after), y, PENALTIES[name](weight))

    y, matrix = data.y, data.matrix
    if kind == "complex":
        y, matrix = y * (1 + 0.3j), matrix + 0.2j * torch.randn_like(matrix)
    check(problem, y / (2 + y.abs()) if kind == "saturated" else y, matrix, 0.03, 2.0)


def test_gradients_in_bounds_and_weights_with_missing_data_and_a_loss(data):
    def problem(y, high, weights):
        y = y.index_fill(1, torch.tensor([0]), torch.nan)
        options = {"bounds": (-0.4, high), "weights": weights, "loss": losses.Huber(0.2)}
        return ts.Problem(ops.Matrix(data.matrix), y, penalties.L1(0.02), **options)

    x = check(problem, data.y, 0.3, torch.linspace(1, 2, 12).double())
    assert all((x == value).any() for value in (0, 0.3, -0.4))


def test_gradients_through_nested_dynamics():
    data = sparse_sqg(2, 2, samples=12, levels=2, shape=(4, 4), steps=1, variance=1.0)
    check(lambda y, w: ts.Problem(data.model, y, penalties.LogSum(w, 0.5)), data.y, 0.02)


def test_parameters_that_another_network_produces(data):
    def problem(y, first, second):
        hidden = torch.tanh(y @ first)  # so y reaches the solution by three roads
        matrix = data.matrix + 0.05 * (hidden @ second)[:, None]
        return ts.Problem(ops.Matrix(matrix), y, penalties.L1(0.05 * (hidden @ second).exp()))

    check(problem, data.y, 0.3 * torch.randn(12, 4).double(), 0.3 * torch.randn(4, 8).double())


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_lasso_has_its_analytic_derivative(data, scale, dtype):
    weight = torch.full((3, 1), 0.1 * scale, dtype=dtype, requires_grad=True)
    y = (scale * data.y * torch.tensor([[1], [0], [1]])).to(dtype)
    problem = ts.Problem(ops.Matrix(data.matrix), y, penalties.L1(weight))
    with torch.device("meta"):
        result = Implicit(solvers.FISTA())(problem)
        (found,) = torch.autograd.grad(result.x.sum(), weight, retain_graph=True)
        (slope,) = torch.autograd.grad(result.objective.sum(), weight)
    for x, gradient in zip(result.x.detach().double(), found, strict=True):
        columns = data.matrix[:, x != 0]
        expected = -torch.linalg.solve(2 * columns.T @ columns, x[x != 0].sign()).sum()
        assert gradient.item() == pytest.approx(expected.item(), rel=1e-3)
    torch.testing.assert_close(slope[:, 0], result.x.abs().sum(1), rtol=1e-3, atol=0)


def test_ridge_regression_keeps_its_curvature_at_zero():
    y = torch.zeros(1, 2, requires_grad=True)
    Implicit()(ts.Problem(nn.Identity(), y, penalties.L2(3.0))).x.sum().backward()
    assert y.grad.tolist() == [pytest.approx([0.25, 0.25])]


def test_the_graph_does_not_grow_with_the_iterations(data):
    def saved(count):
        sizes, problem = [], data.problem().replace(y=data.y.clone().requires_grad_())
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t) or t, lambda t: t):
            iterations = Implicit(solvers.ISTA(tol=0.0, max_iter=count))(problem).iterations.max()
        return sum(map(torch.numel, sizes)), iterations

    with pytest.warns(ts.ConvergenceWarning, match="iteration limit"):
        (small, few), (large, many) = saved(8), saved(40)
    assert many > 4 * few
    assert small == large > 0


def test_without_gradients_it_is_the_solver(data):
    expected = solvers.FISTA()(data.problem()).x
    found = Implicit(solvers.FISTA())(data.problem()).x
    assert torch.equal(found, expected)
    assert not found.requires_grad
    with torch.inference_mode():
        assert torch.equal(Implicit(solvers.FISTA())(data.problem()).x, expected)


def test_a_solution_that_is_not_unique_warns_unless_damped():
    y = torch.ones(1, 1, dtype=torch.float64, requires_grad=True)
    problem = ts.Problem(ops.Matrix([[1.0, 1.0]]), y)
    with pytest.warns(ts.ConvergenceWarning, match="give damping"):
        Implicit(solvers.FISTA(), max_iter=40)(problem).x[0, 0].backward()
    (found,) = torch.autograd.grad(Implicit(solvers.FISTA(), damping=1e-4)(problem).x[0, 0], y)
    assert found.item() == pytest.approx(0.5, rel=1e-3)


class Fused(penalties.Penalty):
    """``weight |x₀ - x₁|``."""

    convex, separable = True, False

    def __init__(self, weight=1.0):
        super().__init__()
        self.weight = weight

    def elementwise(self, x):
        return self.weight * (x[:, :1] - x[:, 1:]).abs().expand(-1, 2) / 2

    def prox(self, x, step=1.0, bounds=None):
        half = ((x[:, :1] - x[:, 1:]) / 2).clamp(-step * self.weight, step * self.weight)
        return x - torch.cat([half, -half], 1)


class NearOne(penalties.Penalty):
    """``0.3 Σ |x - 1|``, whose kink is not at zero."""

    convex = True

    def elementwise(self, x):
        return 0.3 * (x - 1).abs()

    def prox(self, x, step=1.0, bounds=None):
        return x - (x - 1).clamp(-0.3 * step, 0.3 * step)


def opaque(kind, *arguments):
    """The same penalty, with a prox that autograd cannot follow."""
    prox = {"prox": lambda self, *given: kind.prox(self, *given).detach()}
    return type("Opaque", (kind,), prox)(*arguments)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_penalty_that_couples_entries_has_its_analytic_derivative(dtype):
    y = torch.tensor([[2.0, 2.4], [1.0, 4.0]], dtype=dtype, requires_grad=True)
    Implicit()(ts.Problem(nn.Identity(), y, Fused())).x[:, 0].sum().backward()
    torch.testing.assert_close(y.grad, y.new_tensor([[0.5, 0.5], [1, 0]]), atol=1e-3, rtol=0)


def test_own_penalties_and_smooth_terms_agree_with_differences(data):
    def fused(y, matrix, weight):
        operator = nn.Sequential(ops.Matrix(matrix), ops.Saturation(4.0))
        return ts.Problem(operator, y, Fused(weight))

    def with_term(y, centre):
        terms = [ts.Term(nn.Identity(), centre)]
        return ts.Problem(ops.Matrix(data.matrix), y, penalties.L1(0.1), terms=terms)

    solver, columns = solvers.FISTA(tol=1e-10), data.matrix[:, :2]
    y = torch.tensor([[0.5, 0.6], [0.2, 2.0]]).double() @ columns.T / 4
    x = check(fused, y, columns, 0.02, solver=solver)
    assert ((x[:, 0] - x[:, 1]).abs() < 1e-9).tolist() == [True, False]
    x = check(lambda y: ts.Problem(ops.Matrix(data.matrix), y, NearOne()), data.y, solver=solver)
    assert ((x - 1).abs() < 1e-9).any()
    check(with_term, data.y, data.x, solver=solver)


def test_a_prox_without_a_derivative_is_refused_unless_none_is_needed():
    y = torch.tensor([[1.1, 1.4]], dtype=torch.float64, requires_grad=True)
    layer = Implicit(solvers.FISTA())
    for penalty in (opaque(Fused), opaque(NearOne)):
        with pytest.raises(ValueError, match=r"Opaque\.prox"):
            layer(ts.Problem(nn.Identity(), y, penalty))
    layer(ts.Problem(nn.Identity(), y, opaque(penalties.L1, 2.4))).x.sum().backward()
    assert y.grad.tolist() == [pytest.approx([0, 1])]
