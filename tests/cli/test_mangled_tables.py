"""Seeded properties of the table reader: any file gives a table or our own error, in time."""

import csv
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsvi._io._text import InputError
from jaxsvi.cli._matrix_report import describe_input
from jaxsvi.cli._tables import LABEL_CHOICES, read_table

# The deadline is there to catch a hang: an example takes about a millisecond.
seeded = settings(derandomize=True, database=None, deadline=120_000, max_examples=400)

DEBRIS = [*(bytes([byte]) for byte in b',;\t| "\n\r\0-.%(1\xff\x81'), b"", b"A", b"nan", b"1e999"]
DEBRIS += [b"\xef\xbb\xbf", b"\xff\xfe", b",,,\n", b"0,1,2\n", b"Title\n"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("mangled") / "in.csv"


@st.composite
def saved_tables(draw):
    """The bytes of a table in one of the forms that we promise to read, and what it holds."""
    size = draw(st.integers(2, 5))
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    values = np.triu(rng.uniform(-0.99, 0.99, (size, size)).round(2), 1)
    values += values.T + np.eye(size)
    keep = draw(st.sampled_from([np.asarray, np.tril, np.triu]))
    values[~keep(np.ones((size, size), bool))] = np.nan

    mark = draw(st.sampled_from(".,"))
    rows = [["" if np.isnan(v) else f"{v:g}".replace(".", mark) for v in row] for row in values]
    pattern = draw(st.sampled_from(["Zürich {}", "a,b;{}", "={}", "{}Y", "202{}"]))
    names = tuple(map(pattern.format, range(size)))
    row_labels, column_labels = (names if draw(st.booleans()) else () for _ in range(2))
    if row_labels:
        rows = [[name, *row] for name, row in zip(names, rows, strict=True)]
    if column_labels:
        corner = [draw(st.sampled_from(["", "name"]))] if row_labels else []
        rows.insert(0, [*corner, *names])
    rows[:0] = draw(st.sampled_from([[], [["Correlations"]], [["Risk, 2024", "", ""], []]]))

    text = io.StringIO()
    ends, separator = draw(st.sampled_from(["\n", "\r\n", "\r"])), draw(st.sampled_from(",;\t"))
    csv.writer(text, delimiter=separator, lineterminator=ends).writerows(rows)
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]))
    return text.getvalue().encode(encoding), values, row_labels, column_labels


@st.composite
def mangled_tables(draw):
    data = draw(saved_tables())[0]
    for _ in range(draw(st.integers(1, 5))):
        start = draw(st.integers(0, len(data)))
        removed = draw(st.sampled_from([0, 1, 2, 10, len(data)]))
        data = data[:start] + draw(st.sampled_from(DEBRIS)) + data[start + removed :]
    return data


@seeded
@given(saved_tables())
def test_every_combination_of_formats_reads_right(path, saved):
    data, values, row_labels, column_labels = saved
    path.write_bytes(data)
    table = read_table(path)
    np.testing.assert_array_equal(table.values, values)
    assert (table.row_labels, table.column_labels) == (row_labels, column_labels)


@settings(seeded, max_examples=1000)
@given(
    mangled_tables() | st.binary() | st.lists(st.sampled_from(DEBRIS)).map(b"".join),
    st.sampled_from(LABEL_CHOICES),
)
def test_a_mangled_file_gives_a_table_or_a_clear_error(path, data, labels):
    path.write_bytes(data)
    try:
        table = read_table(path, labels=labels)
    except InputError as error:
        assert str(error).startswith(f"{path}: ") and str(error).isprintable()
        return
    size = len(table.values)
    assert size > 0 and table.values.shape == (size, size)
    assert not np.isinf(table.values).any()
    assert {len(table.row_labels), len(table.column_labels)} <= {0, size}
    assert all(line.isprintable() for line in describe_input(table))
