"""Run the code blocks of a Markdown page in order: `python tests/pages.py PAGE`.

Python blocks share a namespace, shell blocks share their folder, and `text` and `math` blocks
are not code.
"""

import os
import re
import subprocess
import sys
import textwrap
import types
from pathlib import Path

_BLOCK = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)

# These set up or test a checkout, as .ci/run does around this script, or time it for minutes.
_NOT_EXAMPLES = re.compile(
    r"^(git clone|cd |.*pip install|(\./|python\S* )run |\.ci/|python.* benchmarks\W).*",
    re.MULTILINE,
)

# A checkout that is on the path, but not installed, has no command.
_COMMAND = 'jaxsvi() { python -m jaxsvi "$@"; }\n'


def run_page(page):
    text = page.read_text(encoding="utf-8")
    # Dataclasses look their module up by name.
    module = sys.modules["page"] = types.ModuleType("page")
    search_path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for block in _BLOCK.finditer(text):
        language, code = block[2], textwrap.dedent(block[3])
        line = text.count("\n", 0, block.start(3))
        if language == "python":
            # The padding makes a traceback point at the page's own line.
            exec(compile("\n" * line + code, page, "exec"), vars(module))
        elif language in ("sh", "bash"):
            script = _COMMAND + _NOT_EXAMPLES.sub("", code)
            subprocess.run(
                ["sh", "-ec", script], check=True, env=os.environ | {"PATH": search_path}
            )
        elif language not in ("text", "math"):
            sys.exit(f"{page}:{line}: mark the block python, sh, text or math, not {language!r}.")


if __name__ == "__main__":
    run_page(Path(sys.argv[1]))
