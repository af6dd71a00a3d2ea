"""Waveform files: the published ones, and small ones of our own with every way to get them wrong."""

import re
import warnings

import numpy as np
import peer
import pytest
from samples import protocol, write
from scipy.io import savemat

import seqsim
from seqsim.formats.protocol_file import load_protocol
from seqsim.formats.waveform_file import read_waveform

NORMAL = np.array([2, -3, 6]) / 7
PLANE = np.array([[3, 6, 2], [6, -2, -3]]) / 7
NAME = "own_gMax-50_dur-20_8_12"


def lobes(samples, areas):
    """(samples, 3): a half sine with these areas in units of the time step, plus a whole sine."""
    angle = np.linspace(0, np.pi, samples)[:, None]
    return (np.sin(angle) / np.sin(angle).sum() * areas + 0.5 * np.sin(2 * angle) * [0.3, 1, -0.2]).round(9)


FIRST, SECOND = lobes(21, [5, -1, 2]), lobes(13, [5, -1, 2])
"""As played, with steps of 1 ms. The b-tensor has three different eigenvalues."""
PLAYED, EFFECTIVE = (np.concatenate([FIRST, np.zeros((7, 3)), sign * SECOND]) for sign in (1, -1))


def text(path, samples, end="\n"):
    rows = [str(len(samples)), *(" ".join(f"{value:.9f}" for value in row) for row in samples), ""]
    path.write_bytes(end.join(rows).encode())
    return path


