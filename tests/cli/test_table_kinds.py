"""The tables of journals, statistics packages and ledgers, and those that have two readings."""

import itertools

import numpy as np
import pytest

from jaxsvi._io._text import InputError
from jaxsvi.cli._matrix_request import completed
from jaxsvi.cli._tables import read_table

MATRIX = np.array([[1, 0.9, -0.25], [0.9, 1, 0.5], [-0.25, 0.5, 1]])
ABC = ("A", "B", "C")

# A slash ends a line.
KINDS = {
    "zeros above": ",A,B,C/A,1,0,0/B,.9,1,0/C,-.25,.5,1",
    "zeros below": ",A,B,C/A,1,.9,-.25/B,0,1,.5/C,0,0,1",
    "percent": ",A,B,C/A,100,90,-25/B,90,100,50/C,-25,50,100",
    "percent without a diagonal": ",A,B/B,90,/C,-25,50",
    "stars": ",A,B,C/A,1,,/B,.9***,1,/C,-.25†,.5 *,1/* p < .05",
    "reliabilities": ",A,B,C/A,(.81),,/B,.9,(.77),/C,-.25,.5,(.9)",
    "lower without a diagonal": ",A,B/B,.9,/C,-.25,.5",
    "lower with short rows": "name,A,B/B,.9/C,-.25,.5",
    "lower with zeros": ",A,B/B,.9,0/C,-.25,.5",
    "lower with every row": ",A,B/A,,/B,.9,/C,-.25,.5",
    "lower with every column": ",A,B,C/B,.9,,/C,-.25,.5,",
    "lower without the last 1": ",A,B/A,1,/B,.9,1/C,-.25,.5",
    "upper without a diagonal": ",B,C/A,.9,-.25/B,,.5",
    "upper with every row": ",B,C/A,.9,-.25/B,,.5/C,,",
    "journal": "Variable,1,2,3/1. A,—,,/2. B,.90,—,/3. C,−.25,.50,—",
    "journal, upper": "Measure,1.,2.,3./1. A,--,.90,−.25/2. B,,--,.5/3. C,,,--",
    "journal, brackets": ",(1),(2),(3)/(1) A,1.000/(2) B,.900*,1.000/(3) C,-.250,.500,1.000",
    "journal, no last column": "Table 2/,M,SD,1,2/1. A,3,.5,,/2. B,2,.7,.9,/3. C,4,1,-.25,.5",
    "journal, no first column": "Variable,2,3/1. A,.9,-.25/2. B,,.5/3. C,,",
    "journal, numbers apart": ",,M,1,2,3/1,A,3,1,,/2,B,2,.9,1,/3,C,4,-.25,.5,1",
    "journal, means after": ",1,2,3,M,SD/1 A,1,,,3,1/2 B,.9,1,,2,1/3 C,-.25,.5,1,4,2",
    "journal, means below": ",1,2,3/1. A,-,,/2. B,.9,-,/3. C,-.25,.5,-/M,3,2,4/Note. N = 50",
    "journal, rows not numbered": "Variable,M,1,2,3/A,3,-,,/B,2,.9,-,/C,4,-.25,.5,-",
    "named, with means": ",Mean,SD,A,B,C/A,3,1,1,,/B,2,1,.9,1,/C,4,2,-.25,.5,1",
    "named, no last column": ",M,A,B/A,3,,/B,2,.9,/C,4,-.25,.5",
    "named, means below": ",A,B,C/A,1,,/B,.9,1,/C,-.25,.5,1/Mean,3,2,4/N,9,9,9",
    "p-values below": ",A,B,C/A,1,,/B,.9,1,/,(.01),,/C,-.25,.5,1/,(.3),(.04),",
    "SAS": "_TYPE_,_NAME_,A,B,C/MEAN,,3,2,4/STD,,1,1,2/N,,9,9,9/COV,A,4,1,1/COV,B,1,4,1/COV,C,1,1,4"
    "/CORR,A,1,.9,-.25/CORR,B,.9,1,.5/CORR,C,-.25,.5,1",
    "SAS, printed": "Obs,_TYPE_,_NAME_,A,B,C/1,N,,9,9,9/2,CORR,A,1,.9,-.25/3,CORR,B,.9,1,.5"
    "/4,CORR,C,-.25,.5,1",
    "SPSS": "Correlations/,,A,B,C/A,Pearson Correlation,1,.9**,-.25/,Sig.,,0,.1/,N,9,9,9"
    "/B,Pearson Correlation,.9**,1,.5/,Sig.,0,,.1/,N,9,9,9/C,Pearson Correlation,-.25,.5,1"
    "/,Sig.,.1,.1,/,N,9,9,9/** Correlation is significant at the 1% level,,,,",
    "SPSS, ranks": ",,,A,B,C/Spearman's rho,A,Correlation Coefficient,1,.9,-.25/,,N,9,9,9"
    "/,B,Correlation Coefficient,.9,1,.5/,,N,9,9,9/,C,Correlation Coefficient,-.25,.5,1/,,N,9,9,9",
    "SPSS, in blocks": "Correlation Matrix/,,A,B,C/Korrelation,A,1,.9,-.25/,B,.9,1,.5/,C,-.25,.5,1"
    "/Sig.,A,,0,.1/,B,0,,.1/,C,.1,.1,",
    "JASP": "Variable,,A,B,C/1. A,Pearson's r,—,,/,p-value,—,,/2. B,Pearson's r,.9,—,"
    "/,p-value,.01,—,/3. C,Pearson's r,-.25,.5,—/,p-value,.2,.1,—",
    "two levels": "at,,EQ,EQ,FI/id,,A,B,C/at,id,,,/EQ,A,1,.9,-.25/EQ,B,.9,1,.5/FI,C,-.25,.5,1",
    "merged levels": ",,EQ,,FI/,,A,B,C/EQ,A,1,.9,-.25/,B,.9,1,.5/FI,C,-.25,.5,1",
    "a description": "id,name,A,B,C/A,Ash,1,.9,-.25/B,Box,.9,1,.5/C,Cork,-.25,.5,1",
    "an index": ",name,A,B,C/0,A,1,.9,-.25/1,B,.9,1,.5/2,C,-.25,.5,1",
    "groups and no header": "EQ,A,1,.9,-.25/EQ,B,.9,1,.5/FI,C,-.25,.5,1",
    "savetxt": "# made by us/# A,B,C/1,.9,-.25/.9,1,.5/-.25,.5,1",
    "pairs": "x,y,r/A,B,.9/A,C,-.25/B,C,.5",
    "pairs without titles": "A,B,.9/A,C,-.25/C,B,.5",
    "pairs with an index": ",x,y,0/0,A,A,1/1,A,B,.9/2,A,C,-.25/3,B,C,.5",
    "pairs from pandas": "level_0,level_1,0/A,B,.9/A,C,-.25/B,C,.5",
    "pairs, values first": "r,x,y/.9,A,B/-.25,A,C/.5,B,C",
    "pairs after a method": "by,x,y,r/rank,A,B,.9/rank,A,C,-.25/rank,B,C,.5",
    "pairs with statistics": "x,y,n,cor,p/A,B,9,.9,0/A,C,9,-.25,.2/B,C,9,.5,.1",
}
SAVED = {
    "commas": lambda text: text,
    "semicolons": lambda text: text.replace(",", ";").replace(".9", ",9").replace(".25", ",25"),
    "tabs and a margin": lambda text: "\t" + text.replace(",", "\t").replace("/", "/\t"),
    "a title": lambda text: "Results//" + text,
}


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "in.csv").write_text(text.replace("/", "\n") + "\n", encoding="utf-8")
        return read_table(tmp_path / "in.csv", **options)

    return read


