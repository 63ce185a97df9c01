"""A subclass or a hook is solved as what it computes, and not as its parent."""

import pickle

import pytest
import torch

from torchsparse.spikes import (
    Fourier,
    GaussianPSF,
    ProjectedDescent,
    Sinusoids,
    back_project,
    cramer_rao,
    estimate,
    refine_step,
)

pytestmark = pytest.mark.filterwarnings("error")
POSITION = torch.tensor([[[0.3]]], dtype=torch.float64)
ONE = torch.ones(1, 1, dtype=torch.float64)


class Shifted(Fourier):
    def forward(self, positions, amplitudes):
        return 2 * super().forward(positions + 0.25, amplitudes)


class Retabulated(Fourier):
    def tabulate(self, positions, order):
        cos, sin, factors = super().tabulate(positions + 0.25, order)
        return cos, sin, 2 * factors


def hooked():
    operator = Fourier.regular(8)
    operator.register_forward_pre_hook(lambda _, inputs: (inputs[0] + 0.25, inputs[1]))
    operator.register_forward_hook(lambda _, inputs, output: 2 * output)
    return operator


@pytest.mark.parametrize("operator", [Shifted.regular(8), Retabulated.regular(8), hooked()])
def test_every_solver_follows_the_call(operator):
    y = operator(POSITION, ONE)
    for (found,) in (estimate(operator, y, separation=0.1), ProjectedDescent(0.1, 1)(operator, y)):
        assert (found.positions.item(), found.amplitudes.item()) == pytest.approx((0.3, 1), 1e-4)
    z, (axis,) = back_project(operator, y, 0.1)
    assert axis[z.real.argmax()].item() == pytest.approx(0.3)
    assert len(axis) == 10  # the torus is kept
    moved, _ = refine_step(operator, y, POSITION + 0.002, ONE)
    assert moved.item() == pytest.approx(0.3, abs=1e-4)
    plain = cramer_rao(Fourier.regular(8), POSITION, ONE, 0.1)
    torch.testing.assert_close(cramer_rao(operator, POSITION, ONE, 0.1), plain / 2)


def test_a_hook_keeps_the_shapes_the_phases_and_the_background():
    times = torch.arange(60, dtype=torch.float64)
    operator = Sinusoids(times, damping=(0, 0.2), real=True, background=0)
    operator.register_forward_hook(lambda _, inputs, output: output * (1 + times / 30))
    y = operator(POSITION, (1 + 2j) * ONE, POSITION / 10) + 4
    (found,) = estimate(operator, y, separation=0.02)
    assert (found.amplitudes.item(), found.shapes.item()) == pytest.approx((1 + 2j, 0.03))


@pytest.mark.parametrize("change", [torch.tanh, lambda image: image + 1])
def test_a_hook_that_is_not_linear_is_refused(change):
    operator = GaussianPSF(12, 1.0)
    operator.register_forward_hook(lambda _, inputs, output: change(output))
    with pytest.raises(ValueError, match="linear in the amplitudes"):
        estimate(operator, torch.ones(1, 12), separation=1)


def test_fourier_follows_the_device_of_its_input():
    assert Fourier.regular(3)(POSITION.to("meta"), ONE.to("meta")).device.type == "meta"


def test_an_operator_pickled_before_it_kept_a_baseline_keeps_its_background():
    operator = GaussianPSF((4, 4), 1.0, background=1)
    del operator.baseline
    assert pickle.loads(pickle.dumps(operator)).background(ONE).shape == (3, 16)
