"""The manual's code runs, its links lead somewhere, and it and the docstrings cover the whole API."""

import doctest
import inspect
import re
import sys

import pytest
from matplotlib import pyplot

import survjax as sj
from survjax import sklearn
from tests.helpers import ROOT, documented

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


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
        prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.S)
        for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", prose):
            assert (page.parent / target).exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text("utf-8").lower(), re.M)
                assert anchor in [heading.replace(" ", "-") for heading in headings], (page.name, anchor)


def test_the_reference_lists_every_public_name():
    listed = documented()
    for module in sj, sj.core, sj.studies, sj.datasets, sklearn:
        assert not [name for name in module.__all__ if callable(item := getattr(module, name)) and item not in listed]


def test_the_readme_links_to_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert not [page for page in PAGES[1:] if f"({page.relative_to(ROOT).as_posix()})" not in readme]


@pytest.mark.parametrize(
    "module",
    [sj, pytest.param(sj.core, marks=pytest.mark.slow), sj.studies, sj.datasets, sklearn],
    ids=lambda module: module.__name__,
)
def test_every_public_function_has_an_example_that_runs(module):
    runner, wrong = doctest.DocTestRunner(), []
    for name in module.__all__:
        if inspect.isfunction(item := getattr(module, name)) or module is sklearn:
            names = vars(sys.modules[inspect.unwrap(item).__module__]).copy()
            found = runner.run(doctest.DocTestParser().get_doctest(item.__doc__, names, name, None, None))
            wrong += [name] * (found.failed or not found.attempted)
    assert not wrong
