"""Real Siemens scans of phantoms, against plain Fourier transforms of what twixtools reads."""

import contextlib
import io
import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
import twixtools

import seqsim


def lines_of(path):
    """(lines, coils, samples) in the scanner's sign."""
    with contextlib.redirect_stdout(io.StringIO()):
        scan = twixtools.read_twix(str(path), parse_geometry=False, verbose=False)[-1]
    return np.array([each.data for each in scan["mdb"] if each.is_image_scan()])


def likeness(one, other):
    return np.corrcoef(one.ravel(), other.ravel())[0, 1]


def ghost(images):
    """The mean where only the ghost of the phantom's middle lies, over the mean of that middle."""
    image = images.data[48:80, :, 0, 0]
    return np.roll(image, 64, axis=1)[:, 58:88].mean() / image[:, 58:88].mean()


def test_a_gradient_echo_is_its_fourier_transform(field):
    k_space = lines_of(field / "scans/gre.dat")[:, 0].T
    plain = np.abs(
        np.fft.fftshift(np.fft.fft2(k_space))
    )  # in this sign the forward transform gives the image
    image = seqsim.recon(field / "scans/gre.dat", taper=0).data[:, :, 0, 0]
    assert likeness(image, plain) > 0.9999
    assert likeness(image, plain[::-1, ::-1]) < 0.9


@pytest.mark.slow
def test_three_echoes_are_three_volumes(field):
    images = seqsim.recon(field / "scans/gre_three_echoes.dat")
    assert images.to_dict()["EchoTime"] == pytest.approx([4e-3, 9e-3, 15e-3], abs=2e-5)
    assert min(likeness(images.data[..., 0], images.data[..., n]) for n in (1, 2)) > 0.9


def test_the_epi_ghost_is_removed_from_the_data_or_by_the_scan_without_blips(field, cli):
    raw, blips_off = field / "scans/epi.dat", field / "scans/epi_blips_off.dat"
    assert ghost(seqsim.recon(raw, ghost_correction=False)) > 0.2
    assert ghost(seqsim.recon(raw)) < 0.05
    assert ghost(seqsim.recon(raw, calibration=blips_off)) < 0.05
    result = cli("recon", raw, "--seq", field / "scans/epi.seq", "--calibration", blips_off)
    assert result.status == 0
    assert "conjugated, because Siemens" in result.err
    assert (seqsim.recon(raw, conjugate=None).data == seqsim.recon(raw, conjugate=True).data).all()
    assert "ghost is corrected from the calibration scan" in result.err


def test_the_flags_turn_the_sign_and_the_ghost_correction_off(field, cli):
    assert (
        cli("recon", field / "scans/epi.dat", "--no-conjugate", "--no-ghost-correction", "-o", "out").status
        == 0
    )
    notes = " ".join(json.loads(Path("out/dwi.json").read_text())["ReconstructionNotes"])
    assert "ghost is not corrected" in notes
    usual = seqsim.recon(field / "scans/epi.dat", ghost_correction=False).data
    turned = np.roll(usual[::-1, ::-1], 1, axis=(0, 1))
    assert likeness(nibabel.load("out/dwi.nii.gz").get_fdata()[::-1], turned) > 0.99


def test_a_train_in_one_adc_event_gives_the_same_image(field):
    one, many = (seqsim.recon(field / f"scans/{name}.dat") for name in ("epi_one_adc", "epi"))
    assert ghost(one) < 0.05
    assert likeness(one.data, many.data) > 0.98


@pytest.mark.slow
def test_the_rf_phase_that_the_adc_did_not_follow_is_taken_out(field):
    """With the wrong sign the phase would be doubled, and the lines would not add up."""
    fixed, follows = (
        seqsim.recon(field / f"scans/rf_spoiled_adc_{name}.dat") for name in ("fixed", "follows")
    )
    assert likeness(fixed.data, follows.data) > 0.99
