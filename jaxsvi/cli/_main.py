"""Parse the arguments, run a command in float64, and turn its failures into exit statuses."""

import argparse
import io
import os
import sys
from collections.abc import Sequence

import jax

from .._io._text import InputError
from . import _cache, _demo, _nearest_matrix, _status, _traffic

# Each has `add_parser(subparsers)`, which sets the default `run(arguments) -> exit status`.
_COMMANDS = (_demo, _nearest_matrix, _traffic)

# Later flags begin alike, but an abbreviation that named one of these must go on doing so.
_FIRST_FLAGS = {
    "nearest-correlation": ("--labels", "--same-format", "--tolerance", "--unknown"),
    "traffic": ("--nodes", "--plot"),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run `jaxsvi` with these arguments: 0 if solved, 1 if not solved, 2 for bad input."""
    arguments = _parser().parse_args(_unabbreviated(sys.argv[1:] if argv is None else argv))
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A report quotes the user's labels, which the terminal's code page may lack.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with jax.enable_x64(True), _cache.kept_programs(arguments):
            status = arguments.run(arguments)
        sys.stdout.flush()
    except InputError as error:
        print(f"jaxsvi: error: {error}", file=sys.stderr)
        return _status.BAD_INPUT
    except KeyboardInterrupt:
        print("jaxsvi: interrupted.", file=sys.stderr)
        return _status.INTERRUPTED
    except BrokenPipeError:
        # Python flushes once more as it exits, and would complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _status.BROKEN_PIPE
    return status


def _unabbreviated(words: Sequence[str]) -> list[str]:
    flags = next((_FIRST_FLAGS[word] for word in words if word in _FIRST_FLAGS), ())

    def in_full(word: str) -> str:
        start, sign, value = word.partition("=")
        named = (flag for flag in flags if len(start) > 2 and flag.startswith(start))
        return next(named, start) + sign + value

    return list(map(in_full, words))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxsvi",
        description="Solve structured variational inequalities from files.",
        epilog="Exit status: 0 solved, 1 not solved, 2 bad input.",
    )
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in _COMMANDS:
        command.add_parser(subparsers)
    _cache.add_option(parser, subparsers)
    return parser
