"""A field of view that is moved within its plane: what the ADC plays, what is received, and the image."""

from dataclasses import replace

import h5py
import numpy as np
import peer
import pypulseq as pp
import pytest
from own_parts import Spiral
from samples import centroid, phantom, protocol, region

import seqsim
from seqsim.designer.fov_shift import _Tuner
from seqsim.formats.pulseq.write import seq_bytes

pytestmark = pytest.mark.filterwarnings("ignore:.*cannot give a tensor")

CENTRE = np.array([41.3, -77.7, 6.0])  # mm
TURN = np.array([[0.8, -0.36, 0.48], [0.6, 0.48, -0.64], [0, 0.8, 0.6]])
SCANNERS = [("siemens", "1.5.0"), ("siemens", "1.4.1"), ("ge", "1.5.0"), ("ge", "1.4.1")]


def designed(kind="se-epi", centre=CENTRE, scanner=SCANNERS[0], keys=None, coils=1, **parts):
    b = 300 if (keys or {}).get("navigator", True) else 0  # weighted shots need one
    content = protocol(
        kind,
        scanner={"vendor": scanner[0], "pulseq_version": scanner[1], "coils": coils},
        geometry={"center_mm": centre, "matrix": [24, 12], "fov_mm": [96, 48]},
        diffusion={"scheme": None, "directions": [[1, 2, -1]], "b0_volumes": 0, "b_s_mm2": [b]},
        readout=keys or {},
        timing={"dummy_scans": 0, "tr_ms": 9000},
    )
    return seqsim.design(content, **parts)


def two_boxes(centre):
    """Without symmetry. The larger reaches beyond the band that a receiver without offsets would have."""
    return {
        "region": [
            region((30, 18, 30), center_mm=centre + np.array([17, 5, 0])),
            region((12, 10, 30), center_mm=centre + np.array([-25, -9, 0]), pd=0.6),
        ],
        "voxel_mm": [2, 1, 2],
    }


def receiver_phases(design, folder, vendor):
    """(samples,) in rad, and k as (samples, 3), both by PyPulseq from the file."""
    (folder / "a.seq").write_bytes(design.seq)
    sequence, phases = peer.read(folder / "a.seq", vendor), []
    for adc in (sequence.get_block(n).adc for n, row in sequence.block_events.items() if row[5]):
        times = (np.arange(adc.num_samples) + 0.5) * adc.dwell
        modulation = adc.phase_modulation if np.size(adc.phase_modulation) else 0
        phases.append(adc.phase_offset + 2 * np.pi * adc.freq_offset * times + modulation)
    return np.concatenate(phases), sequence.calculate_kspace()[0].T


@pytest.mark.parametrize(
    ("scanner", "keys", "parts"),
    [
        (SCANNERS[0], {"shots": 2}, {}),
        (SCANNERS[0], {}, {"frame": seqsim.Frame(TURN)}),
        (SCANNERS[0], {}, {"readout": Spiral()}),
        (SCANNERS[2], {"ramp_sampling": False}, {}),
    ],
    ids=["ramps and navigators", "turned", "spiral", "ge"],
)
def test_the_receiver_follows_a_spin_at_the_centre(scanner, keys, parts, tmp_path):
    """This far off centre, a changing gradient needs a phase modulation."""
    far = CENTRE * [4, -2, 1]
    own, _ = receiver_phases(designed("se-epi", [0, 0, 0], scanner, keys, **parts), tmp_path, scanner[0])
    phases, k = receiver_phases(designed("se-epi", far, scanner, keys, **parts), tmp_path, scanner[0])
    plane = TURN[:, :2] if "frame" in parts else np.eye(3)[:, :2]
    expected = 2 * np.pi * (k @ plane) @ (far * 1e-3 @ plane)
    assert np.ptp(expected) > 20
    # Six digits of the slice and diffusion gradients leave k a little off 0 at the echo.
    assert np.abs(np.angle(np.exp(1j * (phases - own - expected)))).max() < 0.01


def test_near_the_isocentre_a_frequency_and_a_phase_are_enough():
    events = [block.adc for block in designed(centre=[20, -15, 0]).timeline.blocks if block.adc]
    assert all(adc.frequency and not adc.modulation for adc in events)


