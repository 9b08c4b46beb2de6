"""The commands, from the arguments to the report, the file and the exit status."""

import csv
import io
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from jaxsvi.cli import main

# Higham (2002), "Computing the nearest correlation matrix", section 4.
INVALID = "1,1,0\n1,1,1\n0,1,1\n"
NEAREST = [[1, 0.7607, 0.1573], [0.7607, 1, 0.7607], [0.1573, 0.7607, 1]]


@pytest.fixture
def repair(tmp_path, monkeypatch, capsys):
    """Run the command on a table: its exit status, standard output and standard error."""
    monkeypatch.chdir(tmp_path)

    def repair(text, *options, output=("-o", "out.csv"), kind="correlation"):
        Path("in.csv").write_bytes(text.encode() if isinstance(text, str) else text)
        return main([f"nearest-{kind}", "in.csv", *output, *options]), *capsys.readouterr()

    return repair


def answer():
    return np.loadtxt("out.csv", delimiter=",", ndmin=2)


def figure(report, name):
    return float(re.search(f"^{name}.*: (\\S+)$", report, re.MULTILINE)[1])


def test_abbreviations_that_version_0_1_took_still_name_the_same_flags(repair):
    assert repair(INVALID, "--l", "none", "--t=1e-8", "--s")[0] == 0
    # `--same-format` begins the file with a byte-order mark.
    _, mark, table = Path("out.csv").read_text("utf-8").partition("\ufeff")
    assert mark
    np.testing.assert_allclose(np.loadtxt(table.split(), delimiter=","), NEAREST, atol=1e-4)


def test_the_answer_and_the_report_match_the_published_example(repair):
    status, report, _ = repair(INVALID)
    assert status == 0
    np.testing.assert_allclose(answer(), NEAREST, atol=5e-5)
    assert (answer() == answer().T).all() and (np.diagonal(answer()) == 1).all()
    assert figure(report, "Distance") == pytest.approx(0.5278, abs=5e-5)
    assert figure(report, "Smallest eigenvalue before") == pytest.approx(1 - 2**0.5, abs=1e-6)
    assert figure(report, "Smallest eigenvalue after") == pytest.approx(0, abs=1e-8)
    assert re.search(r"moved most:\n(.*1 +-> +0\.76.*\n){2} +\(1, 3\) +0 +-> +0\.157", report)


def test_without_an_output_file_the_answer_is_shown(repair):
    status, report, _ = repair(INVALID, output=())
    assert status == 0 and "1.0000  0.7607  0.1573" in report


@pytest.mark.parametrize("text", ["1\n1,1\n0,1,1\n", "1,1,0\n,1,1\n,,1\n"])
def test_one_triangle_is_mirrored_and_not_unknown(repair, text):
    report = repair(text)[1]
    assert "mirrored" in report and "Unknown" not in report
    np.testing.assert_allclose(answer(), NEAREST, atol=5e-5)


def test_an_asymmetric_matrix_is_symmetrised_and_the_report_says_so(repair):
    report = repair("1,1,0.2\n1,1,1\n-0.2,1,1\n")[1]
    assert re.search(r"symmetrised.* 0\.4, at \(1, 3\)", report)
    np.testing.assert_allclose(answer(), NEAREST, atol=5e-5)


def test_an_empty_cell_has_no_weight_and_is_reported(repair):
    status, report, _ = repair("1,0.9,\n0.9,1,0.9\n,0.9,1\n")
    assert status == 0 and re.search(r"Unknown entries.*: 1, filled in as\n +\(1, 3\)", report)
    # Any value from 2 * 0.9**2 - 1 up completes the matrix, so the known entries need not move.
    np.testing.assert_allclose(np.diagonal(answer(), 1), 0.9, atol=1e-7)
    assert answer()[0, 2] >= 0.62 - 1e-7


def test_a_valid_matrix_comes_back_unchanged(repair):
    text = "1.0,0.1,0.3\n0.1,1.0,-0.2\n0.3,-0.2,1.0\n"
    assert "No entry moved" in repair(text)[1]
    assert Path("out.csv").read_text() == text


def test_an_eigenvalue_floor_lets_cholesky_succeed(repair):
    repair(INVALID, "--min-eigenvalue", "0.01")
    assert np.linalg.svd(np.linalg.cholesky(answer()))[1][-1] == pytest.approx(0.1)


def test_labels_are_kept_and_none_becomes_a_formula(repair):
    text = 'Näme;=A1;007;"a,b"\n=A1;1;1;0\n007;1;1;1\n"a,b";0;1;1\n'
    report = repair(text.encode("cp1252"))[1]
    assert "(=A1, 007)" in report and "Windows-1252" in report
    rows = list(csv.reader(Path("out.csv").read_text(encoding="utf-8").splitlines()))
    assert rows[0] == [row[0] for row in rows] == ["Näme", "'=A1", "007", "a,b"]
    np.testing.assert_allclose(np.array(rows)[1:, 1:].astype(float), NEAREST, atol=5e-5)


