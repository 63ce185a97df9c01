import subprocess
import sys

import pytest
import torch
from torch import nn

import torchsparse as ts
from tests.certified.exhaustive import exhaustive_minimum
from tests.synchronisation import count_synchronisations
from torchsparse import operators as ops
from torchsparse import penalties, solvers
from torchsparse.certified import Chain
from torchsparse.certified.chain import trellis
from torchsparse.datasets.deconvolution import saturated_spikes

pytestmark = pytest.mark.filterwarnings("error::torchsparse.ConvergenceWarning")

PENALTIES = [
    penalties.GemanMcClure(0.15, 0.01),
    penalties.L0(0.1),
    penalties.L1(0.3),
    penalties.LogSum(0.05, 0.1),
    penalties.L2(0.2),
]


class Falling(nn.Module):
    def forward(self, u):
        return torch.exp(-u)


class Logarithm(nn.Module):
    def forward(self, u):
        return u.log()


class Root(penalties.Penalty):
    def elementwise(self, x):
        return 0.2 * ((x.abs() + 0.01).sqrt() - 0.1)


def small(seed, stages, penalty, bounds=(-1, 1), length=4):
    generator = torch.Generator().manual_seed(seed)
    model = nn.Sequential(*stages)
    x = torch.rand(1, length, generator=generator).double().mul(3).sub(1.5).clamp(*bounds)
    clean = model(x.where(x.abs() > 0.5, 0.0))
    y = clean + 0.2 * torch.randn(clean.shape, generator=generator)
    return ts.Problem(model, y, penalty, shape=(length,), bounds=bounds)


def check_against_exhaustive(problem, tol=1e-3):
    result, minimum = Chain(tol)(problem), exhaustive_minimum(problem)
    assert result.lower_bound <= minimum + 1e-12
    assert result.objective <= minimum + 1e-7
    assert result.gap <= tol
    assert torch.equal(result.x, result.x.clamp(*problem.bounds))


@pytest.mark.parametrize("penalty", PENALTIES, ids=str)
@pytest.mark.parametrize(
    ("taps", "bounds"),
    [([0.1, 0.8, 0.1], (0, 1)), ([0.2254, 0.3361, 0.4385], (-1, 1)), ([0.7, -0.6], (-0.5, 1.5))],
)
def test_bound_and_point_meet_the_exhaustive_minimum(penalty, taps, bounds):
    stages = [ops.FIR(taps), ops.Saturation(0.3)]
    check_against_exhaustive(small(len(taps), stages, penalty, bounds), tol=1e-6)


@pytest.mark.parametrize(
    ("stages", "penalty", "bounds"),
    [
        ([ops.FIR([0.5, -0.8, 0.3]), nn.Tanh()], PENALTIES[0], (-1, 1)),
        ([ops.FIR([0.5, 0.8]), Falling()], PENALTIES[1], (-1, 1)),
        ([ops.FIR([0.5, 0.8]), nn.PReLU().double(), nn.Hardtanh(inplace=True)], Root(), (-1, 1)),
        ([ops.FIR([0.5, 0.8]), ops.SquaredModulus()], PENALTIES[1], (0, 1)),
        ([ops.FIR([0.5, 0.8]), ops.FIR([1.0, -0.4])], PENALTIES[0], (-1, 0)),
        ([ops.FIR([0, 0.9, 0.3, 0]), ops.Saturation(0.05)], PENALTIES[0], (-1, 1)),
        ([ops.Saturation(2.0)], PENALTIES[1], (-1, 1)),
        ([ops.FIR([0.5, 0.8]), ops.Saturation(0.3)], None, (0.2, 1)),
        (
            [ops.FIR([0.5, 0.8]), ops.Subsample([3, 1, 1]), ops.Saturation(0.3)],
            PENALTIES[0],
            (0, 1),
        ),
        ([ops.FIR([0.5, 0.8]), ops.Mask([1, 0, 1, 1]), Falling()], PENALTIES[0], (0, 1)),
    ],
)
def test_other_models(stages, penalty, bounds):
    check_against_exhaustive(small(1, stages, penalty, bounds))


def test_missing_and_weighted_samples_and_data_beyond_the_saturation():
    problem = small(2, [ops.FIR([0.3, 0.6, 0.2]), ops.Saturation(0.3)], PENALTIES[0])
    y = torch.tensor([[1.4, torch.nan, -1.2, 0.3]], dtype=torch.float64)
    check_against_exhaustive(problem.replace(y=y, weights=torch.tensor([0.5, 1, 2, 3])), tol=1e-6)


def test_constants_may_vary_by_item_and_sample():
    problem = saturated_spikes(3, 30, signed=True).problem()
    weight, high = 0.05 + 0.2 * torch.rand(3, 30), torch.rand(3, 30).round()
    problem = problem.replace(penalty=penalties.GemanMcClure(weight, 0.02), bounds=(-1, high))
    together = Chain()(problem)
    assert (together.x <= high).all()
    for i in range(3):
        penalty = penalties.GemanMcClure(weight[i], 0.02)
        alone = Chain()(problem.replace(y=problem.y[[i]], penalty=penalty, bounds=(-1, high[i])))
        torch.testing.assert_close(alone.x[0], together.x[i])
        torch.testing.assert_close(alone.lower_bound[0], together.lower_bound[i])
        assert alone.iterations[0] == together.iterations[i]


