import pytest
import torch
from torch import nn

import torchsparse as ts
from tests.certified.exhaustive import exhaustive_minimum
from torchsparse import operators as ops
from torchsparse import penalties
from torchsparse.certified import Chain, MomentRelaxation
from torchsparse.datasets.deconvolution import saturated_spikes


def small(taps="a", signed=False, length=5, draws=1, **options):
    return saturated_spikes(
        draws, length, taps=taps, signed=signed, density=0.3, **options
    ).problem()


@pytest.mark.parametrize(
    ("signed", "taps"), [(0, "a"), (0, "b"), (1, "b"), (0, "c"), (1, [1, -0.5])]
)
def test_bounds_rise_to_the_exhaustive_minimum_and_points_reach_it(signed, taps):
    problem = small(taps, signed, length=4)
    minimum = exhaustive_minimum(problem)
    second, third = (MomentRelaxation(order)(problem) for order in (2, 3))
    assert 0 < second.lower_bound <= third.lower_bound + 1e-6
    assert third.lower_bound <= minimum
    assert second.objective <= minimum + 1e-7
    assert third.objective <= minimum + 1e-7
    assert third.converged


def test_order_three_is_tight_on_a_nonnegative_signal_without_the_polish():
    problem = small(length=10)
    result = MomentRelaxation(3, polish=False)(problem)
    assert result.gap < 1e-3
    torch.testing.assert_close(result.x, Chain(1e-6)(problem).x, atol=1e-2, rtol=0)


def test_an_inaccurate_solver_still_gives_a_true_bound():
    problem = small("b", length=4)
    minimum, bounds = exhaustive_minimum(problem), []
    for limit in (1, 4, 8, 12):
        with pytest.warns(ts.ConvergenceWarning):
            result = MomentRelaxation(3, max_iter=limit, polish=False)(problem)
        assert result.status == ("max_iter",)
        bounds.append(result.lower_bound.item())
    rough = MomentRelaxation(3, solver="SCS", tol=1e-5, polish=False)(problem).lower_bound
    assert max(bounds) <= minimum
    assert 0.5 * minimum < bounds[-1]
    assert 0.5 * minimum < rough <= minimum


@pytest.mark.parametrize("penalty", [penalties.L1(0.2), penalties.L2(0.2), None], ids=str)
def test_is_exact_on_a_convex_problem(penalty):
    problem = small("c", True).replace(operator=ops.FIR([0.8, -0.3, 0.2, 0.1]), penalty=penalty)
    problem = problem.replace(y=4 * problem.y)
    result = MomentRelaxation(2)(problem)
    assert result.lower_bound.item() == pytest.approx(
        Chain(1e-6)(problem).objective.item(), rel=1e-2
    )


def test_missing_subsampled_and_masked_samples_agree():
    problem = small(length=10)
    seen = torch.tensor([1, 0, 1, 1, 0, 0, 0, 0, 1, 0], dtype=torch.bool)
    forms = [
        problem.replace(y=problem.y.where(seen, torch.nan)),
        problem.replace(
            operator=nn.Sequential(problem.operator, ops.Mask(seen)), y=problem.y * seen
        ),
        problem.replace(
            operator=nn.Sequential(problem.operator, ops.Subsample(seen.nonzero()[:, 0])),
            y=problem.y[:, seen],
        ),
    ]
    best = Chain(1e-6)(forms[0]).objective
    for result in map(MomentRelaxation(3), forms):
        assert 0.98 * best <= result.lower_bound <= best
        torch.testing.assert_close(result.objective, best)


def test_batch_in_float32_equals_a_loop_with_another_default_device():
    problem = small(draws=2, dtype=torch.float32)
    weight = torch.tensor([[0.1], [0.2]])
    batch = problem.replace(penalty=penalties.GemanMcClure(weight))
    solver = MomentRelaxation(2)
    with torch.device("meta"), torch.inference_mode():
        together = solver(batch)
    alone = solver(problem.replace(y=problem.y[1:], penalty=penalties.GemanMcClure(weight[1])))
    assert together.x.dtype == torch.float32
    torch.testing.assert_close(together.x[1:], alone.x)
    torch.testing.assert_close(together.lower_bound[1:], alone.lower_bound)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_any_scale(scale):
    problem = small()
    model = nn.Sequential(problem.operator[0], ops.Saturation(0.3 * scale))
    penalty = penalties.GemanMcClure(0.15 * scale, 0.01 * scale)
    scaled = problem.replace(operator=model, penalty=penalty, bounds=(0, scale), weights=scale)
    bounds = [MomentRelaxation(2)(p).lower_bound.item() for p in (problem, scaled)]
    assert bounds[1] / scale == pytest.approx(bounds[0], rel=1e-5)


@pytest.mark.parametrize("value", [0.0, torch.nan])
def test_zero_and_wholly_missing_data_give_zero(value):
    result = MomentRelaxation(2)(small().replace(y=torch.full((1, 5), value).double()))
    assert not result.x.any()
    assert result.gap == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"operator": nn.Sequential(ops.FIR([1.0]), nn.Tanh())}, "Chain takes any monotone"),
        ({"penalty": penalties.L0(0.1)}, "rational penalty"),
        ({"bounds": (0, torch.arange(1.0, 13))}, "same bounds"),
        ({"operator": ops.FIR([0.1] * 10)}, "286 rows"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ValueError, match=message):
        MomentRelaxation()(small(length=12).replace(**changes))


def test_names_the_lowest_order():
    with pytest.raises(ValueError, match="lowest is 2"):
        MomentRelaxation(1)
