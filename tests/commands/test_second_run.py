"""A command meets what an earlier one has left."""

import json
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import nibabel
import numpy as np
import pytest
from PIL import Image
from samples import phantom, protocol, write

import seqsim
from seqsim.cli import main
from seqsim.figures.style import new_figure, save_figure
from seqsim.formats.output import output_files, output_folder

RUN = "run", "p.toml", "--phantom", "o.toml", "-o", "out"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    home = tmp_path_factory.mktemp("finished")
    write(home / "p.toml", protocol(geometry={"matrix": 16}))
    write(home / "o.toml", phantom())
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(home)
        assert main(RUN) == 0
    return home


@pytest.fixture
def out(cli, finished):
    shutil.copytree(finished, ".", dirs_exist_ok=True)
    return Path("out")


@pytest.fixture
def no_work(monkeypatch):
    for module, name in (("run", "simulated"), ("fit", "load_input"), ("inspect", "inspected")):
        getattr(seqsim, module)
        monkeypatch.delattr(sys.modules[f"seqsim.api.{module}"], name)


def contents(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }


def assert_recorded(folder):
    """The record lists each file once, and no other."""
    commands = json.loads((folder / "seqsim.json").read_text())["commands"]
    listed = [name for entry in commands.values() for name in entry["files"]]
    assert sorted([*listed, "seqsim.json"]) == sorted(contents(folder))


@pytest.mark.parametrize("name", ["maps/fa.nii.gz", "truth/pd.nii.gz", "raw.h5", "protocol.toml"])
@pytest.mark.slow
def test_an_edited_file_is_refused_before_the_simulation(cli, out, no_work, name):
    (out / name).write_text("mine")
    before, result = contents(out), cli(*RUN)
    assert f"{out / name} exists, and has been edited since seqsim wrote it" in result.err
    assert (result.status, "--overwrite" in result.err, contents(out)) == (2, True, before)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit out/dwi.nii.gz --maps ra -o out/maps", "ra.nii.gz exists"),
        ("fit out/dwi.nii.gz -o out/truth", "belongs to the results in"),
        ("fit out/dwi.nii.gz --contrast a.nii b.nii", "a.nii: no such file"),
        ("fit out/dwi.nii.gz -o p.toml/maps", "p.toml is a file"),
        ("inspect out/sequence.seq --diagram a.png --pathways mine.png", "mine.png exists"),
        ("inspect out/sequence.seq --diagram out/report.html", "belongs to the results in"),
        ("inspect out/sequence.seq --animation a.png", "must end in .gif"),
        ("inspect out/sequence.seq --diagram a.png --pathways ./a.png", "same name"),
        ("design p.toml --set timing.te_ms=70 -o out/sequence.seq --overwrite", "would no longer go with it"),
    ],
)
@pytest.mark.slow
def test_other_refusals_come_before_the_work_too(cli, out, no_work, line, message):
    for name in ("out/maps/ra.nii.gz", "mine.png"):
        Path(name).write_text("mine")
    before, result = contents(Path()), cli(*line.split())
    assert message in result.err
    assert (result.status, contents(Path())) == (2, before)


