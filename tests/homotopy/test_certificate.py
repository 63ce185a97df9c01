import numpy as np
import pytest
import torch
from scipy.optimize import linprog

from torchsparse.homotopy import linf_l1, recovery_certificate


def sparse(batch, m, k):
    x = torch.zeros(batch, m, dtype=torch.float64)
    return x.scatter(1, torch.rand(batch, m).argsort(1)[:, :k], torch.randn(batch, k).double())


def test_it_holds_exactly_where_the_signs_are_recovered():
    A = torch.randn(12, 16, dtype=torch.float64)
    x0 = torch.cat([sparse(20, 16, 1), sparse(20, 16, 2)])
    found = recovery_certificate(A, x0)
    assert 3 < found.holds.sum() < 37

    def recovered(rho):
        return (linf_l1(A, x0 @ A.T, rho).x.sign() == x0.sign()).all(1)

    assert torch.equal(recovered(1e-6), found.holds)
    assert recovered(0.999 * found.rho_max)[found.holds].all()
    assert not recovered(1.001 * found.rho_max)[found.holds].any()
    torch.testing.assert_close((found.dual @ A) * (x0 != 0), x0.sign())


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_among_tied_duals_the_widest_margin_is_found(scale):
    A, x0 = torch.randn(16, 24, dtype=torch.float64).sign(), sparse(1, 24, 2)
    on = (x0[0] != 0).numpy()
    split = np.hstack([A.T, -A.T])
    signs = x0[0, on].sign().numpy()
    least = linprog(np.ones(32), A_eq=split[on], b_eq=signs).fun
    bounds = np.block([[split[~on], -np.ones((22, 1))], [-split[~on], -np.ones((22, 1))]])
    equal = np.block([[split[on], np.zeros((2, 1))], [np.ones(32), 0]])
    widest = 1 - linprog(np.eye(33)[-1], bounds, np.zeros(44), equal, [*signs, least]).fun
    found = recovery_certificate(scale * A, x0)
    assert found.holds.item()
    assert found.margin.item() == pytest.approx(widest)
    assert scale * found.dual.abs().sum().item() == pytest.approx(least)


def test_repeated_columns_and_trivial_supports():
    A = torch.tensor([[1.0, 1.0, 0.0], [0.0, 0.0, 1.0]])
    found = recovery_certificate(A, torch.tensor([[1.0, 0, 0], [1, 1, 0], [0, 0, 0], [0, 0, -2]]))
    assert found.holds.tolist() == [False, False, True, True]
    assert found.margin.tolist() == [0, -np.inf, 1, 1]
    assert found.rho_max.tolist() == [0, 0, np.inf, 2]
    assert recovery_certificate(torch.eye(2), torch.ones(1, 2)).holds.item()
