"""The conventions that every solver keeps, on linear, saturated and nested problems."""

import copy
import gc
import warnings
from functools import cache

import pytest
import torch
from torch.testing import assert_close

import torchsparse as ts
from tests.solvers.problems import CASES, FOR_ANY_MODEL, KINDS, LINEAR_ONLY, draw, model
from tests.synchronisation import count_synchronisations

pytestmark = pytest.mark.filterwarnings("error::torchsparse.ConvergenceWarning")
BY_NAME = {case.name: case for case in CASES}
PAIRS = [(c.name, k) for c in CASES for k in KINDS if c.name not in LINEAR_ONLY or k == "linear"]
GREEDY = [
    (n, k) for n, k in PAIRS if n.split("-")[0] in ("IHT", "MatchingPursuit", "OMP", "CoSaMP")
]


@cache
def reference(name, kind):
    A, x = draw()
    operator = model(kind, A)
    noise = torch.randn(3, len(A), generator=torch.Generator().manual_seed(1))
    y = operator(x) + 1e-3 * noise.to(A.device)
    return A, x, y, BY_NAME[name](operator, y)


class Setting:
    def __init__(self, name, kind):
        self.case, self.kind = BY_NAME[name], kind
        self.A, self.x, self.y, self.result = reference(name, kind)
        self.operator = model(kind, self.A)


@pytest.fixture(params=PAIRS, ids="-".join)
def s(request):
    return Setting(*request.param)


def test_recovers_the_truth_and_reports_its_objective(s):
    result = s.result
    assert result.converged.all()
    assert_close(result.x, s.x, atol=0.15, rtol=0)
    assert (result.x == 0).sum(1).min() >= 25
    problem = s.case.problem(s.operator, s.y)
    assert_close(result.objective, problem.objective(result.x))
    assert result.history.shape == (3, result.iterations.max() + 1)
    assert_close(result.history[:, 0], s.y.square().sum(1))
    assert_close(result.history[:, -1], result.objective)


def test_the_answer_is_stationary(s):
    x = s.result.x.clone().requires_grad_()
    penalty = s.case.penalty(1.0)
    (gradient,) = torch.autograd.grad((s.operator(x) - s.y).square().sum(), x)
    if penalty.has_majorizer:
        slope = penalty.majorizer(x)
        assert (gradient.abs() <= slope + 1e-6).all()
        gradient = gradient + slope * x.sign()
    assert gradient[x != 0].abs().max() < 1e-6


def test_a_batch_gives_what_a_loop_gives(s):
    for item in (0, 2):
        alone = s.case(s.operator, s.y[item : item + 1])
        assert_close(alone.x[0], s.result.x[item], atol=1e-7, rtol=0)
        assert (alone.iterations[0] - s.result.iterations[item]).abs() <= 1


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_single_precision_at_any_scale(s, scale):
    result = s.case(model(s.kind, s.A.float(), scale), (scale * s.y).float(), scale)
    assert result.x.dtype == result.objective.dtype == torch.float32
    assert_close(result.x.double() / scale, s.result.x, atol=2e-4, rtol=0)


def test_zero_data_converge_at_once(s):
    result = s.case(s.operator, torch.zeros_like(s.y))
    assert not result.x.any()
    assert result.iterations.max() <= 3


def test_missing_values_count_as_absent(s):
    y, weights = s.y.clone(), torch.ones_like(s.y)
    y[0, :3] = y[1, 5] = y[2] = torch.nan
    weights[y.isnan()] = 0
    missing = s.case(s.operator, y)
    ignored = s.case.build()(s.case.problem(s.operator, y.nan_to_num(1e3), weights=weights))
    assert_close(missing.x, ignored.x)
    assert_close(missing.x[:2], s.x[:2], atol=0.2, rtol=0)
    assert not missing.x[2].any()


def test_repeated_and_zero_columns(s):
    used = int(s.x[0].nonzero()[0])
    wide = torch.cat([s.A, s.A[:, used : used + 1], 0 * s.A[:, :1]], 1)
    result = s.case(model(s.kind, wide), s.y[:1])
    merged = result.x[0, :-2].clone()
    merged[used] += result.x[0, -2]
    assert result.x[0, -1] == 0
    assert_close(merged, s.result.x[0], atol=0.02, rtol=0)


@pytest.mark.parametrize(("name", "kind"), GREEDY)
def test_greedy_solvers_ignore_the_scale_of_columns(name, kind):
    s = Setting(name, kind)
    scales = torch.logspace(-4, 4, s.A.shape[1], dtype=torch.float64, device=s.A.device)
    assert_close(s.case(model(kind, s.A * scales), s.y).x * scales, s.result.x, atol=1e-6, rtol=0)


