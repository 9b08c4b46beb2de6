"""Keep compiled programs between runs, in JAX's persistent cache."""

import argparse
import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

_MOST_BYTES = 256_000_000


def add_option(parser: argparse.ArgumentParser, subparsers: Any) -> None:
    """Accept `--no-cache` before a command's name, and after it."""
    for each in {parser, *subparsers.choices.values()}:
        each.add_argument(
            "--no-cache",
            action="store_true",
            default=argparse.SUPPRESS,
            help="do not keep compiled programs in the user's cache folder",
        )


@contextlib.contextmanager
def kept_programs(arguments: argparse.Namespace) -> Iterator[None]:
    """A context in which what is compiled is kept, unless the user declines or has own settings."""
    switch = os.environ.get("JAXSVI_NO_CACHE", "").strip().lower()
    declined = "no_cache" in arguments or switch not in ("", "0", "false", "no", "off")
    settings: dict[str, Any] = {}
    if declined:
        settings = {"jax_enable_compilation_cache": False}
    elif not jax.config.values["jax_compilation_cache_dir"] and (folder := _prepared_folder()):
        settings = {
            "jax_compilation_cache_dir": str(folder),
            "jax_persistent_cache_min_compile_time_secs": 0.0,
        }
    before = {name: jax.config.values[name] for name in settings}
    _configure(settings)
    try:
        with warnings.catch_warnings():
            # A full disk or a damaged entry only costs a compilation.
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation")
            yield
    finally:
        _configure(before)


def _configure(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def _prepared_folder() -> Path | None:
    try:
        folder = _user_cache() / "jaxsvi"
        # What is kept there is run, so nobody else may write to it.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        _drop_oldest(folder)
    except (OSError, RuntimeError):
        return None
    return folder


def _user_cache() -> Path:
    if os.path.isabs(chosen := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(chosen)
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _drop_oldest(folder: Path) -> None:
    entries = [(path.stat(), path) for path in folder.glob("*-cache")]
    kept = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        kept += status.st_size
        if kept > _MOST_BYTES:
            path.unlink(missing_ok=True)