def assert_is(table, expected):
    matrix, unknown = completed(table.values)
    np.testing.assert_allclose(np.where(unknown, np.nan, matrix), expected, rtol=1e-15)


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_gives_the_matrix_and_its_names(read, kind, saved):
    table = read(SAVED[saved](KINDS[kind]))
    assert_is(table, MATRIX)
    assert tuple(name[-1] for name in table.row_labels or table.column_labels) == ABC


@pytest.mark.parametrize("names", ["A B C", "0.25 0.5 1"])
def test_a_commented_header_names_the_columns(read, names):
    table = read(f"# {names}/1 .9 -.25/.9 1 .5/-.25 .5 1")
    assert_is(table, MATRIX)
    assert table.column_labels == tuple(names.split())


@pytest.mark.parametrize("corner", ["", "tenor"])
@pytest.mark.parametrize(
    "names", [("0.25", "0.5", "1.0"), ("0.75", "0.5", "0.1"), ("-1", "0", "1")]
)
def test_labels_may_look_like_correlations(read, corner, names):
    rows = [f"{name},{','.join(map(str, row))}" for name, row in zip(names, MATRIX, strict=True)]
    table = read("/".join([",".join([corner, *names]), *rows]))
    assert_is(table, MATRIX)
    assert table.row_labels == table.column_labels == names