@pytest.mark.parametrize("after", [0.0, 0.5])
def test_one_diverging_item_leaves_the_rest_alone(s, after):
    if s.case.name in LINEAR_ONLY:
        pytest.skip("a finite matrix cannot diverge")

    def operator(x):
        broken = (torch.arange(3, device=x.device) == 1) & (x.abs().amax(1) >= after)
        return s.operator(x) * torch.where(broken, torch.nan, 1.0)[:, None]

    problem = s.case.problem(operator, s.y, shape=s.x.shape[1:])
    limit = min(s.case.build().iteration_limit(problem), int(s.result.iterations.max()) + 5)
    with pytest.warns(ts.ConvergenceWarning) if after == 0 else warnings.catch_warnings():
        warnings.simplefilter("always" if after == 0 else "ignore")
        result = s.case.build(max_iter=limit)(problem)
    assert result.x.isfinite().all()
    assert result.x[1].abs().max() <= after
    assert_close(result.x[::2], s.result.x[::2], atol=1e-6, rtol=0)
    assert result.converged[::2].all()
    if after == 0:
        assert result.status[1] is ts.Status.DIVERGED
    else:
        assert result.objective[1].isfinite()
        assert not result.converged[1]


def test_inference_mode_and_a_meta_default_device(s):
    with torch.inference_mode():
        operator, y, penalty = model(s.kind, s.A.clone()), s.y.clone(), s.case.penalty(1.0)
        with torch.device("meta"):
            result = s.case.build()(ts.Problem(operator, y, penalty))
    assert result.converged.device == result.iterations.device == y.device
    assert_close(result.x, s.result.x)


def test_a_solve_changes_nothing_and_keeps_no_graph(s):
    operator = model(s.kind, torch.nn.Parameter(s.A.clone()))
    y, x0 = s.y.clone().requires_grad_(), s.result.x.clone().requires_grad_()
    solver, random = s.case.build(), torch.get_rng_state()
    before = copy.deepcopy((vars(solver), operator.state_dict()))
    result = solver(s.case.problem(operator, y), x0)
    assert vars(solver) == before[0]
    assert_close(operator.state_dict(), before[1], atol=0, rtol=0)
    assert torch.equal(y, s.y)
    assert torch.equal(x0, s.result.x)
    assert torch.equal(random, torch.get_rng_state())
    assert not result.x.requires_grad
    assert not result.objective.requires_grad
    assert all(parameter.grad is None for parameter in operator.parameters())
    assert result.x.data_ptr() != x0.data_ptr()
    assert_close(result.x, x0, atol=1e-6, rtol=0)


def test_stopping_short_warns_once_and_calls_back(s):
    seen = []
    with pytest.warns(ts.ConvergenceWarning, match="raise max_iter") as caught:
        result = s.case(s.operator, s.y, max_iter=1, tol=0, callback=lambda *a: seen.append(a))
    assert len(caught) == 1
    assert ts.Status.MAX_ITER in result.status
    assert [iteration for iteration, *_ in seen] == [1]
    assert torch.equal(seen[0][1], result.x)


def test_one_host_synchronisation_in_each_iteration(s):
    counts = []
    with count_synchronisations() as counter, warnings.catch_warnings(action="ignore"):
        s.case(s.operator, s.y, max_iter=4, tol=0, callback=lambda *_: counts.append(counter.count))
    assert len(counts) > 1
    each = s.case.name != "CoordinateDescent"  # whose loop is compiled, and reads no tensor
    assert counts == [counts[0] + each * i for i in range(len(counts))]


@pytest.mark.parametrize("name", ["FISTA", "GaussNewton", "IHT-plain"])
def test_memory_grows_by_the_history_alone(name):
    s, alive = Setting(name, "nested"), []

    def count(iteration, *_):
        if iteration in (3, 9):
            alive.append(sum(type(o) is torch.Tensor and o.ndim > 1 for o in gc.get_objects()))

    gc.collect()
    with pytest.warns(ts.ConvergenceWarning):
        s.case(s.operator, s.y, max_iter=9, tol=0, callback=count)
    assert alive[1] <= alive[0]


@pytest.mark.parametrize("case", FOR_ANY_MODEL, ids=lambda case: case.name)
def test_bounds_hold_and_are_met_where_they_bind(case):
    A, x = draw()
    problem = case.problem(model("saturated", A), model("saturated", A)(x.abs()), bounds=(0, 1.5))
    found = case.build()(problem).x
    assert found.min() == 0
    assert found.max() == 1.5
    assert_close(found, x.abs().clamp(max=1.5), atol=0.35, rtol=0)


@pytest.mark.parametrize("kind", KINDS[:2])
@pytest.mark.parametrize(
    "case", [c for c in FOR_ANY_MODEL if c.name != "LBFGS"], ids=lambda c: c.name
)
def test_complex_unknowns(case, kind):
    A, x = draw()
    phases = torch.exp(1j * torch.arange(36, device=x.device))
    A, x = torch.complex(A, draw(seed=1)[0]) / 2**0.5, x * phases
    operator = model(kind, A)
    assert_close(case(operator, operator(x)).x, x, atol=0.15, rtol=0)


@pytest.mark.parametrize(
    "case", [c for c in CASES if "Sparsity" not in repr(c.penalty(1))], ids=lambda c: c.name
)
def test_too_large_a_weight_gives_zero_and_a_hint(case):
    A, x = draw()
    with pytest.warns(ts.ConvergenceWarning, match="weight_max"):
        result = case(model("linear", A), x @ A.T, scale=1e4)
    assert not result.x.any()


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_on_cuda(s):
    result = s.case(s.operator.cuda(), s.y.cuda())
    assert result.x.is_cuda
    assert_close(result.x.cpu(), s.result.x, atol=1e-6, rtol=0)
