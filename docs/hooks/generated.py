"""Pages that the hooks write while the site is built."""

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files


class GeneratedPage(File):
    """Markdown that may stand at the path of another kind of file, or of a folder."""

    def is_documentation_page(self) -> bool:
        return True


def add_page(files: Files, config: MkDocsConfig, section: str, path: str, markdown: str) -> None:
    """Add a page to the site, at the end of a section of `nav`."""
    files.append(GeneratedPage.generated(config, path, content=markdown))
    next(entry[section] for entry in config.nav if section in entry).append(path)


def fenced(code: str, language: str) -> str:
    return f"```{language}\n{code.rstrip()}\n```"
