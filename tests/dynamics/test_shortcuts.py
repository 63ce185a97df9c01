"""No fast path takes a subclass, or a module with a hook, for its parent."""

import pytest
import torch
from torch import nn

from torchsparse.core.derivatives.linearization import linearize
from torchsparse.dynamics import SQG, Nested, ODEFlow

MODELS = {
    "SQG": (SQG, lambda kind: kind((4, 4), dt=0.1)),
    "Nested": (Nested, lambda kind: kind([torch.sin, torch.tanh], [None, nn.Identity()])),
    "ODEFlow": (ODEFlow, lambda kind: kind(torch.sin, 0.3, method="rk4", steps=8, adjoint=True)),
}


def doubled(name, how):
    kind, build = MODELS[name]
    if how == "subclass":
        return build(type("Doubled", (kind,), {"forward": lambda m, x: 2 * kind.forward(m, x)}))
    model = build(kind)
    model.register_forward_hook(lambda module, arguments, value: 2 * value)
    return model


@pytest.mark.parametrize("how", ["subclass", "hook"])
@pytest.mark.parametrize("name", MODELS)
def test_derivatives_are_those_of_the_call(name, how):
    kind, build = MODELS[name]
    model, x = doubled(name, how), torch.randn(2, 4, 4, dtype=torch.float64, requires_grad=True)
    value = 2 * build(kind)(x).flatten(1)
    w = torch.randn_like(value)
    (expected,) = torch.autograd.grad(value, x, w)
    nested = Nested([model], [nn.Identity()])
    torch.testing.assert_close(torch.autograd.grad(nested(x), x, w)[0], expected)
    with torch.no_grad():
        for local in (model.linearize(x), linearize(model, x), nested.linearize(x)):
            torch.testing.assert_close(local.value.flatten(1), value)
            torch.testing.assert_close(local.vjp(w.view_as(local.value)), expected)
            torch.testing.assert_close((local.jvp(x).flatten(1) * w).sum(), (expected * x).sum())
