"""The search of ``solve``: against the truth, enumeration, and the local solver alone."""

import itertools

import numpy as np
import pytest
import torch
from torch import nn

import torchsparse as ts
from torchsparse import learned, losses, operators, penalties, solvers
from torchsparse.solvers.search import propagation
from torchsparse.solvers.search.subsets import Swept

REAL, COMPLEX = torch.float64, torch.complex128
LOG_SUM = penalties.LogSum(1e-4, eps=0.1)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def sparse(count, size, k, dtype=REAL):
    return 3 * torch.randn(count, size, dtype=dtype) * (torch.rand(count, size).argsort(1) < k)


def errors(estimate, x, free_phase=False):
    if free_phase:
        estimate = estimate * torch.linalg.vecdot(estimate, x).sgn()[:, None]
    return (estimate - x).norm(dim=1) / x.norm(dim=1)


def recovered(result, x):
    return int((errors(result.x, x) < 1e-2).sum())


def assert_consistent(problem, result):
    torch.testing.assert_close(result.objective, problem.objective(result.x))
    assert result.history.shape[1] == 1 + result.iterations.max()
    assert torch.equal(result.history[:, -1], result.objective)


def underdetermined(count, k, dtype=REAL):
    A, x = torch.randn(32, 96, dtype=dtype) / 32**0.5, sparse(count, 96, k, dtype)
    return A, x, x @ A.T


def test_propagation_recovers_sqg_states_that_the_local_solver_misses():
    data = ts.datasets.sparse_sqg(4, 13, samples=10, shape=(8, 8), steps=2, seed=1)
    problem = data.problem()
    local, result = solvers.GaussNewton()(problem), ts.solve(problem)
    assert recovered(local, data.x) < recovered(result, data.x) >= 3
    assert (result.objective <= local.objective).all()
    assert_consistent(problem, result)


@pytest.mark.parametrize(
    ("penalty", "k", "dtype"),
    [
        (LOG_SUM, 14, REAL),
        (LOG_SUM, 14, torch.float32),
        (penalties.L0(1e-3), 13, COMPLEX),
        (penalties.L0(1e-3), 13, REAL),
        (penalties.Sparsity(12), 12, REAL),
    ],
    ids=["log-sum", "single", "complex", "l0", "sparsity"],
)
def test_propagation_serves_each_sparse_penalty(penalty, k, dtype):
    A, x, y = underdetermined(5, k, dtype)
    problem = ts.Problem(operators.Matrix(A), y, penalty)
    local = (solvers.IHT if penalty._counts else solvers.GaussNewton)().run(problem, None)
    assert recovered(local, x) + 2 <= recovered(ts.solve(problem), x) >= 4


def test_propagation_takes_named_unknowns_bounds_a_loss_and_missing_data():
    A, x, y = underdetermined(4, 13)
    x = x.clamp(-4, 4)
    y = x @ A.T + 5
    y[:, 0] = torch.nan
    unknowns = {"x": ts.Unknown(96, penalty=LOG_SUM, bounds=(-5, 5)), "offset": ts.Unknown(1)}

    def model(u):
        assert u["x"].abs().max() <= 5
        return u["x"] @ A.T + u["offset"]

    problem = ts.Problem(model, y, unknowns=unknowns, loss=losses.Huber(10.0))
    local, result = solvers.GaussNewton().run(problem, None), ts.solve(problem)
    found = [errors(r.x["x"], x) < 1e-2 for r in (local, result)]
    assert found[0].sum() < found[1].sum() >= 3
    assert (result.x["offset"][found[1]] - 5).abs().max() < 1e-2


