import io
import pickle
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchsparse.io.tables import (
    TableFormat,
    delimited,
    read_array,
    read_matrix,
    read_signal,
    write_table,
)

SIGNAL = [0.125, -1.5, 0.00225, 1234.5]
COLUMN = "0.125\n-1.5\n0.00225\n1234.5\n"
INDEXED = "0,0.125\n1,-1.5\n2,0.00225\n3,1234.5\n"
MATRIX = [[0.5, -1.0, 2.0], [4.25, 0.0, 1.5], [-3.0, 7.0, 0.125]]
ROWS = "0.5,-1,2\n4.25,0,1.5\n-3,7,0.125\n"
nan = float("nan")


def european(text):
    return text.replace(",", ";").replace(".", ",")


def labelled(text, labels, delimiter=","):
    return "".join(f"{a}{delimiter}{b}\n" for a, b in zip(labels, text.split(), strict=True))


@pytest.fixture
def saved(tmp_path):
    def save(content, name="file.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


SAME_SIGNAL = {
    "column": COLUMN,
    "header": "signal\n" + COLUMN,
    "bom": COLUMN.encode("utf-8-sig"),
    "utf16": ("t\tµV\n" + INDEXED.replace(",", "\t")).encode("utf-16"),
    "utf16 without a mark": COLUMN.encode("utf-16-be"),
    "utf32": COLUMN.encode("utf-32"),
    "cp1252": ("Zeit;Stärke µV\n" + european(INDEXED)).encode("cp1252"),
    "cp932": ("時間,表示\n" + INDEXED).encode("cp932"),
    "crlf": COLUMN.replace("\n", "\r\n"),
    "cr": COLUMN.replace("\n", "\r"),
    "crcrlf": COLUMN.replace("\n", "\r\r\n"),
    "double spaced": COLUMN.replace("\n", "\n\n"),
    "blank at both ends": "\n\n" + COLUMN + "\n \n",
    "decimal commas": european(COLUMN),
    "quoted decimal commas": '"0,125"\n"-1,5"\n"0,00225"\n"1234,5"\n',
    "spaces and decimal commas": european(INDEXED).replace(";", "  "),
    "thousands": european(INDEXED).replace("1234", "1.234"),
    "thousands with spaces": european(INDEXED).replace("1234", "1\u202f234"),
    "quoted thousands": INDEXED.replace("1234.5", '"1,234.5"'),
    "comments": "# run 3, 1.5 V\n% more\n0.125 # first\n-1.5\n# pause\n0.00225\n1234.5",
    "title": "Run 7 of 2024\n\ntime,volts\n" + INDEXED,
    "title of a spreadsheet": "Report,\n,\ntime,volts\n" + INDEXED + ",\n,\n",
    "settings above": "Rate,1000\nGain,2.5\ntime,volts\n" + INDEXED,
    "units": "time,signal\ns,V\n" + INDEXED,
    "sep line": "sep=;\n" + european(INDEXED),
    "index": INDEXED,
    "index last": "x,index\n0.125,0\n-1.5,1\n0.00225,2\n1234.5,3\n",
    "pandas": ",0\n" + INDEXED,
    "r": '"x"\n' + labelled(COLUMN, ['"1"', '"2"', '"3"', '"4"'], " "),
    "times": labelled(COLUMN, [0.0, 0.33, 0.67, 1.0]),
    "dates": labelled(COLUMN, [f"2024-01-0{day} 12:00" for day in "1234"]),
    "european dates": labelled(european(COLUMN), [f"0{day}.01.2024" for day in "1234"], ";"),
    "blank row beside an index": INDEXED.replace("\n2", "\n\n,\n2"),
    "trailing separators": INDEXED.replace("\n", ",\n"),
    "row": "0.125,-1.5,0.00225,1234.5",
    "labelled row": "signal;0,125;-1,5;0,00225;1234,5;\n",
    "row under times": "time,0,0.1,0.2,0.3\nsignal,0.125,-1.5,0.00225,1234.5",
    "fortran": " 1.25D-01\n-0.15d+01\n 0.225-002\n 1.2345E+003\n",
    "typographic minus": COLUMN.replace("-", "−"),
    "fence": f"```csv\n{COLUMN}```\n",
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SAME_SIGNAL)
def test_signal_as_people_save_it(saved, name):
    assert read_signal(saved(SAME_SIGNAL[name])).tolist() == SIGNAL


@pytest.mark.parametrize(
    "content",
    [
        "1.5\nNaN\n2.5\n",
        'x\n1.5\n""\n2.5\n',
        "1.5\n#N/A\n2.5\n",
        "0,1.5\n1,\n2,2.5\n",
        "0\t1.5\n1\t\n2\t2.5\n",
        "0\t1.5\n1\t#N/A\n2\t2.5\n",
        "1.5,,2.5",
    ],
)
def test_a_missing_cell_keeps_its_place(saved, content):
    with pytest.warns(UserWarning, match="1 of 3 samples are missing, the first at index 1"):
        np.testing.assert_array_equal(read_signal(saved(content)), [1.5, nan, 2.5])


@pytest.mark.filterwarnings("ignore:.*are missing")
@pytest.mark.parametrize("content", ["NA\n1.5\n2.5", "t,x\n0,\n1,1.5\n2,2.5", ",1.5,2.5"])
def test_a_missing_first_sample_is_not_a_header(saved, content):
    np.testing.assert_array_equal(read_signal(saved(content)), [nan, 1.5, 2.5])


@pytest.mark.filterwarnings("ignore:.*(are missing|as they are)")
@pytest.mark.parametrize(
    ("content", "message", "answer", "expected"),
    [
        (
            "1.5\n\n2.5\n3.5",
            "line 2 is blank.*--blank-rows",
            {"blank_rows": "skip"},
            [1.5, 2.5, 3.5],
        ),
        ("1.5\n\n2.5", "--blank-rows", {"blank_rows": "missing"}, [1.5, nan, 2.5]),
        ("x\n\n1.5\n2.5", "--blank-rows", {"blank_rows": "missing"}, [nan, 1.5, 2.5]),
        ('Run\n""\n1.5\n2.5', "--blank-rows", {"blank_rows": "skip"}, [1.5, 2.5]),
        ("3,14\n2,71\n1,41", "one number or two", {"decimal": ","}, [3.14, 2.71, 1.41]),
        ("0,14\n1,71\n2,41", "--delimiter comma", {"delimiter": ","}, [14, 71, 41]),
        ("Counts\n0,14\n1,71\n2,41", "--delimiter comma", {"delimiter": ","}, [14, 71, 41]),
        (
            "0;1,250\n1;2,500\n2;1,125",
            "decimals or thousands",
            {"decimal": ","},
            [1.25, 2.5, 1.125],
        ),
        ("0;1.250\n1;980\n2;1.125", "--decimal", {"decimal": ","}, [1250, 980, 1125]),
        ("a,b\n1.5,7\n0.5,2\n4,3", r"--column from 1 \('a'\), 2", {"column": "B"}, [7, 2, 3]),
        ("# a b\n1.5 7\n0.5 2\n4 3", "--column", {"column": "b"}, [7, 2, 3]),
        (
            "t,x\n0,5\n1,6\n3,2\n4,1",
            "from 1 to 3 on line 4.*--column 2",
            {"column": 2},
            [5, 6, 2, 1],
        ),
        ("t,x\n2,5\n1,6\n0,2", "does not rise evenly", {"column": "x"}, [5, 6, 2]),
        ("0\n0.5\n1.5", "header or data; give --header", {"header": True}, [0.5, 1.5]),
        ("0\n0.5\n1.5", "--header", {"header": False}, [0, 0.5, 1.5]),
        ("530nm\n0.5\n1.5", "--header", {"header": True}, [0.5, 1.5]),
        ("day,x\nMon,1.5\nTue,2\nTotal,3.5", "--skip-end 1", {"skip_end": 1}, [1.5, 2]),
        ("3\n0 1.5\n1 2.5\n2 0.5", "line 1.*--skip-rows", {"skip_rows": 1}, [1.5, 2.5, 0.5]),
        (
            b"\x961.5\n2.5\n\x963.5",
            "--header|--encoding",
            {"encoding": "cp1252"},
            [-1.5, 2.5, -3.5],
        ),
    ],
)
def test_an_ambiguous_signal_names_its_flag(saved, content, message, answer, expected):
    path = saved(content)
    with pytest.raises(ValueError, match=message):
        read_signal(path)
    np.testing.assert_array_equal(read_signal(path, TableFormat(**answer)), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no numbers"),
        ("time,signal\n", "no numbers"),
        ("time\n0\n1\n2\n", "only index or time columns"),
        ("time,signal\n0,\n1,\n2,\n", "has no values"),
        ("1.5\ninf\n", "line 2, column 1, is infinite"),
        ("1.5\n#DIV/0!\n2.5", "'#DIV/0!' on line 2"),
        ("#VALUE!\n1.5\n2.5", "line 1"),
        ("x\nabout 0.5\n1.5\n2.5", "line 2"),
        ("x\n-\n1.5\n2.5", "line 2"),
        ("1.5\n(2.5)\n3.5", "line 2"),
        ("1.5\n1_0\n3.5", "line 2"),
        ("1.5\n10²\n3.5", "line 2"),
        ("0;1.5\n1;2,5\n2;3.5", "one decimal mark"),
        ("0 1.5\n1\n2 3.5\n3 1.5", "line 2, '1', has 1 cells"),
        ("a,b\n20.5,1.5 V\n20.1,2.5 V\n20.9,1.0 V", "several columns"),
        ("(1+2j)\n(3-1j)", "complex values"),
        (b"PK\x03\x04 workbook", "export the table as CSV"),
        (pickle.dumps(list(range(9))), "pickle"),
        (bytes(range(256)), "binary"),
        ("# Created by Octave 9\n# name: a\n1 2\n# name: b\n3 4", "-v7"),
    ],
)
def test_a_faulty_signal_is_refused_in_one_line(saved, content, message):
    with pytest.raises(ValueError, match=rf"file\.csv: .*{message}") as caught:
        read_signal(saved(content))
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    "content",
    [
        ROWS,
        european(ROWS),
        ROWS.replace(",", "   "),
        ROWS.replace(",", ",\t"),
        ROWS.replace("\n4", "\n\n,,\n4"),
        "Design\na,b,c\n" + ROWS,
        ",0,1,2\n" + labelled(ROWS, range(3)),
        "id,a,b,c\n" + labelled(ROWS, [17, 4, 9]),
        labelled(ROWS, ["one", "two", "three"]),
        '"a","b","c"\n' + labelled(ROWS, ['"1"', '"2"', '"3"']),
        ",,,,\n,a,b,c,\n" + "".join(f",{row},\n" for row in ROWS.split()),
    ],
)
def test_matrix_as_people_save_it(saved, content):
    assert read_matrix(saved(content)).tolist() == MATRIX


