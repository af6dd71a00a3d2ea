"""Each lesson ends in its own assertions, so running it tests it."""

import ast
import html
import re
import runpy
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import seqsim

ROOT = Path(__file__).parents[2]
PAGES = runpy.run_path(str(ROOT / "docs" / "tools" / "lesson_pages.py"))
LESSONS = PAGES["LESSONS"]
STALE = "The stored page is out of date. Run docs/tools/lesson_pages.py."
NUMBER = re.compile(r"\d+(?:\.\d+)?(?:e[-+]\d+)?")
each_lesson = pytest.mark.parametrize("lesson", LESSONS, ids=lambda path: path.stem)


def wording(page):
    """What a page says, with the titles and labels of its figures, but without its code and formulas."""
    page = re.sub(r"<(svg|details|style)\b.*?</\1>", "", page, flags=re.DOTALL)
    return html.unescape(re.sub(r'<img alt="(.*?)".*?>|<.*?>', r"\1", page))


def test_the_guide_and_the_index_list_all_ten():
    guide = (ROOT / "docs" / "how-to" / "teaching.md").read_text("utf-8")
    assert [lesson.stem in guide for lesson in LESSONS] == [True] * 10
    assert (ROOT / "lessons" / "index.html").read_text("utf-8") == PAGES["index"](), STALE


@each_lesson
def test_the_page_was_made_from_the_lesson_as_it_is(lesson):
    assert PAGES["fingerprint"](lesson) in lesson.with_suffix(".html").read_text("utf-8"), STALE


@each_lesson
@pytest.mark.slow
def test_runs_and_still_gives_what_its_page_shows(lesson):
    """Another processor may round otherwise, so a number may differ by 1% or by one in its last digit."""
    plt.switch_backend("agg")
    page = PAGES["page"](lesson)
    assert re.search(r'<img alt="[^"]', page)
    assert re.search(r'<pre class="result">[^<]*\d\.\d', page)
    fresh, stored = wording(page), wording(lesson.with_suffix(".html").read_text("utf-8"))
    assert NUMBER.sub(" ", fresh).split() == NUMBER.sub(" ", stored).split(), STALE
    for new, old in zip(NUMBER.findall(fresh), NUMBER.findall(stored), strict=True):
        last_digit = 10.0 ** Decimal(old).as_tuple().exponent
        assert float(new) == pytest.approx(float(old), rel=0.01, abs=1.01 * last_digit), STALE


@each_lesson
def test_ends_in_an_assertion_and_uses_only_the_public_api(lesson):
    tree = ast.parse(lesson.read_text("utf-8"))
    last_cell = [node for node in tree.body if isinstance(node, ast.FunctionDef)][-1]
    statements = [node for node in last_cell.body if not isinstance(node, ast.Return)]
    assert isinstance(statements[-1], ast.Assert)
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            modules = (
                [node.module] if isinstance(node, ast.ImportFrom) else [name.name for name in node.names]
            )
            assert set(modules) <= {"marimo", "math", "matplotlib.pyplot", "numpy", "seqsim", "types"}
        if isinstance(node, ast.Attribute):
            assert not node.attr.startswith("_")
            assert getattr(node.value, "id", "") != "seqsim" or node.attr in seqsim.__all__


@pytest.mark.slow
def test_a_wrong_formula_fails_the_script(tmp_path):
    copy = tmp_path / "lesson.py"
    copy.write_text(LESSONS[3].read_text("utf-8").replace("2 * x * y", "x * y"), "utf-8")
    result = subprocess.run([sys.executable, copy], capture_output=True, text=True, check=False)
    assert result.returncode == 1
    assert "AssertionError" in result.stderr