def test_an_answer_depends_on_neither_its_batch_mates_nor_the_global_generator():
    A, x, y = underdetermined(3, 14)
    gains = torch.tensor([[1.0], [2.0], [3.0]], dtype=REAL)
    state = torch.get_rng_state()
    # A function that holds a constant for each item cannot be given a part of its batch.
    whole = ts.Problem(lambda v: (v @ A.T / 9).sinh() * 9 * gains, y, LOG_SUM, shape=96)
    whole = whole.replace(y=whole.operator(x))
    together = ts.solve(whole)
    assert recovered(together, x) > recovered(solvers.GaussNewton().run(whole, None), x)
    for i in range(3):
        own = whole.replace(
            operator=lambda v, i=i: (v @ A.T / 9).sinh() * 9 * gains[i], y=whole.y[[i]]
        )
        torch.testing.assert_close(ts.solve(own).x[0], together.x[i], atol=1e-6, rtol=0)
    assert torch.equal(torch.get_rng_state(), state)


def test_a_clear_answer_and_a_large_problem_are_not_searched(monkeypatch):
    monkeypatch.setattr(propagation, "propagated", lambda *_: pytest.fail("searched"))
    A, _, y = underdetermined(3, 4)
    problem = ts.Problem(operators.Matrix(A), y + 1e-4 * torch.randn_like(y), LOG_SUM)
    assert torch.equal(ts.solve(problem).x, solvers.GaussNewton()(problem).x)
    model = operators.Subsample(torch.arange(0, 4096, 4))
    large = ts.Problem(model, torch.randn(1, 1024, dtype=REAL), penalties.L0(1e-4), shape=4096)
    assert ts.solve(large).x.count_nonzero() > 1000


def predictors(count, columns, dtype=REAL):
    A = torch.randn(count, 200, 3, dtype=dtype) @ torch.randn(count, 3, columns, dtype=dtype)
    A = A + 0.4 * torch.randn_like(A)
    weights = torch.tensor([2, -2, 1.5, 1], dtype=dtype)
    return A, A[..., :4] @ weights + torch.randn(count, 200, dtype=dtype)


def least_misfit(A, y, subsets):
    columns = A[..., torch.tensor([*subsets])].permute(2, 0, 1, 3)
    target = y[..., None].expand(*columns.shape[:3], 1)
    fit = columns @ torch.linalg.solve(columns.mH @ columns, columns.mH @ target)
    return (fit - target).abs().square().sum((2, 3)).amin(0)


@pytest.mark.parametrize("dtype", [REAL, COMPLEX])
def test_swaps_find_the_best_subset_of_correlated_predictors(dtype):
    A, y = predictors(8, 11, dtype)
    problem = ts.Problem(operators.Matrix(A), y, penalties.Sparsity(4))
    best, result = least_misfit(A, y, itertools.combinations(range(11), 4)), ts.solve(problem)
    torch.testing.assert_close(result.objective, best)
    assert result.converged.all()
    assert (solvers.IHT()(problem).objective > 1.01 * best).any()
    assert_consistent(problem, result)


def test_the_best_four_of_twelve():
    random = np.random.default_rng(1)
    A = random.normal(size=(200, 3)) @ random.normal(size=(3, 12))
    A += 0.4 * random.normal(size=(200, 12))
    y = torch.tensor(A[:, :4] @ [2, -2, 1.5, 1] + random.normal(size=200))[None]
    problem = ts.Problem(operators.Matrix(torch.tensor(A)), y, penalties.Sparsity(4))
    assert ts.solve(problem).objective.item() == pytest.approx(189.233, abs=1e-3)
    with torch.no_grad():  # a layer must follow its start
        assert torch.equal(learned.Implicit()(problem).x, solvers.IHT()(problem).x)


def test_swaps_keep_each_part_to_its_own_budget():
    A, y = predictors(6, 12)
    two = penalties.Sparsity(2)
    unknowns = {
        "a": ts.Unknown(5, penalty=two),
        "b": ts.Unknown(6, penalty=two),
        "c": ts.Unknown(1),
    }
    matrix = operators.Matrix(A)
    result = ts.solve(
        ts.Problem(lambda u: matrix(torch.cat([*u.values()], 1)), y, unknowns=unknowns)
    )
    pairs = itertools.product(*(itertools.combinations(r, 2) for r in (range(5), range(5, 11))))
    torch.testing.assert_close(
        result.objective, least_misfit(A, y, ((*a, *b, 11) for a, b in pairs))
    )


