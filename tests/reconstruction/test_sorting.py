"""Other people's sequences: each gives the phantom's tensor in its place, or is refused with its cause."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pypulseq as pp
import pytest
from foreign import Scan
from foreign_checks import CENTRE, RADIUS, assert_tensor_in_place, on_scanner, places, simulated
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import assert_recovers, phantom, protocol
from scipy.spatial.transform import Rotation
from scipy.special import j1

import seqsim

SAGITTAL = np.eye(3)[:, [2, 1, 0]]
TILTED = Rotation.from_euler("zx", [30, 20], degrees=True).as_matrix()
NO_DIRECTIONS = np.zeros((0, 3))


@pytest.mark.parametrize(
    ("keys", "coils", "said"),
    [
        ({"downwards": True, "calibration": 3}, 1, "20 unlabelled lines without phase encoding"),
        ({"axes": SAGITTAL, "skipped": 6, "reference_lines": True, "labels": True}, 4, "reference lines"),
        ({"axes": np.eye(3)[:, [1, 0, 2]] * [1, -1, 1], "slices": (0.008, -0.008)}, 1, "from the images"),
        ({"one_adc": True, "reference_lines": True}, 1, "reference lines"),
        ({"shots": 2, "navigator": True, "shots_outside": True, "averages": 2}, 4, "navigator line"),
        ({"acceleration": 2, "reference": "unlabelled"}, 8, "taken as coil references"),
        ({"acceleration": 2, "reference": "integrated", "labels": True}, 8, "SENSE"),
        ({"acceleration": 3, "reference": "gradient echo", "matrix": 24}, 16, "reference scan"),
        ({"readout": "spiral"}, 1, "trajectory"),
        ({"matrix": 21, "definitions": {"FOV": None}}, 1, "No FOV is defined. It is taken as 120 × 120 mm"),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, dict) else "",
)
def test_the_tensor_comes_back_in_its_place(keys, coils, said):
    scan = Scan(**keys)
    images = seqsim.recon(simulated(scan, coils))
    assert images.data.shape[1:] == (scan.matrix, len(scan.slices), 7)
    assert_tensor_in_place(images, scan)
    assert said in " ".join(images.notes)
    assert images.to_dict()["ReconstructionNotes"] == images.notes


@st.composite
def scans(draw):
    def choose(*values):
        return draw(st.sampled_from(values))

    order = np.eye(3)[:, draw(st.permutations(range(3)))] * [choose(1, -1) for _ in range(3)]
    turn = Rotation.from_rotvec(order[:, 2] * choose(0, 0.6) + order[:, 0] * choose(0, 0, 0, 0.1))
    keys = {"axes": turn.as_matrix() @ order, "downwards": choose(False, True), "labels": choose(False, True)}
    keys |= {"calibration": choose(None, 0, 4, 7), "reference_lines": choose(False, True)}
    keys |= {"noise": keys["labels"] and choose(False, True), "skipped": choose(0, 0, 5)}
    special = choose(
        {"slices": (-0.007, 0.009)},
        {"one_adc": True},
        {"echoes": 2, "skipped": 0},
        {"shots": 2, "navigator": choose(False, True), "shots_outside": choose(False, True)},
        {"averages": 2},
        {"acceleration": 2, "reference": choose("separate", "unlabelled", "gradient echo")},
        {"acceleration": 2, "reference": "integrated", "labels": True, "skipped": 0},
        {"bands": (-0.012, 0.012), "reference": choose("separate", "unlabelled")},
        {"readout": "spiral", "calibration": None, "reference_lines": False},
    )
    return Scan(matrix=choose(24, 25), **keys | special), choose("SIEMENS", "seqsim")


@pytest.mark.slow
@settings(max_examples=24)
@given(scans())
def test_any_scan_in_either_sign(tmp_path_factory, case):
    scan, vendor = case
    coils = 12 if scan.reference or scan.shots > 1 else 1
    raw, seq = on_scanner(simulated(scan, coils), scan, tmp_path_factory.mktemp("scan"), vendor)
    if scan.echoes == 1:
        return assert_tensor_in_place(seqsim.recon(raw, seq=seq), scan)
    with pytest.warns(seqsim.SeqsimWarning, match="The volumes differ in TE"):
        images = seqsim.recon(raw, seq=seq)
    return assert_tensor_in_place(images, scan, exclude=range(1, 14, 2))


@pytest.mark.slow
def test_bands_are_parted_by_coils_and_blips():
    scan = Scan(bands=(-0.012, 0.012), reference="separate")
    images = seqsim.recon(simulated(scan, 12))
    assert_tensor_in_place(images, scan)
    assert images.to_dict()["MultibandAccelerationFactor"] == 2


@pytest.mark.slow
def test_three_bands_move_each_in_its_own_direction():
    """Two bands move by half the field of view, which hides the sign of their blips."""
    scan = Scan(bands=(-0.012, 0.0, 0.012), reference="separate", matrix=24)
    assert_tensor_in_place(seqsim.recon(simulated(scan, 16)), scan)


@pytest.mark.slow
def test_a_designed_scan_in_a_turned_frame():
    frame = seqsim.Frame(TILTED, [7, -5, 3])
    design = seqsim.design(protocol(geometry={"matrix": 24, "fov_mm": 96}), frame=frame)
    run = seqsim.run(design, phantom((60, 60, 60), center_mm=[7, -5, 3]), snr=np.inf)
    assert run.images.affine[:3, :3] / 4 == pytest.approx(TILTED)
    assert_recovers(run)


def test_two_bands_and_one_coil_are_both_placed_and_warned_of():
    scan = Scan(bands=(-0.01, 0.01), directions=NO_DIRECTIONS)
    with pytest.warns(seqsim.SeqsimWarning, match="2 slices are read at once, and 1 coil cannot part them"):
        images = seqsim.recon(simulated(scan))
    assert images.affine[2] == pytest.approx([0, 0, 20, -10], abs=0.01)


def joined(*scans):
    """One sequence that plays the scans in turn."""
    sequence = scans[0].build()
    for other in (scan.build() for scan in scans[1:]):
        for number in other.block_events:
            sequence.add_block(other.get_block(number))
    return SimpleNamespace(build=lambda: sequence)


def test_opposite_blips_are_not_the_shots_of_one_image():
    keys = {"acceleration": 2, "directions": NO_DIRECTIONS}
    between = type("Between", (Scan,), {"_rows": lambda *_: np.arange(9, -10, -2)})(**keys)
    with pytest.warns(seqsim.SeqsimWarning, match="opposite blips of their coil reference"):
        images = seqsim.recon(simulated(joined(Scan(reference="separate", **keys), between), 8))
    assert images.to_dict()["ParallelReductionFactorInPlane"] == 2
    assert images._series.reversed.tolist() == [False, True]


def test_a_calibration_shot_may_lie_between_the_slices():
    calibration = type("Unblipped", (Scan,), {"_rows": lambda *_: np.zeros(20, int)})(
        directions=NO_DIRECTIONS
    )
    scan = Scan(slices=(-0.008, 0.008))
    images = seqsim.recon(simulated(joined(calibration, scan)))
    assert_tensor_in_place(images, scan)
    assert "from a calibration shot" in " ".join(images.notes)


def test_folding_is_warned_of_behind_a_calibration_shot():
    with pytest.warns(seqsim.SeqsimWarning, match="Only one line in 2 is read.*folded"):
        seqsim.recon(simulated(Scan(acceleration=2, calibration=0, directions=NO_DIRECTIONS), 4))


@pytest.mark.parametrize(
    "keys", [{"readout": "radial", "shots": 32}, {"readout": "spiral", "shots": 2}], ids=str
)
def test_spokes_and_spirals_give_the_tapered_transform_of_a_disc(keys):
    images = seqsim.recon(simulated(Scan(matrix=16, directions=NO_DIRECTIONS, **keys), 4))
    k = np.moveaxis(np.indices((16, 16)) - 8, 0, -1) / 120 + 1e-9
    size, radius = np.linalg.norm(k, axis=-1), np.sqrt(RADIUS**2 - CENTRE[2] ** 2)
    spectrum = j1(2 * np.pi * radius * size) / size * np.cos(np.pi / 2 * (30 * size - 1).clip(0, 1)) ** 2
    waves = np.exp(2j * np.pi * np.einsum("xyi,uvi->xyuv", (places(images) - CENTRE)[:, :, 0, :2], k))
    expected, image = np.abs(np.tensordot(waves, spectrum, 2)), images.data[:, :, 0, 0]
    assert image / np.linalg.norm(image) == pytest.approx(expected / np.linalg.norm(expected), abs=0.004)
    assert image.max() == pytest.approx(
        seqsim.recon(simulated(Scan(matrix=16, directions=NO_DIRECTIONS))).data.max(), rel=0.05
    )


def gradient_echo(rows=range(-8, 8), echoes=1, labels=lambda row: {}, partitions=(0,), spoiling=0):
    """16 × 16 over 96 mm, with a hard pulse. The ADC's phase stays 0."""
    system = pp.Opts(max_grad=2e6, max_slew=8e9)
    sequence, read = (
        pp.Sequence(system),
        pp.make_trapezoid("x", flat_area=16 / 0.096, flat_time=1.6e-3, system=system),
    )
    for number, (kz, row) in enumerate((kz, row) for kz in partitions for row in rows):
        phase = np.radians(spoiling * number * (number + 1) / 2) % (2 * np.pi)
        marks = [pp.make_label(name, "SET", int(value)) for name, value in labels(row).items()]
        sequence.add_block(pp.make_block_pulse(0.5, duration=1e-4, phase_offset=phase, system=system), *marks)
        areas = {"x": -read.area / 2, "y": row / 0.096, "z": kz}
        sequence.add_block(
            *(pp.make_trapezoid(a, area=v, duration=1e-3, system=system) for a, v in areas.items() if v)
        )
        for echo in range(echoes):
            adc = pp.make_adc(16, duration=1.6e-3, delay=read.rise_time, system=system)
            sequence.add_block(pp.scale_grad(read, (-1) ** echo), adc)
            sequence.add_block(pp.make_delay(20e-3))
        sequence.add_block(pp.make_delay(10))
    sequence.set_definition("FOV", [0.096, 0.096, 0.004])
    return sequence


