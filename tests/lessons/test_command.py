"""`seqsim lessons`."""

import re
import shutil
from pathlib import Path

import pytest

import seqsim
from seqsim.cli import main
from seqsim.formats import builtins

SOURCE = Path(__file__).parents[2] / "lessons"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_writes_every_lesson_and_names_a_page_and_a_notebook_that_exist(tmp_path, capsys):
    assert main(["lessons", "-o", str(tmp_path / "class")]) == 0
    written = contents(tmp_path / "class")
    assert written.pop("seqsim.json")
    assert written == contents(SOURCE)
    named = re.findall(r"\S+\.(?:html|py)\b", capsys.readouterr().err)
    assert [Path(name).is_file() for name in named] == [True, True]


def test_an_edited_lesson_is_never_replaced(tmp_path, capsys):
    seqsim.lessons(tmp_path)
    (tmp_path / "3_cross_terms.py").write_text("# my work", "utf-8")
    before = contents(tmp_path)
    assert main(["lessons", "-o", str(tmp_path)]) == 2
    assert "3_cross_terms.py exists" in capsys.readouterr().err
    assert contents(tmp_path) == before


def test_a_lesson_that_was_renamed_comes_back_beside_its_copy(tmp_path):
    seqsim.lessons(tmp_path)
    before = contents(tmp_path)
    (tmp_path / "3_cross_terms.py").rename(tmp_path / "mine.py")
    assert seqsim.lessons(tmp_path) == tmp_path / "index.html"
    assert contents(tmp_path) == before | {"mine.py": before["3_cross_terms.py"]}


def test_a_projects_own_settings_are_kept(tmp_path):
    (tmp_path / "pyproject.toml").write_text("[project]", "utf-8")
    with pytest.raises(seqsim.InputError, match=r"pyproject\.toml exists"):
        seqsim.lessons(tmp_path)
    assert contents(tmp_path) == {"pyproject.toml": b"[project]"}


def test_an_installed_package_holds_them_inside_and_leaves_out_its_caches(tmp_path, monkeypatch):
    inside = shutil.copytree(SOURCE, tmp_path / "seqsim" / "_builtin" / "lessons")
    (inside / "__pycache__").mkdir(exist_ok=True)
    monkeypatch.setattr(builtins, "_PACKAGE", tmp_path / "seqsim")
    folder = seqsim.lessons(tmp_path / "class").parent
    assert {path.name for path in folder.iterdir()} == {*contents(SOURCE), "seqsim.json"}