@pytest.mark.parametrize("frame", [seqsim.Frame(), seqsim.Frame(TURN)], ids=["axial", "turned"])
def test_a_centre_along_the_slice_direction_leaves_the_adc_alone(frame):
    design = designed(centre=17 * frame.rotation[:, 2], frame=frame)
    assert {(b.adc.frequency, b.adc.phase, b.adc.modulation) for b in design.timeline.blocks if b.adc} == {
        (0, 0, ())
    }


@pytest.mark.parametrize(
    ("kind", "scanner", "keys"),
    [
        *((kind, scanner, {}) for kind in ("se-epi", "line-scan") for scanner in SCANNERS),
        ("se-epi", SCANNERS[0], {"shots": 3, "partial_fourier": 0.75}),
        ("se-epi", SCANNERS[2], {"shots": 2, "navigator": False, "reference_lines": False}),
    ],
    ids=str,
)
@pytest.mark.slow
def test_moving_object_and_field_of_view_together_keeps_the_complex_image(kind, scanner, keys):
    here, there = (
        seqsim.recon(seqsim.simulate(designed(kind, c, scanner, keys).seq, two_boxes(c)), complex=True)
        for c in (CENTRE * [0, 0, 1], CENTRE)
    )
    assert np.abs(there.data - here.data).max() < 0.01 * np.abs(here.data).max()
    assert (there.affine - here.affine)[:3, 3] == pytest.approx(CENTRE * [1, 1, 0])