def image_of(sequence):
    return seqsim.recon(seqsim.simulate(sequence, phantom((50, 40, 4), center_mm=[7, -9, 0], tensor_mm2_s=0)))


@pytest.mark.parametrize(
    "keys",
    [
        {"labels": lambda row: {"REF": abs(row) < 4, "IMA": abs(row) < 4}},
        {"rows": [0, 0, *range(-8, 8)]},
        {"rows": [-8, -8, *range(-8, 8)]},
        {"rows": [0, *(sign * n for n in range(1, 8) for sign in (1, -1)), -8]},
        {"rows": range(8, -8, -1)},
        {"spoiling": 117},
    ],
    ids=[
        "REF and IMA",
        "unlabelled calibration",
        "dummy lines",
        "centric",
        "downwards",
        "ADC without the RF's phase",
    ],
)
def test_the_order_and_labels_of_lines_leave_the_image(keys):
    plain = image_of(gradient_echo()).data
    assert image_of(gradient_echo(**keys)).data == pytest.approx(plain, abs=2e-3 * float(plain.max()))


def test_lines_with_the_label_off_are_left_out(tmp_path):
    """PyPulseq does not know that label yet."""
    gradient_echo([*range(-8, 8), 3], labels=lambda row: {"PMC": 0}).write(str(tmp_path / "a.seq"))
    with pytest.raises(seqsim.InputError, match="hole"):
        image_of(tmp_path / "a.seq")
    gradient_echo([*range(-8, 8), 12], labels=lambda row: {"PMC": row == 12}).write(str(tmp_path / "a.seq"))
    text = (tmp_path / "a.seq").read_text().partition("\n[SIGNATURE]")[0]
    assert image_of(text.replace("PMC", "OFF").encode()).data.shape == (16, 16, 1, 1)


