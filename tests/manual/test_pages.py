"""The manual's examples run, its links lead somewhere, and it names every public name."""

import re
from pathlib import Path

import jax
import matplotlib
import matplotlib.pyplot as plt
import pytest

import adgd_jax

ROOT = Path(__file__).parents[2]
PAGES = {
    page: page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def by_name(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@by_name([page for page, text in PAGES.items() if EXAMPLE.search(text)])
@pytest.mark.slow
def test_the_examples_run_and_print_what_they_say(page, tmp_path, monkeypatch, capsys):
    """A page's examples run in order. A ``print(...)  # → text`` must print that line."""
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    plt.close("all")  # An example draws on the current axes.
    namespace = {"__name__": "example"}
    with jax.numpy_rank_promotion("allow"):  # As users have it.
        for code in EXAMPLE.findall(PAGES[page]):
            exec(compile(code, page.name, "exec"), namespace)
            printed = capsys.readouterr().out.splitlines()
            for promised in re.findall(r"^print\(.*\)  # → (.*)$", code, re.MULTILINE):
                assert promised in printed


@by_name(PAGES)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(
        r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", EXAMPLE.sub("", PAGES[page])
    ):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)$", target.read_text(encoding="utf-8"), re.MULTILINE)
            slugs = {re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings}
            assert anchor in slugs


def test_the_readme_lists_every_page():
    assert all(f"docs/{page.name}" in PAGES[ROOT / "README.md"] for page in ROOT.glob("docs/*.md"))


@pytest.mark.parametrize(
    "module", [adgd_jax, adgd_jax.preconditioners, adgd_jax.prox, adgd_jax.problems, adgd_jax.plot]
)
def test_every_public_name_has_a_docstring_and_a_place_in_the_manual(module):
    manual = "\n".join(PAGES.values())
    for name in module.__all__:
        assert getattr(module, name).__doc__, name
        assert re.search(rf"`([\w.]+\.)?{name}\b", manual), name
