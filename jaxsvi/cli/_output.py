"""Write a file whole or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from .._io._text import InputError


def check_output(path: str | os.PathLike[str]) -> None:
    """Refuse a path that cannot be written. Call it before the work that would be lost."""
    target = os.path.realpath(path)
    folder = os.path.dirname(target)
    if os.path.isdir(target) or os.fspath(path).endswith(("/", os.sep)):
        raise _unwritable(path, "it names a folder")
    if os.path.exists(path) and not os.access(path, os.W_OK):
        raise _unwritable(path, "it is read-only")
    if _is_stream(path):
        return
    if not os.path.isdir(folder):
        raise _unwritable(path, "its folder does not exist")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise _unwritable(path, "its folder is read-only")


@contextlib.contextmanager
def atomic_output(
    path: str | os.PathLike[str], *, binary: bool = False, encoding: str = "utf-8"
) -> Iterator[IO[Any]]:
    """Open a draft that replaces `path` only if the block ends without an error.

    A symbolic link is followed, and an existing file keeps its permissions. Text is written with
    its line ends unchanged, as `csv.writer` needs. A failure to write raises `InputError`.
    """
    check_output(path)
    kind = "b" if binary else "t"
    options: dict[str, Any] = {} if binary else {"encoding": encoding, "newline": ""}
    try:
        if _is_stream(path):
            with open(path, "a" + kind, **options) as file:
                yield file
            return
        target = Path(os.path.realpath(path))
        draft = target.with_name(f".jaxsvi-{secrets.token_hex(8)}.tmp")
        try:
            with open(draft, "x" + kind, **options) as file:
                if target.exists():
                    shutil.copymode(target, draft)
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise _unwritable(path, error.strerror or str(error)) from None


def _is_stream(path: str | os.PathLike[str]) -> bool:
    """Whether this is a device or a pipe, which renaming would remove instead of write to."""
    # When redirected these lead to a regular file, which is still not ours to replace.
    is_descriptor = os.fspath(path).startswith(("/dev/stdout", "/dev/stderr", "/dev/fd/"))
    return is_descriptor or (os.path.exists(path) and not os.path.isfile(path))


def _unwritable(path: str | os.PathLike[str], cause: str) -> InputError:
    return InputError(f"{path}: cannot be written: {cause}.")
