"""Files become the same text however they were saved."""

import os

import pytest

from jaxsvi._io._text import InputError, read_lines

TEXT = "Zürich;€\n1;2\n"


@pytest.fixture
def read(tmp_path):
    def read(data, max_bytes=1000, **options):
        (tmp_path / "file").write_bytes(data)
        return "".join(read_lines(tmp_path / "file", max_bytes=max_bytes, **options))

    return read


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends_make_no_difference(read, encoding, line_end):
    assert read(TEXT.replace("\n", line_end).encode(encoding)) == TEXT


def test_an_assumed_code_page_is_reported_once_and_spares_valid_utf8(read):
    notes = []
    assert read("ü\nü".encode() + b"\xe9\n\xe9", notify=notes.append) == "ü\nüé\né"
    assert notes == ["Line 2 is not UTF-8, and was read as Windows-1252."]


def test_another_code_page_can_be_named(read):
    assert read("Нефть".encode("cp1251"), encoding="cp1251") == "Нефть"


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (b"PK\x03\x04\x14\0", {}, "workbook"),
        (b"\x7fELF\x02\x01\x01\0\0\0", {}, "binary data"),
        (b"1\n" * 3000 + b"\0", {"max_bytes": 10**4}, "line 3001 holds binary data"),
        (TEXT.encode("utf-16")[:-1], {}, "Save it as UTF-8"),
        (b"\x81", {}, "Save it as UTF-8"),
        (b"1", {"encoding": "utf-9"}, "'utf-9' is not the name of a text encoding"),
        (b"1" * (2**20 + 1), {"max_bytes": 2**20}, "larger than the limit of 1 MiB"),
    ],
    ids=range(7),
)
def test_what_is_not_text_is_refused_with_the_cause(read, data, options, cause):
    with pytest.raises(InputError, match=f"file: .*{cause}"):
        read(data, **options)


@pytest.mark.parametrize("name", ["absent.csv", "."])
def test_an_unreadable_path_is_named(tmp_path, name):
    with pytest.raises(InputError, match="cannot be read"):
        list(read_lines(tmp_path / name, max_bytes=10))


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="pipes have no path on this system")
def test_the_limit_holds_for_a_pipe_too():
    reader, writer = os.pipe()
    os.write(writer, b"1,2\n" * 10)
    os.close(writer)
    lines = read_lines(f"/dev/fd/{reader}", max_bytes=10)
    assert [next(lines), next(lines)] == ["1,2\n", "1,2\n"]
    with pytest.raises(InputError, match="larger than the limit"):
        next(lines)
    os.close(reader)
