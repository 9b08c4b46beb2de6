"""A table as people really save it reads like a clean one, or is refused with the cause."""

import io

import numpy as np
import pytest

from jaxsvi._io._text import InputError
from jaxsvi.cli._tables import MAX_SIZE, Table, read_table, write_table

MATRIX = np.array([[1, 0.9, -0.25], [0.9, 1, 0.5], [-0.25, 0.5, 1]])
PLAIN = "1,0.9,-0.25\n0.9,1,0.5\n-0.25,0.5,1\n"
LABELLED = ",A,B,C\nA,1,0.9,-0.25\nB,0.9,1,0.5\nC,-0.25,0.5,1\n"
ABC = ("A", "B", "C")


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        path = tmp_path / "in.csv"
        path.write_bytes(text.encode() if isinstance(text, str) else text)
        return read_table(path, **options)

    return read


def each_line(template):
    return lambda text: "".join(template.format(line) for line in text.splitlines())


SAVED_WITH = {
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": lambda text: text.replace(",", "\t").replace(".", ","),
    "spaces": lambda text: text.replace(",", "   "),
    "spaces and decimal commas": lambda text: text.replace(",", " ").replace(".", ","),
    "a space after each comma": lambda text: text.replace(",", ", "),
    "quoted decimal commas": lambda text: each_line('"{}"\n')(
        text.replace(",", '","').replace(".", ",")
    ),
    "Markdown bars": lambda text: each_line("| {} |\n")(text.replace(",", " | ")),
    "Excel's Unicode text": lambda text: text.replace(",", "\t").encode("utf-16"),
    "a title": lambda text: "Correlations\n\n" + text,
    "a padded title": lambda text: '"Correlations, 2024",,,\n,,,\n' + text,
    "a title with a year": lambda text: "Correlations, 2024\n" + text,
    "a title with a semicolon": lambda text: "Risk; daily returns\n" + text,
    "export details": lambda text: "Exported,2024-01-31\nWindow,250\nLag,5\n" + text,
    "a separator line": lambda text: "sep=;\n" + text.replace(",", ";"),
    "a footnote": lambda text: text + ",,,\nSource: own estimates\n",
    "empty rows": each_line("{}\n,,\n  \n"),
    "a margin": each_line(",,{},,\n"),
    "percentages": lambda text: text.replace("0.9", "90%").replace("0.5", "50 %"),
    "accountants' negatives": lambda text: text.replace("-0.25", "(0.25)"),
    "a typographic minus": lambda text: text.replace("-", "−"),
    "exponents": lambda text: text.replace("0.9", "9.0E-01"),
}


@pytest.mark.parametrize("change", SAVED_WITH)
@pytest.mark.parametrize(("text", "labels"), [(PLAIN, ()), (LABELLED, ABC)], ids=["plain", "named"])
def test_a_saved_table_reads_like_a_clean_one(read, change, text, labels):
    table = read(SAVED_WITH[change](text))
    np.testing.assert_array_equal(table.values, MATRIX)
    assert table.row_labels == table.column_labels == labels


def labelled(corner, names):
    rows = [f"{name},{line}" for name, line in zip(names, PLAIN.split(), strict=True)]
    return "\n".join([",".join([corner, *names]), *rows])


@pytest.mark.parametrize("corner", ["", "name"])
@pytest.mark.parametrize(
    "names",
    [
        ("0", "1", "2"),
        ("2022", "2023", "2024"),
        ("0.5", "1", "10"),
        ("007", "010", "AAPL"),
        ("EU", "NA", "Asia"),
        ("nan", "Inf", "X"),
        ("same", "same", "other"),
        ("=1+1", "-2Y", "@home"),
    ],
)
def test_labels_that_look_like_something_else_are_kept_as_written(read, corner, names):
    table = read(labelled(corner, names))
    np.testing.assert_array_equal(table.values, MATRIX)
    assert (table.corner, table.row_labels, table.column_labels) == (corner, names, names)


