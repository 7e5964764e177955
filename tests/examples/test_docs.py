"""The Python blocks of each page run in order, as a reader would paste them."""

import importlib
import re
from pathlib import Path

import pytest

import twcm_jax as tw

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.rglob("*.md"))]


def label(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page):
    text = page.read_text(encoding="utf-8")
    for match in re.finditer(r"(?<!<!-- not run -->\n)^```python\n(.*?)^```", text, re.M | re.S):
        # Blank lines in front make a traceback point at the page's own line.
        yield "\n" * text.count("\n", 0, match.start(1)) + match[1]


@pytest.mark.parametrize("page", [p for p in PAGES if any(blocks(p))], ids=label)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "page"}
    for block in blocks(page):
        exec(compile(block, page, "exec"), namespace)
    assert any(not name.startswith("__") for name in namespace)


@pytest.mark.parametrize("page", PAGES, ids=label)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.S)
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", prose):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("module", ["", ".numpyro", ".tfp", ".plot"])
def test_every_export_is_in_the_reference(module):
    reference = "".join(page.read_text(encoding="utf-8") for page in DOCS.glob("reference/*.md"))
    documented = set(re.findall(r"^::: (\S+)", reference, re.M))
    package = importlib.import_module(f"twcm_jax{module}")
    assert {f"{package.__name__}.{name}" for name in package.__all__} - documented == set()


def test_no_entry_under_attributes_names_several():
    """The site would take all the names after the first for its type."""
    sections = {name: (getattr(tw, name).__doc__ or "").split("Attributes:") for name in tw.__all__}
    assert len(sections["FitResult"]) == 2
    grouped = re.compile(r"^ +\w+(, \w+)+:", re.M)
    assert [name for name, parts in sections.items() if grouped.search("".join(parts[1:]))] == []


def test_every_page_is_in_the_navigation():
    navigation = (ROOT / "mkdocs.yml").read_text(encoding="utf-8").partition("\nnav:")[2]
    listed = re.findall(r"(\S+\.md)$", navigation, re.M)
    assert sorted(listed) == sorted(page.relative_to(DOCS).as_posix() for page in PAGES[2:])
