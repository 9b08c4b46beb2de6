"""An output file is replaced whole or not at all."""

import errno
import os
import stat

import pytest

from jaxsvi._io._text import InputError
from jaxsvi.cli._output import atomic_output, check_output

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs links, modes and named pipes")


@pytest.fixture
def existing(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    return path


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "disk full"), InputError)],
)
def test_a_failure_while_writing_leaves_the_old_file_and_no_draft(existing, failure, raised):
    with pytest.raises(raised), atomic_output(existing) as file:
        file.write("half")
        file.flush()
        raise failure
    assert existing.read_text() == "old"
    assert list(existing.parent.iterdir()) == [existing]


@posix_only
def test_a_link_and_the_permissions_survive(existing, tmp_path):
    existing.chmod(0o640)
    link = tmp_path / "link.csv"
    link.symlink_to(existing)
    with atomic_output(link) as file:
        file.write("new")
    assert link.is_symlink() and existing.read_text() == "new"
    assert stat.S_IMODE(existing.stat().st_mode) == 0o640


@posix_only
def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        with atomic_output(pipe) as file:
            file.write("new")
        assert reader.read() == "new"
    assert pipe.is_fifo()


@pytest.mark.parametrize(
    ("name", "cause"), [(".", "a folder"), ("new/", "a folder"), ("new/out.csv", "does not exist")]
)
def test_an_unwritable_path_is_refused_beforehand(tmp_path, name, cause):
    with pytest.raises(InputError, match=f"cannot be written: .*{cause}"):
        check_output(f"{tmp_path}/{name}")
