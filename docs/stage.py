"""Gathers the manual in build/manual for Zensical: docs/, the README, and the files that it links.

The menu has the pages in the order in which the README last links them.
"""

import json
import posixpath
import re
import shutil
from pathlib import Path

ROOT = Path(__file__).parents[1]
TARGET = ROOT / "build" / "manual"
# Paths in the repository, and their pages. A file in docs/ keeps its path below that folder.
PAGES = {
    "README.md": "index.md",
    "notebooks": "notebooks/index.md",
    "CHANGELOG.md": "changelog.md",
    "LICENSE": "licence.md",
}
RELATIVE_LINK = re.compile(r"(?<=\]\()(?!\w+:)[\w./-]+(?=[#)])")
CODE_BLOCK = re.compile(r"(^```.*?^```)", re.DOTALL | re.MULTILINE)


def markdown(path: Path) -> str:
    """The page for a Markdown file, the licence, or the folder of notebooks."""
    if path.is_dir():
        links = [
            f"- [{file.name}](notebooks/{file.name})\n" for file in sorted(path.glob("*.ipynb"))
        ]
        return "# Notebooks\n\nDownload one, and open it in Jupyter.\n\n" + "".join(links)
    text = path.read_text(encoding="utf-8")
    return text if path.suffix == ".md" else f"# Licence\n\n{text}"


def relinked(text: str, source: str, page: str) -> str:
    """Turns links between files of the repository into links between pages."""

    def on_site(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[0]))
        target = PAGES.get(target, target.removeprefix("docs/"))
        return posixpath.relpath(target, posixpath.dirname(page) or ".")

    parts = CODE_BLOCK.split(text)
    parts[::2] = [RELATIVE_LINK.sub(on_site, prose) for prose in parts[::2]]
    return "".join(parts)


def main() -> None:
    """Writes the pages, their figures and downloads, and the configuration."""
    docs, staged = ROOT / "docs", TARGET / "docs"
    shutil.rmtree(TARGET, ignore_errors=True)
    shutil.copytree(docs, staged, ignore=shutil.ignore_patterns("*.py", "*.toml", "__pycache__"))
    shutil.copytree(ROOT / "notebooks", staged / "notebooks", ignore=shutil.ignore_patterns(".*"))

    readme = markdown(ROOT / "README.md")
    names = sorted(
        (path.name for path in docs.glob("*.md")), key=lambda x: readme.rfind(f"docs/{x}")
    )
    for source, page in (PAGES | {f"docs/{name}": name for name in names}).items():
        (staged / page).write_text(relinked(markdown(ROOT / source), source, page), "utf-8")

    home, *others = PAGES.values()
    menu = f'nav = [{{ Home = "{home}" }}, {", ".join(map(json.dumps, [*names, *others]))}]'
    settings = (docs / "zensical.toml").read_text("utf-8").replace("nav = []", menu)
    (TARGET / "zensical.toml").write_text(settings, "utf-8")


if __name__ == "__main__":
    main()