def test_the_output_can_keep_the_format_of_the_input(repair):
    repair("1;1,0;0\n1,0;1;1\n0;1;1\n", "--same-format")
    assert Path("out.csv").read_text(encoding="utf-8").startswith("\ufeff1,0;0,760")


def test_a_covariance_gets_a_first_line_that_names_its_command(repair):
    status, report, _ = repair("4,1,0\n1,9,1\n0,1,2\n")
    assert status == 0 and re.match("This looks like a covariance.*nearest-covariance", report)
    np.testing.assert_allclose(answer(), NEAREST, atol=5e-5)


def test_a_pipe_carries_the_table_in_and_the_answer_out(monkeypatch, capsys):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(INVALID.encode("utf-16"))))
    assert main(["nearest-correlation", "-", "-o", "-"]) == 0
    written, report = capsys.readouterr()
    np.testing.assert_allclose(np.loadtxt(written.split(), delimiter=","), NEAREST, atol=5e-5)
    assert "Solved" in report


def test_a_covariance_with_further_tables_is_written_to_a_workbook(repair):
    openpyxl = pytest.importorskip("openpyxl")
    Path("weights.csv").write_text("name,weight\nC,5\n")
    Path("fixed.csv").write_text("B,A\n")
    text = ",A,B,C\nA,4e-12\nB,1.2,1e12\nC,0,3e6,9\n"
    options = "--weights", "weights.csv", "--fixed", "fixed.csv", "--upper", "2.7e6"
    status, report, _ = repair(text, *options, output=("-o", "out.xlsx"), kind="covariance")
    assert status == 0 and "--fixed: for 1 of 3 pairs: (A, B)" in report
    X = np.array([row[1:] for row in openpyxl.load_workbook("out.xlsx").active.values][1:])
    assert X.diagonal().tolist() == [4e-12, 1e12, 9]
    # With correlations of 0.6 and 0.9 the third is at least the cosine of their angles' sum.
    third = np.cos(np.arccos(0.6) + np.arccos(X[1, 2] / 3e6))
    np.testing.assert_allclose([X[0, 1], X[0, 2] / 6e-6], [1.2, third], rtol=1e-7)
    assert X[1, 2] <= 2.7e6


@pytest.mark.parametrize(("cell", "fault"), [("-4", "negative"), ("", "missing")])
def test_a_variance_that_cannot_be_kept_is_bad_input(repair, cell, fault):
    status, _, complaint = repair(f",A,B\nA,9,1\nB,1,{cell}\n", kind="covariance")
    assert status == 2 and f"a variance is {fault}: (B, B)" in complaint


@pytest.mark.parametrize(
    ("text", "options", "expected", "cause"),
    [
        (INVALID, ["--max-steps", "1"], 1, "not solved.*--max-steps"),
        ("1,0.5,0\n0.5,1,0\n", [], 2, "in.csv: the matrix must be square"),
        ("1,NaN\nNaN,1\n", [], 2, "line 1, column 2: 'NaN'"),
        ("0," * 6000, [], 2, "limit of 5000 by 5000"),
        (INVALID, ["-o", "absent/out.csv"], 2, "folder does not exist"),
    ],
    ids=["not solved", "not square", "NaN", "too large", "no folder"],
)
def test_a_failed_run_says_why_and_leaves_the_output_alone(repair, text, options, expected, cause):
    Path("out.csv").write_text("old")
    status, _, complaint = repair(text, *options)
    assert status == expected and re.search(cause, complaint)
    assert Path("out.csv").read_text() == "old"


@pytest.mark.parametrize(
    "option", ["--min-eigenvalue=1", "--tolerance=0", "--tolerance=nan", "--max-steps=1.5"]
)
def test_an_option_out_of_range_is_bad_input(repair, capsys, option):
    with pytest.raises(SystemExit, match="2"):
        repair(INVALID, option)
    assert f"{option.split('=')[0]}: expected" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["tec03", "usgs13"])
def test_real_matrices_reach_their_reference_distance(repair, shared_data, name):
    rows = csv.DictReader(next(shared_data.rglob("*_distances.csv")).read_text().splitlines())
    expected = next(float(row["distance"]) for row in rows if row["matrix"] == name)
    report = repair((shared_data / "correlation" / f"{name}.csv").read_bytes())[1]
    assert figure(report, "Distance") == pytest.approx(expected, rel=1e-6)


def test_the_demo_runs_as_a_module_in_float64(tmp_path):
    command = [sys.executable, "-W", "error", "-m", "jaxsvi", "demo"]
    finished = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    assert figure(finished.stdout, "Smallest eigenvalue before") < -0.1
    assert figure(finished.stdout, "Smallest eigenvalue after") == pytest.approx(0, abs=1e-9)
    # The last scenario is valid as it stands, so there the repair is the identity.
    assert finished.stdout.split()[-3:] == ["0.30", "0.3000", "1.0000"]