def test_swaps_draw_on_a_shortlist_and_respect_bounds():
    t = torch.arange(80, dtype=REAL)
    A = (-((t[:, None] - t) ** 2) / 18).exp()
    x = torch.zeros(1, 80, dtype=REAL)
    x[0, [20, 26, 50, 55]] = torch.tensor([1.0, 0.8, 1.0, 0.6], dtype=REAL)
    problem = ts.Problem(operators.Matrix(A), x @ A.T, penalties.Sparsity(4), bounds=(0, None))
    assert not recovered(solvers.IHT()(problem), x)
    assert recovered(ts.solve(problem), x)


def test_the_sweep_predicts_the_effect_of_each_pair():
    A, y = (v.numpy() for v in predictors(1, 5, COMPLEX))
    gram, pull = A.conj().swapaxes(1, 2) @ A, (y[:, None] @ A.conj())[:, 0]
    swept = Swept(gram, pull, np.array([[True, False, True, False, True]]))
    for i, j in itertools.product(range(5), repeat=2):
        mask = swept.chosen[0].copy()
        mask[[i, j]] ^= True
        misfit = np.linalg.lstsq(A[0][:, mask], y[0])[1][0] - np.linalg.norm(y) ** 2
        assert swept.value[0] + swept.pairs()[0, i, j] == pytest.approx(misfit)


def intensities(rows, columns, dtype=REAL, sensor=operators.SquaredModulus):
    return nn.Sequential(operators.Matrix(torch.randn(rows, columns, dtype=dtype)), sensor())


@pytest.mark.parametrize(
    ("columns", "dtype", "sensor", "unit"),
    [
        (20, REAL, operators.SquaredModulus, 1.0),
        (20, COMPLEX, operators.SquaredModulus, 1e6),
        (40, torch.float32, operators.SquaredModulus, 1e-6),
        (20, COMPLEX, operators.Modulus, 1.0),
    ],
)
def test_zero_is_left_where_it_is_a_maximum(columns, dtype, sensor, unit):
    model, x = (
        intensities(8 * columns, columns, dtype, sensor),
        torch.randn(2, columns, dtype=dtype),
    )
    problem = ts.Problem(model, model(unit * x))
    result = ts.solve(problem)
    assert result.converged.all()
    assert errors(result.x / unit, x, free_phase=True).max() < 1e-4
    alone = ts.solve(problem.replace(y=problem.y[1:]))
    assert errors(alone.x, result.x[1:]) < 1e-2  # the same sign or phase too
    with pytest.warns(ts.ConvergenceWarning, match="stationary"):
        assert not solvers.GaussNewton()(problem).x.any()


@pytest.mark.parametrize(
    ("penalty", "dtype"),
    [(penalties.Sparsity(4), REAL), (penalties.Sparsity(4), COMPLEX), (LOG_SUM, REAL)],
)
def test_sparse_phase_retrieval_needs_no_start(penalty, dtype):
    model, x = intensities(64, 80, dtype), sparse(2, 80, 4, dtype)
    assert errors(ts.solve(ts.Problem(model, model(x), penalty)).x, x, free_phase=True).max() < 1e-4


def test_counts_with_a_background_leave_zero_although_the_background_moves():
    model, x = intensities(200, 12, COMPLEX), 3 * torch.randn(1, 12, dtype=COMPLEX)
    unknowns = {"x": ts.Unknown(12, dtype=COMPLEX), "dark": ts.Unknown(1, bounds=(0, None))}
    y = torch.poisson(model(x) + 5)
    problem = ts.Problem(
        lambda u: model(u["x"]) + u["dark"], y, unknowns=unknowns, loss=losses.Poisson()
    )
    assert errors(ts.solve(problem).x["x"], x, free_phase=True) < 0.05


