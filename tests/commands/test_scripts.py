"""What a script relies on: --set, --json, the two streams, and a Pulseq file as input and as output."""

import json
import math
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pypulseq
import pytest
from foreign import Scan
from samples import OBLIQUE, assert_recovers, matrix, phantom, protocol, write
from scipy.spatial.transform import Rotation

import seqsim
from seqsim.cli.app import app
from seqsim.cli.assignments import overrides_of


@pytest.fixture
def inputs(cli):
    write(Path("p.toml"), protocol(geometry={"matrix": 16}))
    write(Path("o.toml"), phantom())


def stored(path):
    return json.loads(Path(path).read_text("utf-8"))


def test_the_version_has_a_short_flag(cli):
    assert cli("-V").out.strip() == seqsim.__version__


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2000", 2000),
        ("0.75", 0.75),
        (".75", 0.75),
        ("1e-3", 1e-3),
        ("True", True),
        ("FALSE", False),
        ("0,500", [0, 500]),
        ("[5,500]", [5, 500]),
        ("500,1000", [500, 1000]),
        ("[0, 0.6, -0.8]", [0, 0.6, -0.8]),
        ("[[900, 1000], [1100, 1200]]", [[900, 1000], [1100, 1200]]),
        ("[energy-30, 6v]", ["energy-30", "6v"]),
        ("[6v]", ["6v"]),
        ('"a, b"', "a, b"),
        ("-y", "-y"),
        ("1.4.1", "1.4.1"),
        ("2026-01-02", "2026-01-02"),
        ("dirs/b=1000.txt", "dirs/b=1000.txt"),
        ('{source = "x", amplitude_percent = 0.1}', {"source": "x", "amplitude_percent": 0.1}),
        ("", None),
        ("None", None),
    ],
)
def test_values_are_read_with_or_without_their_quotes(text, value):
    (found,) = overrides_of([f"a.b = {text}"]).values()
    assert (found, type(found)) == (value, type(value))


def test_none_is_a_model_of_stimulation_and_the_later_value_counts():
    given = ["scanner.stimulation=none", "timing.te_ms=70", "timing.te_ms=80"]
    assert overrides_of(given) == {"scanner.stimulation": "none", "timing.te_ms": 80}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("design p.toml --set timing.te_ms", "give TABLE.KEY=VALUE"),
        ("design p.toml --set diffusion.b_s_mm2=1,500", "Write 1500 for the number"),
        ("design p.toml --set diffusion.b_s_mm2=10,000", "one number or a list"),
        ("design p.toml --set b_s_mm2=500", "Did you mean 'diffusion.b_s_mm2'"),
        ("design p.toml --set geometry.slice_thickness_mm=2,5", "slice_thickness_mm"),
        *(
            (f"{command} p.toml --set timing.te=80", "timing.te: unknown key")
            for command in ("run", "optimize", "compare p.toml", "explore --no-browser")
        ),
        ("new water --set a.b=1", "is a phantom"),
        ("run p.toml --scanner ge-uhp", "--scanner goes with a .seq file"),
        ("run a.seq --set scanner.coils=4", "Name one with --scanner"),
        ("inspect a.seq --scanner p.toml --set timing.te_ms=80", "no effect on a finished sequence"),
    ],
)
def test_a_key_that_cannot_be_set_is_named(cli, inputs, line, message):
    result = cli(*line.split(), *["--json"] * ("explore" not in line))
    assert (result.status, result.out) == (2, "")
    assert message in result.err


def test_new_takes_keys_and_list_gives_json(cli):
    text = cli("new", "epi-2t", "--set", "diffusion.b_s_mm2=700", "--set", "geometry.slices=3").out
    assert (tomllib.loads(text)["diffusion"]["b_s_mm2"], tomllib.loads(text)["geometry"]["slices"]) == (
        [700],
        3,
    )
    assert "epi-2t" in json.loads(cli("list", "--json").out)["protocols"]


