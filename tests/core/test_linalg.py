import torch
from torch.testing import assert_close

from torchsparse.core.numerics.linalg import conjugate_gradient, solve_positive


def systems():
    root = torch.randn(3, 8, 20, dtype=torch.float64)
    return root @ root.mT, torch.randn(3, 8, dtype=torch.float64)


def test_conjugate_gradients_stay_put_once_converged():
    matrix, b = systems()
    b[1] = 0
    found = conjugate_gradient(lambda v: (matrix @ v[..., None])[..., 0], b, iterations=200)
    assert_close(found, torch.linalg.solve(matrix, b))


def test_an_indefinite_item_alone_gets_nan():
    matrix, b = systems()
    matrix[1] *= -1
    found = solve_positive(matrix, b)
    assert found[1].isnan().all()
    assert_close(found[::2], torch.linalg.solve(matrix, b)[::2])
