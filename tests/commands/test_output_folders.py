import json
import shutil
import signal

import pytest
from samples import phantom, protocol, write

import seqsim


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def source(tmp_path):
    return write(tmp_path / "p.toml", protocol())


def test_our_own_output_is_replaced_and_other_files_stay(cli, source, tmp_path):
    assert cli("design", source, "-o", "out").status == 0
    (tmp_path / "out/notes.txt").write_text("mine")
    write(source, protocol(timing={"te_ms": 70}))
    assert cli("design", source, "-o", "out").status == 0
    assert json.loads((tmp_path / "out/design.json").read_text())["te_ms"] == 70
    assert (tmp_path / "out/notes.txt").read_text() == "mine"


@pytest.mark.parametrize("written_by_us", [False, True])
def test_a_file_of_the_users_is_never_replaced(cli, source, tmp_path, written_by_us):
    (tmp_path / "out").mkdir()
    if written_by_us:
        cli("design", source, "-o", "out")
    (tmp_path / "out/sequence.seq").write_text("edited")
    before = contents(tmp_path)
    result = cli("design", source, "-o", "out")
    assert (result.status, "sequence.seq" in result.err) == (2, True)
    assert contents(tmp_path) == before


def test_a_terminated_command_leaves_no_scratch_folder(cli, source, tmp_path, monkeypatch):
    monkeypatch.setattr(seqsim.Design, "figure", lambda _: signal.raise_signal(signal.SIGTERM))
    assert cli("design", source, "-o", "out").status == 130
    assert list(tmp_path.iterdir()) == [source]


@pytest.mark.slow
def test_new_keeps_an_edited_copy(cli, tmp_path):
    assert cli("new", "brain-dti", "-o", "mine.toml").status == 0
    assert seqsim.design(tmp_path / "mine.toml").te_ms == seqsim.design("brain-dti").te_ms
    assert cli("new", "water", "-o", "mine.toml").status == 2
    assert (tmp_path / "mine.toml").read_text(encoding="utf-8") == seqsim.new("brain-dti")


@pytest.mark.parametrize(("fault", "status"), [(KeyboardInterrupt(), 130), (OSError(28, "No space left"), 2)])
@pytest.mark.parametrize("earlier", [False, True])
@pytest.mark.slow
def test_a_run_that_stops_while_writing_changes_nothing(
    cli, source, tmp_path, monkeypatch, fault, status, earlier
):
    def stop(*_):
        raise fault

    if earlier:
        cli("design", source, "-o", "out")
    path = write(tmp_path / "ph.toml", phantom())
    before = contents(tmp_path)
    monkeypatch.setattr("seqsim.api.simulate.write_raw", stop)
    assert cli("run", source, "--phantom", path, "-o", "out").status == status
    assert contents(tmp_path) == before


@pytest.mark.slow
def test_a_stop_while_files_move_is_recorded_and_mended_by_the_next_run(cli, source, tmp_path, monkeypatch):
    def complete():
        return json.loads((tmp_path / "out/seqsim.json").read_text())["commands"]["design"]["complete"]

    def stop(*_):
        raise KeyboardInterrupt

    cli("design", source, "-o", "out")
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "move", stop)
        cli("design", source, "-o", "out")
    assert not complete()
    assert cli("design", source, "-o", "out").status == 0
    assert complete()


def test_a_protocol_that_cannot_be_met_writes_nothing(cli, source, tmp_path):
    write(source, protocol(timing={"te_ms": 20}))
    assert cli("design", source, "-o", "out").status == 1
    assert [path.name for path in tmp_path.iterdir()] == ["p.toml"]
