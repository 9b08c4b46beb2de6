"""The README and the manual run as written, link to what exists, and cover the public names."""

import importlib
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
PAGES = sorted([*ROOT.glob("README.md"), *ROOT.glob("docs/*.md")])
RELEASED_PAGES = sorted(ROOT.glob("tests/released/manual/*.md"))
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def run_page(page, folder):
    """A process of its own gives the page JAX's default configuration, as a reader has it."""
    command = [sys.executable, "-W", "error", ROOT / "tests" / "pages.py", page]
    # Most released examples are still in the manual, and need not be compiled twice.
    cache = {"JAX_COMPILATION_CACHE_DIR": str(folder.parent / "compiled")}
    options = {"capture_output": True, "text": True, "timeout": 900}
    return subprocess.run(command, cwd=folder, env=os.environ | cache, **options)


@pytest.mark.parametrize(
    "page", PAGES + RELEASED_PAGES, ids=lambda page: str(page.relative_to(ROOT))
)
def test_every_code_block_runs(page, tmp_path):
    finished = run_page(page, tmp_path)
    assert finished.returncode == 0, finished.stderr


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("```python\nx = 0\n```\n\n```python\n1 / x\n```\n", "line 6.*ZeroDivisionError"),
        ("- Item\n  ```python\n  import warnings\n  warnings.warn('old')\n  ```\n", "UserWarning"),
        ("```sh\n./run tests\n(exit 3)\ntrue\n```\n", "exit status 3"),
        ("```\nx = 0\n```\n", "mark the block"),
    ],
)
def test_a_broken_block_is_noticed(text, complaint, tmp_path):
    (tmp_path / "page.md").write_text(text)
    finished = run_page(tmp_path / "page.md", tmp_path)
    assert finished.returncode == 1
    assert re.search(complaint, finished.stderr, re.DOTALL)


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@each_page
def test_every_link_within_the_project_leads_somewhere(page):
    without_code = re.sub(r"`[^`]*`", "", prose(page))
    for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", without_code):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


@pytest.mark.parametrize(
    "package", ["", ".sets", ".penalties", ".operators", ".methods", ".traffic"]
)
def test_every_public_name_is_in_the_reference_and_has_a_docstring(package):
    module = importlib.import_module("jaxsvi" + package)
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    mentioned = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", reference))))
    assert set(module.__all__) - mentioned == set()
    assert [name for name in module.__all__ if not getattr(module, name).__doc__] == []
