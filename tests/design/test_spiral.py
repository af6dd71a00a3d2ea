"""The spiral's files as PyPulseq reads them: trajectory, limits, forbidden bands and ADC segments."""

from contextlib import nullcontext

import numpy as np
import peer
import pypulseq as pp
import pytest
from samples import protocol
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import seqsim
from seqsim.formats.pulseq.write import seq_bytes

HZ_PER_T = peer.GAMMA / (2 * np.pi)
UNWEIGHTED = {"b_s_mm2": [0], "b0_volumes": 0, "scheme": None, "directions": [[1, 0, 0]]}
TURNED = Rotation.from_euler("zyx", [25, -35, 50], degrees=True).as_matrix()


def spiral(frame=None, **tables):
    tables = {"diffusion": UNWEIGHTED, "timing": {"dummy_scans": 0, "tr_ms": 10_000}} | tables
    return seqsim.design(protocol(**tables) | {"kind": "se-spiral"}, frame=frame)


def read(design, folder, vendor="siemens"):
    (folder / "sequence.seq").write_bytes(seq_bytes(design.timeline, design._source.scanner))
    return peer.read(folder / "sequence.seq", vendor)


def arms(sequence):
    blocks = (sequence.get_block(n) for n, row in sequence.block_events.items() if row[5])
    return [(block, np.array([g.waveform for g in (block.gx, block.gy, block.gz) if g])) for block in blocks]


def status(result, name):
    return next(check["status"] for check in result.to_dict()["checks"] if check["name"] == name)


@pytest.mark.parametrize(
    ("vendor", "version", "rotation"),
    [
        ("siemens", "1.5.0", np.eye(3)),
        ("siemens", "1.4.1", TURNED),
        ("ge", "1.5.0", TURNED),
        ("ge", "1.4.1", np.eye(3)),
    ],
)
def test_pypulseq_finds_archimedean_arms_within_the_limits(vendor, version, rotation, tmp_path):
    design = spiral(
        seqsim.Frame(rotation),
        scanner={"vendor": vendor, "pulseq_version": version, "max_grad_mT_m": 20},
        readout={"shots": 3},
    )
    sequence = read(design, tmp_path, vendor)
    assert sequence.check_timing()[0]
    if version == "1.4.1":  # that format has no role tags
        sequence.read(str(tmp_path / "sequence.seq"), detect_rf_use=True)
    k = (rotation.T @ sequence.calculate_kspace()[0] * 0.128).reshape(3, 3, -1)
    assert np.abs(k[2]).max() < 0.02
    for number, arm in enumerate(k[0] + 1j * k[1]):
        # Three arms, one step of 1 / FOV apart, out to 16 steps.
        radius = 3 * np.unwrap(np.angle(arm * np.exp(-2j * np.pi * number / 3))[20:]) / (2 * np.pi)
        assert np.abs(np.abs(arm[20:]) - radius).max() < 0.02
        assert np.abs(arm[[0, -1]]) == pytest.approx([0, 16], abs=0.05)
        assert np.abs(np.diff(arm)).max() < 1 / 1.24
    for _, gradient in arms(sequence):
        slew = np.linalg.norm(np.diff(gradient), axis=0) / sequence.grad_raster_time / HZ_PER_T
        assert 0.019 < np.linalg.norm(gradient, axis=0).max() / HZ_PER_T <= 0.020
        assert 180 < slew.max() <= 200


def test_an_arm_is_nearly_as_quick_as_the_slew_rate_allows():
    """With all of the slew rate S spent on turning, it takes (4π/3) · FOV · √(k³ / S)."""
    facts = spiral(geometry={"fov_mm": 200, "matrix": 80}).to_dict()["readout"]
    least = 4 * np.pi / 3 * 0.2 * np.sqrt(200**3 / (200 * HZ_PER_T))
    assert least < facts["readout_ms"] * 1e-3 < 1.02 * least


