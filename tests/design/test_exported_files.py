"""What is exported, read by PyPulseq and by our reader, against what the design says."""

import hashlib
from contextlib import nullcontext

import lossy
import numpy as np
import peer
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import protocol

import seqsim
from seqsim.formats.protocol_file import load_protocol

PREPARATIONS = ["spin-echo", "stimulated-echo", "twice-refocused"]


def exported(design, folder):
    path = folder / "sequence.seq"
    path.write_bytes(design.seq)
    return path


def in_plane_bound(design, b_zz):
    """Crushers in the plane have the timing of those along z, so b scales with their areas: each moves by
    at most 1.4 cycles a pixel, against `crusher_cycles` a slice."""
    geometry, cycles = design.protocol["geometry"], design.protocol["pulses"]["crusher_cycles"]
    pixel = min(np.divide(geometry["fov_mm"], geometry["matrix"]))
    ratio = 1.4 / pixel * geometry["slice_thickness_mm"] / cycles
    return b_zz * max(ratio, ratio**2 / 2)


def assert_reads_back(design, path, vendor):
    """PyPulseq's timing check, our checks, and one b-matrix for each volume, slice, shot and line."""
    ok, faults = peer.read(path, vendor).check_timing()
    assert ok, faults[:3]
    found = lossy.inspect(path, scanner=design._source.content())
    assert not [check for check in found.checks if check.status == "failed"]
    assert found.to_dict()["signature"] == "valid"
    volumes, readout = design.to_dict()["volumes"], design._source.file.readout
    reference = design._solution.protocol.geometry.slices * len(design._solution.shot.readout.reference)
    turns = design._source.file.geometry.slices if design._source.file.kind == "line-scan" else 1
    played = np.array([echo["b_matrix"] for echo in found.echoes[reference:]])
    played = played.reshape(turns, len(volumes), -1, 3, 3).swapaxes(0, 1)
    for volume, matrices in zip(volumes, played, strict=True):
        lines = np.array(volume.get("line_b_matrices", [volume["b_matrix"]]))
        lines = np.concatenate([lines[::2], lines[1::2]]) if readout.line_order == "interleaved" else lines
        # The design gives the interleave that reads the centre. The others start at other lines.
        errors = np.abs(matrices.reshape(-1, *lines.shape) - lines).max(axis=(1, 2, 3))
        if volume["b_nominal"]:
            assert np.sort(errors)[len(errors) // readout.shots - 1] <= 1e-3 * volume["b_true"]
            assert errors.max() <= 1e-3 * design.b_nominal.max()
            continue
        # Unweighted shots differ by their crushers in the plane. Along z they are all alike.
        assert errors.min() <= 1e-3 * volume["b_true"]
        along_z = matrices.reshape(-1, *lines.shape)[..., 2, 2]
        assert np.abs(along_z - lines[:, 2, 2]).max() <= 1e-3 * volume["b_true"]
        assert errors.max() <= 1e-3 * design.b_nominal.max() + in_plane_bound(design, lines[:, 2, 2].max())


@pytest.mark.parametrize("name", seqsim.list()["protocols"])
@pytest.mark.parametrize("vendor", ["siemens", "ge"])
@pytest.mark.parametrize("version", ["1.5.0", "1.4.1"])
@pytest.mark.filterwarnings("ignore:.*not on the scanner's raster", "ignore:.*cannot give a tensor")
@pytest.mark.slow
def test_built_ins_under_both_profiles_and_formats(name, vendor, version, tmp_path):
    """The whole scan passes our checks. PyPulseq is slow: it gets each kind of shot and the outer slices."""
    source = load_protocol(name).changed({"scanner": {"vendor": vendor, "pulseq_version": version}})
    late = (name, vendor) == ("basser-1998", "ge")  # its strongest gradients come after block 40,000
    with pytest.warns(seqsim.SeqsimWarning, match="40,000 blocks") if late else nullcontext():
        whole, file = seqsim.design(source), source.file
    assert [check.status for check in whole.checks if check.faults] == ["warning"] * late
    strongest = int(np.argmax([np.abs(volume["gradient_mT_m"]).max() for volume in whole.volumes]))
    diffusion = {
        "b_s_mm2": [whole.b_nominal[strongest]],
        "directions": [whole.directions[strongest].tolist()],
        "b_delta": round(whole.volumes[strongest]["b_delta_nominal"], 2),
    }
    slices = min(file.geometry.slices, 2 * file.readout.multiband)
    gap = (file.geometry.slices - slices) / max(slices - 1, 1) * file.geometry.slice_thickness_mm
    changes = {
        "diffusion": diffusion | {"scheme": None, "b0_volumes": 1},
        "geometry": {"slices": slices, "slice_gap_mm": gap},
        "readout": {"averages": 1},
        "timing": {"dummy_scans": 1, "tr_ms": whole.tr_ms},
    }
    design = seqsim.design(source.changed(changes))
    path = exported(design, tmp_path)
    assert f"minor {version[2]}\nrevision {version[4]}" in path.read_text()
    assert_reads_back(design, path, vendor)


@pytest.mark.slow
@settings(max_examples=16)
@given(st.data())
def test_random_scanners_and_geometries(tmp_path_factory, data):
    def pick(*options):
        return data.draw(st.sampled_from(options))

    def between(low, high):
        return data.draw(st.integers(low, high))

    kind, vendor = pick("se-epi", "se-epi", "line-scan"), pick("siemens", "ge")
    scanner = {
        "preset": None,
        "field_T": pick(1.5, 3, 7),
        "vendor": vendor,
        "pulseq_version": pick("1.5.0", "1.4.1"),
    }
    scanner |= {
        "max_grad_mT_m": between(22, 300),
        "max_slew_T_m_s": between(40, 200),
        "stimulation": pick(None, "example"),
    }
    matrix = [between(9, 64), between(9, 27)]
    geometry = {"fov_mm": [count * between(15, 50) / 10 for count in matrix], "matrix": matrix}
    geometry |= {
        "slice_thickness_mm": between(15, 80) / 10,
        "slices": between(1, 3),
        "center_mm": [0, 7, between(-40, 40)],
    }
    readout = {"line_order": pick("sequential", "interleaved")}
    if kind == "se-epi":
        readout = {
            "partial_fourier": pick(0.6, 0.75, 1),
            "shots": pick(1, 1, 2, 3),
            "acceleration": pick(1, 1, 2),
        }
        readout |= {"ramp_sampling": pick(True, False), "reversed_b0": pick(False, True)}
    diffusion = {"b_s_mm2": [between(100, 3000)], "scheme": "6v", "preparation": pick(*PREPARATIONS)}
    diffusion["cross_terms"] = pick(
        "report", "report" if diffusion["preparation"] == "twice-refocused" else "refocus"
    )
    if diffusion["preparation"] != "spin-echo":  # three pulses need a gap against their neighbours' echoes
        geometry["slice_gap_mm"] = geometry["slice_thickness_mm"]
    design = lossy.design(
        protocol(kind, scanner=scanner, geometry=geometry, readout=readout, diffusion=diffusion)
    )
    assert_reads_back(design, exported(design, tmp_path_factory.mktemp("random")), vendor)


@pytest.mark.parametrize("kind", ["se-epi", "line-scan"])
@pytest.mark.parametrize("preparation", PREPARATIONS)
def test_b_matrices_against_numerical_integration_of_pypulseqs_waveforms(kind, preparation, tmp_path):
    timing = {"dummy_scans": 0} | ({"mixing_ms": 40} if preparation == "stimulated-echo" else {})
    design = seqsim.design(protocol(kind, diffusion={"preparation": preparation}, timing=timing))
    sequence, facts = peer.read(exported(design, tmp_path)), design.to_dict()
    centres = [time for time, use in peer.pulse_centres(sequence) if use != "saturation"]
    signs = {"spin-echo": [1, -1], "stimulated-echo": [1, 0, -1], "twice-refocused": [1, -1, 1]}[preparation]
    waveforms = sequence.waveforms()
    for number in (0, 2, 5):
        times, volume = np.reshape(centres, (7, -1))[number], facts["volumes"][number]
        if kind == "se-epi":
            edges, course = [*times, times[0] + (facts["te_ms"] + facts["mixing_ms"]) * 1e-3], signs
            expected = volume["b_matrix"]
        else:
            edges = [*times[: len(signs) + 1], times[-1], times[-1] + facts["readout"]["te_ste_ms"] * 0.5e-3]
            course, expected = [*signs, 0, -signs[-1]], volume["line_b_matrices"][-1]
        b = peer.b_matrix(waveforms, zip(edges, edges[1:], course, strict=False))
        assert np.abs(b - expected).max() < 1e-3 * np.trace(b)


def test_the_volume_with_reversed_blips_has_its_own_b_matrix(tmp_path):
    readout = {"reversed_b0": True, "shots": 2, "partial_fourier": 0.6}
    design = seqsim.design(protocol(readout=readout, geometry={"matrix": [32, 27]}))
    assert_reads_back(design, exported(design, tmp_path), "siemens")
    assert design.b_matrices[-1, 0, 1] * design.b_matrices[0, 0, 1] < 0


def test_the_three_parts_of_b():
    """Opposite lobes share the diffusion and imaging parts, and their cross terms cancel."""
    design = seqsim.design(protocol(diffusion={"opposite_pairs": True}))
    unweighted, *volumes = design.to_dict()["volumes"]
    for plus, minus in zip(volumes[::2], volumes[1::2], strict=True):
        assert np.allclose(plus["b_matrix_diffusion"], 1000 * np.outer(plus["direction"], plus["direction"]))
        assert np.allclose(plus["b_matrix_imaging"], unweighted["b_matrix"], atol=1e-4)
        assert np.allclose(plus["b_matrix"] - minus["b_matrix"], 2 * plus["b_matrix_cross"])
    assert max(np.abs(volume["b_matrix_cross"]).max() for volume in volumes) > 5


def test_refocusing_at_once_removes_the_cross_terms():
    def cross(treatment):
        volumes = seqsim.design(protocol(diffusion={"cross_terms": treatment})).to_dict()["volumes"]
        return max(np.abs(volume["b_matrix_cross"]).max() for volume in volumes)

    assert cross("refocus") < cross("report") / 100


@pytest.mark.parametrize("preparation", PREPARATIONS)
@pytest.mark.slow
def test_adjusted_lobes_play_the_target(preparation, tmp_path):
    diffusion = {
        "cross_terms": "adjust",
        "preparation": preparation,
        "b_s_mm2": [200, 1500],
        "scheme": "energy-9",
    }
    timing = {"mixing_ms": 100} if preparation == "stimulated-echo" else {}
    design = seqsim.design(protocol(diffusion=diffusion, timing=timing, geometry={"slice_thickness_mm": 2}))
    played = np.array([echo["b_matrix"] for echo in seqsim.inspect(exported(design, tmp_path)).echoes])[1:]
    axes = np.linalg.eigh(played)[1][..., 2]
    assert np.trace(played, axis1=1, axis2=2) == pytest.approx(design.b_nominal[1:], rel=1e-3)
    assert np.abs((axes * design.directions[1:]).sum(axis=1)).min() > np.cos(np.radians(0.1))


def test_labels_slice_order_and_signature(tmp_path):
    design = seqsim.design(protocol(geometry={"slices": 5}, readout={"partial_fourier": 0.75}))
    labels = peer.read(exported(design, tmp_path)).evaluate_labels(evolution="adc")
    shots = {name: np.reshape(values, (7, 5, 27)) for name, values in labels.items()}
    assert shots["SLC"][3, :, 0].tolist() == [0, 2, 4, 1, 3]
    assert shots["REP"][:, 2, 5].tolist() == list(range(7))
    assert shots["NAV"][1, 1].tolist() == [1] * 3 + [0] * 24
    assert shots["LIN"][1, 1, 3:].tolist() == list(range(8, 32))
    assert shots["REV"][1, 1].tolist() == [0, 1, 0] + [0, 1] * 12
    body, _, signature = design.seq.partition(b"\n[SIGNATURE]")
    assert signature.split()[-1].decode() == hashlib.md5(body).hexdigest()


def test_a_ge_file_leaves_room_for_the_gaps_between_segments():
    design = seqsim.design(
        protocol(scanner={"vendor": "ge"}, geometry={"slices": 4}, timing={"dummy_scans": 1})
    )
    assert design.timeline.duration == pytest.approx(8 * (6 - 4 * 117e-6))
    assert design.duration_s == pytest.approx(8 * 6)


def test_a_fixed_big_delta_stretches_the_mixing_time_and_not_te():
    facts = seqsim.design(
        protocol(diffusion={"preparation": "stimulated-echo"}, timing={"big_delta_ms": 300})
    ).to_dict()
    assert facts["big_delta_ms"] == 300
    assert facts["mixing_ms"] > 270
    assert facts["te_ms"] < 30
