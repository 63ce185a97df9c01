import cvxpy as cp
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torchsparse import penalties

F64 = torch.float64
# Each with its profile, written out again.
SEPARABLE = {
    "L1": (penalties.L1, lambda z: z.abs()),
    "L2": (penalties.L2, lambda z: z.abs() ** 2),
    "L0": (penalties.L0, lambda z: (z != 0).double()),
    "LogSum": (lambda w: penalties.LogSum(w, 0.3), lambda z: ((z.abs() + 0.3) / 0.3).log()),
    "GemanMcClure": (lambda w: penalties.GemanMcClure(w, 0.2), lambda z: 1 - 1 / (5 * z.abs() + 1)),
}
BOXES = [None, (0, torch.inf), (-0.5, 1), (0.25, 2), (-3, -1)]


def box(bounds):
    return bounds and tuple(torch.tensor(float(bound), dtype=F64) for bound in bounds)


@pytest.mark.parametrize("name", SEPARABLE)
@given(st.floats(0, 3), st.floats(0.01, 3), st.sampled_from(BOXES))
def test_prox_beats_brute_force(name, weight, step, bounds):
    build, profile = SEPARABLE[name]
    x = torch.arange(-20, 21, dtype=F64)[:, None] / 5
    low, high = bounds or (-5, 5)
    grid = (torch.arange(-1000, 1001, dtype=F64) / 200).clamp(low, high)
    z = build(weight).prox(x, step, box(bounds))
    costs = [(p - x) ** 2 / (2 * step) + weight * profile(p) for p in (z, grid)]
    assert (costs[0][:, 0] <= costs[1].amin(1) + 1e-12).all()
    assert low <= z.min() <= z.max() <= high
    assert_close(build(weight)(z), weight * profile(z).sum(1))


@pytest.mark.parametrize("name", SEPARABLE)
def test_complex_prox_keeps_the_phase_and_survives_zero(name):
    penalty, size = SEPARABLE[name][0](0.4), torch.tensor([[0, 0.1, 1.5, 3]], dtype=F64)
    phase = torch.exp(1j * torch.randn(1, 4, dtype=F64))
    assert_close(penalty.prox(size * phase, 0.7), penalty.prox(size, 0.7) * phase)


@pytest.mark.parametrize("name", [*SEPARABLE, "GroupL1"])
def test_prox_is_differentiable_in_point_and_weight(name):
    build = penalties.GroupL1 if name == "GroupL1" else SEPARABLE[name][0]
    x = torch.tensor([[[0.0, 0.0], [0.02, -0.01], [1.7, -2.5]]], dtype=F64, requires_grad=True)
    weight = torch.tensor(0.4, dtype=F64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x, w: build(w).prox(x, 0.7), (x, weight))


@pytest.mark.parametrize("name", ["L1", "LogSum", "GemanMcClure"])
def test_the_tangent_lies_above_the_penalty(name):
    penalty = SEPARABLE[name][0](0.7)
    x, z = torch.randn(2, 500, 1, dtype=F64)
    tangent = penalty(x) + (penalty.majorizer(x) * (z.abs() - x.abs())).sum(1)
    assert (tangent >= penalty(z) - 1e-14).all()
    slope = (penalty(x.abs() + 1e-7) - penalty(x)) / 1e-7
    assert_close(penalty.majorizer(x)[:, 0], slope, atol=1e-5, rtol=0)


@pytest.mark.parametrize("bounds", [None, (0, 10), (-0.5, 1), (0.25, 2)])
@pytest.mark.parametrize("groups", [3, [4, 4, 4, 0, 0, 0, 9, 9, 9]])
def test_group_prox_matches_cvxpy(groups, bounds):
    x = torch.tensor([[2, -1, 0.5, 0.1, -0.2, 0.1, 0, 0, 0]], dtype=F64)
    z = cp.Variable(9)
    cost = cp.sum_squares(z - x[0].numpy()) / 1.4 + 0.6 * sum(
        cp.norm(z[i : i + 3]) for i in (0, 3, 6)
    )
    cp.Problem(cp.Minimize(cost), [z >= bounds[0], z <= bounds[1]] if bounds else []).solve()
    found = penalties.GroupL1(0.6, groups).prox(x, 0.7, box(bounds))
    assert_close(found[0].numpy(), z.value, atol=1e-4, rtol=0)


@given(st.integers(1, 7), st.sampled_from(BOXES[:3]), st.integers(0, 999))
def test_sparsity_projects_on_the_best_support(k, bounds, seed):
    x = torch.randn(1, 6, dtype=F64, generator=torch.Generator().manual_seed(seed))
    masks = torch.cartesian_prod(*[torch.tensor([0, 1])] * 6)
    candidates = masks[masks.sum(1) <= k] * (x.clamp(*bounds) if bounds else x)
    z = penalties.Sparsity(k).prox(x, 1.0, box(bounds))
    assert_close((z - x).norm(), (candidates - x).norm(dim=1).min())
    assert penalties.Sparsity(k)(z) == 0
    assert penalties.Sparsity(k)(x) == (0 if k >= 6 else torch.inf)


def test_weights_broadcast_and_parameters_register():
    x = torch.ones(2, 3)
    assert penalties.L1(torch.tensor([[1.0], [2.0]]))(x).tolist() == [3, 6]
    assert penalties.L1([1, 2, 3])(x).tolist() == [6, 6]
    assert len(list(penalties.L1(torch.nn.Parameter(torch.ones(()))).parameters())) == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: penalties.L1(-1), "weight must be real and zero or positive"),
        (lambda: penalties.L1(torch.nan), "weight contains NaN"),
        (lambda: penalties.L1("big"), "weight must hold numbers"),
        (lambda: penalties.LogSum(1, 0), "eps must be real and positive"),
        (lambda: penalties.Sparsity(2.5), "k must be a whole number"),
        (lambda: penalties.GroupL1(1, 4)(torch.ones(1, 6)), "do not tile"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