def test_a_rectangular_matrix_is_filled_within_its_ellipse(tmp_path):
    design = spiral(geometry={"fov_mm": [160, 120], "matrix": [32, 20]})
    k = read(design, tmp_path).calculate_kspace()[0][:2].T * [0.16, 0.12]
    points = np.indices((33, 21)).reshape(2, -1).T - [16, 10]
    assert KDTree(k).query(points[np.linalg.norm(points / [15, 9], axis=1) <= 1])[0].max() < 0.65
    assert np.linalg.norm(k / [16, 10], axis=1).max() == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize(
    ("check", "keys"),
    [
        ("acoustic bands", {"acoustic_bands_Hz": [[1100, 1300], [1250, 1400], [2000, 2400]]}),
        ("echo spacing", {"forbidden_echo_spacing_ms": [[500 / 1400, 500 / 1100]]}),
    ],
)
def test_the_spiral_leaps_over_forbidden_bands(check, keys, tmp_path):
    def in_band(design, name):
        """The seconds for which the gradient vector turns at 1100 to 1400 Hz, and its power there."""
        (tmp_path / name).mkdir()
        ((_, (x, y)),) = arms(read(design, tmp_path / name))
        gradient = np.trim_zeros(x + 1j * y)
        assert np.abs(np.diff(gradient)).max() / 1e-5 / HZ_PER_T <= 200
        turning = np.diff(np.unwrap(np.angle(gradient))) / (2 * np.pi * 1e-5)
        power, frequency = np.abs(np.fft.fft(gradient, 2**16)) ** 2, np.fft.fftfreq(2**16, 1e-5)
        return 1e-5 * np.sum(np.abs(turning - 1250) < 150), power[np.abs(frequency - 1250) < 100].sum()

    geometry = {"fov_mm": 200, "matrix": 64}
    free, kept = spiral(geometry=geometry), spiral(geometry=geometry, scanner=keys)
    (free_time, free_power), (time, power) = in_band(free, "free"), in_band(kept, "kept")
    assert time < 0.5 / 1400 < 5e-3 < free_time
    assert power < 0.1 * free_power
    assert status(kept, check) == "passed"
    scanner = {"scanner": protocol(scanner=keys)["scanner"]}
    assert status(seqsim.inspect(tmp_path / "free/sequence.seq", scanner=scanner), check) == "failed"


def test_a_long_arm_is_cut_into_segments_that_siemens_can_play(tmp_path):
    design = spiral(geometry={"fov_mm": 200, "matrix": 80})
    sequence = read(design, tmp_path)
    ((block, _),), length = arms(sequence), sequence.definitions["MaxAdcSegmentLength"]
    assert block.adc.num_samples > 8192 >= length
    assert block.adc.num_samples % length == length % 4 == round(length * block.adc.dwell * 1e9) % 10_000 == 0
    assert status(design, "interpreter rules") == status(design, "interpreter advice") == "passed"


@pytest.mark.parametrize(
    ("samples", "rules", "advice"),
    [(8192, "passed", "passed"), (9000, "passed", "warning"), (4 * 2053, "failed", "passed")],
)
def test_a_long_adc_event_needs_equal_segments_and_their_definition(samples, rules, advice):
    system = pp.Opts(adc_dead_time=1e-5)
    sequence = pp.Sequence(system)
    sequence.add_block(
        pp.make_block_pulse(0.1, duration=1e-3, delay=1e-4, use="excitation"), pp.make_delay(2e-3)
    )
    sequence.add_block(pp.make_adc(samples, dwell=1e-6, delay=1e-5, system=system), pp.make_delay(0.01))
    warned = pytest.warns(seqsim.SeqsimWarning, match="MaxAdcSegmentLength .* allowed: 4500")
    with warned if advice == "warning" else nullcontext():
        found = seqsim.inspect(sequence, scanner={"scanner": protocol()["scanner"]})
    assert (status(found, "interpreter rules"), status(found, "interpreter advice")) == (rules, advice)


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"readout": {"reversed_b0": True}}, "reversed_b0 goes only with kind = 'se-epi'"),
        ({"readout": {"partial_fourier": 0.75}}, "partial_fourier goes only with kind = 'se-epi'"),
        ({"readout": {"shots": 17}}, "this matrix allows 16"),
        (
            {"scanner": {"acoustic_bands_Hz": [[20, 9000]]}},
            "below the forbidden bands.*2 times as many shots",
        ),
        ({"geometry": {"fov_mm": 240, "matrix": 240}}, "128 segments of 500. Use 2 times as many shots"),
    ],
)
def test_what_a_spiral_cannot_do_is_refused(tables, cause):
    with pytest.raises(seqsim.SeqsimError, match=cause):
        spiral(**tables)
