"""What the exported pulses select, by a Bloch simulation that shares no code with seqsim."""

import math
from contextlib import nullcontext

import bloch_peer
import numpy as np
import peer
import pytest
from samples import assert_recovers, phantom, protocol
from scipy.ndimage import gaussian_filter1d

import seqsim

THICKNESS = 4e-3
Z = np.linspace(-3, 3, 1501) * THICKNESS


def exported(tmp_path, **tables):
    """One unweighted shot, and the design."""
    tables["diffusion"] = {"b_s_mm2": [0], "b0_volumes": 0} | tables.get("diffusion", {})
    tables["timing"] = {"dummy_scans": 0, "tr_ms": 20_000} | tables.get("timing", {})
    design = seqsim.design(protocol(**tables))
    (tmp_path / "one.seq").write_bytes(design.seq)
    vendor = tables.get("scanner", {}).get("vendor", "siemens")
    return bloch_peer.shots(peer.read(tmp_path / "one.seq", vendor))[0], design


def echo(blocks, design, centre=0.0, **options):
    """Mxy across the slice. A stimulated echo's is doubled, since ideal pulses give half."""
    mixing = design.to_dict()["mixing_ms"]
    m = bloch_peer.play(blocks, centre + Z, (design.te_ms + mixing) * 1e-3, 3.0, **options)
    return (m[:, 0] + 1j * m[:, 1]) * (2 if mixing else 1)


def signal(profile):
    return abs(np.trapezoid(profile, Z)) / THICKNESS


def width(profile):
    """At half height, once what the crushers wind up (eight cycles a slice or more) is filtered out."""
    spectrum, cycles = np.fft.fft(profile), np.fft.fftfreq(len(Z), Z[1] - Z[0]) * THICKNESS
    smooth = np.abs(np.fft.ifft(spectrum * (np.abs(cycles) < 3)))
    return np.ptp(Z[smooth > smooth.max() / 2]) / THICKNESS


@pytest.mark.parametrize(
    "tables",
    [
        {},
        {"scanner": {"vendor": "ge", "pulseq_version": "1.4.1"}, "geometry": {"center_mm": [0, 0, -31]}},
        {"scanner": {"max_b1_uT": 7}, "geometry": {"center_mm": [0, 0, 47]}},
        {"diffusion": {"preparation": "twice-refocused"}},
        {"diffusion": {"preparation": "stimulated-echo"}},
        {"pulses": {"refocusing_width": 2, "gradient_reversal": False, "excitation_ms": 2}},
    ],
    ids=str,
)
@pytest.mark.slow
def test_the_slice_is_the_one_asked_for_and_the_one_reported(tables, tmp_path):
    blocks, design = exported(tmp_path, **tables)
    profile = echo(blocks, design, tables.get("geometry", {}).get("center_mm", [0, 0, 0])[2] * 1e-3)
    assert width(profile) == pytest.approx(1, abs=0.08)
    assert signal(profile) > 0.85
    reported = design.to_dict()["slice"]
    assert reported["signal"] == pytest.approx(signal(profile), abs=0.02)
    assert reported["width_mm"] / 4 == pytest.approx(width(profile), abs=0.04)


