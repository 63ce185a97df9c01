"""Total variation and other penalised terms, against CVXPY and closed forms."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchsparse as ts
from tests.solvers.problems import Drift
from torchsparse import dynamics, losses, solvers
from torchsparse import operators as ops
from torchsparse.penalties import L0, L1, TV, GroupL1, LogSum
from torchsparse.solvers.state import Tuning

pytestmark = pytest.mark.filterwarnings("error::torchsparse.ConvergenceWarning")
F64 = torch.float64
STEPS = torch.tensor([[0.0, 2.0, 0.5, 3.0]], dtype=F64).repeat_interleave(6, 1)


def noisy(clean, deviation):
    return clean + deviation * torch.randn_like(clean)


def square(size):
    image = torch.zeros(1, size, size, dtype=F64)
    image[:, size // 4 : -size // 3, size // 3 :] = 1
    return image


def total_variation(x, shape, isotropic=True):
    """In CVXPY, for a flat x."""
    steps = [np.diff(np.eye(n), axis=0, append=np.eye(n)[-1:]) for n in shape]
    if len(shape) == 2:
        steps = [np.kron(steps[0], np.eye(shape[1])), np.kron(np.eye(shape[0]), steps[1])]
    slopes = cp.vstack([step @ x for step in steps])
    return cp.sum(cp.norm(slopes, 2, axis=0)) if isotropic else cp.sum(cp.abs(slopes))


def assert_certified(result, objective, constraints=(), tol=1e-6):
    least = cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)
    assert result.converged.all()
    assert result.gap <= tol
    assert least * (1 - 1e-7) <= result.objective <= least * (1 + tol)
    assert result.lower_bound <= least * (1 + 1e-7)


def test_value_and_proximal_map():
    x = torch.tensor([[[0.0, 3.0], [4.0, 4.0]]], dtype=F64)
    assert [TV(2.0)(x), TV(2.0, False)(x), TV(2.0, axes=1)(x)] == [12, 16, 6]
    assert_close(TV(2.0).elementwise(1j * x).sum(), TV(2.0)(x)[0])
    # Each plateau moves by the threshold times its net number of jumps, over its length.
    moves = torch.tensor([1.0, -2.0, 2.0, -1.0], dtype=F64).repeat_interleave(6)
    weight = torch.tensor(0.3, dtype=F64, requires_grad=True)
    for found in (TV(0.3).prox(STEPS, 2.0), TV(weight).prox(STEPS, 2.0)):
        assert_close(found, STEPS + 0.1 * moves, atol=1e-5, rtol=0)
    assert torch.autograd.grad(found[0, 0], weight)[0].item() == pytest.approx(1 / 3, abs=1e-3)


@pytest.mark.parametrize(("isotropic", "bounds"), [(True, None), (False, (0.1, 0.8))])
def test_denoising(isotropic, bounds):
    y, x = noisy(square(7), 0.2), cp.Variable(49)
    result = ts.solve(ts.Problem(nn.Identity(), y, TV(0.4, isotropic), bounds=bounds))
    objective = cp.sum_squares(x - y.flatten()) + 0.4 * total_variation(x, (7, 7), isotropic)
    assert_certified(result, objective, [x >= 0.1, x <= 0.8] if bounds else [])


def test_complex_unknowns_from_part_of_their_spectrum():
    operator = nn.Sequential(ops.FFT(24), ops.Subsample([0, 1, 2, 3, 5, 8, 13, 19, 21, 22, 23]))
    y, x = noisy(operator(STEPS * (1 + 2j)), 0.05), cp.Variable(24, complex=True)
    A = operator(torch.eye(24, dtype=F64)).T.numpy()
    objective = cp.sum_squares(A @ x - y[0].numpy()) + 0.1 * cp.norm1(cp.diff(x))
    assert_certified(ts.solve(ts.Problem(operator, y, TV(0.1))), objective)


@pytest.mark.parametrize("kind", ["poisson", "huber"])
def test_other_losses_with_a_bound_and_a_gap_in_the_data(kind):
    A, x = torch.rand(30, 24, dtype=F64), cp.Variable(24)
    y = torch.poisson(STEPS @ A.T)
    mean, counts = A[1:].numpy() @ x, y[0, 1:].numpy()
    fit = (
        2 * cp.sum(cp.kl_div(counts, mean))
        if kind == "poisson"
        else cp.sum(cp.huber(mean - counts))
    )
    y[0, 0] = torch.nan
    loss = losses.Poisson() if kind == "poisson" else losses.Huber(1.0)
    result = ts.solve(ts.Problem(ops.Matrix(A), y, TV(0.2), bounds=(0, None), loss=loss))
    assert_certified(result, fit + 0.2 * total_variation(x, (24,)), [x >= 0])


def test_several_terms_beside_a_penalty():
    A, x = torch.randn(15, 24, dtype=F64), cp.Variable(24)
    y, wavelet = noisy(STEPS @ A.T, 0.1), ops.Wavelet(24, moments=1)
    W = wavelet(torch.eye(24, dtype=F64)).T.numpy()
    terms = [
        ts.Term(nn.Identity(), STEPS, covariance=50.0),
        ts.Term(wavelet, torch.ones(1, 24, dtype=F64), covariance=4.0, penalty=GroupL1(0.3, 24)),
        ts.Term(ops.Matrix(A), penalty=TV(0.05)),
        ts.Term(ops.Gradient(), penalty=L1(1.0)),
    ]
    result = ts.solve(ts.Problem(ops.Matrix(A), y, L1(2.0), terms=terms))
    objective = cp.sum_squares(A.numpy() @ x - y[0]) + 2 * cp.norm1(x) + cp.norm1(cp.diff(x))
    objective += cp.sum_squares(x - STEPS[0]) / 50 + 0.15 * cp.norm(W @ x - 1)
    assert_certified(result, objective + 0.05 * cp.norm1(cp.diff(A.numpy() @ x)))
    assert (result.x[0, :4] == 0).all()


def test_deblurring_without_a_matrix_in_any_units():
    blur, x = ops.Blur(torch.ones(3, 3) / 9), cp.Variable(576)
    y = noisy(blur(square(24)), 0.05)
    A = blur(torch.eye(576, dtype=F64).view(-1, 24, 24)).flatten(1).T.numpy().round(12)
    objective = cp.sum_squares(A @ x - y.flatten()) + 0.05 * total_variation(x, (24, 24))
    result = ts.solve(ts.Problem(blur, y, TV(0.05)))
    assert_certified(result, objective, tol=1e-4)
    # The data in millions, and the unknown in thousandths.
    other = ts.solve(ts.Problem(ops.Blur(1e9 * blur.kernel), 1e6 * y.float(), TV(0.05 * 1e15)))
    assert_close(1e3 * other.x.double(), result.x, atol=5e-3, rtol=0)


@pytest.mark.parametrize("counts", [False, True])
def test_a_large_image_that_is_mostly_at_its_bound(counts):
    blur, x = ops.Blur(torch.ones(3, 3, dtype=F64) / 9), cp.Variable(23**2)
    mean = (30 * blur(square(23))).relu()
    y = torch.poisson(mean) if counts else noisy(mean, 1.0)
    loss = losses.Poisson() if counts else None
    result = ts.solve(ts.Problem(blur, y, TV(0.5), bounds=(0, None), loss=loss))
    A = blur(torch.eye(23**2, dtype=F64).view(-1, 23, 23)).flatten(1).T.numpy()
    prediction, data = (A > 0.1) / 9 @ x, y.flatten().numpy()
    misfit = (
        2 * cp.sum(cp.kl_div(data, prediction)) if counts else cp.sum_squares(prediction - data)
    )
    assert_certified(result, misfit + 0.5 * total_variation(x, (23, 23)), [x >= 0], tol=1e-4)
    assert (result.x == 0).sum() > 23**2 / 4


def test_a_batch_gives_what_a_loop_gives():
    operator = ops.Matrix(torch.randn(15, 24, dtype=F64))
    y, weights = noisy(operator(STEPS).expand(3, -1), 0.1), torch.tensor([[30.0], [0.5], [1e5]])
    together = solvers.PrimalDual(tol=1e-4)(ts.Problem(operator, y, TV(weights)))
    for item in range(3):
        alone = solvers.PrimalDual(tol=1e-4)(ts.Problem(operator, y[[item]], TV(weights[item])))
        assert_close(alone.x[0], together.x[item])
        assert_close(alone.lower_bound[0], together.lower_bound[item])


def test_a_bound_holds_when_the_solver_stops_short():
    operator = ops.Matrix(torch.randn(15, 24, dtype=F64))
    problem = ts.Problem(operator, noisy(operator(STEPS), 0.1), TV(1.0))
    with pytest.warns(ts.ConvergenceWarning, match="max_iter"):
        early = solvers.PrimalDual(max_iter=16)(problem)
    assert 0 < early.lower_bound <= ts.solve(problem).objective < early.objective


def test_an_exact_constant_converges():
    blur = ops.Blur([0.3, 0.4, 0.3])
    result = ts.solve(ts.Problem(blur, blur(torch.full((1, 20), 0.7)), TV(0.1)))
    assert_close(result.x, torch.full((1, 20), 0.7))


def test_a_nested_model_ends_at_the_minimum_of_its_own_linearisation():
    points = torch.arange(24)
    observe = [ops.Subsample(points[::2]), ops.Subsample(points)]
    model = dynamics.Nested([Drift(1.0), Drift(1.0)], observe)
    y, x = noisy(model(STEPS), 0.02), cp.Variable(24)
    found = ts.solve(ts.Problem(model, y, TV(0.05), shape=24, bounds=(0, 2.8))).x
    J = torch.autograd.functional.jacobian(model, found).reshape(-1, 24).numpy()
    residual = J @ (x - found[0].numpy()) + (model(found) - y).flatten().numpy()
    objective = cp.sum_squares(residual) + 0.05 * cp.norm1(cp.diff(x))
    least = cp.Problem(cp.Minimize(objective), [x >= 0, x <= 2.8]).solve(cp.CLARABEL)
    assert (model(found) - y).square().sum() + TV(0.05)(found) <= least * (1 + 1e-6)


@pytest.mark.parametrize("penalty", [L0(0.2), LogSum(0.05, 0.05), ts.penalties.Sparsity(3)])
def test_nonconvex_penalties_find_the_plateaus(penalty):
    y = noisy(STEPS, 0.05)
    problem = ts.Problem(nn.Identity(), y, terms=[ts.Term(ops.Gradient(), penalty=penalty)])
    result = ts.solve(problem)
    assert_close(result.x, y.view(4, 6).mean(1).repeat_interleave(6)[None], atol=0.01, rtol=0)
    assert_close(result.objective, problem.objective(result.x))


def test_weights_are_chosen_for_tv():
    y = noisy(STEPS, 0.2)
    problem = ts.Problem(nn.Identity(), y, TV(1.0))
    assert_close(solvers.weight_max(problem)[0], 2 * (y - y.mean()).cumsum(1).abs().max())
    fast = solvers.PrimalDual(tol=1e-3)
    chosen = solvers.discrepancy(problem, 24 * 0.04, solver=fast).result
    assert 0.9 < problem.misfit(chosen.x) / (24 * 0.04) <= 1
    assert solvers.held_out(problem, [30.0, 0.5], folds=3, solver=fast).weight == 0.5


@pytest.mark.parametrize("kind", [solvers.FISTA, solvers.GaussNewton, solvers.ActiveSet])
def test_other_solvers_refuse_tv_by_name(kind):
    with pytest.raises(ValueError, match=r"TV.*PrimalDual"):
        kind()(ts.Problem(nn.Identity(), STEPS, TV(1.0)))


@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_steps_are_differentiable(bounds):
    operator = nn.Sequential(ops.Matrix(torch.randn(5, 6, dtype=F64)), ops.Saturation(3.0))
    solver = solvers.PrimalDual()

    def unrolled(y, weight, factor):
        problem = ts.Problem(operator, y, TV(weight), bounds=bounds)
        state = solver.init(problem, problem.start(None))
        for _ in range(3):
            tuning = Tuning(step=factor, threshold=factor, prox=lambda _, x: factor * x)
            state = solver.step(problem, state, tuning)
        return state.x

    inputs = 0.3 * torch.rand(1, 5, dtype=F64), *torch.tensor([0.01, 0.9], dtype=F64)
    assert torch.autograd.gradcheck(
        unrolled, [v.clone().requires_grad_() for v in inputs], fast_mode=True
    )


def test_a_batch_of_large_images_gives_what_a_loop_gives():
    y = torch.randn(3, 24, 24, dtype=torch.float64)
    problem = ts.Problem(ops.Mask(torch.rand(24, 24) < 0.7), y, TV(0.5))
    solver = solvers.PrimalDual(max_iter=10, tol=0.0)
    alone = torch.cat([solver.run(problem.replace(y=item[None]), None).x for item in y])
    assert_close(solver.run(problem, None).x, alone)


def kelvin(size):
    y = torch.linspace(0, 9, size).sin().abs() + 0.1 * torch.randn(size) + 300
    y[size // 4 : size // 3] = torch.nan
    return y


def filtered(y, order, weight):
    x, seen = cp.Variable(len(y)), y.isfinite().numpy()
    misfit = cp.sum_squares(x[seen] - (y.double().numpy()[seen] - 300))
    least = cp.Problem(cp.Minimize(misfit + weight * cp.norm1(cp.diff(x, order)))).solve("CLARABEL")
    return 300 + torch.from_numpy(x.value), least


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_a_wide_gap_in_data_far_from_zero_is_filled(dtype):
    y = kelvin(1500)
    result = ts.solve(ts.Problem(nn.Identity(), y[None].to(dtype), TV(2.0)))
    assert result.objective.item() == pytest.approx(filtered(y, 1, 2.0)[1], rel=5e-4)


def test_a_heavy_penalty_in_single_precision_is_not_taken_for_an_exact_fit():
    y = kelvin(100)
    bends = ts.Term(lambda x: x.diff(2, 1), penalty=L1(2000.0))
    with pytest.warns(ts.ConvergenceWarning, match="float64"):
        result = ts.solve(ts.Problem(nn.Identity(), y[None], terms=[bends]))
    assert result.status == (ts.Status.STALLED,)
    assert_close(result.x[0].double(), filtered(y, 2, 2000.0)[0], atol=2e-3, rtol=0)