def designed(scanner=None, **keys):
    """The design, and its warnings as one text."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        design = seqsim.design(protocol(scanner=scanner or {}) | {"diffusion": keys})
    return design, "\n".join(str(each.message) for each in caught)


def tensors(design):
    """(weighted volumes, 3, 3) in s/mm²: the diffusion part of each b-matrix."""
    return (
        design._solution.b_matrices.diffusion[design.b_nominal > 0, 0][:, [[0, 3, 4], [3, 1, 5], [4, 5, 2]]]
        / 1e6
    )


def b_delta(tensor):
    shares = np.linalg.eigvalsh(tensor) / np.trace(tensor)
    return 1.5 * shares[np.abs(shares - 1 / 3).argmax()] - 0.5


def integrated(effective, peak=0.05):
    """The b-tensor in s/mm² of samples 1 ms apart."""
    times = 1e-3 * np.arange(len(effective))
    axes = [np.array([times, axis * peak * peer.GAMMA / (2 * np.pi)]) for axis in effective.T]
    return peer.b_matrix(axes, [(0, times[-1], 1)], 1e-5)


@pytest.mark.parametrize(
    ("pattern", "b", "shape"),
    [
        ("NOW*_A.txt", 4401.8, -0.5),
        ("NOW*_B.txt", 4401.8, -0.5),
        ("NOW*_AB.txt", 4401.8, -0.5),
        ("FWF_OPTICUBE03.txt", 285.2, 0),
        ("szczepankiewicz2019_lte.mat", 1999.5, 1),
        ("szczepankiewicz2019_ste_l2.mat", 1998.3, 0.002),
        ("sjolund2015_ste_max.mat", 1998.9, -0.002),
        ("lasic2019_ste_max_m1.mat", 2000.1, 0),
    ],
)
@pytest.mark.slow
def test_published_files(field, pattern, b, shape):
    keys = {"waveform_ms": [30, 8, 30], "waveform_peak_mT_m": 80} if "CUBE" in pattern else {}
    (path,) = (field / "waveforms").glob(pattern)
    design, said = designed(waveform=path, **keys)
    (tensor,) = tensors(design)
    assert np.trace(tensor) == pytest.approx(b, rel=0.002)
    assert b_delta(tensor) == pytest.approx(shape, abs=0.001)
    assert ("Concomitant fields take" in said) == pattern.startswith("sjolund")


@pytest.mark.slow
@pytest.mark.parametrize(("vendor", "version"), [("siemens", "1.5.0"), ("ge", "1.4.1")])
def test_linear_planar_and_spherical_files_at_one_te(field, tmp_path, vendor, version):
    files = [next((field / "waveforms").glob(name)) for name in ("*_lte.mat", "*_A.txt", "*_l2.mat")]
    scanner = {"vendor": vendor, "pulseq_version": version}
    keys = {"b_s_mm2": [1500, 1000, 1500], "directions": [NORMAL], "b_delta": [1, -0.5, 0], "b0_volumes": 0}
    design, _ = designed(scanner, waveform=files, null_concomitant=True, **keys)
    (path := tmp_path / "a.seq").write_bytes(design.seq)
    sequence = peer.read(path, vendor)
    pulses, waveforms = peer.pulse_centres(sequence), sequence.waveforms()
    times = np.array([time for time, _ in pulses]).reshape(-1, 3)[-3:, 1:]  # after the fat saturation
    for (start, middle), b, shape, ours in zip(
        times, keys["b_s_mm2"], keys["b_delta"], design.b_matrices, strict=True
    ):
        found = peer.b_matrix(waveforms, [(start, middle, 1), (middle, 2 * middle - start, -1)], 2e-6)
        assert found == pytest.approx(ours, abs=1e-3 * b)
        assert found == pytest.approx(
            b * (shape * np.outer(NORMAL, NORMAL) + (1 - shape) / 3 * np.eye(3)), abs=0.03 * b
        )


def pair(folder):
    text(folder / f"{NAME}_B.txt", SECOND, "\r\n")
    return text(folder / f"{NAME}_A.txt", FIRST, "\r\n")


def mat(folder, compress=False, **changes):
    signs = np.sign(24 - np.arange(41))[:, None]
    savemat(
        path := folder / "own.mat",
        {"gwf": 0.05 * PLAYED, "rf": signs, "dt": 1e-3} | changes,
        do_compression=compress,
    )
    return path


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "note"),
    [
        (pair, None),
        (mat, None),
        (lambda folder: mat(folder, gwf=0.05 * EFFECTIVE, rf=np.ones(41)), "effective"),
        (lambda folder: text(folder / f"{NAME}_AB.txt", EFFECTIVE), "effective"),
        (lambda folder: text(folder / f"{NAME}_AB.txt", PLAYED), "as played"),
        (lambda folder: text(folder / f"{NAME}.txt", EFFECTIVE), "effective"),
        (lambda folder: text(folder / f"{NAME}.txt", PLAYED[1:-1]), "does not start or end at 0"),
    ],
)
def test_every_form_plays_the_same_as_it_is_written(tmp_path, make, note):
    design, said = designed(waveform=make(tmp_path))
    expected = integrated(EFFECTIVE)
    assert tensors(design)[0] == pytest.approx(expected, abs=5e-4 * np.trace(expected))
    assert note in said if note else "is taken as" not in said
    assert "has no symmetry axis" in said


def test_the_normal_of_a_plane_is_turned_onto_each_direction(tmp_path):
    angle = np.linspace(0, 2 * np.pi, 41)[:, None]
    circle = np.sin(angle) * PLANE[0] + np.sin(2 * angle) * PLANE[1]
    directions = np.array([[1, 0, 0], [-1, 4, 8], [0, -3, 4]]) / [[1], [9], [5]]
    # q is 1 − cos on each axis, so the two overlap. Whitening in the plane makes the tensor planar.
    values, vectors = np.linalg.eigh(integrated(np.concatenate([circle, np.zeros((7, 3)), -circle])))
    circle = circle @ vectors[:, 1:] * (values[1] / values[1:]) ** 0.5 @ vectors[:, 1:].T
    path = text(tmp_path / "circle.txt", circle)
    design, said = designed(waveform=path, waveform_ms=[40, 8, 40], b_s_mm2=100, directions=directions)
    expected = 50 * (np.eye(3) - directions[:, :, None] * directions[:, None])
    assert tensors(design) == pytest.approx(expected, abs=0.01)
    assert "plays on each side" in said


def test_a_tiny_imbalance_is_mended_and_a_larger_one_is_refused(tmp_path):
    design, _ = designed(waveform=pair(tmp_path), waveform_ms=[20.003, 8, 12.011])
    assert np.trace(tensors(design)[0]) == pytest.approx(np.trace(integrated(EFFECTIVE)), rel=0.002)
    with pytest.raises(seqsim.InputError, match=r"unbalanced.* leaves [\d.]+% .* second part of 12 ms"):
        designed(waveform=pair(tmp_path), waveform_ms=[20, 8, 13])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scanner", "figure"),
    [
        ({"max_grad_mT_m": 20}, f"too strong: it reaches {50 * np.abs(PLAYED).max():.3g}"),
        ({"max_slew_T_m_s": 10}, f"too steep: it reaches {50 * np.abs(np.diff(PLAYED, axis=0)).max():.3g}"),
    ],
)
def test_the_remedies_for_a_limit_work(tmp_path, scanner, figure):
    keys = {"waveform": pair(tmp_path), "waveform_pause_ms": 30}
    with pytest.raises(seqsim.InfeasibleError, match=figure[:-1]) as caught:
        designed(scanner, **keys)
    lower, kept = map(float, re.findall(r"b_s_mm2 = ([\d.]+)", str(caught.value)))
    times = re.search(r"waveform_ms = \[(.*)\] and waveform_pause_ms = ([\d.]+\d)", str(caught.value))
    designed(scanner, **keys, b_s_mm2=lower)
    longer = {"waveform_ms": list(map(float, times[1].split(","))), "waveform_pause_ms": float(times[2])}
    designed(scanner, **keys | longer, b_s_mm2=kept)
    with pytest.raises(seqsim.InfeasibleError):
        designed(scanner, **keys, b_s_mm2=1.01 * lower + 0.1)


@pytest.mark.slow
def test_a_short_pause_is_lengthened_only_by_its_key(tmp_path):
    keys = {"waveform": pair(tmp_path), "waveform_ms": [20, 1, 12]}
    with pytest.raises(seqsim.InfeasibleError, match="pauses for 1 ms") as caught:
        designed(**keys)
    assert 4 < float(re.search(r"waveform_pause_ms = ([\d.]+)", str(caught.value))[1]) < 8
    design, said = designed(**keys, waveform_pause_ms=8)
    assert f"b-delta is then {b_delta(integrated(EFFECTIVE)):.3f}" in said
    assert tensors(design) == pytest.approx(tensors(designed(waveform=pair(tmp_path))[0]))


def _written(name, content):
    def make(folder):
        (folder / name).write_bytes(content)
        return folder / name

    return make


BIPOLAR = lobes(21, [0, 0, 0])
SELF_BALANCED = np.concatenate([BIPOLAR, np.zeros((7, 3)), lobes(13, [0, 0, 0])])


@pytest.mark.parametrize(
    ("make", "keys", "message"),
    [
        (lambda folder: "optimised", {}, "Did you mean 'optimized'"),
        (lambda folder: text(folder / "a.txt", FIRST), {}, "Write waveform_ms"),
        (lambda folder: text(folder / "a.txt", FIRST), {"waveform_ms": [20, 8, 20]}, "waveform_peak_mT_m"),
        (lambda folder: text(folder / f"{NAME}_A.txt", FIRST), {}, "_B.txt, does not lie beside it"),
        (lambda folder: text(folder / f"{NAME}.txt", SELF_BALANCED), {}, "ambiguous"),
        (mat, {"waveform_ms": [16, 8, 16]}, r"own zeros give waveform_ms = \[20, 8, 12\]"),
        (pair, {"waveform_form": "effective"}, "As 'played' it is balanced"),
        (pair, {"waveform_ms": [0.02, 0.008, 0.012]}, "Is it in seconds"),
        (pair, {"b_delta": -0.5}, "b_delta = -0.5 is not that of"),
        (pair, {"null_moments": 1}, "its M1 is"),
        (pair, {"null_concomitant": True}, "is not met"),
        (pair, {"preparation": "twice-refocused"}, "has 2 such pulses"),
        (
            lambda folder: "trapezoid",
            {"waveform_ms": [20, 8, 20], "b_s_mm2": 900, "scheme": "6v"},
            "only with a waveform from",
        ),
        (lambda folder: mat(folder, gwf=50 * PLAYED), {}, "must be in T/m"),
        (lambda folder: mat(folder, dt=1.0), {}, "in seconds"),
        (lambda folder: mat(folder, rf=np.sign(10.5 - np.arange(41))), {}, "do not pause where rf"),
        (lambda folder: mat(folder, rf="text"), {}, "real numbers"),
        (_written("a.mat", b"MATLAB 5.0" + bytes(range(200))), {}, "no MATLAB file"),
        (_written("a.txt", b"5\n0 0 0\n1 1 1\n0 0 0\n"), {}, "announces 5 samples, and 3 follow"),
        (_written("a.txt", b"0 0 0\n1 nan 1\n0 0 0\n"), {}, "finite"),
        (_written("a.txt", b"0\n"), {}, "three or more samples"),
        (_written("a.txt", b"0 0 0\n" * 10**6), {}, "more than the limit"),
        (_written("a.scheme", b"VERSION: GRADIENT_WAVEFORM\n2 0.01 0 0 0 0 0 0\n"), {}, "Camino"),
        (_written("a.txt", b"0 0 0 1 1 1 0 0 0\n"), {}, "MISST"),
        (_written("a.wav", bytes(300)), {}, "GE's waveform format"),
    ],
)
def test_refusals(tmp_path, make, keys, message):
    with pytest.raises(seqsim.InputError, match=message):
        designed(waveform=make(tmp_path), **keys)


@pytest.mark.slow
@pytest.mark.parametrize("compress", [False, True])
def test_a_damaged_mat_file_is_refused_or_read(tmp_path, compress):
    """Some of these bytes make SciPy's reader end the process."""
    content, refused = (path := mat(tmp_path, compress, par={"name": "text"})).read_bytes(), 0
    assert read_waveform(path).pieces[0] == pytest.approx(0.05 * PLAYED)
    for place in range(120, 220):
        for damaged in content[:place], content[:place] + b"\xee" + content[place + 1 :]:
            path.write_bytes(damaged)
            try:
                assert read_waveform(path).pieces[0].shape == (41, 3)
            except seqsim.InputError:
                refused += 1
    assert refused > 120


