"""The examples in the README and in docs/ run, and the manual lists what there is."""

import re
import shlex
import shutil
from pathlib import Path
from typing import get_args

import pytest

import seqsim
from seqsim.formats.phantom_file import PhantomFile
from seqsim.formats.protocol_keys import ProtocolFile

ROOT = Path(__file__).parent.parent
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


def test_every_input_key_and_public_name_is_listed():
    inputs, architecture = (
        PAGES[page].read_text(encoding="utf-8") for page in ("reference/inputs", "explanation/architecture")
    )
    assert {*keys_of(ProtocolFile), *keys_of(PhantomFile)} <= set(re.findall(r"\w+", inputs))
    assert set(seqsim.__all__) <= set(re.findall(r"`(\w+)`", architecture))


@pytest.mark.parametrize("page", PAGES)
def test_links(page):
    for file, heading in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page].read_text(encoding="utf-8")
    ):
        target = PAGES[page].parent / file if file else PAGES[page]
        assert target.exists()
        if heading:
            titles = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            assert heading in [title.lower().replace("'", "").replace(" ", "-") for title in titles]
