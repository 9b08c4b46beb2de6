"""Give the site the repository's layout, so that one relative link works in both."""

from pathlib import Path

from generated import GeneratedPage, fenced
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

# The files that pages link to and that are not Markdown, each with its language.
_LISTINGS = {"LICENSE": "text", "tests/devices/worker.py": "python"}


def on_files(files: Files, config: MkDocsConfig) -> None:
    root = Path(config.config_file_path).parent
    manual = [file for file in files if file.src_dir == config.docs_dir]
    for file in manual:
        files.remove(file)
    paths = [f"docs/{file.src_uri}" for file in manual if file.inclusion.is_included()]
    for path in ["README.md", "CONTRIBUTING.md", *paths]:
        files.append(File(path, str(root), config.site_dir, config.use_directory_urls))
    for path, language in _LISTINGS.items():
        listing = f"# {path}\n\n" + fenced((root / path).read_text(encoding="utf-8"), language)
        unlisted = InclusionLevel.NOT_IN_NAV
        files.append(GeneratedPage.generated(config, path, content=listing, inclusion=unlisted))
