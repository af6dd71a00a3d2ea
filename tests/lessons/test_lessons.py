"""Each lesson ends in its own assertions, so running it tests it."""

import ast
import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import seqsim

LESSONS = sorted((Path(__file__).parents[2] / "lessons").glob("*.py"))
each_lesson = pytest.mark.parametrize("lesson", LESSONS, ids=lambda path: path.stem)


def test_the_guide_lists_all_six():
    guide = (LESSONS[0].parents[1] / "docs" / "how-to" / "teaching.md").read_text("utf-8")
    assert [lesson.name in guide for lesson in LESSONS] == [True] * 6


@each_lesson
@pytest.mark.slow
def test_runs_draws_and_prints_its_result(lesson, capsys, monkeypatch):
    plt.switch_backend("agg")
    figures, new_figure = [], plt.figure

    def kept_figure(**options):
        figures.append(new_figure(**options))
        return figures[-1]

    monkeypatch.setattr(plt, "figure", kept_figure)
    with plt.rc_context():
        runpy.run_path(str(lesson), run_name="__main__")
    panels = [axes for figure in figures for axes in figure.axes]
    assert panels
    assert all(axes.get_ylabel() for axes in panels)
    assert re.search(r"\d\.\d", capsys.readouterr().out)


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
            assert set(modules) <= {"marimo", "matplotlib.pyplot", "numpy", "seqsim", "types"}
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