@pytest.mark.slow
def test_an_exported_waveform_is_read_back(tmp_path):
    first, _ = designed(waveform="oscillating", frequency_Hz=40, b_s_mm2=100, directions=[[1, 0, 0]])
    first.save(tmp_path)
    files = sorted(tmp_path.glob("FWF*.txt"))
    assert len(files) == 3
    for path in files:
        again, _ = designed(waveform=path, null_moments=1, null_concomitant=True)
        assert tensors(again) == pytest.approx(tensors(first), abs=0.2)


def test_file_names_count_from_the_protocol_and_hold_elsewhere(tmp_path):
    keys = {"waveform": [pair(tmp_path).name, "trapezoid"], "b_s_mm2": [50, 50], "scheme": "6v"}
    source = load_protocol(
        write(tmp_path / "p.toml", protocol() | {"diffusion": keys | {"waveform_ms": [20, 9, 12]}})
    )
    (tmp_path / "out").mkdir()
    (saved := tmp_path / "out" / "protocol.toml").write_text(source.portable().toml(), encoding="utf-8")
    for again in load_protocol(saved), load_protocol(source.portable().with_defaults()):
        assert again.protocol.encoding.name == f"{NAME}_A.txt, trapezoid"
        assert again.protocol.encoding.encodings[0].corners.pause == pytest.approx(0.009)