def test_a_signal_may_be_a_ramp(saved):
    assert read_signal(saved("index,x\n0,2\n1,4\n2,6")).tolist() == [2, 4, 6]


def test_small_whole_matrices_need_no_flag(saved):
    assert read_matrix(saved("1,2,3\n4,5,6\n7,8,9")).tolist() == [[1, 2, 3], [4, 5, 6], [7, 8, 9]]


def test_a_ramp_in_a_matrix_is_never_dropped_or_kept_silently(saved):
    path = saved(labelled(ROWS, [1, 2, 3]))
    with pytest.raises(ValueError, match="--matrix-index yes"):
        read_matrix(path, TableFormat(prefix="matrix-"))
    assert read_matrix(path, TableFormat(index=True)).tolist() == MATRIX
    assert read_matrix(path, TableFormat(index=False))[:, 0].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (ROWS.replace("4.25", ""), "line 2, column 1, is missing"),
        (ROWS.replace("0.5", "oops"), "line 1.*--header"),
        (ROWS.replace("7", "x"), "'x' on line 3, column 2"),
        ("0,1\n0.5,1.5\n2.5,3.5", "--header"),
        ("0.5,a,1\n1.5,b,2", "column 2 holds text"),
        ("# row major\n0.5 1.5\n2.5 3.5", "--index"),
        ("0.5,NaN\n1.5,NaN", "is missing"),
    ],
)
def test_a_faulty_matrix_is_refused(saved, content, message):
    with pytest.raises(ValueError, match=message):
        read_matrix(saved(content))


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=4, max_size=30),
    st.sampled_from([",", ";", "\t", " "]),
)
def test_every_digit_survives(tmp_path_factory, values, delimiter):
    path = tmp_path_factory.mktemp("digits") / "x.csv"
    write_table(path, ["index", "x"], enumerate(values))
    path.write_text(path.read_text().replace(",", delimiter))
    assert read_signal(path).tolist() == values