@pytest.mark.parametrize("engine", ["analytic", "bloch"])
@pytest.mark.parametrize("scanner", SCANNERS, ids=str)
@pytest.mark.slow
def test_the_signal_is_the_transform_of_the_box_about_the_centre(engine, scanner, tmp_path):
    """The slice profile sets the scale, so it is taken from the largest sample."""
    design, size, offset = designed(scanner=scanner), np.array([30, 18]), np.array([17, 5])
    box = phantom((*size, 30), center_mm=CENTRE + np.r_[offset, 0], t1_ms=1e5, t2_ms=1e5, tensor_mm2_s=0)
    spins = {"spins": 2**17} if engine == "bloch" else {}
    signal = seqsim.simulate(design, box | {"voxel_mm": [2, 2, 2]}, engine=engine, **spins).signal[0]
    phases, k = receiver_phases(design, tmp_path, scanner[0])
    k, train = k[:, :2] * 1e-3, slice(3 * len(signal) // 15, None)
    expected = np.sinc(k * size).prod(axis=1) * np.exp(1j * phases - 2j * np.pi * k @ (CENTRE[:2] + offset))
    scale = np.abs(signal[train]).max() / np.abs(expected[train]).max()
    assert scale > 0.4 * size.prod() * 4
    assert np.abs(signal / scale - expected)[train].max() < 0.02


def test_without_the_offsets_the_object_is_lost():
    """The field of view spans 72 to 168 mm, and the receiver hears ±48 mm."""
    centre = np.array([120, -20, 0])
    design = designed(centre=centre, keys={"ramp_sampling": False})
    plain = [replace(b, adc=b.adc and replace(b.adc, frequency=0, phase=0)) for b in design.timeline.blocks]
    unplayed = seq_bytes(replace(design.timeline, blocks=tuple(plain)))
    assert not seqsim.simulate(unplayed, two_boxes(centre)).signal.any()
    assert seqsim.recon(seqsim.simulate(design, two_boxes(centre))).data.max() > 0.1


def test_an_object_beyond_the_field_of_view_folds_along_y_only():
    design = designed(centre=CENTRE, keys={"ramp_sampling": False})

    def peak(offset):
        return seqsim.recon(
            seqsim.simulate(design, phantom((16, 16, 30), center_mm=CENTRE + offset))
        ).data.max()

    assert peak([7, 48, 0]) == pytest.approx(peak([7, 0, 0]), rel=0.01)
    assert peak([96 + 7, 0, 0]) == 0


def test_a_receiver_that_cannot_follow_the_ramps_is_named():
    with pytest.warns(seqsim.SeqsimWarning, match="filter removes some signal"):
        designed(centre=[200, 0, 0], scanner=SCANNERS[1])
    designed(centre=[200, 0, 0])
    designed(centre=[200, 0, 0], scanner=SCANNERS[1], keys={"ramp_sampling": False})


def test_raw_data_state_the_centre_and_give_the_same_images(tmp_path):
    simulation = seqsim.simulate(designed(keys={"acceleration": 2}, coils=8), two_boxes(CENTRE))
    simulation.save(tmp_path / "out")
    with h5py.File(tmp_path / "out/raw.h5") as file:
        assert file["dataset/data"][0]["head"]["position"] == pytest.approx(CENTRE * [-1, -1, 1])  # LPS
    images = seqsim.recon(tmp_path / "out/raw.h5")
    full = seqsim.recon(seqsim.simulate(designed(coils=8), two_boxes(CENTRE)))
    assert centroid(images.data[..., 0, 0], images.affine) == pytest.approx(
        centroid(full.data[..., 0, 0], full.affine), abs=0.3
    )


@pytest.mark.parametrize("preparation", ["spin-echo", "stimulated-echo"])
@pytest.mark.slow
def test_a_shift_that_runs_through_all_pulses_is_found(preparation):
    """As Pulseq's own shift does, every pulse and ADC gets the phase of all gradients so far."""
    centre, moved = np.array([41.3, -7.7, 0]), designed(centre=[41.3, -7.7, 0])._solution.protocol
    design = seqsim.design(
        designed(centre=[0, 0, 0], keys={"shots": 3, "navigator": False}).protocol,
        overrides={"diffusion.preparation": preparation},
    )
    blocks = tuple(_Tuner(moved, modulates=True).tuned(design.timeline.played(0, 10_000)))
    definitions = {key: text for key, text in design.timeline.definitions.items() if key != "FOVCenter"}
    file = seq_bytes(
        replace(design.timeline, blocks=blocks, order=np.arange(len(blocks)), definitions=definitions)
    )
    with pytest.warns(seqsim.SeqsimWarning, match="x = 41.3 mm, y = -7.7 mm"):
        there = seqsim.recon(seqsim.simulate(file, two_boxes(centre))).data
    here = seqsim.recon(seqsim.simulate(design, two_boxes(0 * centre))).data
    assert np.abs(there - here).max() < 0.01 * here.max()


def gradient_echo(shift=(0, 0), spoiling=0, echoes=1):
    """16 lines over 80 mm, in trains of `echoes`. A shift along x sets only a frequency."""
    system = pp.Opts(max_grad=2e6, max_slew=8e9)
    sequence, read = (
        pp.Sequence(system),
        pp.make_trapezoid("x", flat_area=200, flat_time=1.6e-3, system=system),
    )
    for shot in range(16 // echoes):
        phase = np.radians(spoiling * shot * (shot + 1) / 2) % (2 * np.pi)
        sequence.add_block(pp.make_block_pulse(0.5, duration=1e-4, phase_offset=phase, system=system))
        for echo in range(echoes):
            ky, sign = (shot * echoes + echo - 8) / 0.08, (-1) ** echo
            areas = {"y": 1 / 0.08} if echo else {"x": -read.area / 2, "y": ky}
            sequence.add_block(
                *(pp.make_trapezoid(a, area=areas[a], duration=1e-3, system=system) for a in areas)
            )
            offsets = {"freq_offset": sign * read.amplitude * shift[0]}
            offsets["phase_offset"] = (phase + 2 * np.pi * ky * shift[1]) % (2 * np.pi)
            adc = pp.make_adc(16, duration=1.6e-3, delay=read.rise_time, system=system, **offsets)
            sequence.add_block(pp.scale_grad(read, sign), adc)
        sequence.add_block(pp.make_delay(10))
    sequence.set_definition("FOV", [0.08, 0.08, 0.01])
    return sequence


@pytest.mark.parametrize(("spoiling", "echoes"), [(0, 1), (117, 1), (117, 16)])
@pytest.mark.slow
def test_a_shift_without_a_definition_is_found(spoiling, echoes):
    def image(sequence, centre):
        box = phantom((26, 18, 4), center_mm=[centre[0] * 1e3 + 12, centre[1] * 1e3 - 7, 0])
        return seqsim.recon(seqsim.simulate(sequence, box))

    plain, shift = image(gradient_echo(echoes=echoes), (0, 0)), (0.0613, -0.0171)
    spoiled = image(gradient_echo(spoiling=spoiling, echoes=echoes), (0, 0))
    with pytest.warns(seqsim.SeqsimWarning, match="x = 61.3 mm, y = -17.1 mm"):
        moved = image(gradient_echo(shift, spoiling, echoes), shift)
    for images, centre in ((spoiled, (0, 0)), (moved, shift)):
        assert np.abs(images.data - plain.data).max() < 0.002 * plain.data.max()
        place = np.array(centre) * 1e3 + [12, -7]
        assert centroid(images.data[..., 0, 0], images.affine) == pytest.approx(place, abs=0.3)
