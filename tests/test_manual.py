"""The examples in the README and in docs/ run, and the manual lists what there is."""

import re
import runpy
import shlex
import shutil
from functools import cache
from pathlib import Path
from typing import get_args

import pytest

import seqsim
from seqsim.formats.phantom_file import PhantomFile
from seqsim.formats.protocol_keys import ProtocolFile

ROOT = Path(__file__).parent.parent
SOURCES = (".py", ".toml", ".html", ".js", ".json")
PAGES = {
    path.relative_to(ROOT).with_suffix("").as_posix().removeprefix("docs/"): path
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
}


def blocks(page):
    return re.findall(r"(?ms)^```(sh|toml|python)\n(.*?)^```", PAGES[page].read_text(encoding="utf-8"))


def write_files(page):
    """A TOML example starts with its file's name."""
    for language, text in blocks(page):
        if language == "toml":
            Path(text.split()[1]).write_text(text, encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if {kind for kind, _ in blocks(page)} - {"toml"}])
def test_examples(cli, page):
    write_files("tutorial/first-scan")
    write_files(page)
    if page == "how-to/fitting":
        cli("run", "my.toml", "--phantom", "tubes")
        shutil.copytree("seqsim-run", ".", dirs_exist_ok=True)
    examples = [(language, text) for language, text in blocks(page) if language != "toml"]
    assert examples
    for language, text in examples:
        if language == "python":
            exec(text, {})
        for line in re.findall(r"(?m)^seqsim (.*)", text if language == "sh" else ""):
            result = cli(*shlex.split(line, comments=True))
            assert result.status == 0, result.err


def keys_of(kind):
    for name, field in getattr(kind, "model_fields", {}).items():
        yield from keys_of(field.annotation)
        yield name
    for inner in get_args(kind):
        yield from keys_of(inner)


def test_the_reference_is_that_of_the_code_and_lists_every_key_and_public_name():
    for path, text in runpy.run_path(str(ROOT / "docs/tools/reference.py"))["pages"]().items():
        assert path.read_text(encoding="utf-8") == text, "`make docs` writes it again"
    keys, api = (PAGES[f"reference/{page}"].read_text(encoding="utf-8") for page in ("keys", "api"))
    assert {*keys_of(ProtocolFile), *keys_of(PhantomFile)} <= set(re.findall(r"[`\[.](\w+)[`\]]", keys))
    assert set(seqsim.__all__) <= set(re.findall(r"seqsim\.(\w+)", api))


def code_spans(page):
    text = re.sub(r"(?ms)^```.*?^```", "", PAGES[page].read_text(encoding="utf-8"))
    return re.findall(r"`([^`\n]+)`", text)


@cache
def source_words():
    folders = ("seqsim", "sequences", "phantoms", "benchmarks", "lessons", "tests")
    files = [path for folder in folders for path in (ROOT / folder).rglob("*") if path.suffix in SOURCES]
    return set(re.findall(r"\w+", "\n".join(f"{path.name} {path.read_text('utf-8')}" for path in files)))


@pytest.mark.parametrize("page", PAGES)
def test_names_exist(page):
    """Each `seqsim.name` is public, and each flag and each name with an underscore stands in the code."""
    spans, words = " ".join(code_spans(page)), source_words()
    assert set(re.findall(r"\bseqsim\.(?!json)(\w+)", spans)) <= set(seqsim.__all__)
    commands = PAGES["reference/commands"].read_text(encoding="utf-8")
    for span in code_spans(page):
        flags = re.findall(r"(?<![\w-])--[a-z][\w-]+", span) if span.startswith(("--", "seqsim ")) else []
        assert [flag for flag in flags if f"`{flag}`" not in commands and flag != "--help"] == []
    assert [
        span for span in code_spans(page) if re.fullmatch(r"[a-z]\w*_\w+", span) and span not in words
    ] == []


def test_every_picture_is_shown_and_has_a_drawing_and_all_are_small(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "docs/tools")
    drawn = runpy.run_path(str(ROOT / "docs/tools/pictures.py"))["drawings"]()
    files = list((ROOT / "docs/images").iterdir())
    shown = re.findall(r"images/([\w-]+)\.png", "".join(path.read_text("utf-8") for path in PAGES.values()))
    assert {path.stem for path in files} == set(drawn) == set(shown)
    assert sum(path.stat().st_size for path in files) < 2e6


@pytest.mark.parametrize("page", PAGES)
def test_links(page):
    for file, heading in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page].read_text(encoding="utf-8")
    ):
        target = PAGES[page].parent / file if file else PAGES[page]
        assert target.exists()
        if heading:
            titles = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            assert heading in ["-".join(re.sub(r"[^\w\s-]", "", title.lower()).split()) for title in titles]