def test_binary_formats(tmp_path):
    matrix, signal = np.array(MATRIX), np.array(SIGNAL)
    np.save(tmp_path / "a.npy", np.asfortranarray(matrix.astype(">f4")))
    np.savez_compressed(tmp_path / "a.npz", matrix=matrix, rate=3.0, note="text")
    scipy.io.savemat(tmp_path / "a.mat", {"M": matrix, "note": "text"})
    scipy.io.savemat(tmp_path / "v4.mat", {"M": matrix}, format="4")
    scipy.io.savemat(tmp_path / "sparse.mat", {"M": scipy.sparse.csc_array(matrix)})
    scipy.sparse.save_npz(tmp_path / "sparse.npz", scipy.sparse.csr_array(matrix))
    scipy.io.mmwrite(tmp_path / "a.mtx", scipy.sparse.coo_array(matrix))
    for path in tmp_path.iterdir():
        assert read_matrix(path).tolist() == MATRIX, path
    for stored in (signal, signal[None], signal[None, :, None], np.c_[np.arange(4), signal]):
        np.save(tmp_path / "b.npy", stored)
        assert read_signal(tmp_path / "b.npy").tolist() == SIGNAL


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_choosing_a_variable(tmp_path, suffix):
    path, cube = tmp_path / f"a.{suffix}", np.arange(24.0).reshape(2, 3, 4) * 1j
    variables = {"b": np.array(SIGNAL), "cube": cube}
    np.savez(path, **variables) if suffix == "npz" else scipy.io.savemat(path, variables)
    with pytest.raises(ValueError, match=r"--key from 'b'.*'cube' \(2, 3, 4\)"):
        read_signal(path)
    with pytest.raises(ValueError, match="no array of numbers called 'c'"):
        read_array(path, "c")
    with pytest.raises(ValueError, match="at most two axes"):
        read_matrix(path, TableFormat(key="cube"))
    assert read_signal(path, usual_keys=["b", "y"]).tolist() == SIGNAL
    np.testing.assert_array_equal(read_array(path, key="cube"), cube)