@pytest.mark.parametrize("names", [("N", "P", "M"), ("1", "2", "3"), ("0.25", "0.5", "0.75")])
@pytest.mark.parametrize(
    "form",
    [
        ",{0},{1}/{1},.9,/{2},-.25,.5",
        ",{1},{2}/{0},.9,-.25/{1},,.5",
        ",{0},{1},{2}/{0},,,/{1},.9,,/{2},-.25,.5,",
        "x,y,r/{0},{1},.9/{0},{2},-.25/{1},{2},.5",
    ],
)
def test_a_variable_may_be_named_like_a_summary_or_an_entry(read, form, names):
    table = read(form.format(*names))
    assert_is(table, MATRIX)
    assert table.row_labels == names


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("| |A|B|C|/|---|---|---|---|/|A|1|.9|-.25|/|B|.9|1|.5|/|C|-.25|.5|1|", ABC),
        ("  | A B C/--+------/A | 1.0000/B | 0.9000 1.0000/C | -0.2500 0.5000* 1.0000", ABC),
        ("# A B C/1 .9 -.25/.9 1 .5/-.25 .5 1/# the end", ABC),
        ("# my matrix/1 .9 -.25/.9 1 .5/-.25 .5 1", ()),
    ],
)
def test_rules_and_comments_are_no_part_of_the_matrix(read, text, names):
    table = read(text)
    assert_is(table, MATRIX)
    assert table.column_labels == names


def test_a_triangle_of_zeros_may_face_an_unknown_entry(read):
    assert_is(read("1,0,/.9,1,0/,.5,1"), np.where(MATRIX < 0, np.nan, MATRIX))


def test_levels_are_joined_where_the_names_repeat(read):
    table = read(",,EQ,,FI/,,US,EU,US/EQ,US,1,.9,-.25/,EU,.9,1,.5/FI,US,-.25,.5,1")
    assert_is(table, MATRIX)
    assert table.row_labels == table.column_labels == ("EQ US", "EQ EU", "FI US")


@pytest.mark.parametrize("text", ["i,j,r/1,2,.9/1,3,-.25/2,3,.5", "1,1,1/1,2,.9/1,3,-.25/2,3,.5"])
def test_pairs_may_be_numbered(read, text):
    assert_is(read(text), MATRIX)


def test_a_list_may_have_more_lines_than_a_matrix_has_rows(read):
    pairs = itertools.combinations(range(110), 2)
    values = read("/".join(f"v{i},v{j},{i / 1000}" for i, j in pairs)).values
    assert values.shape == (110, 110) and values[108, 109] == 0.108


def test_a_pair_that_is_absent_or_empty_is_unknown(read):
    for text in ("A,B,.9/B,C,.5", "x,y,r/A,B,.9/B,C,.5/A,C,NA"):
        assert_is(read(text), np.where(MATRIX < 0, np.nan, MATRIX))


