"""Solves under the backward thread, TF32 and a missing float64."""

import pytest
import torch
from torch import nn
from torch.backends import cuda, cudnn
from torch.utils.checkpoint import checkpoint

import torchsparse as ts
from tests.device.comparison import assert_agree, randn
from tests.device.standin import DEVICE, SIMULATED, strict_cuda, strict_mps
from torchsparse import dynamics, penalties, solvers
from torchsparse import operators as ops
from torchsparse.core.numerics.batch import running_sum
from torchsparse.core.runtime.precision import full_precision
from torchsparse.core.trial import on_trial


def test_a_checkpointed_model_is_on_trial_in_the_backward_pass_too():
    flow, seen = dynamics.SQG((8, 8), dt=0.3, steps=6), set()

    def inner(state):
        seen.add(on_trial())
        return flow(state).tanh()

    x = 0.3 * randn(2, 8, 8).to(DEVICE)
    problem = ts.Problem(lambda state: checkpoint(inner, state, use_reentrant=False), flow(x))
    with pytest.warns(ts.ConvergenceWarning):
        solvers.ISTA(step_size=1e3, max_iter=3)(problem, torch.zeros_like(x))
    assert seen == {True}


def flags():
    newer = [flag.fp32_precision for flag in (cuda.matmul, cudnn.conv, cudnn.rnn)]
    return newer, torch.backends.mkldnn.matmul.fp32_precision


@pytest.mark.parametrize(
    ("owner", "name", "on", "off"),
    [(cuda.matmul, "allow_tf32", True, False), (cuda.matmul, "fp32_precision", "tf32", "none")],
)
def test_tf32_is_off_within_and_as_before_afterwards(owner, name, on, off):
    host = randn(8, 8)
    a = host.to(DEVICE)
    setattr(owner, name, on)
    try:
        before = flags()
        with pytest.raises(KeyError), full_precision(a):  # noqa: PT012
            with full_precision(a):
                assert not cudnn.allow_tf32  # which `cudnn.flags` reads, so it must not raise
            assert_agree(a @ a, host @ host, tol=0 if SIMULATED else 1e-6)
            raise KeyError
        assert (flags(), getattr(owner, name), cudnn.allow_tf32) == (before, on, True)
    finally:
        setattr(owner, name, off)


@pytest.mark.parametrize("length", [1, 2, 7, 16])
def test_a_running_sum_under_the_deterministic_flag(length):
    x = randn(2, length, 3)
    with strict_cuda():
        assert_agree(running_sum(x.to(DEVICE), 1), x.cumsum(1), tol=1e-6)


@pytest.mark.parametrize("own", [False, True], ids=["Matrix", "nn.Linear"])
def test_without_float64_an_ill_conditioned_fit_is_finished_on_the_cpu(own):
    A = torch.linspace(0, 1, 40)[:, None] ** torch.arange(7)
    y = 0.1 * randn(1, 40)
    operator = nn.Linear(7, 40, bias=False) if own else ops.Matrix(A)
    operator.load_state_dict({"weight" if own else "A": A})
    fitted = A.double() @ torch.linalg.lstsq(A.double(), y.double().T).solution
    with strict_mps():
        result = solvers.GaussNewton()(ts.Problem(operator.to(DEVICE), y.to(DEVICE)))
    assert result.converged.all()
    assert_agree(result.objective, (fitted.T - y).square().sum(1).float(), tol=5e-4)
    assert all(tensor.device == DEVICE for tensor in operator.state_dict().values())


def test_without_float64_a_model_that_cannot_move_stays_in_float32():
    class Captured(ops.LinearOperator):
        def forward(self, x):
            return x * scale

        adjoint = forward

    with strict_mps():
        scale, y = torch.full((4,), 2.0, device=DEVICE), randn(1, 4)
        result = ts.solve(ts.Problem(Captured(), y.to(DEVICE), penalties.L1(0.4), shape=4))
    assert result.converged.all()
    assert_agree(result.x, nn.functional.softshrink(y / 2, 0.05), tol=1e-3)
