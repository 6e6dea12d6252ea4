"""The manual's code runs, its links lead somewhere, and it names the whole API."""

import doctest
import re
import sys

import pytest
from matplotlib import pyplot

import survjax as sj
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if code(page)], ids=lambda page: page.name)
def test_code_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in code(page):
        exec(block, namespace)
    pyplot.close("all")
    printed = capsys.readouterr().out
    assert all(shown in printed for shown in re.findall(r"```output\n(.*?)```", page.read_text("utf-8"), re.S))


def test_links():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)
            if anchor:
                assert f"# {anchor.replace('-', ' ')}\n" in (page.parent / target).read_text("utf-8").lower()


def test_the_api_page_names_everything_public():
    names = [*sj.__all__, *sj.core.__all__, *sj.studies.__all__, *sj.datasets.__all__]
    for result in (sj.CoxModel, sj.KaplanMeier, sj.AftModel, sj.CompetingRisks, sj.AalenJohansen, sj.Curves):
        names += [name for name in dir(result) if not name.startswith("_")]
    assert not set(names) - set(re.findall(r"\w+", (ROOT / "docs" / "api.md").read_text("utf-8")))


def test_docstring_examples():
    found = [doctest.testmod(module) for name, module in list(sys.modules.items()) if name.startswith("survjax.")]
    assert sum(result.attempted for result in found) >= 6 and not any(result.failed for result in found)