@pytest.mark.parametrize(("signed", "taps"), [(0, "a"), (0, "b"), (1, "a"), (1, "b"), (1, "c")])
def test_certifies_the_standard_cases_and_beats_a_start_at_the_truth(signed, taps):
    data = saturated_spikes(2, taps=taps, signed=signed)
    problem = data.problem()
    result = Chain()(problem)
    local = solvers.IHT()(problem.replace(penalty=penalties.L0(0.15)), data.x)
    assert (result.gap <= 1e-3).all()
    assert (result.objective <= problem.objective(local.x) + 1e-9).all()
    assert (result.history.diff() <= 1e-12).all()
    torch.testing.assert_close(result.history[:, -1], result.objective)


def test_chunks_and_groups_change_nothing(monkeypatch):
    problem = saturated_spikes(3, 40, taps="b", signed=True).problem()
    whole = Chain()(problem)
    monkeypatch.setattr(trellis, "_CHUNK", 500)
    monkeypatch.setattr("torchsparse.certified.chain.solver._GROUP", 80)
    parts = Chain()(problem)
    for name in ("x", "lower_bound", "history"):
        torch.testing.assert_close(getattr(parts, name), getattr(whole, name))


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_any_scale(scale):
    def solve(s):
        y = s * saturated_spikes(1, 40, signed=True).y
        penalty = penalties.GemanMcClure(0.15 * s**2, 0.01 * s)
        return Chain()(ts.Problem(ops.FIR([0.2, 0.8, 0.2]), y, penalty, bounds=(-s, s)))

    plain, scaled = solve(1.0), solve(scale)
    torch.testing.assert_close(scaled.x / scale, plain.x, atol=1e-6, rtol=0)
    assert scaled.gap <= 1e-3


def test_zero_and_wholly_missing_data_give_zero():
    y = torch.tensor([[0.0] * 6, [torch.nan] * 6], dtype=torch.float64)
    result = Chain()(saturated_spikes(2, 6).problem().replace(y=y))
    assert not result.x.any()
    assert result.gap.tolist() == [0, 0]


def test_float32_under_inference_mode_with_another_default_device():
    exact = Chain()(saturated_spikes(2, 30).problem())
    problem = saturated_spikes(2, 30, dtype=torch.float32).problem()
    with torch.device("meta"), torch.inference_mode():
        result = Chain()(problem)
    assert result.x.dtype == result.lower_bound.dtype == torch.float32
    torch.testing.assert_close(result.x, exact.x.float(), atol=1e-4, rtol=0)


def test_results_can_enter_a_graph():
    weight = nn.Parameter(torch.tensor(0.15))
    problem = saturated_spikes(1, 20).problem(weight)
    result = Chain()(problem)
    assert not result.objective.requires_grad
    (problem.objective(result.x) + weight * result.lower_bound * result.iterations).backward()


@pytest.mark.parametrize(("limit", "status"), [("max_iter", "max_iter"), ("max_boxes", "stalled")])
def test_stopping_short_warns_and_keeps_a_true_bound(limit, status):
    problem = saturated_spikes(1, 40, taps="b").problem()
    with pytest.warns(ts.ConvergenceWarning):
        result = Chain(**{limit: 1})(problem)
    assert result.status == (status,)
    assert result.gap > 1e-3
    assert result.lower_bound <= Chain()(problem).objective


def test_one_synchronisation_a_round(monkeypatch):
    monkeypatch.setattr("torchsparse.certified.polish._MOST_SWEEPS", 1)
    problem, counts = saturated_spikes(1, 40, taps="b").problem(), []
    for rounds in (1, 4):
        with count_synchronisations() as counter, pytest.warns(ts.ConvergenceWarning):
            Chain(1e-9, max_iter=rounds)(problem)
        counts.append(counter.count)
    assert counts[1] - counts[0] <= 3


def test_a_nonlinearity_that_is_undefined_at_zero():
    y = torch.tensor([[-1.0, 0.5, -3.0]], dtype=torch.float64)
    result = Chain()(ts.Problem(Logarithm(), y, bounds=(0.1, 1)))
    torch.testing.assert_close(result.x, y.exp().clamp(0.1, 1), atol=1e-6, rtol=0)


class Shrinking(penalties.Penalty):
    def elementwise(self, x):
        return 1 - x.abs()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"operator": ops.FIR([0.1] * 9)}, "9 taps.*GaussNewton"),
        ({"operator": nn.Sequential(ops.FIR([1.0, 1.0]), ops.SquaredModulus())}, "monotone"),
        ({"operator": nn.Sequential(ops.Saturation(1.0), ops.FIR([1.0, 1.0]))}, "Sequential"),
        ({"operator": nn.Sequential(ops.FIR([1.0, 1.0]), nn.Softmax(-1))}, "Sequential"),
        ({"operator": ops.Matrix(torch.eye(12))}, "Sequential"),
        ({"operator": ops.Mask([0.5] * 12)}, "zeros and ones"),
        ({"bounds": None}, "finite bounds"),
        ({"bounds": (0, None)}, "finite bounds"),
        ({"penalty": penalties.Sparsity(2)}, "separable"),
        ({"penalty": Shrinking()}, "grow"),
        ({"loss": lambda a, b: (a - b).abs()}, "least squares"),
    ],
)
def test_refusals(changes, message):
    problem = saturated_spikes(1, 12, signed=True).problem().replace(**changes)
    with pytest.raises(ValueError, match=message):
        Chain()(problem)


def test_does_not_import_cvxpy():
    script = (
        "import sys; from torchsparse.certified import Chain;"
        "from torchsparse.datasets.deconvolution import saturated_spikes as draw;"
        "Chain()(draw(1, 10).problem()); sys.exit('cvxpy' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
