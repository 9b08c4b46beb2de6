"""Run tests/as_users in the configuration that a new user has."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
TUNING = ("XLA_", "JAX_", "PJRT_", "OPENBLAS_", "EQX_", "PYTEST_")


@pytest.mark.parametrize(
    "file", sorted(ROOT.glob("tests/as_users/test_*.py")), ids=lambda f: f.stem
)
def test_with_one_device_float32_and_default_flags(file):
    plain = {name: value for name, value in os.environ.items() if not name.startswith(TUNING)}
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", file]
    environment = plain | {"JAXSVI_TEST_AS_USERS": "1"}
    # A deadlock ends in the timeout.
    options = {"capture_output": True, "text": True, "timeout": 600}
    finished = subprocess.run(command, cwd=ROOT, env=environment, **options)
    assert finished.returncode == 0, finished.stdout + finished.stderr
