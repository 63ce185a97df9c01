"""Intercepts and standardised columns, against scikit-learn and least squares."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso

import torchsparse as ts
from torchsparse.cli.main import main

RNG = np.random.default_rng(0)
UNITS = np.logspace(-3, 3, 8)
A = RNG.uniform(1, 2, (40, 8)) * (RNG.random((40, 8)) < 0.5) * UNITS
Y = A[:, [1, 6]] @ (2 / UNITS[[1, 6]]) + 50 + 0.1 * RNG.normal(size=40)
FORMS = [np.asarray, scipy.sparse.csr_array]


def reference(weight, **options):
    model = Lasso(weight / 80, tol=1e-13, **options).fit(A / A.std(0), Y)
    return np.append(model.coef_ / A.std(0), model.intercept_)


def solved(problem):
    x = ts.solve(problem).x
    return np.append(problem.coefficients(x), problem.intercept(x))


@pytest.mark.parametrize("form", FORMS)
def test_the_standardised_lasso_ignores_a_constant_column(form):
    wide = form(np.column_stack([np.full(40, 0.1), A]))
    found = solved(ts.Regression(wide, Y[None], ts.penalties.L1(3.0), standardize=True))
    assert_allclose(found, [0, *reference(3.0)], rtol=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_the_intercept_is_not_counted_and_skips_missing_rows(form):
    y = np.where(np.arange(40) < 5, np.nan, Y)
    found = solved(ts.Regression(form(A), y[None], ts.penalties.Sparsity(2), standardize=True))
    best = np.linalg.lstsq(np.column_stack([A[5:, [1, 6]], np.ones(35)]), Y[5:])[0]
    assert_allclose(found[[1, 6, 8]], best, rtol=1e-5)


def test_bounds_are_in_the_units_of_the_coefficients():
    penalty = ts.penalties.L1(3.0)
    found = solved(ts.Regression(FORMS[1](A), Y[None], penalty, standardize=True, bounds=(0, 1)))
    assert found[1] == pytest.approx(1)
    assert found[-1] == pytest.approx(np.mean(Y - A @ found[:-1]))


@pytest.mark.parametrize("solver", ["auto", "lasso"])
def test_the_command_with_a_sparse_file(tmp_path, monkeypatch, solver):
    monkeypatch.chdir(tmp_path)
    scipy.sparse.save_npz("A.npz", FORMS[1](A))
    np.save("b.npy", Y)
    flags = f"--intercept --standardize --weight 3 --solver {solver} -o x.npy"
    main(f"solve --matrix A.npz --data b.npy {flags}".split())
    assert_allclose(np.load("x.npy"), reference(3.0), rtol=1e-5)


@pytest.mark.parametrize(("flags", "first"), [("--weight 1", 1.5), ("--rho 0", 2.0)])
def test_the_command_never_forms_a_huge_matrix(tmp_path, monkeypatch, flags, first):
    monkeypatch.chdir(tmp_path)
    scipy.sparse.save_npz("A.npz", scipy.sparse.eye_array(60_000, 70_000, format="csr"))
    np.save("b.npy", 2.0 * (np.arange(60_000) == 0))
    main(f"solve --matrix A.npz --data b.npy {flags} -o x.npy".split())
    assert_allclose(np.load("x.npy"), first * (np.arange(70_000) == 0), rtol=1e-6)
