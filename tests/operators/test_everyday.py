"""Sparse matrices, outside operators, filters and transforms, against SciPy, NumPy and PyLops."""

import copy
import io

import numpy as np
import pylops
import pytest
import scipy.signal
import scipy.sparse
import torch
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from torch import nn
from torch.testing import assert_close

import torchsparse as ts
from torchsparse import operators as ops

F64 = torch.float64
DENSE = np.random.default_rng(0).normal(size=(12, 9)) * (np.arange(108).reshape(12, 9) % 4 == 0)
FORMS = {
    "csr": lambda A: ops.Matrix(scipy.sparse.csr_array(A)),
    "lil_matrix": lambda A: ops.Matrix(scipy.sparse.lil_matrix(A)),
    "torch coo": lambda A: ops.Matrix(torch.tensor(A).to_sparse()),
    "torch csr": lambda A: ops.Matrix(torch.tensor(A).to_sparse_csr()),
    "scipy": aslinearoperator,
    "pylops": lambda A: pylops.MatrixMult(A, dtype=A.dtype),
}
pytestmark = pytest.mark.filterwarnings("ignore:Sparse CSR tensor support is in beta")


@pytest.mark.parametrize(
    ("form", "phase"), [*((f, 1) for f in FORMS), ("csr", 1 + 2j), ("pylops", 1 + 2j)]
)
def test_every_form_of_a_matrix_gives_the_same_solution(form, phase):
    A = DENSE * phase
    y = np.random.default_rng(1).normal(size=(2, 12)) * phase**2
    for penalty in (ts.penalties.L1(0.3), ts.penalties.Sparsity(2)):
        found, dense = (
            ts.solve(ts.Problem(op, y, penalty)) for op in (FORMS[form](A), ops.Matrix(A))
        )
        assert_close(found.x, dense.x, atol=1e-5, rtol=0)


def test_a_sparse_matrix_stays_sparse_and_can_be_stored():
    operator = ops.Matrix(scipy.sparse.eye_array(300_000, 500_000, dtype=int))
    assert operator.A.is_sparse
    assert operator(torch.ones(1, 500_000)).sum() == 300_000
    small, file = FORMS["csr"](DENSE), io.BytesIO()
    torch.save(copy.deepcopy(small).state_dict(), file)
    other = FORMS["csr"](2 * DENSE)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert_close(other.to_scipy().toarray(), DENSE)
    assert_close(other.float().A.to_dense(), torch.tensor(DENSE).float())


def test_repeated_sparse_entries_add_up():
    A = scipy.sparse.coo_array(([1.0, 2.0], ([0, 0], [1, 1])), shape=(1, 2))
    assert ops.Matrix(A)(torch.ones(1, 2)).item() == 3


def test_sparse_nonzeros_are_trained():
    operator = ops.Matrix(nn.Parameter(torch.tensor([[0.0, 2.0]]).to_sparse()))
    operator(torch.tensor([[3.0, 4.0]])).sum().backward()
    assert [p.grad.tolist() for p in operator.parameters()] == [[4]]


@pytest.mark.parametrize("dtype", [F64, torch.complex128])
@pytest.mark.parametrize("phase", [1, 1j])
def test_outside_operators_have_two_derivatives(dtype, phase):
    operator = ops.ExternalOperator(aslinearoperator(DENSE[:4, :3] * phase))
    x = torch.randn(2, 3, dtype=dtype, requires_grad=True)
    assert torch.autograd.gradcheck(operator, x)
    assert torch.autograd.gradgradcheck(operator, x)


@pytest.mark.parametrize("shape", [(1, 4, 5), (1, 20)])
def test_pylops_operators_keep_their_shapes(shape):
    operator, x = pylops.FirstDerivative((4, 5)), torch.randn(1, 4, 5, dtype=F64)
    problem = ts.Problem(operator, (operator @ x[0].numpy()).reshape(shape))
    assert problem.shape == (4, 5)
    assert problem.objective(x) == 0
    assert_close(ts.Term(operator)(x), problem.y.square().sum()[None])


@pytest.mark.parametrize("length", [3, 4, 41, 200])
def test_centred_filters_match_scipy(length):
    taps, x = np.random.default_rng(0).normal(size=length), torch.randn(1, 50, dtype=F64)
    expected = scipy.signal.convolve(x[0].numpy(), taps, "same")
    assert_close(ops.FIR(taps, "centre")(x)[0].numpy(), expected)
    assert list(ops.FIR(taps, 2).state_dict()) == ["taps"]


@pytest.mark.parametrize("coefficients", [[1.0], [0.95], [1.7, -0.712], [1.998, -0.998001]])
def test_ar_is_its_recursion_with_and_without_gradients(coefficients):
    operator, x = ops.AR(coefficients), torch.randn(2, 700, dtype=F64)
    expected = np.pad(x.numpy(), [(0, 0), (2, 0)])
    for t in range(2, 702):
        expected[:, t] += sum(c * expected[:, t - k] for k, c in enumerate(coefficients, 1))
    for signal in (x, x.clone().requires_grad_()):
        assert_close(operator(signal).detach().numpy(), expected[:, 2:], atol=1e-6, rtol=1e-7)
    assert_close(operator.inverse(operator(x)), x)


def test_ar_coefficients_have_gradients():
    x, coefficients = torch.randn(2, 9, dtype=F64), 0.4 * torch.rand(2, 2, dtype=F64)
    assert torch.autograd.gradcheck(lambda c: ops.AR(c)(x), coefficients.requires_grad_())


@pytest.mark.parametrize("size", [5, 6, 8])
def test_fft_matches_numpy(size):
    x = torch.randn(2, 3, size, 4, dtype=torch.complex128)
    assert_close(ops.FFT()(x).numpy(), np.fft.fftn(x.numpy(), axes=(1, 2, 3), norm="ortho"))
    centred, axes = ops.FFT((size, 4), centered=True), (2, 3)
    expected = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(x.numpy(), axes), norm="ortho"), axes)
    assert_close(centred(x).numpy(), expected)
    assert_close(centred.adjoint(centred(x)), x)
    ts.check_adjoint(centred)


def test_gradient_matches_numpy():
    x = torch.randn(2, 3, 1, 4, dtype=F64)
    expected = [np.diff(x.numpy(), axis=a, append=x.numpy().take([-1], a)) for a in (1, 2, 3)]
    assert_close(ops.Gradient()(x).numpy(), np.stack(expected, -1))
    assert_close(ops.Gradient(axes=-1)(x)[..., 0].numpy(), expected[-1])
    assert torch.autograd.gradgradcheck(ops.Gradient(), x.requires_grad_())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ops.Matrix(scipy.sparse.csr_array([[np.nan]])), "A contains NaN"),
        (lambda: ops.Matrix(torch.ones(2, 2, 2).to_sparse()), "two sparse axes"),
        (lambda: ops.FIR([1.0, 2.0], origin=2), "0 to 1"),
        (lambda: ops.FIR([1.0, 2.0], origin="middle"), "'centre'"),
        (lambda: ops.AR([1.7, 0.712]), "check their signs"),
        (lambda: ops.AR([[0.5], [0.4]])(torch.ones(3, 4)), "2 rows"),
        (lambda: ops.FFT((4, 4))(torch.ones(4, 4)), r"x\[None\]"),
        (lambda: ops.Gradient(axes=2)(torch.ones(1, 4, 4)), "distinct axes"),
        (
            lambda: ts.solve(ts.Problem(LinearOperator((2, 2), lambda v: v), np.ones((1, 2)))),
            "rmatvec",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
