"""Optimized waveforms in their real shots. The exported files are integrated without seqsim."""

import re
import subprocess
import sys

import numpy as np
import peer
import pytest
import shot_integrals
from samples import protocol, write

import seqsim
from seqsim import InfeasibleError, InputError

DIRECTIONS = [[2, -1, 0.5], [-0.3, 1, 0.2], [0.4, 0.1, -1], [1, 1, 0.1], [0.2, -1, 1], [-1, 0.3, 1]]
SAFE = {"stimulation": "example"}
GE = {"preset": "ge-premier", "field_T": None, "max_grad_mT_m": None, "max_slew_T_m_s": None}
slow = pytest.mark.slow


def optimized(kind="se-epi", *, scanner=(), geometry=(), timing=(), readout=(), **diffusion):
    return protocol(
        kind,
        scanner=dict(scanner),
        geometry={"slice_thickness_mm": 3} | dict(geometry),
        diffusion={"waveform": "optimized", "scheme": None, "directions": DIRECTIONS} | diffusion,
        timing=dict(timing),
        readout=dict(readout),
    )


def exported(design, folder, pulses=2, vendor="siemens"):
    (folder / "scan.seq").write_bytes(design.seq)
    sequence = peer.read(folder / "scan.seq", vendor)
    echo = design.te_ms + 1e-6 * design._solution.timing.pulses.mixing
    return sequence, list(shot_integrals.shots(sequence, echo, pulses))[-len(design.b_nominal) :]


def plain_moment(order, b=1000):
    """Of trapezoids with this b, at the least: two lobes of 80 mT/m that follow each other."""
    length = (1.5 * b * 1e6 / (peer.GAMMA * 0.08) ** 2) ** (1 / 3) * 1e3
    return 80 * length ** (order + 1) * (1, 2)[order - 1]


def test_an_m2_file_nulls_the_moments_of_all_gradients_and_keeps_the_limits(tmp_path):
    design = seqsim.design(optimized(null_moments=2, scanner=SAFE))
    sequence, shots = exported(design, tmp_path)
    for shot, matrix in zip(shots, design.b_matrices, strict=True):
        assert shot.b == pytest.approx(matrix, abs=0.2)
        # The crushers and the echo train alone leave over 1%, also in the unweighted volume.
        assert all(np.linalg.norm(shot.moment(n)) < 1e-4 * plain_moment(n) for n in (1, 2))
    assert np.trace(design.b_matrices[1:], axis1=1, axis2=2) == pytest.approx(1000, rel=0.03)
    amplitude, slew = shot_integrals.peaks(sequence)
    assert 79 < amplitude <= 80 and slew <= 200


@slow
def test_pypulseq_finds_an_m2_file_just_within_the_pns_limit(tmp_path):
    content = optimized(null_moments=2, scanner=SAFE, timing={"tr_ms": 1000}, b0_volumes=0)
    design = seqsim.design(content)
    assert 0.99 < shot_integrals.safe_level(exported(design, tmp_path)[0]) <= 1


@pytest.mark.parametrize("scanner", [{}, pytest.param(GE, marks=slow), pytest.param(SAFE, marks=slow)])
def test_each_shell_has_its_own_b_tensor_about_each_direction_at_one_te(tmp_path, scanner):
    b, deltas = [1200, 1200, 600, 900], [1, 0, -0.5, 0.4]
    if not scanner:
        b, deltas = b[2:], deltas[2:]
    design = seqsim.design(optimized(b_s_mm2=b, b_delta=deltas, scanner=scanner))
    sequence, shots = exported(design, tmp_path, vendor="ge" if scanner is GE else "siemens")
    asked = zip(np.repeat(b, 6), np.repeat(deltas, 6), DIRECTIONS * len(b), strict=True)
    for shot, matrix, (trace, delta, vector) in zip(shots[1:], design.b_matrices[1:], asked, strict=True):
        axis = np.outer(vector, vector) / np.dot(vector, vector)
        assert shot.b == pytest.approx(matrix, abs=0.2)
        assert shot.b_delta == pytest.approx(delta, abs=0.01)
        if delta != 1:
            assert shot.b / trace == pytest.approx((1 - delta) / 3 * np.eye(3) + delta * axis, abs=0.005)
    amplitude, slew = shot_integrals.peaks(sequence)
    assert amplitude <= (70 if scanner is GE else 80) and slew <= 200


@slow
def test_eddy_currents_and_the_concomitant_phase_are_null_only_if_asked(tmp_path):
    def residues(**keys):
        design = seqsim.design(optimized(**keys))
        bare, shot = exported(design, tmp_path)[1][:2]
        readout = design.te_ms - design.to_dict()["intervals_ms"]["t_epi"]
        eddy = [np.abs((shot.eddy(tau) - bare.eddy(tau))[:2]).max() for tau in (30, 80)]
        return design.te_ms, max(eddy), shot.maxwell_index(readout)

    te, eddy, maxwell = residues(null_concomitant=False)
    nulled = residues(null_eddy_ms=[30, 80])
    assert nulled[0] > te and nulled[1] < 0.01 * eddy and nulled[2] < 1440 < maxwell / 10


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=slow) for seed in range(1, 9))])
def test_te_is_never_longer_than_that_of_trapezoids(seed):
    rng = np.random.default_rng(seed)
    scanner = [{}, SAFE, GE][seed % 3] | {"max_grad_mT_m": int(rng.integers(30, 200))}
    keys = {"b_s_mm2": [int(10 ** rng.uniform(2.3, 3.7))], "scanner": scanner}
    keys |= {"geometry": {"matrix": int(rng.choice([8, 16, 64]))}}
    keys["preparation"] = ["spin-echo", "spin-echo", "stimulated-echo", "twice-refocused"][seed % 4]
    free = {"null_concomitant": False} if keys["preparation"] == "twice-refocused" else {}
    plain = seqsim.design(optimized(waveform="trapezoid", **keys)).te_ms
    assert seqsim.design(optimized(**keys, **free)).te_ms <= plain


