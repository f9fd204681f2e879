"""The code of the manual, the README, the docstrings and the gallery runs."""

import ast
import doctest
import re
import runpy
import sys
import tempfile
import textwrap

import matplotlib
import pytest
from front_helpers import ROOT

import sksysid
from sksysid import datasets, logs, metrics, models, signals

matplotlib.use("Agg")
# A reader who follows the manual meets no warning, but for the one that it describes.
pytestmark = pytest.mark.filterwarnings("error", "ignore:to_grid, with a step of")

PAGES = [ROOT / "doc/quickstart.rst", *sorted(ROOT.glob("doc/guides/*.rst"))]
SCRIPTS = sorted(ROOT.glob("examples/**/plot_*.py"))


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    from matplotlib import pyplot

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(sys, "argv", ["example"])
    yield
    pyplot.close("all")


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if ">>>" in page.read_text("utf-8")],
    ids=lambda p: p.stem,
)
def test_page(page):
    assert not doctest.testfile(str(page), False, encoding="utf-8").failed


@pytest.mark.slow_cases("plot_(02|03|04|05|11|20|21|23|30)_|plot_2[45]_|plot_[36789]_")
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_script(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert "Converged:      NO" not in printed
    assert not re.search(r"\b(nan|inf)\b(?!.*too little data)", printed)


def test_readme(capsys):
    text = (ROOT / "README.rst").read_text("utf-8")
    (block,) = re.findall(r"code-block:: python\n\n((?:   .*\n|\n)+)", text)
    exec(textwrap.dedent(block), {})
    assert float(capsys.readouterr().out.split()[-1]) > 0.9


@pytest.mark.parametrize("module", [sksysid, models, metrics, datasets, logs, signals])
def test_docstrings(module):
    runner = doctest.DocTestRunner()
    for name in set(module.__all__) - {"models", "signals"}:
        text = getattr(module, name).__doc__
        runner.run(doctest.DocTestParser().get_doctest(text, {}, name, None, 0))
    assert runner.tries and not runner.failures


def test_the_page_of_warnings_quotes_real_messages():
    paths = (ROOT / "sksysid").rglob("*.py")
    nodes = (n for path in paths for n in ast.walk(ast.parse(path.read_text("utf-8"))))
    messages = "\n".join(str(n.value) for n in nodes if isinstance(n, ast.Constant))
    page = (ROOT / "doc/guides/warnings.rst").read_text("utf-8")
    quoted = re.findall(r"^(\S.*)\n   \S", page, re.MULTILINE)
    assert len(quoted) > 30
    assert not [words for words in quoted if words not in messages]
