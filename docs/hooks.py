"""MkDocs hooks that add the files outside docs/ to the site, and take its menu from the README."""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
# Paths in the repository, and their pages. A file in docs/ keeps its path below that folder.
PAGES = {
    "README.md": "index.md",
    "notebooks": "notebooks/index.md",
    "CHANGELOG.md": "changelog.md",
    "LICENSE": "licence.md",
}
RELATIVE_LINK = re.compile(r"(?<=\]\()(?!\w+:)[\w./-]+(?=[#)])")
CODE_BLOCK = re.compile(r"(^```.*?^```)", re.DOTALL | re.MULTILINE)


def on_config(config: MkDocsConfig) -> None:
    """Lists the pages in the order in which the README last links them."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    names = [path.name for path in Path(config.docs_dir).glob("*.md")]
    names.sort(key=lambda name: readme.rfind(f"docs/{name}"))
    home, *others = (page for source, page in PAGES.items() if (ROOT / source).exists())
    config.nav = [{"Home": home}, *names, *others]


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Adds the `PAGES`, and the notebooks as downloads."""
    for source, page in PAGES.items():
        if (ROOT / source).exists():
            files.append(File.generated(config, page, content=_markdown(ROOT / source)))
    for path in ROOT.glob("notebooks/*.ipynb"):
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Turns links between files of the repository into links between pages."""
    uri = page.file.src_uri
    source = next((source for source in PAGES if PAGES[source] == uri), f"docs/{uri}")

    def on_site(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[0]))
        target = PAGES.get(target, target.removeprefix("docs/"))
        return posixpath.relpath(target, posixpath.dirname(uri) or ".")

    parts = CODE_BLOCK.split(markdown)
    parts[::2] = [RELATIVE_LINK.sub(on_site, prose) for prose in parts[::2]]
    return "".join(parts)


def on_page_content(html: str, **_: object) -> str:
    """A docstring opens a formula with two colons, as in reStructuredText. Shows one."""
    return html.replace("::</p>", ":</p>")


def _markdown(path: Path) -> str:
    if path.is_dir():
        links = [
            f"- [{file.name}](notebooks/{file.name})\n" for file in sorted(path.glob("*.ipynb"))
        ]
        return "# Notebooks\n\nDownload one, and open it in Jupyter.\n\n" + "".join(links)
    text = path.read_text(encoding="utf-8")
    return text if path.suffix == ".md" else f"# Licence\n\n{text}"
