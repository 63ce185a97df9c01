import copy
import pickle

import numpy as np
import pytest
import sympy
import torch

from benchmarks import polynomial_gradients
from torchsparse.certified import CertificateWarning, PolynomialLayer

x, y, z, a, b, c = sympy.symbols("x y z a b c")
WELLS = x**4 - 2 * x**2 + c * x


def given(*rows):
    return torch.tensor(rows, dtype=torch.float64, requires_grad=True)


def gradient(output, values):
    return torch.autograd.grad(output.sum(), values, retain_graph=True)[0]


@pytest.mark.parametrize("seed", range(len(polynomial_gradients.FAMILIES)))
def test_gradients_agree_with_differences_of_a_global_search(seed):
    found = polynomial_gradients.trial(seed)
    assert found["certified"]
    assert max(found["minimiser"], found["bound"]) < 1e-3


def test_two_wells_at_any_size_of_the_tilt():
    tilts = given([0.3], [-0.3], [1e-6], [1e3], [-1e9])
    found, bound = PolynomialLayer(WELLS, [x], [c])(tilts)
    roots = [np.roots([4, 0, -4, tilt]) for tilt in tilts.flatten().tolist()]
    real = [r.real[abs(r.imag) < 1e-9] for r in roots]
    best = torch.tensor([[r.min() if t > 0 else r.max()] for r, t in zip(real, tilts, strict=True)])
    minimum = (best**4 - 2 * best**2 + tilts * best)[:, 0]
    torch.testing.assert_close(found, best)
    assert (bound <= minimum).all()
    torch.testing.assert_close(bound, minimum, rtol=1e-6, atol=0)
    torch.testing.assert_close(gradient(found, tilts), -1 / (12 * best**2 - 4), rtol=1e-7, atol=0)
    torch.testing.assert_close(gradient(bound, tilts), best)


def test_projection_on_a_disc_with_columns_in_the_order_given():
    """Inside the disc the minimum is zero, and outside the constraint is active."""
    layer = PolynomialLayer((x - a) ** 2 + (y - b) ** 2, [y, x], [b, a], ge=[x**2 + y**2 <= 1])
    points = given([0.3, -0.2], [1.5, 2.0])
    expected = points / points.norm(dim=1, keepdim=True).clamp(min=1)
    found = layer(points)[0]
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(gradient(found, points), gradient(expected, points))


def test_a_modulus_gives_soft_thresholding():
    values = given([2, 1], [0.3, 1], [-2, 0.5])
    found = PolynomialLayer((x - a) ** 2 / 2 + b * abs(x), [x], [a, b])(values)[0][:, 0]
    expected = values[:, 0].sign() * (values[:, 0].abs() - values[:, 1]).relu()
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(gradient(found, values), gradient(expected, values))


def test_of_two_minimisers_one_is_returned_with_its_own_gradient():
    f = a * x**2 + 2 * b * x * y + c * y**2
    values = given([1.0, 0.4, -0.5])
    found, bound = PolynomialLayer(f, [x, y], [a, b, c], eq=[x**2 + y**2 - 1])(values)
    eigenvalues, vectors = torch.linalg.eigh(values[0, [0, 1, 1, 2]].view(2, 2))
    expected = vectors[:, 0] * (vectors[:, 0] @ found[0]).sign()
    torch.testing.assert_close(gradient(found, values), gradient(expected, values))
    torch.testing.assert_close(gradient(bound, values), gradient(eigenvalues[0], values))


def test_redundant_decimal_equalities():
    f = (x - a) ** 2 + y**2 + z**2
    balances = [x + y - 0.1, y + z - 0.2, x + 2 * y + z - 0.3]
    values = given([1.0])
    found = PolynomialLayer(f, [x, y, z], [a], eq=balances)(values)[0]
    assert found[0].tolist() == pytest.approx([1 / 3, 0.1 - 1 / 3, 0.1 + 1 / 3])
    assert gradient(found[:, 0], values).item() == pytest.approx(1 / 3)


def test_a_far_minimiser_and_a_wide_box_are_not_lost_to_rounding():
    values = given([1e6])
    found = PolynomialLayer(WELLS.subs({x: x - a, c: 0.3}), [x], [a])(values)[0]
    assert found.item() - 1e6 == pytest.approx(-1.0355787)
    assert gradient(found, values).item() == pytest.approx(1)
    wide = PolynomialLayer(WELLS + 1000, [x], [c], ge=[x + 10, 1e4 - x])
    assert wide(given([0.3]))[0].item() == pytest.approx(-1.0355787)


