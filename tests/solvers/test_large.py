"""The methods for problems whose Jacobian is too large to form."""

import cvxpy as cp
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchsparse as ts
from benchmarks import large_problems as problems
from benchmarks.speed.large import by_scipy, by_torch
from torchsparse import operators as ops
from torchsparse import solvers
from torchsparse.dynamics.sqg.derivatives import SQGLinearization
from torchsparse.penalties import L1, L2, TV, GroupL1
from torchsparse.solvers.choice import best_solver
from torchsparse.solvers.gradient.secants import inverse_product, normalised, reduced_step

F64 = torch.float64


def test_the_compact_forms_are_those_of_the_dense_bfgs_matrix():
    root, S = torch.randn(9, 9, dtype=F64), torch.randn(4, 9, dtype=F64)
    Y, first, g = S @ root @ root.T, torch.rand(9, dtype=F64) + 0.5, torch.randn(9, dtype=F64)
    Y[1] *= -1  # a pair of negative curvature is left out
    B = first.reciprocal().diag()
    for s, y in zip(S[[0, 2, 3]], Y[[0, 2, 3]], strict=True):
        B = B + y.outer(y) / (y @ s) - (B @ s).outer(B @ s) / (s @ B @ s)
    pairs, free = normalised(S[None], Y[None]), torch.arange(9) < 6
    assert_close(inverse_product(*pairs, first.mul, g[None])[0], torch.linalg.solve(B, g))
    plain = (-first * g).where(free, 0.3)
    step = reduced_step(*pairs, first[None], plain[None], free[None])[0]
    assert_close(step[6:], plain[6:])
    assert_close((B @ step)[:6], -g[:6])


@pytest.mark.parametrize("preconditioner", [None, nn.Identity()])
def test_lbfgs_takes_kinks_ridges_and_bounds_together(preconditioner):
    A, y = torch.randn(20, 30, dtype=F64), 3 * torch.randn(20, dtype=F64)
    unknowns = {
        "a": ts.Unknown(20, penalty=L1(2.0), bounds=(-0.3, None)),
        "b": ts.Unknown(5, penalty=L2(9.0)),
        "c": ts.Unknown(5, penalty=L1(1.0), bounds=(0.1, 0.5)),
    }
    problem = ts.Problem(lambda x: torch.cat([*x.values()], 1) @ A.T, y[None], unknowns=unknowns)
    result, x = solvers.LBFGS(preconditioner=preconditioner)(problem), cp.Variable(30)
    costs = 2 * cp.norm1(x[:20]) + 9 * cp.sum_squares(x[20:25]) + cp.norm1(x[25:])
    fit = cp.Minimize(cp.sum_squares(A.numpy() @ x - y.numpy()) + costs)
    least = cp.Problem(fit, [x[:20] >= -0.3, x[25:] >= 0.1, x[25:] <= 0.5]).solve(cp.CLARABEL)
    assert result.objective.item() == pytest.approx(least, rel=1e-7)
    assert (result.x["a"][0] == 0).tolist() == (abs(x.value[:20]) < 1e-5).tolist()


def test_lbfgs_refuses_kinks_that_no_orthant_holds():
    y = torch.ones(1, 4)
    for data, penalty in ((y, GroupL1(0.1, 2)), (1j * y, L1(0.1))):
        with pytest.raises(ValueError, match="use GaussNewton or FISTA"):
            solvers.LBFGS()(ts.Problem(nn.Identity(), data, penalty))


def test_a_large_sqg_state_is_recovered_in_few_gradients(monkeypatch):
    data, adjoints, own = problems.sqg(64, dtype=torch.float32), [], SQGLinearization.vjp
    monkeypatch.setattr(SQGLinearization, "vjp", lambda *a: adjoints.append(1) or own(*a))
    result = ts.solve(data.problem())
    assert (result.x - data.x).square().sum() < 1e-6 * data.x.square().sum()
    assert 30 < len(adjoints) / 3 < 80


def test_wave_sources_take_fewer_gradients_than_scipys():
    problem = problems.wave_sources(16, 4)
    result, peer = solvers.LBFGS()(problem), by_scipy(problem)
    assert result.objective.item() == pytest.approx(peer.least, rel=1e-4)
    assert result.iterations.item() < len(peer.points)


def test_the_choice_follows_the_size_and_the_structure():
    def chosen(problem, x0=None):
        return type(best_solver(problem, x0))

    assert chosen(problems.sqg(16).problem()) is solvers.GaussNewton
    assert chosen(problems.wave_sources(40, 12)) is solvers.LBFGS
    counted, flat = problems.ptychography(24)
    assert chosen(counted, flat) is solvers.LBFGS
    assert chosen(counted.replace(loss=None), flat) is solvers.GaussNewton
    y, some = torch.ones(1, 32, 32), ops.Mask(torch.rand(32, 32) < 0.4)
    models = {some: solvers.PrimalDual, ops.Blur(torch.ones(3, 3)): solvers.FISTA}
    for model, kind in (models | {ops.FFT(): solvers.FISTA}).items():
        operator = nn.Sequential(ops.Wavelet((32, 32)), model)
        assert chosen(ts.Problem(operator, operator(y) + 0j, L1(0.1))) is kind


