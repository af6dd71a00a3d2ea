"""Dummy scans, and the warning of too few, against simulated scans."""

import math
import re

import numpy as np
import pytest
from samples import phantom, protocol

import seqsim

D = 0.7e-3
LAST = {"b0_position": "last"}


def scanned(content, t1_ms=830, size=(60, 60, 60)):
    """A short T2 keeps echoes of earlier shots out."""
    return seqsim.run(content, phantom(size, t1_ms=t1_ms, t2_ms=50, tensor_mm2_s=D), snr=math.inf)


def centre(array):
    """Of the slice that is played first."""
    return array[array.shape[0] // 2, array.shape[1] // 2, 0]


def figure(pattern, caught):
    (message,) = (str(entry.message) for entry in caught)
    return float(re.search(pattern, message)[1])


@pytest.mark.parametrize(
    ("kind", "tables"),
    [
        ("se-epi", {}),
        ("se-epi", {"diffusion": LAST}),
        (
            "se-epi",
            {"diffusion": LAST, "geometry": {"slices": 3, "slice_gap_mm": 1}, "readout": {"averages": 2}},
        ),
        ("se-epi", {"diffusion": {"preparation": "twice-refocused"}}),
        ("se-epi", {"diffusion": {"preparation": "stimulated-echo"}, "timing": {"mixing_ms": 300}}),
        ("line-scan", {}),
        ("line-scan", {"diffusion": LAST, "pulses": {"selective": True}}),
    ],
    ids=str,
)
@pytest.mark.slow
def test_the_warning_gives_the_simulated_bias_and_a_remedy_that_works(kind, tables):
    def content(dummies):
        timing = tables.get("timing", {}) | {"tr_ms": 2500, "dummy_scans": dummies}
        return protocol(kind, **tables | {"timing": timing})

    with pytest.warns(seqsim.SeqsimWarning, match="not in one steady state") as caught:
        early = scanned(content(0))
    settled = scanned(content(int(figure(r"Use dummy_scans = (\d+)", caught))))
    excess = centre(early.images.data)[0] / centre(settled.images.data)[0] - 1
    assert 100 * excess == pytest.approx(figure(r"volume 0 is ([\d.]+)%", caught), rel=0.05)
    md = centre(early.fit["md"]) / centre(settled.fit["md"]) - 1
    assert 100 * md == pytest.approx(figure(r"MD by (\S+)%", caught), rel=0.1)
    if "b0_position" in tables.get("diffusion", {}):
        assert centre(early.fit["fa"]) == pytest.approx(figure(r"FA of (\d\.\d+)", caught), rel=0.1)
    assert centre(settled.fit["md"]) == pytest.approx(D, rel=0.01)
    assert centre(settled.fit["fa"]) < 0.01


def test_a_coil_reference_scan_settles_the_volumes_and_is_warned_of_itself():
    def peaks(dummies):
        timing = {"tr_ms": 2600, "dummy_scans": dummies}
        design = seqsim.design(protocol(readout={"acceleration": 2}, timing=timing))
        signal = seqsim.simulate(design, phantom((4, 4, 40), t1_ms=830, t2_ms=50)).signal[0]
        shots = np.abs(signal).reshape(9, -1)
        return shots[:, shots.shape[1] // 3 :].max(axis=1)  # past the lines that measure the Nyquist ghost

    with pytest.warns(seqsim.SeqsimWarning, match="coil reference scan is not in a steady state") as caught:
        early = peaks(0)
    excess = 100 * (early / peaks(None) - 1)
    assert excess[0] - excess[1] == pytest.approx(figure(r"differ by ([\d.]+)%", caught), rel=0.1)
    assert np.abs(excess[2:]).max() < 0.5


def test_a_long_t1_gets_more_than_four_seconds_of_dummy_scans():
    tables = {"tissue": {"t1_ms": 4000}, "diffusion": LAST}
    run = scanned(protocol(timing={"tr_ms": 4000}, **tables), 4000)
    assert run.design.to_dict()["dummy_scans"] > 1
    longer = scanned(protocol(timing={"tr_ms": 4000, "dummy_scans": 12}, **tables), 4000)
    assert centre(run.images.data) == pytest.approx(centre(longer.images.data), rel=2e-3)


@pytest.mark.parametrize("name", ["basser-1998", "finsterbusch-2000-brainstem", "finsterbusch-2000-cerebrum"])
@pytest.mark.slow
def test_the_papers_need_no_dummy_scans(name):
    """Any warning would fail this test."""
    assert seqsim.design(name).to_dict()["dummy_scans"] == 0


@pytest.mark.slow
def test_the_bright_first_shot_of_the_brain_stem_protocol_does_not_matter():
    run = scanned("finsterbusch-2000-brainstem", size=(45, 130, 30))
    inside = run.truth["uniform"] > 0
    assert run.fit["md"][inside] == pytest.approx(D, rel=0.01)
    assert run.fit["fa"][inside].max() < 0.01