@pytest.mark.parametrize("refine", [True, False])
def test_says_which_items_a_loose_relaxation_leaves_open(refine):
    """Order 1 cannot see that three spins cannot all disagree."""
    f, spins = a * (x * y + y * z + x * z) + x / 30, [v**2 - 1 for v in (x, y, z)]
    layer = PolynomialLayer(f, [x, y, z], [a], eq=spins, refine=refine)
    values = given([-1.0], [1.0])
    _, bound, sure = layer(values, return_certified=True)
    assert sure.tolist() == [True, False]
    assert bound.tolist() == pytest.approx([-3 - 1 / 30, -1.5 - 1 / 30])
    assert gradient(bound, values).flatten().tolist() == pytest.approx([3, -1.5], rel=1e-4)
    layer.refine = False
    with pytest.warns(CertificateWarning, match=r"1 of 2 items \(1\)"):
        layer(values)
    assert PolynomialLayer(f, [x, y, z], [a], eq=spins, order=2)(values)[1][1] > -1.04


def test_an_unbounded_item_has_no_point_and_spares_the_others():
    values = given([1.0], [-1.0])
    found, bound, sure = PolynomialLayer(a * x**2 + x, [x], [a])(values, return_certified=True)
    assert sure.tolist() == [True, False]
    assert found[1].isnan()
    assert bound[1] == -torch.inf
    assert gradient(found[sure], values).flatten().tolist() == pytest.approx([0.5, 0])


def test_an_unfinished_solve_keeps_a_true_bound_and_is_not_certified():
    options = {"ge": [4 - x**2], "refine": False, "solver_args": {"max_iter": 2}}
    _, bound, sure = PolynomialLayer(WELLS, [x], [c], **options)(
        given([0.3]), return_certified=True
    )
    assert not sure
    assert -torch.inf < bound < -1.3054


def test_derivatives_that_do_not_exist_are_refused():
    values = given([1.0], [0.0])
    found, bound = PolynomialLayer(a * (x - a) ** 2 + 1, [x], [a], ge=[4 - x**2])(values)
    with pytest.raises(ValueError, match="item 1 has no derivative"):
        gradient(found, values)
    (first,) = torch.autograd.grad(found[0] + bound[0] + values[0] ** 2, values, create_graph=True)
    assert first.flatten().tolist() == pytest.approx([3, 0])
    with pytest.raises(RuntimeError, match="no second derivative"):
        gradient(first, values)


def test_copies_follow_their_input_and_a_batch_gives_what_a_loop_gives():
    original = PolynomialLayer(WELLS + abs(x) / (1 + x**2), [x], [c], ge=[4 - x**2], order=3)
    values = torch.tensor([[0.3], [-2.0]], requires_grad=True)
    expected = [torch.cat(parts) for parts in zip(*map(original, values.split(1)), strict=True)]
    for layer in (copy.deepcopy(original), pickle.loads(pickle.dumps(original))):
        with torch.device("meta"):
            found, bound = layer(values)
            slope = gradient(found[:, 0] + bound, values)
            with torch.inference_mode():
                torch.testing.assert_close([*layer(values)], expected)
        assert found.dtype == bound.dtype == slope.dtype == torch.float32
    assert (bound <= original(values.double())[1]).all()


@pytest.mark.parametrize(
    ("f", "options", "message"),
    [
        (x**2 / (1 + c * x**2), {}, "parameter c appears in a denominator"),
        (x**2 / c, {}, "parameter c appears in a denominator"),
        (abs(x - c), {}, "parameter c appears in the argument of Abs"),
        (WELLS, {"ge": [c - x]}, "parameter c appears in a constraint of ge"),
        (WELLS, {"eq": [x - c]}, "parameter c appears in a constraint of eq"),
        (WELLS + y, {}, "y must be .* listed"),
        (c**2, {}, "variable x appears nowhere"),
        (sympy.exp(c) * x, {}, "ratios of polynomials"),
        (WELLS, {"ge": [x - 1, -x]}, "no point meets"),
        (WELLS, {"order": 1}, "lowest is 2"),
        (WELLS, {"solver_args": {"solve_method": "SCS"}}, "solve_method"),
    ],
)
def test_refuses_problems_by_name(f, options, message):
    with pytest.raises(ValueError, match=message):
        PolynomialLayer(f, [x], [c], **options)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (torch.ones(1), r"values\[None\]"),
        (torch.ones(1, 2), r"\(batch, 1\)"),
        (torch.ones(0, 1), "one or more items"),
        (torch.full((1, 1), torch.nan), "NaN"),
        (torch.full((1, 1), 1e200, dtype=torch.float64), "overflows"),
        (-torch.ones(1, 1), "parameter p .* declared sign"),
    ],
)
def test_refuses_values(values, message):
    p = sympy.Symbol("p", positive=True)
    with pytest.raises(ValueError, match=message):
        PolynomialLayer((x - abs(p)) ** 2, [x], [p])(values)
