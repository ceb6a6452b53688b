"""The manual's code and the examples run, and its links lead somewhere."""

import re
import runpy
import sys
import types
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*/*.md"))]
EXAMPLES = sorted(ROOT.glob("examples/*.py"))
PYTHON_BLOCK = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)
LOCAL_LINK = re.compile(r"\]\((?!\w+://)([\w./-]*)(?:#([\w-]+))?\)")
HEADING = re.compile(r"^#+ (.*)$", re.MULTILINE)


def text_of(page):
    return page.read_text(encoding="utf-8")


def file_name(path):
    return path.relative_to(ROOT).as_posix().removeprefix("docs/")


@pytest.fixture
def as_a_script(tmp_path, monkeypatch):
    """A folder to write in, and no arguments or windows."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.setattr(sys, "argv", ["script"])
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.mark.usefixtures("as_a_script")
@pytest.mark.parametrize("page", [p for p in PAGES if "```python" in text_of(p)], ids=file_name)
def test_the_code_of_a_page_runs(page, monkeypatch):
    text, module = text_of(page), types.ModuleType("page")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    blocks = list(PYTHON_BLOCK.finditer(text))
    assert len(blocks) == text.count("```python"), "a block is indented or not closed"
    for block in blocks:
        # Blank lines in front make a traceback show the line of the page.
        source = "\n" * text.count("\n", 0, block.start(1)) + block[1]
        try:
            exec(compile(source, page, "exec"), vars(module))
        except ModuleNotFoundError as error:
            if error.name not in ("jax", "torch"):
                raise
            pytest.skip(f"{error.name} is not installed")


@pytest.mark.usefixtures("as_a_script")
@pytest.mark.parametrize("example", EXAMPLES, ids=file_name)
def test_an_example_passes_its_own_checks(example):
    assert "assert" in text_of(example)
    runpy.run_path(str(example), run_name="__main__")


def anchors_of(page):
    headings = HEADING.findall(text_of(page))
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=file_name)
def test_links_lead_to_files_and_headings(page):
    for name, anchor in LOCAL_LINK.findall(text_of(page)):
        target = page.parent / name if name else page
        assert target.exists()
        assert not anchor or anchor in anchors_of(target), name


def test_the_readme_lists_every_page():
    listed = {ROOT / name for name, _ in LOCAL_LINK.findall(text_of(ROOT / "README.md"))}
    assert set(ROOT.glob("docs/**/*.md")) <= listed
