"""The built-in protocols against the figures that their papers print."""

import numpy as np
import pytest

import seqsim
from seqsim.formats.protocol_file import load_protocol


@pytest.mark.parametrize(
    ("name", "lines", "readout", "spacing", "shot", "seconds"),
    [("cerebrum", 40, 7.3, 10.5, 520, 196), ("brainstem", 25, 12.5, 15.8, 476, 106)],
)
@pytest.mark.slow
def test_finsterbusch_2000(name, lines, readout, spacing, shot, seconds):
    design = seqsim.design(f"finsterbusch-2000-{name}")
    facts, found = design.to_dict(), seqsim.inspect(design, scanner="siemens-vision")
    assert not any(check.faults for check in found.checks)
    assert (design.small_delta_ms, design.big_delta_ms) == (29.7, 34.6)
    assert design.te_ms == pytest.approx(66, rel=0.05)
    assert facts["readout"]["readout_ms"] == pytest.approx(readout, abs=0.005)
    assert facts["shot_ms"] <= shot
    assert design.duration_s == pytest.approx(seconds, abs=0.6)
    strongest = [volume for volume in facts["volumes"] if volume["b_nominal"] == 1000]
    assert np.sort(np.abs([volume["gradient_mT_m"] for volume in strongest])) == pytest.approx(
        np.tile([0, 17.9, 17.9], (6, 1)), abs=0.02
    )
    assert len(found.echoes) == 31 * lines
    assert np.diff([echo["echo_s"] for echo in found.echoes[:lines]]) == pytest.approx(spacing * 1e-3)
    assert not found.to_dict()["warnings"]


def test_stored_magnetisation_keeps_diffusing_from_line_to_line():
    """Each line adds (2π k)² × line spacing, with the k that was stored."""
    design = seqsim.design("finsterbusch-2000-cerebrum")
    lines = np.array(design.to_dict()["volumes"][0]["line_b_matrices"])
    line_block, read = design.timeline.played(
        design.timeline.adcs.position[0] - 1, design.timeline.adcs.position[0] + 1
    )
    kx = line_block.gx.area / 2 + read.gx.area / 2
    assert np.diff(lines[:, 0, 0]) == pytest.approx((2 * np.pi * kx) ** 2 * 10.5e-3 / 1e6, rel=1e-3)


def test_basser_1998():
    design = seqsim.design("basser-1998")
    volumes = design.to_dict()["volumes"][:-1]
    printed = np.repeat([228.82, 461.402, 692.79, 915.3], 6)
    assert [volume["b_true"] for volume in volumes] == pytest.approx(printed, rel=1e-3)
    assert [volume["gradient_mT_m"][0] for volume in volumes[4::6]] == pytest.approx(
        [15, 21.3, 26.1, 30], rel=2e-3
    )
    assert design.duration_s == 40 * 60
    assert (design.te_ms, design.big_delta_ms, design.tr_ms) == (75.62, 38.85, 3000)


@pytest.mark.parametrize(("scheme", "reachable"), [("6x", 459), ("6p", 919)])
@pytest.mark.slow
def test_hasan_2002_as_printed_is_refused_with_the_b_it_can_reach(scheme, reachable):
    changes = {"timing": {"small_delta_ms": 16, "big_delta_ms": 21}, "diffusion": {"scheme": scheme}}
    with pytest.raises(seqsim.InfeasibleError, match=r"allows b = ([\d.]+) s/mm²") as caught:
        seqsim.design(load_protocol("hasan-2002").changed(changes))
    assert float(str(caught.value).split("allows b = ")[1].split()[0]) == pytest.approx(reachable, abs=1)


@pytest.mark.slow
def test_hasan_2002_as_shipped_keeps_b_tr_and_te():
    design = seqsim.design("hasan-2002")
    assert design.b_nominal.tolist() == [0] * 4 + [1000] * 12
    assert design.tr_ms == 9000
    assert design.te_ms <= 65


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "te", "tr", "seconds", "keys"),
    [
        ("uk-biobank", 92, 3600, 428, {"geometry.any_angle": True}),
        ("hcp-lifespan", 89.2, 3230, 338, {}),
        ("spine-generic", 60, 3000, None, {"timing.tr_ms": 3000}),
        ("clinical-trace", 69.2, 3406, None, {}),
    ],
)
def test_todays_protocols_keep_their_published_times(name, te, tr, seconds, keys):
    """`keys` are what the page on the papers names as the cause of a larger difference."""
    fixed = seqsim.design(name)
    assert (fixed.te_ms, fixed.tr_ms) == (te, tr)
    assert {check.status for check in fixed.checks} == {"passed", "not checked"}
    assert seconds is None or fixed.duration_s == pytest.approx(seconds, rel=0.03)
    free = seqsim.design(name, overrides={"timing.te_ms": None, "timing.tr_ms": None} | keys)
    assert (free.te_ms, free.tr_ms) == pytest.approx((te, tr), rel=0.1)
