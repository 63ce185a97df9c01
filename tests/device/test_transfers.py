"""An iteration makes the host wait once, wherever the problem's constants were built."""

import numpy as np
import pytest
import torch
from torch import nn

import torchsparse as ts
from tests.device.comparison import randn
from tests.device.standin import DEVICE, count_transfers
from tests.solvers.problems import CASES, KINDS, Case, draw, model
from torchsparse import covariances, dynamics, learned, penalties, solvers
from torchsparse import operators as ops

pytestmark = pytest.mark.filterwarnings("ignore::torchsparse.ConvergenceWarning")
ALL = [case for case in CASES if case.name != "CoordinateDescent"]
ALL += [Case("LBFGS-smooth", solvers.LBFGS, lambda scale: None, {})]
ITERATIONS = 4


def waits(solve):
    """The blocking transfers of each iteration after the first, as lists of the library's lines."""
    found = []
    solve(max_iter=ITERATIONS, tol=0, callback=None)  # fills the caches of constants
    with count_transfers() as counts:

        def callback(*_):
            found.append([line for kind, line in counts.elements() if kind != "queued write"])
            counts.clear()

        solve(max_iter=ITERATIONS, tol=0, callback=callback)
    assert len(found) > 1
    return found[1:]


def assert_waits_once(solve):
    for lines in waits(solve):
        assert [line.partition(":")[0] for line in lines] == ["solvers/loop.py"], lines


def test_every_solver_is_counted():
    kinds = [getattr(solvers, name) for name in solvers.__all__]
    public = {k for k in kinds if isinstance(k, type) and issubclass(k, solvers.Solver)}
    # Coordinate descent is compiled for the CPU, and refuses other devices.
    counted = {solvers.PlugAndPlay, *(case.solver for case in ALL)}
    assert public - counted == {solvers.Solver, solvers.CoordinateDescent}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("case", ALL, ids=lambda case: case.name)
def test_with_the_model_and_the_penalty_on_the_host(case, kind, rules):
    A, x = draw()
    operator = model("linear" if case.name == "ActiveSet" else kind, A)
    y = (operator(x) + 0.1 * randn(3, len(A))).float().to(DEVICE)
    if (case.name, rules) == ("ActiveSet", "mps"):  # it runs on the CPU, and a callback there too
        assert not any(waits(lambda **options: case(operator, y, **options)))
    else:
        assert_waits_once(lambda **options: case(operator, y, **options))
    assert all(tensor.is_cpu for tensor in operator.buffers())


def sqg():
    flow, sensors = dynamics.SQG((8, 8), dt=0.1, steps=2), ops.Subsample(torch.arange(0, 64, 3))
    nested = dynamics.Nested([ops.SineCosine((8, 8)), flow, flow], [sensors] * 3)
    return ts.Problem(nested, nested(randn(1, 128)).to(DEVICE), penalties.LogSum(1e-4, eps=0.1))


def terms():
    prior = ts.Term(ops.FIR([1.0, -0.5]), np.ones((1, 8)), covariance=covariances.Matern((8,), 2.0))
    noise = covariances.Dense(np.eye(8) + 0.1)
    return ts.Problem(ops.Saturation(2.0), randn(2, 8).to(DEVICE), covariance=noise, terms=[prior])


def deblurring():
    blur = nn.Sequential(ops.Blur(np.ones((3, 3))), ops.Mask(randn(8, 8) > 0))
    return ts.Problem(blur, randn(2, 8, 8).to(DEVICE), penalties.TV(0.1))


def restoration():
    return deblurring().replace(penalty=learned.pretrained("denoiser"), noise=0.5)


def groups():
    penalty = penalties.GroupL1(0.1, torch.arange(8) // 2)
    return ts.Problem(ops.Matrix(randn(6, 8)), randn(2, 6).to(DEVICE), penalty)


@pytest.mark.parametrize(
    ("solver", "problem"),
    [
        (solvers.GaussNewton, sqg),
        (solvers.GaussNewton, terms),
        (solvers.PrimalDual, deblurring),
        (solvers.PlugAndPlay, restoration),
        (solvers.FISTA, groups),
    ],
)
def test_with_other_parts_on_the_host(solver, problem, rules):
    assert_waits_once(lambda **options: solver(**options)(problem()))


def test_in_the_layers_of_a_network(rules):
    def solve(max_iter, tol, callback):
        network = learned.Unrolled(solvers.FISTA(callback=callback), max_iter).to(DEVICE)
        network(groups().replace(penalty=penalties.L1(0.1)))

    assert_waits_once(solve)


def test_a_users_own_module_keeps_its_tensors_on_the_host():
    class Outside(nn.Linear):
        def forward(self, x):
            return super().forward(x.cpu()).to(x.device)

    operator, x = nn.Sequential(ops.Matrix(np.eye(3)), Outside(3, 6)), randn(1, 3)
    result = ts.solve(ts.Problem(operator, operator(x).detach().to(DEVICE)))
    torch.testing.assert_close(result.x.cpu(), x, atol=1e-3, rtol=0)
