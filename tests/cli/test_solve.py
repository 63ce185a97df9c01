import cvxpy
import numpy as np
import pandas as pd
import pytest
import scipy.io
from sklearn.linear_model import Lasso

from benchmarks.path_problems import highs, smallest_rho
from torchsparse.cli import solve
from torchsparse.cli.main import main

rng = np.random.default_rng(0)
A = rng.normal(size=(30, 50))
TRUTH = np.zeros(50)
TRUTH[[4, 17, 41]] = 1.5, -2.0, 1.0
B = A @ TRUTH + rng.uniform(-0.01, 0.01, 30)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("A.csv", A, delimiter=",")
    np.savetxt("b.csv", B)
    return tmp_path


def run(flags, matrix="A.csv", data="b.csv"):
    return main(["solve", "--matrix", matrix, "--data", data, *flags.split()])


def solved(flags, **files):
    assert run(f"-o x.csv {flags}", **files) == 0
    table = np.genfromtxt("x.csv", delimiter=",", names=True)
    assert table["index"].tolist() == list(range(len(table)))
    return table["x"]


@pytest.mark.parametrize("solver", ["auto", "lasso", "ista", "fista", "gauss-newton"])
def test_the_lasso_is_that_of_scikit_learn(solver):
    expected = Lasso(2.0 / (2 * len(B)), fit_intercept=False, tol=1e-12).fit(A, B).coef_
    np.testing.assert_allclose(solved(f"--solver {solver} --weight 2"), expected, atol=1e-5)


@pytest.mark.parametrize(
    "flags",
    [
        *(f"--solver {name} --sparsity 3" for name in ("auto", "iht", "omp", "cosamp")),
        "--solver matching-pursuit --sparsity 3",
        "--solver iht --weight 1",
        "--solver reweighted-l1 --weight 0.1 --width 0.05",
        "--penalty geman-mcclure --weight 0.1",
        "--misfit 2e-3",
        "--solver lasso --misfit 2e-3",
        "--solver lasso",
        "--rho 0.01",
        "",
    ],
)
def test_every_method_finds_the_truth(flags):
    np.testing.assert_allclose(solved(flags), TRUTH, atol=0.02)


def test_bounds_that_begin_with_a_minus():
    x = cvxpy.Variable(50)
    objective = cvxpy.sum_squares(A @ x - B) + 2 * cvxpy.norm1(x)
    cvxpy.Problem(cvxpy.Minimize(objective), [cvxpy.abs(x) <= 1]).solve("CLARABEL")
    np.testing.assert_allclose(solved("--weight 2 --bounds -1,1"), x.value, atol=1e-4)


def test_the_path_file_interpolates_to_the_solution(folder):
    x = solved("--rho 0.05 --path path.csv --plot path.png")
    assert np.abs(x).sum() == pytest.approx(highs(A, B, 0.05))
    rho, index, value = np.loadtxt("path.csv", delimiter=",", skiprows=1).T
    inside = [np.interp(-1.0, -rho[index == j], value[index == j]) for j in np.unique(index)]
    assert np.abs(inside).sum() == pytest.approx(highs(A, B, 1.0))
    assert (folder / "path.png").read_bytes().startswith(b"\x89PNG")


def test_without_an_output_the_table_is_printed(capsys):
    assert run("--sparsity 3") == 0
    out, err = capsys.readouterr()
    assert out.startswith("index,x\n0,0.0\n")
    assert len(out.splitlines()) == 51
    assert "3 of 50 nonzero" in err


def test_complex_values_from_one_mat_file():
    scipy.io.savemat("p.mat", {"A": A, "b": 1j * B, "x0": TRUTH})
    assert run("--sparsity 3 -o x.npy --plot x.svg", "p.mat", "p.mat") == 0
    np.testing.assert_allclose(np.load("x.npy"), 1j * TRUTH, atol=0.01)
    assert run("--sparsity 3 -o x.csv", "p.mat", "p.mat") == 0
    np.testing.assert_allclose(
        np.loadtxt("x.csv", delimiter=",", skiprows=1)[:, 2], TRUTH, atol=0.01
    )


@pytest.mark.filterwarnings("always:.* samples are missing")
def test_a_blank_row_stops_the_command_until_a_flag_settles_it(folder, capsys):
    (folder / "b.csv").write_text("\n".join("" if i == 7 else str(v) for i, v in enumerate(B)))
    assert run("--rho 0.01") == 2
    assert "--data-blank-rows missing" in capsys.readouterr().err
    np.testing.assert_allclose(solved("--rho 0.01 --data-blank-rows missing"), TRUTH, atol=0.02)


