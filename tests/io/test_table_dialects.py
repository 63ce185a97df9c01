"""A table in any dialect gives its numbers, or a warning or refusal that names the cause."""

import csv
import io
import re
import warnings

import numpy as np
import pytest

from torchsparse.io.tables import read_matrix, read_signals

# What a reader may not know, and the words with which it must say so.
QUESTIONS = re.compile("--(decimal|delimiter|header|index|blank-rows)")
NOTICES = {"comment": "looks like a row", "footer": "under the table", "gap": "are missing"}
NOTICES |= {"newest": "newest first", "category": "is coded"}
LABELS = {
    "index": str,
    "name": "cell {}".format,
    "date": lambda n: f"2024-03-{n + 1:02}",
    "newest": lambda n: f"{28 - n:02}.03.2024",
    "comment": lambda n: f"#{n}" if n == 2 else f"s{n}",
    "category": lambda n: ["No", "Yes"][n % 2],
}


def written(rng, matrix):
    """A table's bytes, the values that it should give, and what the reader has to mention."""

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def sometimes():
        return rng.random() < 0.2

    delimiter, decimal = pick(*",;\t| "), pick(*"..,")
    form = pick("{!r}", "{:.3f}", "{:.0f}", "{:+.6e}", "{:.4E}", "{:.5g}", "{:12.2f}", "{:,.2f}")
    values = rng.normal(size=(pick(20, 27), pick(1, 2, 5, 18))) * pick(0.9, 30, 5000)
    rows = [[form.format(v) for v in row] for row in values.tolist()]
    values = np.array([[float(cell.replace(",", "")) for cell in row] for row in rows])
    marks = str.maketrans(".,-", (".," if decimal == "." else ",.") + pick(*"----−"))
    rows = [[cell.translate(marks) for cell in row] for row in rows]
    rows = [list(map(str.strip, row)) for row in rows] if delimiter == " " else rows
    header, label = [f"ΔF{n}" for n in range(values.shape[1])], pick(None, None, *LABELS)
    odd = {label} & NOTICES.keys() - {"category" * (not matrix)}
    if not matrix and sometimes():
        row = pick(0, 7, -1)
        rows[row][-1], values[row, -1] = pick("NaN", "NA", "#N/A", "null"), np.nan
        odd.add("gap")
    if label:
        header, rows = [label, *header], [[LABELS[label](n), *row] for n, row in enumerate(rows)]
    if label == "category" and matrix:
        values = np.c_[np.arange(len(rows)) % 2, values]
    values = np.delete(values, [2] * (label == "comment"), 0)
    values = values[::-1] if label == "newest" and not matrix else values
    rows = [["Run of the day"]] * sometimes() + [header] * pick(0, 1, 1) + rows
    if label in (None, "index", "date") and sometimes():
        rows += [[], ["Operator", "A"], ["Gain", "3"]]
        odd.add("footer")
    text, quoting = io.StringIO(), csv.QUOTE_ALL if label != "comment" and sometimes() else 0
    ending = pick("\n", "\r\n", "\r", f"{delimiter}\n")
    csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator="\n").writerows(rows)
    content = "# saved by hand\n" * sometimes() + text.getvalue().replace("\n", ending)
    return content.encode(pick("utf-8", "utf-8-sig", "utf-16", "utf-32")), values, odd


@pytest.mark.parametrize("matrix", [True, False])
def test_tables_in_many_dialects(tmp_path, matrix):
    path, draws, asked = tmp_path / "table", 300, []
    for seed in range(draws):
        content, values, odd = written(np.random.default_rng(seed), matrix)
        path.write_bytes(content)
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                found = read_matrix(path) if matrix else read_signals(path)[0].T
        except ValueError as error:
            asked.append(f"{seed}: {error}")
            continue
        np.testing.assert_array_equal(found, values, f"seed {seed}")
        said = " ".join(str(warning.message) for warning in caught)
        assert {kind for kind, words in NOTICES.items() if words in said} == odd, seed
    assert [message for message in asked if not QUESTIONS.search(message)] == []
    assert len(asked) < draws / 8
