"""Turn LaTeX into MathML, which a browser renders with no script and no download.

The notation is GitHub's: `$...$` in a line, and a `math` block or `$$...$$` for a display.
"""

import html
import re

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import get_plugin_logger
from pymdownx.arithmatex import arithmatex_fenced_format

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)


def on_config(config: MkDocsConfig) -> None:
    fence = {
        "name": "math",
        "class": "arithmatex",
        "format": arithmatex_fenced_format(mode="generic"),
    }
    config.mdx_configs["pymdownx.superfences"] = {"custom_fences": [fence]}


def on_page_content(content: str, **_: object) -> str:
    return _FORMULA.sub(_mathml, content)


def _mathml(formula: re.Match[str]) -> str:
    tag, latex = formula[1], html.unescape(formula[2])
    # The converter knows this layout only by its other name.
    source = latex.replace("{aligned}", "{align*}")
    mathml = convert(source, display="block" if tag == "div" else "inline")
    # It also passes over a command that it does not know.
    if "\\" in mathml:
        get_plugin_logger("mathematics").warning(f"A command in this formula is unknown: {latex}")
    return f'<{tag} class="formula">{mathml}</{tag}>'