def test_a_waveform_given_as_a_scheme_is_pointed_to_its_key(tmp_path):
    with pytest.raises(seqsim.InputError, match=r"diffusion\.waveform"):
        designed(scheme=pair(tmp_path), b_s_mm2=1000)


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{"waveform_pause_ms": 14}, {"waveform_ms": [12, 14, 12]}])
def test_other_times_that_undo_a_null_moment_are_warned_of(tmp_path, keys):
    """Each part has an area, and M1 is null only with the file's own pause of 8 ms."""
    times = np.linspace(0, 12, 25)
    half, whole = np.sin(np.pi * times / 12), np.sin(2 * np.pi * times / 12)
    first = half + whole * (half @ (times - 16)) / (whole @ (16 - times))
    for part, values in (("A", first), ("B", first[::-1])):
        path = text(tmp_path / f"m1_gMax-10_dur-12_8_12_{part}.txt", np.outer(values / 6, [1, 0, 0]))
    assert "M1" not in designed(waveform=path, null_moments=1)[1]
    assert "M1 was null, and is then" in designed(waveform=path, **keys)[1]


@pytest.mark.slow
def test_a_free_mixing_time_fills_the_pause(tmp_path):
    keys = {"waveform": pair(tmp_path), "preparation": "stimulated-echo"}
    short, long = (designed(**keys, waveform_pause_ms=pause)[0] for pause in (20, 80))
    assert long.te_ms == short.te_ms
    assert long.to_dict()["mixing_ms"] == pytest.approx(short.to_dict()["mixing_ms"] + 60)
