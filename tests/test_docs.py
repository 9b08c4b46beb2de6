"""The README and the manual run as written, link to what exists, and cover the public names."""

import doctest
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxsvi

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
RELEASED_PAGES = sorted(ROOT.glob("tests/released/manual/*.md"))
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def public(module):
    return {name: getattr(module, name) for name in module.__all__}


MODULES = [jaxsvi, *filter(inspect.ismodule, public(jaxsvi).values())]
each_module = pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)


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


@each_module
def test_every_public_name_is_in_the_reference_and_has_a_docstring(module):
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    mentioned = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", reference))))
    assert set(module.__all__) - mentioned == set()
    assert [name for name in module.__all__ if not getattr(module, name).__doc__] == []


def has_a_doctest(item):
    """Whether the search that pytest makes of the item's module finds an example for it."""
    found = doctest.DocTestFinder().find(inspect.getmodule(item))
    return any(test.examples for test in found if test.name.endswith(f".{item.__name__}"))


@each_module
def test_every_public_function_and_class_has_an_example_that_runs(module):
    items = {name: item for name, item in public(module).items() if not inspect.ismodule(item)}
    assert [name for name, item in items.items() if not has_a_doctest(item)] == []