def test_design_writes_a_lone_file_that_pypulseq_reads(cli, inputs):
    result = cli("design", "p.toml", "--set", "timing.te_ms=70", "-o", "sub/my.seq")
    assert (result.status, os.listdir("sub")) == (0, ["my.seq"])  # noqa: PTH208
    assert result.out.startswith("TE 70 ms") and "Wrote" not in result.out
    assert "TE 70" not in result.err and result.err.endswith("Wrote sub/my.seq\n")
    (sequence := pypulseq.Sequence()).read("sub/my.seq")
    assert sequence.definitions["EchoTime"] == pytest.approx(0.07)
    weak = cli("inspect", "sub/my.seq", "--scanner", "p.toml", "--set", "scanner.max_grad_mT_m=10", "--json")
    assert "gradient amplitude" in [c["name"] for c in json.loads(weak.out)["checks"] if c["faults"]]
    assert "is a Pulseq file, not a protocol" in cli("design", "sub/my.seq").err


def test_a_folder_that_has_the_name_of_a_seq_file_stays_a_folder(cli, inputs):
    Path("old.seq").mkdir()
    assert cli("design", "p.toml", "-o", "old.seq").status == 0
    assert Path("old.seq/sequence.seq").is_file()


@pytest.mark.slow
def test_json_on_stdout_is_the_commands_own_file(cli, inputs):
    for line, file in [
        ("design p.toml", "design.json"),
        (
            "simulate 0/sequence.seq --phantom o.toml --scanner p.toml --set scanner.coils=3",
            "simulation.json",
        ),
        ("recon 1/raw.h5", "dwi.json"),
        ("fit 2/dwi.nii.gz", "fit.json"),
        ("run p.toml --phantom o.toml --set timing.te_ms=71", "run.json"),
        ("compare p.toml p.toml --phantom o.toml --set timing.te_ms=72", "compare.json"),
        ("optimize p.toml --goal md --set timing.tr_ms=5000", "optimize.json"),
    ]:
        folder = Path(str(len(list(Path().glob("[0-9]")))))
        result = cli(*line.split(), "--json", "-o", folder)
        assert (result.status, json.loads(result.out)) == (0, stored(folder / file)), line
    assert stored("1/simulation.json")["coils"] == 3
    assert stored("4/run.json")["te_ms"] == 71
    assert [row["te_ms"] for row in stored("5/compare.json")["protocols"]] == [72, 72]
    assert stored("6/optimize.json")["best"]["tr_ms"] == 5000


@pytest.mark.slow
def test_run_fits_a_file_of_someone_elses_with_tilted_slices(cli, inputs):
    axes = Rotation.from_euler("xyz", [20, -10, 35], degrees=True).as_matrix()
    Scan(matrix=24, axes=axes).build().write("theirs.SEQ")
    Path("theirs.SEQ.seq").rename("theirs.SEQ")
    assert_recovers(run := seqsim.run("theirs.SEQ", "o.toml"))
    assert (run.design, len(run.inspection.echoes)) == (None, 7)
    result = cli("run", "theirs.SEQ", "--phantom", "o.toml", "--bids", "-o", "out")
    assert (result.status, "one ideal coil" in result.err) == (0, True)
    assert Path("out/sequence.seq").read_bytes() == Path("theirs.SEQ").read_bytes()
    assert stored("out/run.json")["te_ms"] == pytest.approx(run.inspection.echoes[1]["te_ms"], abs=0.01)
    assert "nominal" not in Path("out/report.html").read_text("utf-8").rpartition("<h1")[2].lower()


@pytest.mark.slow
def test_a_simulation_records_the_imperfections_that_were_set():
    flaws = {
        "gradient_gain": [1, 1.25, 0.75],
        "gradient_delay_us": [0, 2, -4],
        "concomitant": True,
        "eddy": [
            {"source": "y", "target": "b0", "amplitude_mm": 0.5, "time_constant_ms": 8},
            {"source": "z", "target": "x", "amplitude_percent": 0.125, "time_constant_ms": 16},
        ],
    }
    sequence = Scan(matrix=8, directions=np.zeros((0, 3))).build()
    done = seqsim.simulate(sequence, phantom(), scanner="ge-uhp", overrides={"imperfections": flaws})
    assert done.to_dict()["imperfections"] == flaws


@pytest.mark.slow
def test_a_designs_file_runs_as_the_design_does():
    content = protocol(readout={"acceleration": 2, "reversed_b0": True}, geometry={"slices": 2})
    whole = seqsim.run(content, phantom(), seed=4)
    of_file = seqsim.run(whole.design.seq, phantom(), seed=4, scanner=content)
    assert np.array_equal(of_file.fit["tensor"], whole.fit["tensor"])
    for key in ("te_ms", "tr_ms", "snr", "error_in_object"):
        assert of_file.to_dict()[key] == pytest.approx(whole.to_dict()[key], rel=1e-4)