@slow
@pytest.mark.parametrize("preparation", ["stimulated-echo", "twice-refocused"])
def test_m1_is_null_with_each_preparation_in_turned_slices(tmp_path, preparation):
    geometry = {"normal": [1, -2, 3], "center_mm": [5, -10, 15]}
    design = seqsim.design(
        optimized(preparation=preparation, null_moments=1, geometry=geometry, scanner=SAFE)
    )
    for shot, matrix in zip(exported(design, tmp_path, pulses=3)[1], design.b_matrices, strict=True):
        assert shot.b == pytest.approx(matrix, abs=0.2)
        assert np.linalg.norm(shot.moment(1)) < 1e-4 * plain_moment(1)


@slow
def test_any_angle_holds_the_vectors_length(tmp_path):
    keys = {"b_s_mm2": [800, 800], "b_delta": [1, 0], "null_moments": 1, "scanner": SAFE}
    design = seqsim.design(optimized(geometry={"any_angle": True}, **keys))
    assert 78 < max(np.linalg.norm(shot.played, axis=1).max() for shot in exported(design, tmp_path)[1]) <= 80


@slow
def test_one_spherical_tensor_uses_each_axis_in_full():
    keys = {"b_s_mm2": [1500], "b_delta": 0}
    design = seqsim.design(optimized(directions=[[1, 0, 0]], **keys))
    assert np.linalg.norm(design.waveforms(1).gradient_mT_m, axis=1).max() > 130
    assert design.te_ms < 0.9 * seqsim.design(optimized(**keys)).te_ms


@slow
def test_adjust_plays_the_b_that_is_asked_for(tmp_path):
    design = seqsim.design(
        optimized(b_s_mm2=[700, 700], b_delta=[1, 0], null_moments=1, cross_terms="adjust")
    )
    shots = exported(design, tmp_path)[1][1:]
    assert [np.trace(shot.b) for shot in shots] == pytest.approx([700] * 12, rel=2e-4)
    assert [shot.b_delta for shot in shots] == pytest.approx([1] * 6 + [0] * 6, abs=0.01)


@pytest.mark.slow
def test_a_fixed_te_works_exactly_from_the_shortest_on():
    def at(te):
        return seqsim.design(optimized(null_moments=1, b_s_mm2=[400], timing={"te_ms": te}))

    shortest = at(None).te_ms
    for te in (shortest, shortest + 0.02, shortest + 30):
        assert at(te).te_ms == pytest.approx(te)


@pytest.mark.slow
def test_a_refusal_names_the_constraint_that_costs_most_and_a_te_that_works():
    keys = {"null_moments": 1, "null_eddy_ms": 1000, "b_s_mm2": [400]}
    with pytest.raises(InfeasibleError, match="costs most is null_") as refused:
        seqsim.design(optimized(timing={"te_ms": 40}, **keys))
    key, gain, te = re.search(
        r"is (null_\w+).* about ([\d.]+) ms.*te_ms = ([\d.]+)\.$", str(refused.value)
    ).groups()
    assert seqsim.design(optimized(**keys)).te_ms == float(te)
    tes = {
        name: seqsim.design(optimized(**keys | {name: None})).te_ms
        for name in ("null_moments", "null_eddy_ms")
    }
    assert key == min(tes, key=tes.get)
    assert float(te) - tes[key] == pytest.approx(float(gain), abs=1.0)


@slow
def test_at_a_fixed_tr_the_lobes_keep_the_duty_cycle_with_a_longer_te(tmp_path):
    keys = {"timing": {"tr_ms": 1500}, "geometry": {"slices": 10, "slice_gap_mm": 6}, "b_s_mm2": [2000]}
    free = seqsim.design(optimized(**keys))
    held = seqsim.design(optimized(scanner={"max_grad_rms_mT_m": 14}, **keys))
    assert held.limited_by == "gradient load" and held.te_ms > free.te_ms + 2
    sequence, times = exported(held, tmp_path)[0], np.arange(0, held.duration_s, 2e-5)
    for axis in sequence.waveforms():
        energy = np.cumsum(np.interp(times, *axis) ** 2) / shot_integrals.MT_M**2
        assert np.sqrt((energy[500_000:] - energy[:-500_000]).max() / 500_000) <= 14
    with pytest.raises(InfeasibleError, match="gradient load"):
        seqsim.design(optimized(waveform="trapezoid", scanner={"max_grad_rms_mT_m": 14}, **keys))


@slow
def test_the_same_protocol_gives_the_same_file_in_another_process(tmp_path, monkeypatch):
    path = write(
        tmp_path / "p.toml", optimized(b_s_mm2=[900, 900], b_delta=[1, 0], null_moments=1, scanner=SAFE)
    )
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    code = "import sys, seqsim; sys.stdout.buffer.write(seqsim.design(sys.argv[1]).seq)"
    other = subprocess.run([sys.executable, "-c", code, path], capture_output=True, check=True).stdout
    assert other == seqsim.design(path).seq


def test_times_that_a_free_waveform_does_not_have_are_refused():
    with pytest.raises(InputError, match="has no δ and Δ"):
        seqsim.design(optimized(timing={"small_delta_ms": 10}))
