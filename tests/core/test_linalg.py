import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits
from torch.testing import assert_close

from torchsparse.core.checks import check_tensor
from torchsparse.core.numerics.linalg import conjugate_gradient, solve_positive
from torchsparse.core.runtime.threads import serial_blas


def systems():
    root = torch.randn(3, 8, 20, dtype=torch.float64)
    return root @ root.mT, torch.randn(3, 8, dtype=torch.float64)


def test_conjugate_gradients_stay_put_once_converged():
    matrix, b = systems()
    b[1] = 0
    found = conjugate_gradient(lambda v: (matrix @ v[..., None])[..., 0], b, iterations=200)
    assert_close(found, torch.linalg.solve(matrix, b))


def test_conjugate_gradients_may_end_at_negative_curvature():
    diagonal, b, calls = torch.tensor([[4.0, 3, 2, -1]]), torch.ones(1, 4), []
    x = conjugate_gradient(
        lambda d: calls.append(d) or diagonal * d, b, iterations=50, early_exit=True
    )
    assert len(calls) <= 4
    assert (x * (diagonal * x / 2 - b)).sum() < 0  # it has still lowered the quadratic


def test_an_indefinite_item_alone_gets_nan():
    matrix, b = systems()
    matrix[1] *= -1
    found = solve_positive(matrix, b)
    assert found[1].isnan().all()
    assert_close(found[::2], torch.linalg.solve(matrix, b)[::2])


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_one_bad_entry_is_found_in_a_large_strided_matrix(bad, dtype):
    A = torch.full((300, 600), 1e38, dtype=dtype)[:, ::2].T  # its float32 sum overflows
    assert check_tensor("A", A) is A
    A[211, 7] = bad
    with pytest.raises(ValueError, match="A contains"):
        check_tensor("A", A)


def test_blas_gets_its_threads_back():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if "openblas" in pool["prefix"]}

    with serial_blas():  # loads both pools
        pass
    with threadpool_limits(2, "blas"):
        before = counts()
        with serial_blas():
            assert counts() <= {1}
        assert counts() == before

        first, second = serial_blas(), serial_blas()  # as on two threads, the first ends first
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        second.__exit__(None, None, None)
        assert counts() == before