@pytest.mark.slow
def test_a_disk_that_is_too_small_is_refused_before_the_simulation(cli, out, no_work, monkeypatch):
    usage = shutil.disk_usage(".")._replace(free=1_000_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    result = cli(*RUN)
    assert (result.status, "1.0 MB is free" in result.err, "--no-raw" in result.err) == (2, True, True)


@pytest.mark.slow
def test_overwrite_replaces_what_is_in_the_way_and_nothing_else(cli, out):
    before = contents(out)
    for name in ("maps/fa.nii.gz", "maps/adc.nii.gz", "notes.txt", "seqsim.json"):
        (out / name).write_text("mine")
    assert "seqsim.json" in cli(*RUN).err
    assert cli(*RUN, "--overwrite").status == 0
    assert contents(out)["maps/fa.nii.gz"] == before["maps/fa.nii.gz"]
    assert cli(*RUN).status == 0
    assert [(out / name).read_text() for name in ("maps/adc.nii.gz", "notes.txt")] == ["mine"] * 2


@pytest.mark.slow
def test_a_design_does_not_stay_beside_the_images_of_another(cli, out):
    before, line = contents(out), ("design", "p.toml", "--set", "timing.te_ms=70", "-o", "out")
    result = cli(*line)
    assert (result.status, "holds a run of another sequence" in result.err, contents(out)) == (
        2,
        True,
        before,
    )
    (out / "maps/md.nii.gz").write_text("mine")
    assert "Deleted dwi.bmatrix" in cli(*line, "--overwrite").err
    own = {"sequence.seq", "design.json", "diagram.png", "protocol.toml", "seqsim.json"}
    assert set(contents(out)) == own | {"outdated/maps/md.nii.gz"}
    assert not (out / "truth").exists()
    assert_recorded(out)


@pytest.mark.slow
def test_the_same_sequence_leaves_a_run_whole_and_another_takes_its_viewer_along(cli, out):
    before = contents(out)
    assert cli("design", "p.toml", "--viewer", "-o", "out").status == 0
    assert cli("run", "out/sequence.seq", *RUN[2:]).status == 0
    assert set(contents(out)) == {*before, "viewer.html"}
    assert cli(*RUN, "--set", "timing.te_ms=70").status == 0
    assert set(contents(out)) == set(before)
    assert_recorded(out)


@pytest.mark.slow
def test_a_users_own_sequence_file_never_becomes_seqsims(cli, out):
    shutil.copy(out / "sequence.seq", ".")
    assert cli("run", "sequence.seq", "--phantom", "o.toml", "-o", ".").status == 0
    assert "sequence.seq exists" in cli(*RUN[:4], "--set", "timing.te_ms=70", "-o", ".").err


@pytest.mark.slow
def test_fit_replaces_a_runs_maps_and_says_what_still_shows_the_old_ones(cli, out):
    result = cli("fit", "out/dwi.nii.gz", "--model", "adc", "-o", "out/maps")
    assert (result.status, "report.html and run.json still show" in result.err) == (0, True)
    assert ((out / "maps/adc.nii.gz").exists(), (out / "maps/fa.nii.gz").exists()) == (True, False)
    assert_recorded(out)


@pytest.mark.slow
def test_run_replaces_the_maps_of_a_fit(cli, out):
    before = set(contents(out))
    assert cli("fit", "out/dwi.nii.gz", "--maps", "ra", "-o", "out/maps").status == 0
    assert cli("fit", "out/dwi.nii.gz", "--maps", "ra", "-o", "first/maps").status == 0
    for folder in ("out", "first"):
        assert cli(*RUN[:-1], folder).status == 0
        assert set(contents(Path(folder))) == before
        assert_recorded(Path(folder))


@pytest.mark.slow
def test_what_was_made_from_a_replaced_stage_moves_aside(cli, out):
    before = contents(out)
    assert "warning" not in cli("recon", "out/raw.h5", "-o", "out").err
    result = cli("recon", "out/raw.h5", "--taper", "0", "-o", "out")
    assert "Moved maps/, report.html, run.json, truth/ to" in result.err
    assert contents(out)["outdated/maps/fa.nii.gz"] == before["maps/fa.nii.gz"]
    assert not (out / "maps").exists()
    assert_recorded(out)


@pytest.mark.slow
def test_the_stages_can_be_run_again_in_one_folder(cli, out):
    rest = ["simulate steps/sequence.seq --phantom o.toml", "recon steps/raw.h5", "fit steps/dwi.nii.gz"]
    for te in (60, 70, 80):
        assert cli("design", "p.toml", "--set", f"timing.te_ms={te}", "-o", "steps").status == 0
        assert not list(Path("steps").glob("*.nii.gz"))
        assert [cli(*line.split(), "-o", "steps").status for line in rest] == [0, 0, 0]
    times = [
        json.loads(Path("steps", name).read_text())["EchoTime"] for name in ("dwi.json", "outdated/dwi.json")
    ]
    assert times == pytest.approx([0.08, 0.07], abs=1e-4)
    assert_recorded(Path("steps"))
    assert "are of another sequence" in cli("recon", "out/raw.h5", "-o", "steps").err


@pytest.mark.slow
def test_a_fit_of_other_images_is_not_outdated(cli, out):
    nibabel.save(nibabel.load(out / "dwi.nii.gz"), "real.nii")
    assert cli("fit", "real.nii", "--bmatrix", "out/dwi.bmatrix", "-o", "out").status == 0
    assert cli("recon", "out/raw.h5", "--taper", "0", "-o", "out").status == 0
    assert (out / "fa.nii.gz").exists()
    assert cli("fit", "real.nii", "--bmatrix", "out/dwi.bmatrix", "-o", "study/maps").status == 0
    assert "belongs to the results in" in cli(*RUN[:-1], "study").err
    assert cli(*RUN[:-1], "study", "--overwrite").status == 0
    assert_recorded(Path("study"))


@pytest.mark.slow
def test_maps_that_fit_wrote_beside_a_stage_go_with_its_images(cli, out):
    assert cli("recon", "out/raw.h5", "-o", "steps").status == 0
    for folder in ("maps", "again"):
        assert cli("fit", "steps/dwi.nii.gz", "--model", "adc", "-o", f"steps/{folder}").status == 0
    assert "warning" not in cli("recon", "out/raw.h5", "-o", "steps").err
    assert "maps" not in Path("steps/seqsim.json").read_text()
    said = cli("recon", "out/raw.h5", "--taper", "0", "-o", "steps").err
    assert "Moved maps/ to" in said and "again holds a fit of the images that this" in said
    assert (Path("steps/maps").exists(), Path("steps/outdated/maps/adc.nii.gz").exists()) == (False, True)


@pytest.mark.slow
def test_files_that_stay_and_do_not_go_with_the_new_ones_are_named(cli, out):
    assert cli("simulate", "out/sequence.seq", "--phantom", "water", "-o", "other").status == 0
    assert "and not of other/raw.h5" in cli("recon", "out/raw.h5", "--taper", "0", "-o", "other").err
    assert "and not of other/dwi.nii.gz" in cli("fit", "out/dwi.nii.gz", "-o", "other").err
    assert "made before this protocol" in cli("design", "p.toml", "--set", "scanner.coils=8", "-o", "out").err
    assert "This run did not read it" in cli("run", "out/sequence.seq", *RUN[2:]).err


def test_a_stop_while_files_move_never_leaves_images_with_other_tables(tmp_path, monkeypatch):
    names, move = ("dwi.bmatrix", "dwi.nii.gz", "dwi_bmatrix.nii.gz"), shutil.move

    def save(content):
        with output_folder(tmp_path, "recon", {}) as stage:
            for name in names:
                (stage / name).write_text(content)

    def watched(*paths):
        seen.append({name: (tmp_path / name).read_text() for name in names if (tmp_path / name).exists()})
        move(*paths)

    save("old")
    seen = []
    monkeypatch.setattr(shutil, "move", watched)
    save("new")
    assert seen == [{}, {names[0]: "new"}, {names[0]: "new", names[2]: "new"}]


def draw(path, height, overwrite=False):
    with output_files(path, overwrite) as staged:
        if path.suffix == ".gif":
            Image.new("L", (8, 8), 40 * height).save(staged)
        else:
            figure = new_figure(1, 1)
            figure.patch.set_color((0, 0, height / 4))
            save_figure(figure, staged)


@pytest.mark.parametrize("suffix", [".png", ".svg", ".pdf", ".gif"])
def test_a_figure_is_drawn_again_unless_it_was_edited(tmp_path, suffix):
    draw(path := tmp_path / f"a{suffix}", 1)
    first = path.read_bytes()
    draw(path, 2)
    assert path.read_bytes() != first
    if suffix == ".svg":
        assert ElementTree.parse(path).getroot().tag.endswith("svg")
    elif suffix == ".pdf":
        *_, word, offset, end = path.read_bytes().split()
        assert (word, end, path.read_bytes()[int(offset) :][:4]) == (b"startxref", b"%%EOF", b"xref")
    else:
        with Image.open(path) as image:
            image.verify()
        with Image.open(path) as image:
            assert np.asarray(image.convert("RGB"))[0, 0, 2] == (80 if suffix == ".gif" else 128)
    path.write_bytes(edited := path.read_bytes() + b" ")
    with pytest.raises(seqsim.InputError, match="--overwrite"):
        draw(path, 3)
    assert path.read_bytes() == edited
    draw(path, 3, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
def test_inspect_draws_into_a_run_which_can_then_be_run_again(cli, out):
    for echo in (0, 1):
        figures = "--diagram", "out/diagram.png", "--pathways", "paths.png"
        assert cli("inspect", "out/sequence.seq", *figures, "--echo", echo).status == 0
        assert cli("inspect", "out/sequence.seq", "--diagram", "shot.html", "--echo", echo).status == 0
    assert cli(*RUN).status == 0


@pytest.mark.parametrize(
    ("first", "second", "name"), [("scheme 6v", "scheme 6p", "a.dvs"), ("new water", "new brain", "a.toml")]
)
def test_another_single_file_needs_overwrite(cli, first, second, name):
    assert cli(*first.split(), "-o", name).status == 0
    before = Path(name).read_bytes()
    assert (cli(*second.split(), "-o", name).status, Path(name).read_bytes()) == (2, before)
    assert cli(*second.split(), "-o", name, "--overwrite").status == 0
    assert Path(name).read_bytes() != before


@pytest.mark.slow
def test_a_folder_with_the_name_of_a_file_is_pointed_out(cli, out):
    assert "so images.nii.gz will be a folder" in cli("recon", "out/raw.h5", "-o", "images.nii.gz").err


HOLDER = """
import pathlib, sys
from seqsim.formats.output import output_folder
with output_folder(pathlib.Path(sys.argv[1]), "run", {}) as stage:
    (stage / "half").write_text("x")
    print(flush=True)
    input()
"""


def test_the_staging_folder_of_a_killed_run_is_cleared_and_that_of_a_live_one_is_not(tmp_path):
    def save():
        with output_folder(tmp_path / "out", "design", {}) as stage:
            (stage / "a").write_text("a")
        return len(list(tmp_path.glob(".*")))

    line = [sys.executable, "-c", HOLDER, tmp_path / "out"]
    with subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        assert save() == 1
        holder.kill()
    with pytest.warns(seqsim.SeqsimWarning, match="a run that was killed"):
        assert save() == 0
    (tmp_path / "out/.seqsim-incomplete-abc/files").mkdir(parents=True)
    with pytest.warns(seqsim.SeqsimWarning, match="incomplete-abc is the unfinished output of another run"):
        save()