@pytest.mark.parametrize(
    ("text", "option", "entry", "other"),
    [
        ("1,.8,-/.8,1,.8/ - ,.8,1", {"dash": "zero"}, np.nan, 0),
        ("1,0,0/.8,1,0/.6,.5,1", {"triangle": "both"}, 0.6, 0.3),
        ("100,50,20/50,100,30/20,30,100", {"percent": "no"}, 0.2, 20),
        (",.1,.2,.3/.1,1,.9,.8/.2,.9,1,.9/.3,.8,.9,1", {"labels": "none"}, 0.8, 0.2),
        ("0,.1,.2,.3/.1,1,.9,.8/.2,.9,1,.9/.3,.8,.9,1", {"labels": "both"}, 0.2, 0.8),
    ],
)
def test_a_note_names_the_option_for_the_other_reading(read, text, option, entry, other):
    ((name, choice),) = option.items()
    for table, expected in ((read(text), entry), (read(text, **option), other)):
        matrix, unknown = completed(table.values)
        np.testing.assert_equal(np.nan if unknown[0, 2] else matrix[0, 2], expected)
    assert any(f"--{name} {choice}" in note for note in read(text).notes)


@pytest.mark.parametrize("text", [".9,-.25/,.5", ".9/-.25,.5", ".9,0/-.25,.5"])
def test_a_bare_triangle_without_ones_needs_an_option(read, text):
    with pytest.raises(
        InputError, match="3 by 3 .*--diagonal absent.* 2 by 2 .*--diagonal present"
    ):
        read(text)
    assert_is(read(text, diagonal="absent"), MATRIX)
    assert read(text, diagonal="present").values.shape == (2, 2)


def test_one_triangle_can_be_chosen(read):
    assert_is(read("1,.01,.2/.9,1,.04/-.25,.5,1", triangle="lower"), MATRIX)


@pytest.mark.parametrize(
    "text",
    [
        '"4,000","1,200"/"1,200",900.5',
        "4.000;1.200/1.200;900,5",
        "4 000;1 200/1 200;900,5",
        "$4'000.00;$1'200.00/$1'200.00;$900.50",
        "4000/1200,900.5",
        "4000,0/1200,900.5",
        "0,1/4000,1200/1200,900.5",
        "2023,4000,1200/2024,1200,900.5",
        "_TYPE_,_NAME_,A,B/COV,A,4000,1200/COV,B,1200,900.5/CORR,A,1,.6/CORR,B,.6,1",
        "x,y,cov/A,A,4000/A,B,1200/B,B,900.5",
    ],
)
def test_covariances_keep_their_units(read, text):
    assert_is(read(text, covariance=True), [[4000, 1200], [1200, 900.5]])


def test_a_comma_that_may_group_thousands_needs_an_option(read):
    text = "4,000;1,200/1,200;9,000"
    with pytest.raises(InputError, match="may be 9 or 9000. Pass --decimal"):
        read(text, covariance=True)
    assert read(text, covariance=True, decimal="comma").values[0, 1] == 1.2
    assert read(text, covariance=True, decimal="point").values[0, 1] == 1200


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("A,B,.9/A,C,.1/B,C,.5/A,B,.8", r"line 4: \(A, B\) is listed again"),
        ("Oil,Gas,.9/oil,Tin,.1/Gas,Tin,.5", "'Oil' and 'oil'"),
        ("x,y,u,v/A,B,.9,1/A,C,.1,2/B,C,.5,3", "numbers in columns 3, 4"),
        ("x,y,r/A,B,about .9/A,C,.1/B,C,.5", "line 2, column 3: 'about .9'"),
        ("x,y,r/A,B,.9/A,C,.1/B,C,high", "line 4, column 3: 'high'"),
        ("x,y,r/A,B,.9/A,C,high/B,C,.5", "line 3, column 3: 'high'"),
    ],
)
def test_a_faulty_list_is_refused_with_the_cause(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)
