"""Compiled programs are kept between runs, unless the user declines or the folder is unusable."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest

from jaxsvi.cli import _cache, _demo, main

COUNTING_RUN = """
import sys, jax
from jaxsvi.cli import main
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.split("/")[-1]))
assert main(["demo"]) == 0
print(events.count("compile_requests_use_cache"), events.count("cache_hits"))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXSVI_NO_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "jaxsvi"


@pytest.fixture
def quick_demo(monkeypatch):
    monkeypatch.setattr(_demo, "run", lambda _: int(jax.jit(lambda x: x - 1)(jnp.ones(()))))


def test_the_second_run_of_the_demo_compiles_nothing(folder):
    command = [sys.executable, "-W", "error", "-c", COUNTING_RUN]
    first, second = (subprocess.run(command, capture_output=True, text=True) for _ in range(2))
    assert second.returncode == 0, second.stderr
    requests, hits = map(int, second.stdout.split()[-2:])
    assert requests == hits > int(first.stdout.split()[-1])
    assert first.stdout.split()[:-2] == second.stdout.split()[:-2]


@pytest.mark.parametrize(
    ("arguments", "switch", "kept"),
    [
        ("demo", "0", True),
        ("demo", "1", False),
        ("demo --no-cache", "", False),
        ("--no-cache demo", "", False),
    ],
)
def test_the_user_may_decline(folder, quick_demo, monkeypatch, arguments, switch, kept):
    monkeypatch.setenv("JAXSVI_NO_CACHE", switch)
    before = dict(jax.config.values)
    assert main(arguments.split()) == 0
    assert any(folder.glob("*")) == kept
    assert dict(jax.config.values) == before


def test_an_unusable_folder_is_harmless(folder, quick_demo, capsys):
    folder.write_text("a file in the way")
    assert main(["demo"]) == 0
    assert capsys.readouterr().err == ""


def test_damaged_entries_are_harmless(folder, quick_demo, capsys):
    main(["demo"])
    for path in folder.iterdir():
        path.write_bytes(path.read_bytes()[:20])
    assert main(["demo"]) == 0
    assert capsys.readouterr().err == ""


def test_the_oldest_entries_go_first(folder, quick_demo, monkeypatch):
    monkeypatch.setattr(_cache, "_MOST_BYTES", 25)
    folder.mkdir()
    for age, name in enumerate(["a-cache", "b-cache", "c-cache", "notes"]):
        (folder / name).write_text("ten bytes.")
        os.utime(folder / name, (1e9 - age, 1e9 - age))
    main(["demo"])
    assert [path.name for path in sorted(folder.glob("[abcn]*"))] == ["a-cache", "b-cache", "notes"]
