"""A failure here means that torch changed a private interface: mend torch_private.py."""

import copy

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.nn.modules import module as registry

from torchsparse.core.runtime import torch_private as private


@pytest.mark.parametrize(
    "register",
    [
        nn.Module.register_forward_hook,
        nn.Module.register_forward_pre_hook,
        nn.Module.register_full_backward_hook,
        nn.Module.register_full_backward_pre_hook,
        lambda _, hook: registry.register_module_forward_hook(hook),
        lambda _, hook: registry.register_module_forward_pre_hook(hook),
    ],
)
def test_torch_still_shows_hooks(register):
    module = nn.Tanh()
    with register(module, lambda *_: None):
        assert private.has_hooks(module)
    assert not private.has_hooks(module)


def test_torch_still_reads_tensors_and_children_from_their_tables():
    module = nn.BatchNorm1d(2)
    parameters, buffers = private.tensor_tables(module)
    parameters["weight"] = buffers["running_mean"] = plain = torch.ones(2)
    assert module.weight is module.running_mean is plain
    assert list(private.child_table(nn.Sequential(module, module))) == ["0", "1"]


def test_torch_still_converts_a_child_through_its_apply():
    class Stubborn(private.Converting, nn.Linear):
        def _converted(self, tensor, convert):
            return tensor

    parent = nn.Sequential(Stubborn(1, 1))
    parent[0].child = nn.Linear(1, 1)
    assert parent.double()[0].weight.dtype == torch.float32
    assert parent[0].child.weight.dtype == torch.float64


def test_torch_keeps_no_further_table_that_copies_would_share():
    module = nn.BatchNorm1d(2)
    other = copy.copy(module)
    private.unshare_tables(other)
    other.weight, other.running_mean, other.child = None, None, nn.Tanh()
    assert {"weight", "running_mean"} <= module.state_dict().keys()
    assert not list(module.children())


def test_torch_still_counts_changes_in_place_unless_told_not_to():
    tensor = torch.ones(2)
    before = private.version(tensor)
    with private.without_autograd_dispatch():
        tensor.add_(1)
    assert private.version(tensor) == before
    assert private.version(tensor.add_(1)) > before


def test_torch_still_names_a_custom_function():
    class Copy(torch.autograd.Function):
        forward = staticmethod(lambda ctx, x: x.clone())

    x = torch.ones(2, requires_grad=True)
    assert private.custom_function(Copy.apply(x).grad_fn) is Copy
    assert private.custom_function(x.sin().grad_fn) is None


def test_torch_still_shows_transforms():
    seen = []
    torch.vmap(lambda x: seen.append(private.transformed()) or x)(torch.ones(2))
    with forward_ad.dual_level():
        seen.append(private.transformed())
    assert [*seen, private.transformed()] == [True, True, False]


def test_torch_still_shows_batched_gradients():
    x, seen = torch.ones(2, requires_grad=True), []
    y = x.sin()
    y.register_hook(lambda gradient: seen.append(private.is_batched_gradient(gradient)))
    torch.autograd.grad(y, x, torch.eye(2), is_grads_batched=True, retain_graph=True)
    torch.autograd.grad(y, x, torch.ones(2))
    assert seen == [True, False]


def test_torch_still_shows_fake_tensors():
    from torch.fx.experimental.proxy_tensor import make_fx

    seen = []
    trace = make_fx(lambda x: seen.append(private.makes_fake_tensors()) or x, tracing_mode="fake")
    trace(torch.ones(2))
    assert [*seen, private.makes_fake_tensors()] == [True, False]


def test_torch_still_pulls_back_and_maps_as_its_public_functions_do():
    x, seeds = torch.randn(2, 3, requires_grad=True), torch.randn(2, 4, 3)
    y = x.sin()
    found = private.map_second_axis(lambda seed: private.pull_back(y, x, seed, True), seeds)
    torch.testing.assert_close(found, x.cos()[:, None] * seeds)
    assert found.requires_grad
    assert not private.pull_back(y, x, seeds[:, 0], False).requires_grad
    assert not private.transformed()
    with pytest.raises(RuntimeError, match="Mismatch in shape"):
        private.pull_back(y, x, seeds.transpose(0, 1), False)
