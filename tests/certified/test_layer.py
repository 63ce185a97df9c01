import copy
import warnings

import pytest
import torch

from torchsparse import ConvergenceWarning
from torchsparse.certified import Chain, MomentLayer, MomentRelaxation
from torchsparse.datasets.deconvolution import saturated_spikes


@pytest.mark.parametrize(
    ("order", "length", "signed", "taps"),
    [(2, 6, False, "a"), (2, 5, True, "b"), (3, 4, False, "b")],
)
def test_gradients_agree_with_finite_differences(order, length, signed, taps):
    data = saturated_spikes(1, length, taps=taps, signed=signed, density=0.3, seed=0)
    layer = MomentLayer(data.taps, length, chi=0.3, delta=0.01, bounds=data.bounds, order=order)
    probe, direction = torch.randn(2, 1, length).double()

    def outputs(shift):
        x, bound = layer(0.8 * data.y + shift[0] * direction, 0.15 + shift[1])
        return torch.stack([(x * probe).sum(), bound.sum()])

    steps = 1e-3 * torch.eye(2).double()
    numeric = torch.stack([outputs(step) - outputs(-step) for step in steps], 1) / 2e-3
    assert numeric.abs().min() > 1e-3
    found = torch.autograd.functional.jacobian(outputs, torch.zeros(2).double())
    torch.testing.assert_close(found, numeric, rtol=0.05, atol=0)


def test_is_the_relaxation_item_by_item_with_missing_samples_and_a_weight_each():
    data = saturated_spikes(2, 6, density=0.3)
    weight = torch.tensor([[0.1], [0.2]]).double()
    layer = MomentLayer(data.taps, 6, bounds=data.bounds)
    x, bound = layer(data.y, weight)
    expected = MomentRelaxation(2, polish=False, tol=1e-10)(data.problem(weight))
    torch.testing.assert_close(x, expected.x, atol=1e-4, rtol=0)
    torch.testing.assert_close(bound, expected.lower_bound, atol=1e-6, rtol=0)

    y = data.y.clone()
    y[:, 2] = torch.nan
    fewer = layer(y.requires_grad_(), weight)[1]
    fewer.sum().backward()
    assert (fewer <= bound).all()
    assert y.grad.isfinite().all()
    assert not y.grad[:, 2].any()


def test_a_copy_follows_its_input_under_another_default_device():
    y = saturated_spikes(1, 4, density=0.3, dtype=torch.float32).y.requires_grad_()
    layer = copy.deepcopy(MomentLayer([0.3, 0.7], 4))
    with torch.device("meta"):
        x, bound = layer(y, 0.15)
        (x.sum() + bound.sum()).backward()
        with torch.inference_mode():
            torch.testing.assert_close(layer(y, 0.15)[0], x)
    assert x.dtype == bound.dtype == y.grad.dtype == torch.float32


@pytest.mark.parametrize("name", ["taps", "chi", "delta", "bounds"])
def test_a_constant_is_refused_if_trainable_and_followed_if_edited(name):
    d = torch.tensor([[0, 0.2, 0.7, 0.2]], dtype=torch.float64)
    given = {"taps": [0.3, 0.7], "chi": 0.3, "delta": 0.01, "bounds": [0, 1]}
    tensor = torch.nn.Parameter(torch.tensor(given[name], dtype=torch.float64))
    with pytest.raises(ValueError, match=rf"no gradient in {name}.*detach"):
        MomentLayer(length=4, **given | {name: tensor})

    layer = MomentLayer(length=4, **given | {name: tensor.requires_grad_(False)})
    before = layer(d, 0.15)
    tensor *= 0.5
    fresh = MomentLayer(length=4, **given | {name: tensor.tolist()})
    torch.testing.assert_close(layer(d, 0.15), fresh(d, 0.15))
    assert abs(layer(d, 0.15)[1] - before[1]) > 1e-4
    assert not layer.state_dict()
    tensor.requires_grad_()
    with pytest.raises(ValueError, match=f"no gradient in {name}"):
        layer(d, 0.15)


@pytest.mark.parametrize("solver", [Chain, MomentRelaxation])
def test_a_trainable_tolerance_is_refused(solver):
    with pytest.raises(ValueError, match="no gradient in tol"):
        solver(tol=torch.tensor(1e-3, requires_grad=True))


def test_a_solve_keeps_a_warning_filter_that_was_added_meanwhile():
    """As another thread may do."""
    layer, before = MomentLayer([0.3, 0.7], 4), list(warnings.filters)
    hook = lambda *_: warnings.simplefilter("ignore", BytesWarning)  # noqa: E731
    layer._compiled._layer.register_forward_hook(hook)
    layer(torch.ones(1, 4) / 2, 0.1)
    assert warnings.filters == [("ignore", None, BytesWarning, None, 0), *before]


def test_refusals():
    layer = MomentLayer([0.3, 0.7], 4)
    with pytest.raises(ValueError, match=r"d\[None\]"):
        layer(torch.zeros(4), 0.1)
    with pytest.raises(ValueError, match="weight"):
        layer(torch.zeros(1, 4), -0.1)
    with pytest.raises(ValueError, match="low < high"):
        MomentLayer([1.0], 4, bounds=(1, 0))
    with pytest.raises(ValueError, match="solve_method 'SCS'"):
        MomentLayer([1.0], 4, solver_args={"solve_method": "SCS"})


@pytest.mark.parametrize("settings", [{"max_iter": 3}, {"tol_gap_abs": 1e-2, "tol_feas": 1e-2}])
def test_an_unfinished_solve_warns_in_both_passes_and_keeps_a_true_bound(settings):
    d = torch.tensor([[0, 0.2, 0.7, 0.2, 0, 0]], dtype=torch.float64, requires_grad=True)
    layer = MomentLayer([0.1, 0.8, 0.1], 6, solver_args=settings)
    with pytest.warns(ConvergenceWarning, match="1 of 1 solves"):
        x, bound = layer(d, 0.15)
    with pytest.warns(ConvergenceWarning, match="2 of 2 solves"):
        x.sum().backward()
    assert bound <= MomentLayer([0.1, 0.8, 0.1], 6)(d, 0.15)[1]
