"""The example scripts, and the Python blocks in the README and the manual, run as they are."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

import covhomog
from covhomog._utils.docstrings import REFERENCES

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"```python\n(.*?)```", re.DOTALL)
# A block of Python, and the block of text below it, if there is one.
BLOCK_AND_OUTPUT = re.compile(BLOCK.pattern + r"(?:\n\n```text\n(.*?)```)?", re.DOTALL)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("docs/*/*.md"))]
SOURCES = sorted(ROOT.glob("covhomog/**/*.py"))


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/**/*.py")), ids=lambda p: p.name)
def test_example(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pyplot, "show", lambda: None)
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out
    assert bool(pyplot.get_fignums()) == (script.name != "quickstart.py")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_code_blocks_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text("utf-8"), {}
    blocks = BLOCK_AND_OUTPUT.findall(text)
    for code, shown in blocks:
        exec(code, names)
        printed = capsys.readouterr().out
        assert printed == shown
        for next_step in re.findall(r"^Next: +(\w+\(.*)", shown, re.MULTILINE):
            exec(next_step, names)
    assert text.count("```text\n") == sum(bool(shown) for _, shown in blocks)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def headings(page):
    """Each heading's text, without any marks for code."""
    return re.findall(r"^#+ (.*)", page.read_text("utf-8").replace("`", ""), re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_to_sections(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)\)", page.read_text("utf-8")):
        found = headings(page.parent / target if target else page)
        assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in found]


def test_the_sections_that_the_code_cites_exist():
    source = " ".join(" ".join(path.read_text("utf-8").split()) for path in SOURCES)
    cited = set(re.findall(r'"([A-Z][^"]+)" in (docs/[\w/]+\.md)', source))
    assert len(cited) > 20
    assert [
        (section, page) for section, page in cited if section not in headings(ROOT / page)
    ] == []


@pytest.mark.parametrize("page", [*sorted(ROOT.glob("docs/methods/*.md"))], ids=lambda p: p.name)
def test_formulas_are_typeset(page):
    prose = re.sub(r"\$\$.*?\$\$|\$.*?\$|`.*?`|\]\(.*?\)", "", page.read_text("utf-8"), flags=re.S)
    assert re.findall(r"[$_^²√Α-ω]", prose) == []


PAPER_TABLE = re.compile(r"^\| In the paper \|.*\n.*\n((?:\|.*\n)+)", re.MULTILINE)
PAPER_TABLES = [table for page in PAGES for table in PAPER_TABLE.findall(page.read_text("utf-8"))]


def test_each_of_the_five_papers_has_a_table():
    assert len(PAPER_TABLES) == 5


@pytest.mark.filterwarnings("ignore::covhomog.AssumptionWarning")
@pytest.mark.parametrize("row", "".join(PAPER_TABLES).splitlines(), ids=lambda row: row[2:40])
def test_a_papers_call_runs_and_has_what_the_table_reads(row):
    _, call, read = row.strip("| ").split(" | ")
    estimator = eval(call.split("`")[1], vars(covhomog) | {"np": np})
    X, y = np.random.default_rng(0).normal(size=(120, 3)) * [3, 2, 1], np.arange(120) % 3
    X[y == 0] *= 3
    one_sample = isinstance(estimator, covhomog.ADFStructureTest | covhomog.TBiweightS)
    estimator.fit(X, None if one_sample else y)
    attributes = re.findall(r"`(\w+_)`", read)
    assert attributes
    assert [name for name in attributes if getattr(estimator, name, None) is None] == []


def test_the_list_of_references_is_the_one_that_the_docstrings_cite():
    entries = (ROOT / "docs/references.md").read_text("utf-8").split("\n- ")[1:]
    assert {" ".join(entry.split()) for entry in entries} == set(REFERENCES.values())