def test_a_saddle_is_left_and_a_minimum_is_kept():
    y = torch.tensor([[1.0, 2.0], [2.0, 4.0]], dtype=REAL)[None]
    unknowns = {"a": ts.Unknown((2, 1)), "b": ts.Unknown((1, 2))}
    product = ts.solve(ts.Problem(lambda u: u["a"] * u["b"], y, unknowns=unknowns)).x
    torch.testing.assert_close(product["a"] * product["b"], y)
    crest = torch.full((1, 1), 3.0, dtype=REAL)
    found = ts.solve(ts.Problem(lambda x: (x - 3) ** 2, 1 + crest), crest).x
    assert abs(found.item() - 3) == pytest.approx(2)
    with pytest.warns(ts.ConvergenceWarning, match="solution is zero"):
        assert not ts.solve(ts.Problem(torch.square, -y, shape=(2, 2))).x.any()


TIMES = torch.linspace(0, 3, 40, dtype=REAL)
RATES = torch.tensor([[7.0], [11.0]], dtype=REAL)


def test_random_starts_run_in_one_batch_within_the_bounds():
    sizes = []

    def wave(rate):
        assert ((rate >= 0) & (rate <= 12)).all()
        sizes.append(len(rate))
        return (rate * TIMES).sin()

    problem = ts.Problem(wave, wave(RATES), shape=1, bounds=(0, 12))
    assert ts.solve(problem).objective.min() > 1
    state, result = torch.get_rng_state(), ts.solve(problem, starts=30)
    torch.testing.assert_close(result.x, RATES)
    assert max(sizes) == 2 * 29
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(ts.solve(problem, starts=30).history, result.history)
    assert not torch.equal(ts.solve(problem, starts=30, seed=1).history, result.history)
    assert_consistent(problem, result)


def test_given_starts_may_be_a_tensor_or_name_some_of_the_unknowns():
    grid = torch.arange(1.3, 12, dtype=REAL)[:, None, None].expand(-1, 2, 1)
    y = (RATES * TIMES).sin()
    plain = ts.Problem(lambda rate: (rate * TIMES).sin(), y, loss=lambda p, y: (p - y) ** 2)
    torch.testing.assert_close(ts.solve(plain, starts=grid).x, RATES)
    torch.testing.assert_close(ts.solve(plain, RATES + 0.1, starts=grid[:1].numpy()).x, RATES)
    named = ts.Problem(lambda u: u["size"] * (u["rate"] * TIMES).sin(), 2 * y)
    found = ts.solve(named, {"size": 1 + 0 * RATES, "rate": grid[0]}, starts={"rate": grid}).x
    torch.testing.assert_close(found["rate"], RATES)


def test_starts_leave_a_convex_answer_and_its_gap_alone():
    A, _, y = underdetermined(2, 4)
    problem = ts.Problem(operators.Matrix(A), y, penalties.L1(0.1))
    one, many = ts.solve(problem), ts.solve(problem, starts=3)
    assert torch.equal(one.x, many.x)
    assert torch.equal(one.gap, many.gap)


@pytest.mark.parametrize(
    ("starts", "error", "words"),
    [
        (0, ValueError, "starts"),
        (2.5, TypeError, "starts"),
        ("many", TypeError, "starts must be a count"),
        (torch.ones(1, 2), ValueError, r"\(starts, batch, \*shape\)"),
        (torch.ones(0, 1, 2), ValueError, r"\(starts, batch, \*shape\)"),
        (torch.ones(2, 1, 3), ValueError, "each of starts"),
        (torch.ones(2, 4, 2), ValueError, "items"),
        (torch.full((2, 1, 2), torch.nan), ValueError, "NaN|finite"),
        ({"a": torch.ones(2, 1, 2)}, TypeError, "dict"),
        (10**13, ValueError, "fewer starts"),
    ],
)
def test_bad_starts_are_refused(starts, error, words):
    with pytest.raises(error, match=words):
        ts.solve(ts.Problem(torch.sin, torch.zeros(1, 2)), torch.ones(1, 2), starts=starts)


def test_starts_are_refused_under_a_denoiser():
    problem = ts.Problem(
        nn.Identity(), torch.ones(1, 4), penalties.Denoiser(lambda x, _: x), noise=0.1
    )
    with pytest.raises(ValueError, match="starts needs a penalty with a value"):
        ts.solve(problem, starts=2)