@pytest.mark.slow
def test_flip_angles_scale_the_centre_of_the_slice(tmp_path):
    blocks, design = exported(tmp_path, pulses={"excitation_deg": 78, "refocusing_deg": 160})
    flips = [360 * abs(b.rf.signal.sum()) * 1e-6 for b in blocks if b.rf]
    assert flips[1:] == pytest.approx([78, 160], rel=1e-4)
    centre = abs(gaussian_filter1d(echo(blocks, design), 15)[len(Z) // 2])
    assert centre == pytest.approx(math.sin(math.radians(78)) * math.sin(math.radians(80)) ** 2, abs=0.03)


def test_verse_keeps_peak_b1_without_a_longer_pulse(tmp_path):
    blocks, design = exported(tmp_path, scanner={"max_b1_uT": 8})
    refocusing = [block for block in blocks if block.rf][-1]
    assert np.abs(refocusing.rf.signal).max() / 42.577 == pytest.approx(8, rel=1e-3)
    assert refocusing.rf.shape_dur <= 4e-3 + 1e-9
    assert np.ptp(np.abs(refocusing.gz.waveform[1:-1])) > 0
    assert design.te_ms <= exported(tmp_path)[1].te_ms + 0.1


@pytest.mark.parametrize("engine", ["analytic", pytest.param("bloch", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_verse_slices_lie_in_their_places(engine):
    tables = {
        "geometry": {"slices": 2, "slice_gap_mm": 8, "center_mm": [0, 0, 30]},
        "diffusion": {"b_s_mm2": [0]},
    }
    tables["diffusion"]["b0_volumes"] = 0
    scanned = phantom((16, 16, 9), center_mm=[0, 0, 36], tensor_mm2_s=0)
    plain, verse = (
        seqsim.recon(seqsim.simulate(seqsim.design(protocol(scanner=keys, **tables)), scanned, engine=engine))
        for keys in ({}, {"max_b1_uT": 7})
    )
    assert verse.affine[2, 2:] == pytest.approx([12, 24])
    assert verse.data[16, 16, 1, 0] == pytest.approx(plain.data[16, 16, 1, 0], rel=0.03)
    assert verse.data[16, 16, 0, 0] < 0.02 * verse.data[16, 16, 1, 0]


def test_tensors_come_back_through_verse_and_low_flip_angles():
    tables = {"scanner": {"max_b1_uT": 7}, "pulses": {"excitation_deg": 70, "refocusing_deg": 150}}
    assert_recovers(seqsim.run(protocol(geometry={"slices": 2}, **tables), phantom(), snr=math.inf))


@pytest.mark.parametrize("version", ["1.5.0", "1.4.1"])
@pytest.mark.slow
def test_fat_is_suppressed_also_where_the_field_or_b1_is_off(version, tmp_path):
    blocks, design = exported(tmp_path, scanner={"pulseq_version": version})
    saturation = next(block.rf for block in blocks if block.rf)
    assert (saturation.freq_ppm, saturation.freq_offset == 0) == (
        (-3.4, True) if version == "1.5.0" else (0, False)
    )
    water = signal(echo(blocks, design))

    def fat(offset=0, b1=1.0):
        return signal(echo(blocks, design, offset=offset - 3.4 * 42.577 * 3, b1=b1, t1=0.38)) / water

    assert fat() < 0.02
    assert max(fat(100), fat(-100), fat(b1=0.8), fat(b1=1.2)) < 0.12
    assert min(signal(echo(blocks, design, offset=offset)) for offset in (100, -100)) > 0.85 * water


@pytest.mark.parametrize(("order", "tr"), [("interleaved", 6000), ("sequential", 1500)])
@pytest.mark.slow
def test_the_reported_crosstalk_is_what_neighbours_take(order, tr):
    def centre(gap):
        geometry = {"slices": 5, "slice_gap_mm": gap, "slice_order": order}
        with (
            pytest.warns(match="cross-talk|hold echoes")
            if (order, gap) == ("sequential", 0)
            else nullcontext()
        ):
            design = seqsim.design(protocol(geometry=geometry, timing={"tr_ms": tr}))
        images = seqsim.recon(seqsim.simulate(design, phantom((24, 24, 120), t1_ms=830)))
        return images.data[16, 16, 2, 3], design.to_dict()["slice"]["crosstalk"]

    (gapless, reported), (apart, none) = centre(0), centre(12)
    assert none < 1e-3
    assert reported == pytest.approx(1 - gapless / apart, abs=0.01)


@pytest.mark.slow
def test_gapless_slices_give_nearly_the_whole_voxel():
    """Windowed sinc pulses of one width gave 0.63 of it."""
    design = seqsim.design(protocol(geometry={"slices": 9}))
    images = seqsim.recon(seqsim.simulate(design, phantom((64, 64, 80), tensor_mm2_s=0)))
    assert images.data[16, 16, 4, 0] / math.exp(-design.te_ms / 80) > 0.93


def test_the_rf_energy_is_that_of_the_file(tmp_path):
    blocks, design = exported(tmp_path)
    energy = sum((np.abs(b.rf.signal / 42.577478) ** 2).sum() * 1e-3 for b in blocks if b.rf)
    reported = design.to_dict()["rf"]
    assert reported["energy_per_shot_uT2_ms"] == pytest.approx(energy, rel=1e-4)
    assert reported["energy_per_shot_in_1_ms_180s"] == pytest.approx(energy / 11.743**2, rel=1e-3)
    assert reported["b1_rms_uT"] == pytest.approx(math.sqrt(energy / 20_000), rel=1e-3)
