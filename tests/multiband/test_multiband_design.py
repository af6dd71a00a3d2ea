"""Multiband files as PyPulseq reads them: where the pulses act, the blips, the order, and the refusals."""

import re

import bloch_peer
import numpy as np
import peer
import pytest
from samples import protocol

import seqsim

GAMMA_BAR = 42.577478e6


def multiband(bands=3, slices=12, scanner=None, geometry=None, **readout):
    return protocol(
        scanner={"max_b1_uT": 20} | (scanner or {}),
        geometry={"slices": slices, "slice_thickness_mm": 3, "slice_gap_mm": 1} | (geometry or {}),
        diffusion={"scheme": None, "directions": [[3, 1, 2]]},
        readout={"multiband": bands} | readout,
        timing={"dummy_scans": 1},
    )


def exported(content, folder):
    with pytest.warns(seqsim.SeqsimWarning, match="cannot give a tensor"):
        design = seqsim.design(content)
    (folder / "scan.seq").write_bytes(design.seq)
    return design, peer.read(folder / "scan.seq", content["scanner"].get("vendor", "siemens"))


def labels(shot):
    return {label.label: label.value for label in shot[0].label.values()}


def echo_profile(shot, z, field_T=3.0):
    """2 |α β| of the excitation times |β|² of the refocusing pulse, by rotations on the RF raster."""
    parts = []
    for block in [block for block in shot if block.rf and block.gz]:
        rf, dwell = block.rf, block.rf.t[1] - block.rf.t[0]
        field = rf.signal * np.exp(2j * np.pi * rf.freq_offset * rf.t)
        alpha, beta = np.ones(len(z), complex), np.zeros(len(z), complex)
        for b1, gradient in zip(field, bloch_peer.z_gradient(block, rf.delay + rf.t), strict=True):
            rate = np.hypot(abs(b1), gradient * z) + 1e-9
            sine = np.sin(np.pi * rate * dwell) / rate
            a, b = np.cos(np.pi * rate * dwell) - 1j * gradient * z * sine, -1j * b1 * sine
            alpha, beta = a * alpha - b.conj() * beta, b * alpha + a.conj() * beta
        parts.append((alpha, beta))
    (alpha, beta), (_, refocusing) = parts
    return 2 * np.abs(alpha * beta) * np.abs(refocusing) ** 2


@pytest.mark.slow
@pytest.mark.parametrize(("bands", "scanner"), [(3, {}), (4, {"vendor": "ge", "pulseq_version": "1.4.1"})])
def test_a_bloch_simulation_of_the_exported_pulses_finds_each_slice_in_its_place(bands, scanner, tmp_path):
    design, sequence = exported(multiband(bands, 4 * bands, scanner, {"center_mm": [0, 0, 17]}), tmp_path)
    places, z = (17 + 4 * np.arange(4 * bands) - 2 * (4 * bands - 1)) * 1e-3, np.arange(-20e-3, 54e-3, 2e-4)
    shots = [shot for shot in bloch_peer.shots(sequence) if any(block.adc for block in shot)]
    single = next(shot for shot in shots if labels(shot)["SLC"] == 9)
    for shot, slices in ((single, [9]), (shots[-1], range(labels(shots[-1])["SLC"], 4 * bands, 4))):
        assert labels(shot)["REF"] == (len(slices) == 1)
        profile, outside = echo_profile(shot, z), np.ones(len(z), bool)
        for place in places[list(slices)]:
            near = np.abs(z - place) < 4e-3
            outside &= ~near
            assert np.average(z[near], weights=profile[near]) == pytest.approx(place, abs=6e-5)
            assert profile[near].max() == pytest.approx(1, abs=0.01)
            assert profile[near].sum() * 2e-4 == pytest.approx(3e-3, rel=0.06)
        assert profile[outside].max() < 0.005
    peak = max(np.abs(block.rf.signal).max() for block in shots[-1] if block.rf) / GAMMA_BAR * 1e6
    assert 19 < peak <= 20
    assert design.to_dict()["rf"]["peak_b1_uT"] == pytest.approx(peak, rel=1e-3)