def test_ptychography_ends_no_higher_than_plain_lbfgs():
    problem, flat = problems.ptychography(32)
    result = ts.solve(problem, flat)
    assert result.objective <= 1.001 * by_torch(problem, flat, 100).least
    assert_close(result.objective, problem.objective(result.x))
    # A start that fits already is left where it is, also beside one that does not.
    pair = problem.replace(y=problem.y.expand(2, *problem.y.shape[1:]))
    both = solvers.LBFGS(max_iter=15).run(pair, torch.cat([flat, result.x]))
    assert both.status == ("max_iter", "converged")
    assert_close(both.history[0, :5], result.history[0, :5], rtol=1e-3, atol=0)


def test_tv_with_few_photons_reaches_smoothed_tv():
    problem, flat = problems.coded_diffraction(24, 3.0)
    result = ts.solve(problem, flat)
    assert result.objective.item() == pytest.approx(by_torch(problem, flat).least, rel=1e-4)
    assert result.iterations < 200
    assert_close(result.objective, problem.objective(result.x))


def test_a_convex_problem_in_a_nonlinear_disguise_ends_at_its_proved_minimum():
    seen = torch.rand(24, 24) < 0.5
    y = seen * (problems.phantom(24).abs() + 0.05 * torch.randn(24, 24))
    convex = ts.Problem(ops.Mask(seen), y, TV(0.05), bounds=(0, 0.95))

    def turned(x):
        return (convex.operator(x) - convex.y) * torch.stack([x.cos(), x.sin()])

    problem = convex.replace(
        operator=lambda x: turned(x).movedim(0, 1), y=convex.y.new_zeros(1, 2, 24, 24)
    )
    result = ts.solve(problem, torch.zeros_like(convex.y))
    assert (result.objective < (1 + 3e-4) * ts.solve(convex).lower_bound).all()


def test_the_gradient_of_a_large_nonlinear_tv_solution():
    y, direction = torch.rand(2, 1, 513, dtype=F64).cumsum(2).sin() / 2
    solver, loss = solvers.PrimalDual(tol=1e-7), ts.losses.Huber(0.1)

    def problem(data):
        return ts.Problem(torch.tanh, data, TV(0.02), loss=loss, shape=513)

    x = ts.learned.Implicit(solver)(problem(y.requires_grad_()))
    (x.x.square().sum()).backward()
    ends = [solver(problem(y.detach() + h * direction)).x.square().sum() for h in (1e-4, -1e-4)]
    assert_close((y.grad * direction).sum(), (ends[0] - ends[1]) / 2e-4, rtol=1e-2, atol=0)


def test_a_scan_with_coils_is_nearly_fitted_after_twenty_products():
    u, lines = torch.linspace(-1, 1, 24), (torch.arange(24) % 2 == 0)[:, None]
    maps = torch.stack([torch.exp(s * u[:, None] + 1j * s * u) for s in (-1, 0.0, 1)])
    operator = nn.Sequential(ops.Coils(maps), ops.FFT((24, 24)), ops.Mask(lines))
    y = operator(problems.phantom(24) + 0.05 * torch.randn(24, 24))
    result = ts.solve(ts.Problem(operator, y, TV(0.1)))
    assert result.history[0, 20] < 1.01 * result.lower_bound


@pytest.mark.parametrize("weight", [0.03, 0.5])
def test_samples_of_an_orthogonal_transform(weight):
    y = problems.phantom(32).abs() + 0.05 * torch.randn(2, 32, 32)
    y[torch.rand(y.shape) < 0.6] = torch.nan
    problem = ts.Problem(ops.Wavelet((32, 32)), y, L1(weight), noise=0.7)
    result, plain = ts.solve(problem), solvers.FISTA()(problem)
    assert_close(result.objective, plain.objective, rtol=1e-4, atol=0)
    assert (result.iterations < (0.7 if weight < 0.1 else 1.5) * plain.iterations).all()


def test_progress_shows_the_objective_and_what_is_left(capsys):
    problem = ts.Problem(torch.exp, torch.tensor([[2.0], [9.0]]), shape=1)
    first = solvers.LBFGS(progress=True)(problem).history[:, 1].mean()
    shown = capsys.readouterr().err
    assert f"objective {first:.4g}"[:-1] in shown
    assert "2 unfinished" in shown
