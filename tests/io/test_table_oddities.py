"""Each oddity in every row, the first above all, where it can pass for a header."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from torchsparse.io.tables import TableFormat, bulk, read_matrix, read_signal, read_signals

VOLTS = [0.125, 2.5, 0.4]
BANNER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "file"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def log(row, odd, usual="north", header="date,site,voltage\n", form="{date},{site},{value}"):
    rows = [
        form.format(date=f"2024-03-0{n + 1}", site=odd if n == row else usual, value=value)
        for n, value in enumerate(VOLTS)
    ]
    return header + "\n".join(rows) + "\n"


@pytest.mark.parametrize("row", range(3))
@pytest.mark.parametrize("usual", ["north", ""])
@pytest.mark.parametrize(
    "site",
    [
        *('"north\nside"', '"north\r\n\r\n# side"', '"a, ""b""\n""c"", d\n"', '"a,b"'),
        *("", "NA", "east", 'pipe of 5"'),
    ],
)
def test_a_remark_changes_no_value(saved, row, usual, site):
    assert read_signal(saved(log(row, site, usual))).tolist() == VOLTS
    assert read_signal(saved(log(row, site, usual, header=""))).tolist() == VOLTS
    last = log(row, site, usual, "date,voltage,site\n", "{date},{value},{site}")
    assert read_signal(saved(last)).tolist() == VOLTS


@pytest.mark.parametrize("row", range(3))
@pytest.mark.parametrize(
    "line", ["2024-03-09,7.5", "2024-03-09,x,broken", '2024-03-09,"x,7.5', "2024-03-09,x,7.5,1"]
)
def test_a_faulty_row_is_never_dropped(saved, row, line):
    lines = log(0, "north").splitlines()
    lines.insert(row + 1, line)
    with pytest.raises(ValueError, match=f"line {row + 2}"):
        read_signal(saved("\n".join(lines)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("voltage\noverflow\n1.5\n2.5", "line 2"),
        (log(0, "north", '"') + "2024-03-04,east,1.5\n2024-03-05,east,3.5", "quote on line 3"),
        (log(0, '"a\nb"') + "2024-03-04,east,oops", "'oops' on line 6"),
        ("x\n1.5\n2.5\nTrue\n", "'True' on line 4"),
    ],
)
def test_the_line_of_a_fault_is_named(saved, content, message):
    with pytest.raises(ValueError, match=message):
        read_signal(saved(content))


def test_a_header_may_hold_a_line_break(saved):
    path = saved('"current\n(A)","voltage\n(V)"\n7.5,0.125\n1.5,2.5\n3.5,0.4')
    assert read_signal(path, TableFormat(column="voltage (V)")).tolist() == VOLTS


def test_an_empty_column_of_a_matrix_is_left_out_aloud(saved):
    with pytest.warns(UserWarning, match=r"without its empty column 2 \('b'\)"):
        assert read_matrix(saved("a,b,c\n0.5,,1\n4,,2\n")).tolist() == [[0.5, 1], [4, 2]]
    with pytest.warns(UserWarning, match=r"column 2 \('b'\) has no values"):
        assert read_signals(saved("a,b,c\n0.5,,1\n4,,2\n"))[1] == ["a", "c"]


@pytest.mark.parametrize("block", [1, 12])
def test_blocks_and_wide_rows_read_alike(saved, monkeypatch, block):
    monkeypatch.setattr(bulk, "_BLOCK_CELLS", block)
    values = np.random.default_rng(0).normal(size=(20, 3)) * 1e-9
    rows = [",".join(map(repr, row)) for row in values.tolist()]
    rows[9], rows[13] = rows[9].replace("e", "D"), rows[13] + ",,\n# pause"
    assert (read_matrix(saved("\n".join(rows))) == values).all()
    for row in (4, 5):  # the first of a block, and another
        for faulty in (rows[row] + ",1", rows[row].rpartition(",")[0]):
            with pytest.raises(ValueError, match=f"line {row + 1},.* cells where most have 3"):
                read_matrix(saved("\n".join([*rows[:row], faulty, *rows[row + 1 :]])))


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("t,a,notes,b\n0,5,,1\n1,3,odd,7\n2,4,,2\n3,9,,0", ["a", "b"]),
        ("5 1\n3 7\n4 2\n9 0", None),
        ("5,3,4,9\n1,7,2,0", None),
        ("time,0,0.1,0.2,0.3\na,5,3,4,9\nb,1,7,2,0", None),
        (",0,1,2,3\n0,5,3,4,9\n1,1,7,2,0", None),
    ],
)
def test_several_signals(saved, content, names):
    signals, found = read_signals(saved(content))
    assert (signals.tolist(), found) == ([[5, 3, 4, 9], [1, 7, 2, 0]], names)


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.coo_array])
def test_matrix_market_as_scipy_writes_it(tmp_path, symmetry, store):
    real, imaginary = np.random.default_rng(0).normal(size=(2, 4, 4))
    a = real + 1j * imaginary
    forms = {"general": real[:3], "symmetric": a + a.T, "skew-symmetric": real - real.T}
    matrix = forms.get(symmetry, a + a.conj().T)
    scipy.io.mmwrite(tmp_path / "a.mtx", store(matrix), symmetry=symmetry)
    assert (read_matrix(tmp_path / "a.mtx") == matrix).all()


@pytest.mark.parametrize("value", ["1.5D+02", "1.5d2", "0.15+003", "150,0", "+150 % remark"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_matrix_market_as_people_write_it(saved, value, encoding):
    text = f"{BANNER}% made by hand\n\n2 2 2\n1 1 {value}\r\n 2\t1  -{value.lstrip('+')}\n\n"
    assert read_matrix(saved(text.encode(encoding))).tolist() == [[150, 0], [-150, 0]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (BANNER + "2 2 1\n1 1 1.5x", "'1.5x' on line 3"),
        (BANNER + "2 2 1\n1 1 1.5 2.5", "line 3.*has 4 cells"),
        (BANNER + "2 2 1\n0 1 1.5", "count from 1"),
        (BANNER + "2 2 2\n1 1 1.5", "announces 2 entries and has 1"),
        (BANNER + "2 2 1\n2 1 nan", "row 2, column 1, is missing"),
        (BANNER + "2 2 10000000000\n", "the limit"),
        (BANNER.replace("general", "symmetric") + "2 2 2\n1 2 5\n2 1 5", "both triangles"),
    ],
)
def test_a_faulty_matrix_market_file_is_refused(saved, content, message):
    with pytest.raises(ValueError, match=message):
        read_matrix(saved(content), sparse=True)


def test_sparse_matrices_stay_sparse(tmp_path):
    entries = [2.0, 3.0, -1.0], ([0, 0, 19_999], [5, 5, 99_999])
    matrix = scipy.sparse.coo_array(entries, shape=(20_000, 100_000))
    scipy.io.mmwrite(tmp_path / "a.mtx", matrix)
    scipy.sparse.save_npz(tmp_path / "a.npz", matrix)
    scipy.io.savemat(tmp_path / "a.mat", {"A": matrix.tocsc()})
    for path in tmp_path.iterdir():
        read = read_matrix(path, sparse=True)
        assert (read.shape, read.nnz, read[0, 5], read[-1, -1]) == (matrix.shape, 2, 5, -1)
        with pytest.raises(ValueError, match="the limit"):
            read_matrix(path)
