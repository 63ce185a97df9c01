"""Nothing in a table is dropped, turned or joined without a word."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.io

from torchsparse.io.tables import TableFormat, read_matrix, read_signal, read_signals, read_system

VALUES = [0.5, 2.25, -1.0, 7.5, 3.0]


@pytest.fixture
def saved(tmp_path):
    def save(content, name="file"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def beside(labels, header="kind,v\n"):
    return header + "".join(f"{a},{b}\n" for a, b in zip(labels, VALUES, strict=True))


@pytest.mark.parametrize(
    ("words", "codes"),
    [
        ("Yes No No yes YES", [[1, 0, 0, 1, 1]]),
        ("FALSE TRUE TRUE FALSE TRUE", [[0, 1, 1, 0, 1]]),
        ("aa AA Aa aa AA", [[0, 0, 1, 0, 0], [1, 0, 0, 1, 0]]),
        ("None gas None gas gas", [[1, 0, 1, 0, 0]]),
        ("a a a a a", []),
    ],
)
def test_categories_are_coded_aloud_wherever_they_stand(saved, words, codes):
    last = "".join(f"{b},{a}\n" for a, b in zip(words.split(), VALUES, strict=True))
    with pytest.warns(UserWarning, match=r"column 1 \('kind'\) is coded as 0 for"):
        assert read_matrix(saved(beside(words.split()))).T.tolist() == [*codes, VALUES]
    with pytest.warns(UserWarning, match="column 2 is coded"):
        assert read_matrix(saved(last)).T.tolist() == [VALUES, *codes]
    assert read_matrix(saved(beside(words.split())), TableFormat(index=True)).shape == (5, 1)


def test_names_of_rows_are_not_coded(saved):
    rows = "".join(f"n{min(n, 18)},{np.cos(n)}\n" for n in range(20))
    with pytest.warns(UserWarning, match="column 1 is taken to label the rows"):
        assert read_matrix(saved(rows)).shape == (20, 1)


def test_a_category_that_is_missing_or_unreadable_is_refused(saved):
    with pytest.raises(ValueError, match=r"line 4, column 1 .* is missing"):
        read_matrix(saved(beside(["a", "b", "NA", "a", "b"])))
    path = saved(beside(["aé", "aè", "aé", "aè", "aè"]).encode("cp1252"))
    with pytest.raises(ValueError, match="--encoding"):
        read_matrix(path)
    with pytest.warns(UserWarning, match="0 for 'aè'"):
        assert read_matrix(path, TableFormat(encoding="cp1252"))[:, 0].tolist() == [1, 0, 1, 0, 0]


def test_the_response_is_left_out_of_its_own_table_only(saved, tmp_path):
    table = "y,a,b\n" + "".join(f"{v},{v * v},{1 / v}\n" for v in VALUES)
    path, plain, chosen = saved(table), TableFormat(), TableFormat(column="y")
    for data in (path, saved(table, "copy")):
        with pytest.warns(UserWarning, match=r"without the data, its column 1 \('y'\)"):
            A, b, names = read_system(path, plain, data, chosen)
        assert (A[:, 0].tolist(), b.tolist(), names) == (
            [v * v for v in VALUES],
            VALUES,
            ["a", "b"],
        )
    # Data that happen to equal a column have a solution with one nonzero.
    scipy.io.savemat(path := tmp_path / "a.mat", {"A": A, "b": A[:, 0]})
    assert read_system(path, plain, path, plain)[0].shape == (5, 2)


@pytest.mark.parametrize("row", range(5))
@pytest.mark.parametrize("mark", ["#", "%", "!", "//"])
def test_a_row_that_is_taken_for_a_comment_is_named(saved, row, mark):
    path = saved(beside(f"{mark if n == row else 's'}{n}" for n in range(5)))
    with pytest.warns(UserWarning, match=f"line {row + 2} looks like a row"):
        assert read_signal(path).tolist() == VALUES[:row] + VALUES[row + 1 :]


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y %H:%M", "%d %b %Y", '"%B %d, %Y"', "%F %T CET"],
)
def test_dates_that_run_newest_first(saved, form):
    dates = pd.date_range("2024-01-29", periods=5, freq="2D").strftime(form)
    assert read_signals(saved(beside(dates)))[0].tolist() == [VALUES]
    path = saved(beside(dates[::-1]))
    with pytest.warns(UserWarning, match="newest first; rows are read from the last"):
        assert read_signals(path)[0].tolist() == [VALUES[::-1]]
    for read in (read_signal, read_matrix):  # their rows belong to those of another file
        with pytest.warns(UserWarning, match="newest first; rows are taken as they are"):
            assert read(path).ravel().tolist() == VALUES


@pytest.mark.parametrize(
    "footer",
    [
        "\n[Notes]\nOperator\tA\n\n1/2 plate\tnone\nAccumulation\t3\n" + "Slit\t100\n" * 30,
        "\nGain\t3\n",
        ">>>>>End Spectral Data<<<<<\n",
    ],
)
def test_settings_under_a_table(saved, footer):
    rows = "".join(f"{500 + n / 5}\t{v}\n" for n, v in enumerate(VALUES))
    with pytest.warns(UserWarning, match="the text under the table, from .* on line [89]"):
        assert read_signal(saved(f"TITLE\tx\nXYDATA\n{rows}{footer}")).tolist() == VALUES


@pytest.mark.parametrize("last", ["overflow", "about 3", "\nRun 2\n1.5\n4.5\n2.5"])
def test_what_may_be_data_is_no_footer(saved, last):
    with pytest.raises(ValueError, match="line"):
        read_signal(saved("\n".join([*map(str, VALUES), last])))


def test_arrays_within_matlab_structs_and_cells(tmp_path):
    path, cells = tmp_path / "a.mat", np.empty(2, object)
    cells[:] = {"f": VALUES, "note": "first"}, {"f": VALUES[::-1], "note": "second"}
    scipy.io.savemat(path, {"rec": {"dff": VALUES, "about": {"rate": 30.0}}, "gain": 2.0})
    for key in (None, "rec", "rec.dff"):
        assert read_signal(path, TableFormat(key=key)).tolist() == VALUES
    scipy.io.savemat(path, {"C": cells, "S": np.array([(VALUES,), (1.0,)], [("f", object)])})
    for key, step in {"C.f": 1, "C{2}.f": -1, "S(1).f": 1}.items():
        assert read_signal(path, TableFormat(key=key)).tolist() == VALUES[::step]
    with pytest.raises(ValueError, match=r"--key from 'C\{1\}\.f' \(1, 5\), 'C\{2\}\.f'"):
        read_signal(path)


@pytest.mark.parametrize("shape", [(3, 7), (7, 3)])
@pytest.mark.parametrize("axis", [0, 1])
def test_the_time_axis_may_be_stated_or_chosen(saved, shape, axis):
    values = np.random.default_rng(0).normal(size=shape)
    values[1, :], values[:, 1] = np.nan, np.nan  # an empty trace keeps its place
    path = saved(pd.DataFrame(values).to_csv(na_rep="NaN"))
    with warnings.catch_warnings(action="ignore"):
        stated = read_signals(path, TableFormat(time_axis=axis))[0]
        chosen = read_signals(path, choose_axis=lambda *_: axis)[0]
    np.testing.assert_array_equal(stated, values if axis else values.T)
    np.testing.assert_array_equal(chosen, stated)


def test_a_struct_with_a_field_of_no_known_class_is_damaged(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"rec": {"dff": VALUES}})
    flags = bytes([6, 0, 0, 0, 8, 0, 0, 0])  # the class follows, and 6 is that of doubles
    path.write_bytes(path.read_bytes().replace(flags + b"\x06", flags + b"\x63"))
    with pytest.raises(ValueError, match="damaged"):
        read_signal(path)