@pytest.mark.slow
def test_the_cross_terms_of_a_trace_scan_are_not_taken_for_six_directions():
    diffusion = {"b_s_mm2": [200, 500, 1000], "scheme": None, "directions": np.eye(3).tolist()}
    run = seqsim.run(seqsim.design(protocol(diffusion=diffusion)).seq, phantom(), snr=math.inf)
    assert run.fit["adc"][8 + 8, 16, 0] == pytest.approx(np.trace(matrix(OBLIQUE)) / 3, rel=0.01)


@pytest.mark.slow
def test_three_oblique_directions_give_an_adc_although_their_true_b_matrices_have_rank_six():
    directions = np.array([[2, 2, -1], [2, -1, 2], [-1, 2, 2]]) / 3
    diffusion = {"b_s_mm2": [100, 500], "scheme": None, "directions": directions.tolist()}
    design = seqsim.design(protocol(diffusion=diffusion, geometry={"slice_thickness_mm": 2}))
    assert np.linalg.matrix_rank(design.b_matrices.reshape(-1, 9), rtol=1e-3) == 6
    with pytest.warns(seqsim.SeqsimWarning, match="only nearly give the trace"):
        assert seqsim.run(design.seq, phantom()).to_dict()["model"] == "adc"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"directions": np.zeros((1, 3))}, "no diffusion weighting to fit"),
        ({"acceleration": 2, "reference": "separate", "directions": np.eye(3)[:1]}, "scanner.coils=8"),
    ],
)
def test_a_file_that_gives_no_maps_is_refused_before_it_is_simulated(keys, message, monkeypatch):
    monkeypatch.delattr(sys.modules[seqsim.run.__module__], "simulated")
    with pytest.raises(seqsim.InputError, match=message):
        seqsim.run(Scan(matrix=12, **keys).build(), phantom())


@pytest.mark.slow
def test_a_file_without_dummy_scans_is_warned_of():
    """After a spin echo, Mz recovers to 1 − 2 exp(−(TR − TE / 2) / T1) + exp(−TR / T1)."""
    with pytest.warns(seqsim.SeqsimWarning, match="not in one steady state") as caught:
        facts = seqsim.run(Scan(matrix=12, pause=0.8).build(), phantom()).to_dict()
    te, tr = facts["te_ms"] / 1000, facts["tr_ms"] / 1000
    excess = 1 / (1 - 2 * math.exp(te / 2 - tr) + math.exp(-tr)) - 1
    said = re.search(
        r"T1 of 1000 ms, volume 0 is ([\d.]+)% too bright", " ".join(str(w.message) for w in caught)
    )
    assert float(said[1]) / 100 == pytest.approx(excess, rel=0.02)


def program(*words, **options):
    line = [sys.executable, "-m", "seqsim", *words]
    return subprocess.run(line, stderr=subprocess.PIPE, text=True, check=False, **options)


@pytest.mark.slow
def test_a_stdout_that_is_closed_full_or_ascii_gives_no_traceback():
    reader, writer = os.pipe()
    os.close(reader)
    done = program("list", stdout=writer)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, "Loading ...\n")
    done = program("list", stdout=subprocess.PIPE, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert (done.returncode, "brain-dti" in done.stdout) == (0, True)
    if Path("/dev/full").exists():
        with Path("/dev/full").open("w") as full:
            done = program("list", stdout=full)
        assert (done.returncode, done.stderr) == (2, "Loading ...\nerror: No space left on device.\n")


def test_no_option_rounds_a_decimal_to_a_whole_number(cli):
    options = [
        (command, argument.name)
        for command in app
        if not command.startswith("-")
        for argument in app[command].assemble_argument_collection()
        if argument.hint in (int, int | None, list[int], list[int] | None)
    ]
    assert {("fit", "--exclude"), ("scheme", "--b0-volumes"), ("run", "--seed")} < set(options)
    for command, option in options:
        done = cli(command, "absent", option, "2.7", *["--phantom", "water"] * (command == "simulate"))
        assert done.status == 2 and "2.7 is not a whole number" in " ".join(done.err.split()), option
    assert cli("scheme", "6v", "-b", 1000, "--b0-volumes", "2.0").status == 0
