"""What every public module promises of the tensors that it is given."""

import copy
import inspect

import pytest
import torch
from torch import Tensor, nn

import torchsparse as ts
from tests.public_modules import BASES, cases, public_classes, values, wave

CASES = cases()
#: These copy a trainable tensor into a parameter of their own, which is the one that trains.
STARTING_VALUES = {"Dictionary": "atoms", "SparseMatrix": "values"}
each_case = pytest.mark.parametrize("name", CASES)


def built(case, **changes):
    torch.manual_seed(0)
    return case.kind(**copy.deepcopy(case.arguments) | changes)


def total(value):
    real = torch.view_as_real(value) if value.is_complex() else value
    return (real.flatten() * torch.arange(2, 2 + real.numel()).log()).sum()


def numbers(case):
    """A value for each argument that is, or may be, a real number or a tensor of them."""
    signature = inspect.signature(case.kind).parameters.values()
    found = {p.name: p.default for p in signature} | case.arguments
    found |= {p.name: 0.05 for p in signature if found[p.name] is None and _is_number(p)}
    found = {n: values(v) if type(v) is float else v for n, v in found.items()}
    return {n: v for n, v in found.items() if isinstance(v, Tensor) and v.is_floating_point()}


def _is_number(parameter):
    return "float" in str(parameter.annotation).split(" | ")


def test_every_public_module_has_a_case():
    assert public_classes() - BASES == {case.kind for case in CASES.values()}


@each_case
@pytest.mark.parametrize("computed", [False, True], ids=["parameter", "computed"])
def test_a_trainable_tensor_gets_its_gradient_or_is_refused(name, computed):
    case = CASES[name]
    for argument, value in numbers(case).items():
        leaf = nn.Parameter(value.clone())
        try:
            module = built(case, **{argument: 1 * leaf if computed else leaf})
        except (TypeError, ValueError) as refusal:
            assert argument in str(refusal)  # noqa: PT017
            continue
        if name in STARTING_VALUES and [*module.parameters()]:
            leaf = getattr(module, STARTING_VALUES[name])
        found = total(case.use(module))
        assert found.requires_grad, argument
        (slope,) = torch.autograd.grad(found, leaf, allow_unused=True)
        assert slope is not None, argument
        if not computed:
            ahead, behind = (
                total(case.use(built(case, **{argument: k * value}))) for k in (1.001, 0.999)
            )
            expected = (ahead - behind).item() / 0.002
            along = (slope * leaf).sum().item()
            assert along == pytest.approx(expected, rel=1e-2, abs=1e-4), argument


@pytest.mark.parametrize(
    "build",
    [
        lambda v: ts.optim.ISTA([nn.Parameter(torch.ones(1))], lr=v),
        lambda v: ts.optim.ProjectedDescent(
            [nn.Parameter(wave(1, 2, 1)), nn.Parameter(wave(1, 2))], v
        ),
        lambda v: ts.solvers.Continuation(v),
        lambda v: ts.spikes.Lines(torch.arange(9.0), widths=(0.1, v)),
        lambda v: ts.spikes.Kernel(torch.cos, domain=[(0, v)]),
        lambda v: ts.dynamics.SQG((4, 4), dt=0.1, size=(1, v)),
    ],
)
def test_other_constructors_refuse_to_freeze_a_tensor(build):
    with pytest.raises(ValueError, match=r"detach\(\)"):
        build(nn.Parameter(torch.tensor(0.5)))


@pytest.mark.parametrize("argument", ["y", "noise", "weights", "bounds"])
@pytest.mark.parametrize("of_term", [False, True])
def test_the_tensors_of_a_problem_get_their_gradients(argument, of_term):
    def estimate(factor):
        given = {"y": wave(1, 3).double(), "noise": values(0.5), "weights": values(1.0, 2, 3)}
        given = {n: factor * v if n == argument else v for n, v in given.items()}
        prior, bounds = ts.penalties.L2(1.0), (None, (factor if argument == "bounds" else 1) * 0.1)
        if of_term:
            term = ts.Term(ts.operators.Mask(given.pop("weights")), **given)
            problem = ts.Problem(
                nn.Identity(), values([1.0, 0, 1])[None], terms=[term], bounds=bounds
            )
        else:
            problem = ts.Problem(nn.Identity(), penalty=prior, bounds=bounds, **given)
        return ts.learned.Implicit()(problem).x

    assert torch.autograd.gradcheck(estimate, values(1.0).requires_grad_(), eps=1e-3, atol=1e-4)


def edited(value):
    if isinstance(value, list):
        return [*map(edited, value)]
    if isinstance(value, nn.Module):
        value = copy.deepcopy(value)
        value.load_state_dict({n: edited(t) for n, t in value.state_dict().items()})
    elif isinstance(value, Tensor):
        value = 0.9 * value if value.is_floating_point() else value.flip(0)
    return value


def differ(one, other):
    pairs = zip(one.state_dict().values(), other.state_dict().values(), strict=True)
    return any(not torch.equal(*pair) for pair in pairs)


@pytest.mark.parametrize("name", [name for name in CASES if built(CASES[name]).state_dict()])
def test_a_module_follows_its_tensors(name):
    case = CASES[name]
    used = built(case)
    # An argument that the module keeps as a plain number cannot be edited as a tensor.
    changes = {n: edited(v) for n, v in case.arguments.items()}
    fresh = built(case, **{n: v for n, v in changes.items() if differ(used, built(case, **{n: v}))})
    for parameter in fresh.parameters():
        parameter.data += 0.01 * torch.rand_like(parameter)
    assert differ(used, fresh)
    before, expected = case.use(used), case.use(fresh)
    assert not torch.equal(before, expected)

    saved = copy.deepcopy(used.state_dict())
    for key, tensor in used.state_dict().items():
        tensor.data.copy_(fresh.state_dict()[key])  # which no counter of versions sees
    torch.testing.assert_close(case.use(used), expected)
    used.load_state_dict(saved, assign=True)
    torch.testing.assert_close(case.use(used), before)
