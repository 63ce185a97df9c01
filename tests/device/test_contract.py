"""The solvers' contract, with the data on the stand-in and the penalties left on the host."""

import pytest

from tests.device.standin import DEVICE
from tests.solvers import problems
from tests.solvers import test_contract as contract
from tests.solvers.test_contract import *  # noqa: F403

del test_on_cuda  # noqa: F821


@pytest.fixture(autouse=True)
def _without_the_compiled_solver(request):
    if "CoordinateDescent" in request.node.name:
        pytest.skip("it is compiled for the CPU, and refuses other devices")


@pytest.fixture(autouse=True, scope="module")
def _drawn_on_the_device():
    def draw(**settings):
        return tuple(tensor.to(DEVICE) for tensor in problems.draw(**settings))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(contract, "draw", draw)
        contract.reference.cache_clear()
        yield
    contract.reference.cache_clear()


def test_the_contract_runs_on_the_device(s):
    assert s.y.device == s.result.x.device == s.result.history.device == DEVICE
