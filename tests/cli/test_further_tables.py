"""Weights, bounds and fixed entries find their entries by label."""

from pathlib import Path

import numpy as np
import pytest

from jaxsvi._io._text import InputError
from jaxsvi.cli._main import _parser
from jaxsvi.cli._matrix_request import read_request
from jaxsvi.cli._tables import Reading, Table

MATRIX = np.array([[1, 0.9, -0.25], [0.9, 1, np.nan], [-0.25, np.nan, 1]])
ABC = ("A", "B", "C")
PAIRS = np.triu_indices(3, 1)


@pytest.fixture
def request_of(tmp_path, monkeypatch):
    """Each solver's keyword at AB, AC and BC. A slash in the table ends a line."""
    monkeypatch.chdir(tmp_path)

    def request_of(option, text, *others, labels=ABC):
        Path("table.csv").write_text(text.replace("/", "\n") + "\n")
        arguments = _parser().parse_args(
            ["nearest-correlation", "in", option, "table.csv", *others]
        )
        request, _ = read_request(arguments, Table(MATRIX, labels, labels), Reading())
        assert all((value == value.T).all() for value in request.values())
        return {name: value[PAIRS].tolist() for name, value in request.items()}

    return request_of


@pytest.mark.parametrize(
    "text",
    [
        ",A,B,C/A,1,2,3/B,2,1,1/C,3,1,1",
        "Weights/name;c;a;b/b;1;2,0;1/c;1;3;1/a;3;1;2/Source: us",
        "A,B,C/A,1,2,3/B,2,1,1/C,3,1,1",
        "C,B,A/1,1,3/1,1,2/3,2,1",
        "C,1,1,3/B,1,1,2/A,3,2,1",
        ",C,B/A,3,2",
        ",A/C,3/B,2",
        ",A,B,C/A,1/B,2,1/C,3,,1",
        ",A,B,C/A,1,0,0/B,2,1,0/C,3,1,1",
        "1,2,3/2,1,1/3,1,1",
        "# A B C/1 2 3/2 1 1/3 1 1",
        "C,A,3/A,B,2",
        "x,y,weight/C,A,3/A,B,2/B,A,2",
        "A,B,weight/C,A,3/A,B,2",
        ",,0/C,A,3/A,B,2",
    ],
)
def test_weights_for_entries(request_of, text):
    assert request_of("--weights", text) == {"weights": [2, 3, 1]}


@pytest.mark.parametrize(
    "text",
    [
        "C,3/B,2",
        "id,w/B,2/A,1/C,3",
        ",0/C,3/B,2",
        ",w/C,3/B,2",
        "1/2/3",
        "w/1/2/3",
        "1,2,3",
        "C,B/3,2",
    ],
)
def test_weights_for_variables(request_of, text):
    assert request_of("--weights", text) == {"weights": [2, 3, 6]}


@pytest.mark.parametrize(
    ("labels", "text"),
    [
        (("0.25", "0.5", "1.0"), ",1,0.50/0.25,3,2"),
        (("0.25", "0.5", "1.0"), "tenor,1,0.5/0.25,3,2"),
        (("0.25", "0.5", "1.0"), "0.25,1,3/0.5,0.25,2"),
        ((), "i,j,weight/1,3,3/1,2,2/2,3,1"),
        (("=A", "b", "B"), "'=A,B,3/=A,b,2"),
        (("x", "y", "z"), ",z,y/x,3,2"),
    ],
)
def test_labels_that_look_like_something_else(request_of, labels, text):
    assert request_of("--weights", text, labels=labels) == {"weights": [2, 3, 1]}


@pytest.mark.parametrize(
    "text", ["B,A", "x,y/B,A", "A,B,x/A,C,no", ",A,B/A,,TRUE/B,,", "1,1,0/1,1,0/0,0,1", "A,B,0.9"]
)
def test_fixed_entries_are_marked_or_listed(request_of, text):
    expected = {"lower": [0.9, -np.inf, -np.inf], "upper": [0.9, np.inf, np.inf]}
    assert request_of("--fixed", text) == expected


def test_values_and_bounds_combine(request_of):
    found = request_of("--fixed-values", "B,C,0", "--lower", "-0.5", "--upper", "95%")
    assert found == {"lower": [-0.5, -0.5, 0], "upper": [0.95, 0.95, 0]}
    assert request_of("--upper", "A,B,0.7/B,A,0.6/A,C,inf") == {"upper": [0.6, np.inf, np.inf]}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--weights", "A,2/D,3"], "table.csv: line 2: 'D' is no label"),
        (["--weights", ",A,D/A,1,2/D,2,1"], "line 1: 'D' is no label"),
        (["--weights", "P,Q,R/1,2,3/2,1,1/3,1,1"], "'P' is no label"),
        (["--weights", ",P,Q,R/A,1,2,3/B,2,1,1/C,3,1,1"], "'P' is no label"),
        (["--weights", "A,2/B,1/a,3"], "line 3: the label 'a' is repeated"),
        (["--weights", ",A,A/B,1,2"], "the label 'A' is repeated"),
        (["--weights", "A,B,2/A,B,3"], "line 2: A and B is listed again"),
        (["--weights", "A,B,-2"], r"negative: \(A, B\)"),
        (["--weights", "A,B,2/A,C,high"], "'high' is not a number"),
        (["--weights", "1,2,5/1,3,6/2,3,7/3,3,1"], "or 3 by 3 numbers; but has 4 by 3"),
        (["--weights", "A,B,inf"], "'inf' is not a number"),
        (["--lower", "A,0.1/B,0.2"], "--lower is for entries"),
        (["--lower", "A,B,0.5", "--upper", "0.4"], r"--lower is above --upper: \(A, B\)"),
        (["--fixed", "A,B", "--upper", "0.4"], "outside its bounds"),
        (["--fixed", "B,C"], "unknown"),
        (["--fixed", "A,B,0"], "--fixed-values"),
        (["--fixed-values", "A,B,0.1/B,A,0.2"], "two values"),
        (["--fixed", "A,B", "--lower", "-", "--upper", "-"], "only one table"),
    ],
)
def test_a_faulty_table_is_refused_with_the_cause(request_of, arguments, cause):
    with pytest.raises(InputError, match=cause):
        request_of(*arguments)


def test_labels_that_cannot_be_told_apart_are_refused(request_of):
    with pytest.raises(InputError, match="'A' labels several variables"):
        request_of("--weights", "A,2", labels=("A", "A", "C"))
    with pytest.raises(InputError, match="3 by 3 matrix, or a list"):
        request_of("--weights", "1,2,5/1,3,6/2,3,7", labels=())
