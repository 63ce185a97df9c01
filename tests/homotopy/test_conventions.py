"""The library's conventions, for both homotopies."""

import numpy as np
import pytest
import torch

from tests.synchronisation import count_synchronisations
from torchsparse import ConvergenceWarning, Status
from torchsparse.homotopy import lasso, lasso_path, linf_l1, linf_l1_path, recovery_certificate
from torchsparse.homotopy.follow import RatioTest, Segment, follow

both = pytest.mark.parametrize("solve", [linf_l1, lasso])


@pytest.fixture
def system():
    return torch.randn(12, 30, dtype=torch.float64), torch.randn(3, 12, dtype=torch.float64)


@both
def test_a_batch_is_a_loop_and_zero_data_give_zero(solve, system):
    A, b = system
    b[1] = 0
    levels = torch.tensor([0.1, 0.2, 0.3], dtype=torch.float64)
    result = solve(A, b, levels)
    assert result.converged.all()
    assert not result.x[1].any()
    assert result.history.shape == (3, 1 + result.iterations.max())
    torch.testing.assert_close(result.history[:, -1], result.objective)
    for item in range(3):
        assert torch.equal(result.x[item], solve(A, b[item : item + 1], levels[item]).x[0])


@both
def test_a_missing_value_is_a_row_left_out(solve, system):
    A, b = system
    b[0, -1] = torch.nan
    A.requires_grad_()
    x, expected = solve(A, b, 0.1).x[0], solve(A[:-1], b[:1, :-1], 0.1).x[0]
    torch.testing.assert_close(x, expected)
    torch.testing.assert_close(*(torch.autograd.grad(v.sum(), A)[0] for v in (x, expected)))


@both
@pytest.mark.filterwarnings("ignore:The solution is zero")
def test_an_empty_support_has_a_zero_gradient(solve, system):
    A, b = system
    solve(A, b.requires_grad_(), 1e3).x.sum().backward()
    assert not b.grad.any()


@both
@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_precision_and_scale(solve, system, scale, dtype):
    A, b = system
    result = solve(A.to(dtype), (scale * b).to(dtype), scale * 0.1)
    assert result.x.dtype == result.dual.dtype == result.gap.dtype == dtype
    torch.testing.assert_close(result.x / scale, solve(A, b, 0.1).x.to(dtype))


@both
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_inputs_are_unchanged_in_every_mode(solve, system, mode):
    A, b = (part.clone() for part in system)
    with mode():
        result = solve(A.T.contiguous().T.requires_grad_(), b, 0.1)
    assert result.x.requires_grad == (mode is torch.enable_grad)
    torch.testing.assert_close(result.x, solve(A, b, 0.1).x)
    assert all(map(torch.equal, (A, b), system))


def test_no_tensor_lands_on_the_default_device(system):
    A, b = system[0].sign().requires_grad_(), system[1].sign()
    x0 = torch.eye(30, dtype=torch.float64)[:2]
    with torch.device("meta"):
        results = [linf_l1(A, b, 0.1), lasso(A, b, 0.1), lasso(A, b, misfit=0.1)]
        paths = [*linf_l1_path(A, b), *lasso_path(A, b)]
        found = [r.x for r in results] + [p(0.5) for p in paths] + [paths[0].x, paths[0].dual]
        found.append(recovery_certificate(A, x0).dual)
    assert {tensor.device.type for tensor in found} == {"cpu"}


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@both
def test_on_a_gpu(solve, system):
    A, b = system
    torch.testing.assert_close(solve(A.cuda(), b.cuda(), 0.1).x, solve(A, b, 0.1).x.cuda())


@both
def test_no_synchronisation_for_a_pivot_and_a_limit_that_warns(solve):
    A, b = torch.randn(60, 200, dtype=torch.float64), torch.randn(1, 60, dtype=torch.float64)
    counts = []
    for limit in (10, 50):
        with count_synchronisations() as counter, pytest.warns(ConvergenceWarning, match="max_it"):
            result = solve(A, b, 0.0, max_iter=limit)
        assert (result.status, result.iterations.item()) == (("max_iter",), limit)
        counts.append(counter.count)
    assert counts[1] == counts[0]


@both
def test_bad_input_is_named(solve, system):
    A, b = system
    for arguments, error, message in [
        ((A, b[0], 0.1), ValueError, r"b\[None\]"),
        ((A.T, b, 0.1), ValueError, r"\(batch, 30\)"),
        ((A[None], b, 0.1), ValueError, "one matrix"),
        ((A.numpy(), b, 0.1), TypeError, "as_tensor"),
        ((A * 1j, b, 0.1), TypeError, "must be real"),
        ((A * torch.nan, b, 0.1), ValueError, "A contains NaN"),
        ((A, b / 0, 0.1), ValueError, "b contains Inf"),
        ((A, b, -1.0), ValueError, "zero or positive"),
        ((A, b, torch.ones(5)), ValueError, "must be a number or have shape"),
    ]:
        with pytest.raises(error, match=message):
            solve(*arguments)


class Circling:
    """Alternates between two active sets, unless told to use the least index and `curable`."""

    shape, updates, signature, tolerance = (2, 2), 0, 0, 1e-13

    def __init__(self, curable):
        self.curable = curable

    def ratio_test(self, t, tie, least_index):
        return (
            RatioTest(0.0, Status.CONVERGED)
            if least_index and self.curable
            else RatioTest(1.0, None)
        )

    def segment(self):
        return Segment(np.zeros(0), torch.zeros(2, 0))

    def pivot(self):
        self.signature ^= 1


@pytest.mark.parametrize(("curable", "status"), [(True, "converged"), (False, "stalled")])
def test_a_cycle_is_noticed_at_once(curable, status):
    trace = follow(Circling(curable), None, False)
    assert trace.status == status
    assert len(trace.ends) < 20