def test_objects_are_never_unpickled(tmp_path):
    objects = np.array([{"a": 1}], dtype=object)
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", objects)
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="never loaded"):
            read_array(path)


def test_files_cut_short_are_named(tmp_path):
    values = np.random.default_rng(0).normal(size=(20, 20))
    np.save(tmp_path / "a.npy", values)
    np.savez(tmp_path / "a.npz", values)
    scipy.io.savemat(tmp_path / "a.mat", {"a": values}, do_compression=True)
    for path in tmp_path.iterdir():
        whole = path.read_bytes()
        for size in (20, 140, 1000):
            path.write_bytes(whole[:size])
            with pytest.raises(ValueError, match=path.name):
                read_matrix(path)


def test_sizes_are_refused_before_loading(saved, tmp_path, monkeypatch):
    header = io.BytesIO()
    description = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header, description)
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("a.npy", header.getvalue())
    scipy.io.savemat(tmp_path / "a.mat", {"a": scipy.sparse.csc_array((10**6, 10**3))})
    for path in (saved(header.getvalue(), "a.npy"), tmp_path / "a.npz", tmp_path / "a.mat"):
        with pytest.raises(ValueError, match="the limit is 134,217,728"):
            read_array(path)
    monkeypatch.setattr(delimited, "MAX_LINES", 3)
    with pytest.raises(ValueError, match="more than 3 lines"):
        read_signal(saved(COLUMN))
    monkeypatch.setattr(delimited, "MAX_TEXT_BYTES", 10)
    with pytest.raises(ValueError, match="limit for such text is 10"):
        read_signal(saved(COLUMN))


def test_a_refused_archive_is_closed_while_its_error_is_held(tmp_path, monkeypatch):
    np.savez(tmp_path / "a.npz", a=np.array([{}], object))
    members, open_member = [], zipfile.ZipFile.open
    monkeypatch.setattr(
        zipfile.ZipFile, "open", lambda *given: members.append(open_member(*given)) or members[-1]
    )
    with pytest.raises(ValueError, match="pickled"):
        read_array(tmp_path / "a.npz")
    assert members
    assert all(member.closed for member in members)


def test_absent_files_and_folders(tmp_path):
    with pytest.raises(ValueError, match="no such file"):
        read_signal(tmp_path / "absent.csv")
    with pytest.raises(ValueError, match="not a regular file"):
        read_matrix(tmp_path)


def test_written_text_stays_text(tmp_path):
    rows = [["=1+1", np.float32(0.1)], ["a,b", torch.tensor(-2.5)]]
    write_table(tmp_path / "a.csv", ["@name", "x [nm]"], iter(rows))
    assert (tmp_path / "a.csv").read_text() == "'@name,x [nm]\n'=1+1,0.1\n\"a,b\",-2.5\n"


def test_a_failing_stream_leaves_no_file(tmp_path):
    with pytest.raises(ZeroDivisionError):
        write_table(tmp_path / "a.csv", ["x"], ([1 / n] for n in (1, 0)))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("style", [",", ";", "\t", "decimal comma", "CRLF", "spaces"])
def test_a_wide_matrix_is_read_exactly(tmp_path, style):
    matrix = np.random.default_rng(0).normal(size=(300, 260))
    delimiter = {"decimal comma": ";", "CRLF": ",", "spaces": ", "}.get(style, style)
    lines = [delimiter.join(map(repr, row)) for row in matrix.tolist()]
    lines.insert(270, "# a remark")
    text = ("\r\n" if style == "CRLF" else "\n").join(lines)
    path = tmp_path / "wide.csv"
    path.write_bytes((text.replace(".", ",") if style == "decimal comma" else text).encode())
    np.testing.assert_array_equal(read_matrix(path), matrix)


def test_a_short_and_a_long_wide_row_do_not_cancel(tmp_path):
    lines = [",".join(["1.5"] * (300 + (row == 8) - (row == 7))) for row in range(20)]
    (tmp_path / "wide.csv").write_text("\n".join(lines))
    with pytest.raises(ValueError, match="line 8"):
        read_matrix(tmp_path / "wide.csv")