@pytest.mark.parametrize(
    ("text", "rows", "columns"),
    [
        ("A,B,C\n" + PLAIN, (), ABC),
        ("0,1,2\n" + PLAIN, (), ("0", "1", "2")),
        (LABELLED.split("\n", 1)[1], ABC, ()),
        (labelled("", "123").split("\n", 1)[1], ("1", "2", "3"), ()),
        (LABELLED[1:], ABC, ABC),
        (",C,A,B\nA,-0.25,1,0.9\nB,0.5,0.9,1\nC,1,-0.25,0.5\n", ABC, ABC),
        ("C,B,A,\n-0.25,0.9,1,A\n0.5,1,0.9,B\n1,0.5,-0.25,C\n", ABC, ABC),
        ("A,B,C,Remark\n" + each_line("{},checked\n")(PLAIN), (), ABC),
        (",Group,,\n" + LABELLED, ABC, ABC),
        (LABELLED.replace("\n", "\n,(kg),(m),(s)\n", 1), ABC, ABC),
        (LABELLED.replace(",A,B,C", ",x,y,z"), ABC, ("x", "y", "z")),
    ],
)
def test_labels_may_be_on_either_side_and_in_any_order(read, text, rows, columns):
    table = read(text)
    np.testing.assert_array_equal(table.values, MATRIX)
    assert (table.row_labels, table.column_labels) == (rows, columns)


def test_the_user_can_say_where_ambiguous_labels_are(read):
    table = read(labelled("0", ("0.25", "0.5", "1")), labels="both")
    np.testing.assert_array_equal(table.values, MATRIX)
    assert table.row_labels == table.column_labels == ("0.25", "0.5", "1")
    assert read("Daily, net, rounded\n" + PLAIN, labels="none").column_labels == ()


@pytest.mark.parametrize(
    ("text", "triangle"),
    [
        ("1\n0.9,1\n-0.25,0.5,1\n", np.tril),
        ("1,00\n0,9;1,00\n-0,25;0,5;1,00\n", np.tril),
        ("Title\n1,,\n0.9,1,\n-0.25,0.5,1\n", np.tril),
        ("A,1\nB,0.9,1\nC,-0.25,0.5,1\n", np.tril),
        (",A,B,C\nA,1\nB,0.9,1\nC,-0.25,0.5,1\n", np.tril),
        ("A,B,C\n1\n0.9,1\n-0.25,0.5,1\n", np.tril),
        (",A,B,C\nA,1,-,-\nB,0.9,1,-\nC,-0.25,0.5,1\n", np.tril),
        (",A,B,C\nA,,,\nB,0.9,,\nC,-0.25,0.5,\n", lambda mask: np.tril(mask, -1)),
        ("1,0.9,-0.25\n,1,0.5\n,,1\n", np.triu),
        ("Title\n1,0.9,-0.25\n,1,0.5\n,,1\n", np.triu),
        ("Daily, net\n1,0.9,-0.25\n,1,0.5\n,,1\n", np.triu),
        ("A,B,C\n1,0.9,-0.25\n,1,0.5\n,,1\n", np.triu),
        ("1  0.9  -0.25\n   1    0.5\n        1\n", np.triu),
        (",A,B,C\nA,1,0.9,-0.25\nB,,1,0.5\nC,,,1\n", np.triu),
        (",A,B,C\nA,,0.9,-0.25\nB,,,0.5\nC,,,\n", lambda mask: np.triu(mask, 1)),
    ],
)
def test_one_triangle_is_enough(read, text, triangle):
    expected = np.where(triangle(np.ones((3, 3), bool)), MATRIX, np.nan)
    np.testing.assert_array_equal(read(text).values, expected)