def test_each_echo_is_a_volume_with_its_own_te():
    images = image_of(gradient_echo(echoes=3))
    times = np.array(images.to_dict()["EchoTime"])
    assert np.diff(times) == pytest.approx(21.6e-3, abs=1e-4)
    assert images.data[9, 6, 0] / images.data[9, 6, 0, 0] == pytest.approx(
        np.exp((times[0] - times) / 0.08), rel=1e-3
    )


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"labels": lambda row: {"REF": abs(row) < 3}}, "hole where the centre of k-space belongs.*IMA"),
        ({"labels": lambda row: {"REF": 1}}, "label REF without IMA"),
        ({"rows": range(3, 8)}, "hole where the centre"),
        ({"rows": [0, 0, 0]}, "no phase encoding, and scans no lines"),
        ({"partitions": (-25, 0, 25)}, "It is a 3D scan"),
    ],
    ids=["REF alone", "all REF", "no centre", "no second axis", "3D"],
)
def test_a_refusal_names_its_cause(keys, cause):
    with pytest.raises(seqsim.InputError, match=cause):
        image_of(gradient_echo(**keys))


def test_a_definition_that_the_lines_contradict_is_overruled():
    scan = Scan(definitions={"FOV": [0.12, 0.17, 0.005]}, directions=NO_DIRECTIONS)
    with pytest.warns(seqsim.SeqsimWarning, match="FOV gives 170 mm .* spaced for 120 mm"):
        assert seqsim.recon(simulated(scan)).affine[1, 1] == pytest.approx(6, rel=1e-3)


def test_uneven_slices_are_named():
    with pytest.warns(seqsim.SeqsimWarning, match="not evenly spaced.*-12, 0, 20 mm"):
        seqsim.recon(simulated(Scan(slices=(-0.012, 0, 0.02), directions=NO_DIRECTIONS)))


def test_inspect_names_the_echo_that_unweighted_shots_in_a_row_share():
    scan = Scan(directions=np.r_[np.zeros((2, 3)), np.eye(3)], pause=1.5)
    with pytest.warns(seqsim.SeqsimWarning, match="also holds a stimulated echo of an earlier shot"):
        seqsim.inspect(scan.build())
    assert seqsim.inspect(replace(scan, pause=10).build()).to_dict()["warnings"] == []