@pytest.mark.parametrize("solver", ["auto", "lasso"])
@pytest.mark.filterwarnings("always:The solution is zero")
def test_a_weight_that_leaves_nothing_names_the_largest(capsys, solver):
    assert not solved(f"--weight 1e5 --solver {solver}").any()
    (line,) = capsys.readouterr().err.splitlines()
    assert line.endswith(f"give --weight below {2 * np.abs(B @ A).max():.6g}")


@pytest.mark.parametrize("rho", [0, 0.001])
def test_an_infeasible_rho_names_the_smallest(capsys, rho):
    np.save("tall.npy", A[:, :5])
    assert run(f"--rho {rho} -o x.csv", "tall.npy") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert f"smallest feasible rho is {str(smallest_rho(A[:, :5], B))[:7]}" in line


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--weight 1 --rho 1", "give one"),
        ("--weight -1e-3", "at least 0"),
        ("--sparsity 0", "at least 1"),
        ("--solver omp", "takes --sparsity"),
        ("--solver fista --rho 1", "not --rho"),
        ("--solver fista --path p.csv", "needs the solver lasso"),
        ("--rho 1 --bounds 0,1", "does not apply"),
        ("--sparsity 3 --penalty l1", "does not apply"),
        ("--weight 1 --width 1", "needs --penalty"),
        ("--bounds 1,0", "LOW below HIGH"),
        ("--bounds a,b", "separated by commas"),
        ("--matrix-skip-rows 1", "29 by 50 but b.csv has 30 values"),
        ("--data-decimal dot", "point or comma"),
        ("--data absent.csv", "no such file"),
        ("-o b.csv", "would overwrite the input"),
        ("-o x.mat", "would hold CSV"),
        ("--plot x.doc", "no picture format"),
        ("--device abacus", "not available"),
    ],
)
def test_bad_input_is_one_line_and_writes_nothing(folder, capsys, flags, message):
    assert run(f"-o x.csv {flags}") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert sorted(path.name for path in folder.iterdir()) == ["A.csv", "b.csv"]


def test_a_failure_in_the_last_output_removes_the_first(folder, monkeypatch):
    def disk_full(*_):
        raise OSError("no space left")

    monkeypatch.setattr(solve, "_save_npy", disk_full)
    assert run("--rho 1 --path p.csv -o x.npy") == 2
    assert sorted(path.name for path in folder.iterdir()) == ["A.csv", "b.csv"]


@pytest.mark.parametrize("flags", ["--penalty tv", "--solver primal-dual"])
def test_total_variation_is_that_of_cvxpy(flags):
    np.savetxt("A.csv", A[:, :12], delimiter=",")
    np.savetxt("b.csv", b := A[:, :12] @ np.repeat([1.0, -1.0, 2.0], 4) + B / 10)
    x = cvxpy.Variable(12)
    cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(A[:, :12] @ x - b) + 5 * cvxpy.tv(x))).solve()
    np.testing.assert_allclose(solved(f"{flags} --weight 5"), x.value, atol=1e-3)


def test_basis_pursuit_is_that_of_cvxpy():
    x = cvxpy.Variable(50)
    cvxpy.Problem(cvxpy.Minimize(cvxpy.norm1(x)), [cvxpy.norm2(A @ x - B) <= 0.5]).solve()
    np.testing.assert_allclose(solved("--solver basis-pursuit --misfit 0.25"), x.value, atol=1e-3)


@pytest.mark.filterwarnings("always")
def test_one_table_with_categories_and_its_response_gives_named_coefficients(capsys):
    draw = np.random.default_rng(1)
    table = pd.DataFrame({"private": draw.choice(["Yes", "No"], 30), "size": A[:, 0]})
    table["price"] = 3 + 4 * (table.private == "Yes") + table["size"] + B
    table["=site"], table["new"] = draw.choice(["north", "east", "west"], 30), A[:, 1] > 0
    table.loc[:2, "price"] = np.nan
    table.to_csv("t.csv", index=False)
    assert run("--data-column price --intercept --weight 2 -o x.csv", "t.csv", "t.csv") == 0
    found, known = pd.read_csv("x.csv"), table.dropna()
    assert list(found) == ["index", "x", "name"]
    coded = pd.get_dummies(known.drop(columns="price").astype({"new": str}), drop_first=True)
    fit = Lasso(2 / (2 * len(known)), tol=1e-12).fit(coded, known.price)
    expected = dict(zip(coded, fit.coef_, strict=True)) | {"intercept": fit.intercept_}
    assert dict(zip(found.name.str.lstrip("'"), found.x, strict=True)) == pytest.approx(
        expected, abs=1e-6
    )
    assert capsys.readouterr().err.count("is coded") == 3