@pytest.mark.parametrize(("bands", "peak"), [(3, 2.22), (4, 2.45), (6, 3.03), (8, 3.19)])
def test_the_phases_give_the_peaks_of_wongs_table(bands, peak):
    from seqsim.designer.multiband import peak_factor

    assert peak_factor(bands) == pytest.approx(peak, rel=0.015)


@pytest.mark.parametrize(("keys", "shift"), [({}, 3), ({"caipi_shift": 2, "acceleration": 2}, 2)])
@pytest.mark.slow
def test_kz_steps_with_each_echo_and_the_reference_has_no_blips(keys, shift, tmp_path):
    _, sequence = exported(multiband(fat_saturation=False, reference_lines=False, **keys), tmp_path)
    shots = [shot for shot in bloch_peer.shots(sequence) if any(block.adc for block in shot)]

    def kz(shot):
        first = next(n for n, block in enumerate(shot) if block.adc) - 1  # the prephaser
        found, total = [], 0.0
        for block in shot[first:-2]:
            times = np.linspace(0, block.block_duration, 2001)
            gradient = bloch_peer.z_gradient(block, times)
            found += [total + np.trapezoid(gradient[:1001], times[:1001])] * bool(block.adc)
            total += np.trapezoid(gradient, times)
        return np.array(found)

    assert not kz(shots[0]).any()
    cycles = kz(shots[-1]) * 16e-3  # of one band against the next
    assert len(cycles) == 32 // keys.get("acceleration", 1)
    np.testing.assert_allclose(np.diff(cycles) % 1, 1 / shift, atol=2e-3)
    assert np.abs(cycles).max() == pytest.approx((shift - 1) / shift / 2, abs=2e-3)


@pytest.mark.parametrize("groups", [5, 6, 8, 10, 23, 24, 26])
def test_neighbouring_slices_lie_about_half_a_tr_apart_also_between_bands(groups):
    from seqsim.designer.protocol import Geometry

    played = Geometry((0.2, 0.2), (8, 8), 2e-3, 3 * groups, 0, "interleaved", 3).played_groups
    turn = np.array([next(t for t, group in enumerate(played) if n in group) for n in range(3 * groups)])
    apart = np.abs(np.diff(turn))
    assert np.minimum(apart, groups - apart).min() >= (groups - 1) // 2


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (
            multiband(3, 70),
            r"does not divide the 70 slices\. Use geometry.slices = 69 or 72, or multiband = 2",
        ),
        (multiband(4, 12, {"coils": 3}), r"3 coils cannot.*coils = 4 or more, or multiband = 3"),
        (multiband(3, 12, {"coils": 4}, acceleration=2), r"coils = 6 or more, or multiband = 2"),
        (multiband(3, 3), r"bands lie 4 mm apart.*Use geometry.slices = 12"),
        (multiband(9, 72), "multiband"),
        (protocol("line-scan", readout={"multiband": 2}), "multiband goes only with kind = 'se-epi'"),
        (multiband(reversed_b0="some"), "true, false or a number of volumes"),
    ],
)
def test_what_cannot_work_is_refused_with_the_nearest_that_does(content, words):
    with pytest.raises(seqsim.InputError, match=words):
        seqsim.design(content | {"diffusion": protocol()["diffusion"]})


def test_both_remedies_for_overlapping_bands_work():
    with pytest.raises(seqsim.InputError) as refusal:
        seqsim.design(protocol(geometry={"slices": 2}, readout={"multiband": 2}))
    slices, gap = re.search(r"slices = (\d+), or slice_gap_mm = ([\d.]+)\.$", str(refusal.value)).groups()
    for geometry in ({"slices": int(slices)}, {"slices": 2, "slice_gap_mm": float(gap)}):
        design = seqsim.design(protocol(geometry=geometry, readout={"multiband": 2}))
        assert design.to_dict()["slice"]["bands"] == 2
