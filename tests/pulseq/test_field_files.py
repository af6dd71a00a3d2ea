"""Public files against their known values, and against PyPulseq wherever that reads them."""

import json

import numpy as np
import peer
import pytest
from samples import OBLIQUE, centroid, matrix, phantom

import seqsim
from seqsim.formats.pulseq.read import read_seq
from seqsim.timeline import Waveform

DIFFUSION = [
    "dwi_epi_demo_matlab",
    "dwi_dti16_b5000_pypulseq",
    "dwi_epi_multib_18slices",
    "se_epi_rampsampled_pypulseq",
]
PYPULSEQ_READS = [
    "dwi_epi_demo_matlab",
    "dwi_dti16_b5000_pypulseq",
    "tse_pypulseq",
    "gre_labels_softdelay_pypulseq",
    "gre_labels_v13",
    "mprage_v120",
    "epi_jemris",
]


@pytest.mark.parametrize("name", DIFFUSION)
def test_te_and_b_matrices(field, cli, name):
    expected = json.loads((field / "b_matrices.json").read_text())[f"{name}.seq"]
    result = cli("inspect", field / "seq" / f"{name}.seq", "--json")
    echoes = json.loads(result.out)["echoes"]
    assert (result.status, len(echoes)) == (0, len(expected))
    for echo, (te, six) in zip(echoes, expected, strict=True):
        assert echo["te_ms"] == pytest.approx(te, abs=0.005)
        assert np.abs(echo["b_matrix"] - matrix(six)).max() <= 1e-3 * sum(six[:3]) + 0.3


@pytest.mark.parametrize(
    ("name", "version", "echoes"),
    [
        ("ste_spiral_3dream", "1.3.1", 1660),
        ("radial_rotations_matlab", "1.5.1", 256),
        ("spiral_matlab", "1.5.1", 4),
        ("epi_jemris", "1.2.1", 1),
        ("mprage_v120", "1.2.0", 96),
        ("gre_labels_v13", "1.3.1", 256),
        ("tse_pypulseq", "1.5.0", 64),
        ("gre_labels_softdelay_pypulseq", "1.5.0", 64),
    ],
)
@pytest.mark.slow
def test_the_other_files_read(field, cli, name, version, echoes):
    result = cli("inspect", field / "seq" / f"{name}.seq", "--json")
    found = json.loads(result.out)
    assert (result.status, found["version"], len(found["echoes"])) == (0, version, echoes)
    assert found["signature"] != "broken"


def test_pulses_in_an_unknown_extension_get_a_message(field, cli):
    result = cli("inspect", field / "seq" / "dwi_pgse_b1000_mcmr.seq")
    assert result.status == 2
    assert "InstantPulse" in result.err


@pytest.mark.parametrize("name", PYPULSEQ_READS)
@pytest.mark.slow
def test_waveforms_and_samples_equal_pypulseqs(field, name):
    path = field / "seq" / f"{name}.seq"
    timeline, theirs = read_seq(path).timeline, peer.read(path, "none")
    assert timeline.duration == pytest.approx(theirs.duration()[0], abs=1e-6)
    ours = Waveform.of(timeline.played(0, len(timeline.order)))
    for axis, (times, values) in enumerate(theirs.waveforms()):
        assert np.abs(ours.at(times)[:, axis] - values).max(initial=0) <= 1e-4 * np.abs(values).max(initial=0)
    spans, ids = timeline.spans
    samples = np.concatenate(
        [edge * 1e-9 + spans[n].sample_times for edge, n in zip(timeline.span_edges, ids, strict=False)]
    )
    assert samples == pytest.approx(theirs.adc_times()[0], abs=1e-8)


def test_rotations_turn_the_spokes(field):
    """Each spoke passes through the centre, and they fan out evenly."""
    timeline = read_seq(field / "seq" / "radial_rotations_matlab.seq").timeline
    spokes = [span.gradients.moments(span.sample_times).q for span in timeline.spans.items if span.windows]
    assert max(np.linalg.norm(k, axis=1).min() for k in spokes) < 1 / 0.24
    turns = np.diff(np.unwrap([np.arctan2(k[-1, 1], k[-1, 0]) for k in spokes]))
    assert turns == pytest.approx(np.pi / 256, rel=1e-2)


def test_an_oversampled_spiral_winds_out_within_its_block(field):
    timeline = read_seq(field / "seq" / "spiral_matlab.seq").timeline
    span = next(span for span in timeline.spans.items if span.windows)
    radius = np.linalg.norm(span.gradients.moments(span.sample_times).q[:, :2], axis=1)
    assert radius[0] < 1
    assert (np.diff(radius[::100]) > 0).all()


def test_the_demo_attenuates_an_anisotropic_phantom_by_its_true_b(field):
    path = field / "seq" / "dwi_epi_demo_matlab.seq"
    b = matrix(json.loads((field / "b_matrices.json").read_text())[path.name][0][1])
    tensor = [*OBLIQUE[:2], 1.4e-3, *OBLIQUE[3:]]
    moving, still = (seqsim.simulate(path, phantom((60, 60, 40), tensor_mm2_s=d)).signal for d in (tensor, 0))
    for shot, reference in zip(moving.reshape(3, -1), still.reshape(3, -1), strict=True):
        assert np.abs(shot).max() / np.abs(reference).max() == pytest.approx(
            np.exp(-(b * matrix(tensor)).sum()), rel=5e-3
        )


@pytest.mark.parametrize(
    ("name", "shape"), [("dwi_epi_demo_matlab", (112, 112, 3, 1)), ("tse_pypulseq", (64, 64, 1, 1))]
)
def test_other_peoples_cartesian_files_reconstruct_in_place(field, name, shape):
    box = phantom((48, 32, 40), center_mm=[30, -20, 0])
    images = seqsim.recon(seqsim.simulate(field / "seq" / f"{name}.seq", box))
    assert images.data.shape == shape
    assert centroid(images.data[:, :, shape[2] // 2, 0], images.affine) == pytest.approx([30, -20], abs=0.5)


def test_a_spiral_is_simulated_and_reconstructed(field):
    simulation = seqsim.simulate(field / "seq" / "spiral_matlab.seq", phantom((40, 40, 30)))
    assert np.abs(simulation.signal).max() > 0.5 * 40 * 40 * 3
    image = seqsim.recon(simulation).data[..., 0]
    assert (image > image.max() / 2).sum(axis=(0, 1)) == pytest.approx([(40 / 4) ** 2] * 4, rel=0.2)