@pytest.mark.parametrize("cell", ["", " ", "NA", "#N/A", "NaN", "-999"])
@pytest.mark.parametrize("text", [PLAIN, LABELLED], ids=["plain", "named"])
def test_an_empty_cell_is_unknown(read, text, cell):
    table = read(text.replace("-0.25", cell), unknown=["nan", "-999"])
    np.testing.assert_array_equal(table.values, np.where(MATRIX < 0, np.nan, MATRIX))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1", [[1]]),
        (",A\nA,1\n", [[1]]),
        ("2,0\n0,0\n", [[2, 0], [0, 0]]),
        ("1,1,0\n1,1,1\n0,1,1\n", [[1, 1, 0], [1, 1, 1], [0, 1, 1]]),
        ("4,2,3\n2,1,5\n3,5,1\n", [[4, 2, 3], [2, 1, 5], [3, 5, 1]]),
        (",0.9,0.2\n0.9,1,0.5\n0.2,0.5,1\n", [[np.nan, 0.9, 0.2], [0.9, 1, 0.5], [0.2, 0.5, 1]]),
    ],
)
def test_numbers_are_not_taken_for_labels(read, text, expected):
    np.testing.assert_array_equal(read(text).values, expected)


def test_what_was_skipped_is_reported(read):
    notes = read("Title\n" + LABELLED + "Source: us\n").notes
    assert notes == ("Skipped line 1: Title", "Skipped line 6: Source: us")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "holds no numbers"),
        (",A,B\n", "holds no numbers"),
        ("1,2,3\n4,5,6\n", "square.* 2 rows and 3 columns"),
        ("1,0.5\n0.5,1\n0.2,0.3\n", "square.* 3 rows and 2 columns"),
        (LABELLED.rsplit("C,", 1)[0], "Column 'C' has no row"),
        (",A,B,C\nA,1\nB,0.9,1\n", "Column 'C' has no row"),
        (LABELLED + "Total,1.65,2.4,1.25\n", "Row 'Total' has no column"),
        (PLAIN.removesuffix(",1\n"), "line 3 has 2 cells, but needs 3"),
        (PLAIN.replace(".", ","), "square"),
        ("0.9\n-0.25,0.5\n", "diagonal"),
        ("-0.25,0.9,1\n0.5,1,0.9\n1,0.5,-0.25\n", "different orders"),
        (LABELLED.replace(",A,B,C", ",B,A,D"), "'A' has different places"),
        (LABELLED.replace("0.5\n", "high\n"), "line 3, column 4: 'high' is not a number"),
        ("1,high\nhigh,1\n", "line 1, column 2: 'high' is not a number"),
        (LABELLED.replace("\n", "\n,-,-,-\n", 1), "Line 2 holds no numbers"),
        (PLAIN.replace("0.9", "NaN"), "line 1, column 2: 'NaN' is not a number"),
        (PLAIN.replace("0.9", "#DIV/0!"), "'#DIV/0!' is not a number"),
        (PLAIN.replace("0.9", "inf"), "'inf' is not a number"),
        (PLAIN.replace("0.9", "0_9"), "'0_9' is not a number"),
        (PLAIN.replace("0.9", "1e999"), "'1e999' is too large"),
        pytest.param('"' + PLAIN * 10_000, "closing quote", id="open quote"),
    ],
)
def test_a_faulty_table_is_refused_with_the_cause(read, text, cause):
    with pytest.raises(InputError, match=f"in.csv: .*{cause}"):
        read(text)


@pytest.mark.parametrize("first_rows", ["0," * 10**4 + "0\n", "0\n" * 10**4], ids=["wide", "tall"])
def test_a_matrix_past_the_limit_is_refused_before_the_rest_is_read(read, first_rows):
    # Reading on would reach the binary tail, and give another error.
    with pytest.raises(InputError, match=f"limit of {MAX_SIZE} by {MAX_SIZE}"):
        read(first_rows + "0\n" * 100 + "\0")


@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ","), (",", ","), (" ", ".")])
def test_a_written_table_reads_back_exactly(read, separator, mark):
    values = np.random.default_rng(0).normal(size=(3, 3)) * [1, 1e-9, 1e20]
    names = ("a, b; c", 'the "long"\nbond', "007")
    file = io.StringIO()
    write_table(Table(values, names, names, "name", separator, mark), file)
    table = read(file.getvalue())
    np.testing.assert_array_equal(table.values, values)
    assert (table.corner, table.row_labels, table.column_labels) == ("name", names, names)
    assert (table.separator, table.decimal_mark) == (separator, mark)
