"""Show each notebook with the outputs that are stored in it. Nothing is executed."""

import html
import json
from collections.abc import Iterator
from pathlib import Path

from generated import add_page, fenced
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files


def on_files(files: Files, config: MkDocsConfig) -> None:
    paths = sorted(Path(config.config_file_path).parent.glob("notebooks/*.ipynb"))
    pages = {path: "\n\n".join(_blocks(path)) for path in paths}
    contents = [f"- [{_title(page)}](notebooks/{path.name})" for path, page in pages.items()]
    add_page(files, config, "Notebooks", "notebooks", "\n".join(["# All notebooks\n", *contents]))
    for path, page in pages.items():
        download = f"\n\n[Download this notebook](download/{path.name})"
        add_page(files, config, "Notebooks", f"notebooks/{path.name}", page + download)
        copy = f"notebooks/download/{path.name}"
        files.append(File.generated(config, copy, abs_src_path=str(path)))


def _title(page: str) -> str:
    return page.partition("\n")[0].removeprefix("# ")


def _blocks(path: Path) -> Iterator[str]:
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        yield fenced(source, "python") if cell["cell_type"] == "code" else source
        yield from map(_output, cell.get("outputs", ()))


def _output(output: dict) -> str:
    data = output.get("data") or {"text/plain": output["text"]}
    if "image/png" in data:
        image = "".join(data["image/png"]).strip()
        return f'<p><img alt="The plot of the code above" src="data:image/png;base64,{image}"></p>'
    return f'<pre class="output"><code>{html.escape("".join(data["text/plain"]))}</code></pre>'
