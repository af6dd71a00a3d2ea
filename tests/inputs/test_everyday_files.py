import re

import numpy as np
import pytest
from inputs.readers import READERS
from samples import phantom, protocol, write

import seqsim

SIX_DIRECTIONS = "1 0 0\n0 1 0\n0 0 1\n.6 .8 0\n0 .6 .8\n.8 0 .6\n"
SAVED_AS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be", "ignore"),
    "Windows code page": lambda text: ("# Größe in µm\n" + text).encode("cp1252", "replace"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "tabs": lambda text: re.sub(r"(?<=[\d=]) +", "\t", text).encode(),
    "blank lines": lambda text: text.replace("\n", "\n  \n").encode(),
    "title": lambda text: ("Study of 3 May\n" + text).encode(),
    "code fence": lambda text: f"```toml\n{text}\n```\n".encode(),
    "upper case": lambda text: text.upper().encode(),
    "lower case": lambda text: text.lower().encode(),
    "no final line end": lambda text: text.rstrip().encode(),
}


@pytest.fixture
def same(texts, tmp_path):
    def check(name, data):
        clean, odd = tmp_path / name, tmp_path / "données de Zoë" / name
        odd.parent.mkdir()
        clean.write_text(texts[name], encoding="utf-8")
        odd.write_bytes(data)
        assert READERS[name](odd) == READERS[name](clean)

    return check


@pytest.mark.parametrize("name", READERS)
@pytest.mark.parametrize("form", SAVED_AS)
@pytest.mark.slow
def test_a_file_saved_another_way_reads_the_same(texts, same, name, form):
    same(name, SAVED_AS[form](texts[name]))


@pytest.mark.parametrize(("separator", "point"), [(",", "."), (";", "."), (";", ","), ("\t", ",")])
def test_a_sequence_with_other_separators(texts, same, separator, point):
    def row(match):
        return separator.join(match[0].replace(".", point).split())

    same("sequence.seq", re.sub(r"(?m)^ *-?\d.*$", row, texts["sequence.seq"]).encode())


def test_semicolons_in_a_list_and_typographic_quotes(texts, same):
    text = re.sub(r"(?<=\d), (?=[-\d])", "; ", texts["phantom.toml"])
    same("phantom.toml", re.sub(r'"(.*)"', r"“\1”", text).encode())


def test_typographic_quotes_inside_a_text_stay(texts, same):
    same("phantom.toml", texts["phantom.toml"].replace('description = "', 'description = "“New” ').encode())


@pytest.mark.parametrize("written", [r'"tables\new.txt"', r'"tables\\new.txt"', r"'tables\new.txt'"])
@pytest.mark.slow
def test_a_windows_path(texts, tmp_path, written):
    (tmp_path / "tables").mkdir()
    (tmp_path / "tables/new.txt").write_text(SIX_DIRECTIONS)
    (tmp_path / "p.toml").write_text(texts["protocol.toml"].replace('"energy-30"', written), encoding="utf-8")
    assert seqsim.design(tmp_path / "p.toml").directions[-1] == pytest.approx([0.8, 0, 0.6])


def test_a_mapping_may_hold_arrays():
    content = protocol(
        diffusion={"b_s_mm2": np.array([500.0, 900]), "scheme": None, "directions": list(np.eye(3))}
    )
    assert seqsim.design(content).b_nominal.tolist() == [0] + [500] * 3 + [900] * 3


def test_changed_line_ends_break_the_signature_and_stop_nothing(texts, tmp_path):
    path = tmp_path / "a.seq"
    path.write_bytes(texts["signed.seq"].encode())
    clean = seqsim.inspect(path).to_dict()
    path.write_bytes(SAVED_AS["CRLF"](texts["signed.seq"]))
    with pytest.warns(seqsim.SeqsimWarning, match="signature does not match"):
        changed = seqsim.inspect(path).to_dict()
    assert (clean["signature"], changed["signature"]) == ("valid", "broken")
    assert changed["echoes"] == clean["echoes"]


@pytest.mark.slow
def test_a_run_among_spaces_and_accents(cli, tmp_path):
    folder = tmp_path / "mes données"
    folder.mkdir()
    (folder / "schéma 6.txt").write_text(SIX_DIRECTIONS)
    write(folder / "fantôme 1.toml", phantom())
    content = protocol(diffusion={"scheme": "schéma 6.txt"}) | {"phantom": "fantôme 1.toml"}
    assert cli("run", write(folder / "été 2.toml", content), "-o", "résultat à").status == 0
    assert "été 2" in (tmp_path / "résultat à/report.html").read_text(encoding="utf-8")
