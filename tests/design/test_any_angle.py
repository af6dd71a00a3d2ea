"""A design for any angle keeps the limits however its exported file is turned."""

from dataclasses import replace

import numpy as np
import pytest
from own_parts import Pairs
from samples import protocol
from scipy.spatial.transform import Rotation

import seqsim
from seqsim.checks import check_sequence
from seqsim.checks.any_angle import any_angle_check, pns_bounds
from seqsim.checks.pns import pns_peaks
from seqsim.formats.protocol_file import load_scanner
from seqsim.formats.pulseq.read import parse_seq
from seqsim.timeline import Block, Gradient, Timeline

TURNS = [np.eye(3)[:, order] for order in ([1, 2, 0], [2, 0, 1], [1, 0, 2])]
TURNS += list(Rotation.random(21, rng=np.random.default_rng(5)).as_matrix())
STRONG = {"field_T": None, "max_grad_mT_m": None, "max_slew_T_m_s": None}


def turned(timeline, rotation):
    return replace(timeline, blocks=tuple(block.rotated(rotation) for block in timeline.blocks))


def failures(design, content, turns):
    timeline, scanner = parse_seq(design.seq, "file").timeline, load_scanner(content)
    checks = (check for turn in turns for check in check_sequence(turned(timeline, turn), scanner))
    return {check.name for check in checks if check.status == "failed"} - {"interpreter rules"}


def content_of(any_angle=True, preset=None, **tables):
    scanner = STRONG | {"preset": preset} if preset else {}
    geometry = {"any_angle": any_angle, "matrix": 16, "fov_mm": 48, **tables.pop("geometry", {})}
    return protocol(scanner=scanner, geometry=geometry, **tables)


@pytest.mark.slow
def test_only_a_design_for_any_angle_can_be_turned():
    usual, content = content_of(False), content_of()
    assert failures(seqsim.design(usual), usual, TURNS[3:6]) == {"gradient amplitude", "slew rate"}
    design = seqsim.design(content)
    assert not failures(design, content, TURNS[3:6])
    longest = max(np.linalg.norm(volume["gradient_mT_m"]) for volume in design.to_dict()["volumes"])
    assert 79 < longest <= 80
    verdicts = {check.name: check.status for check in seqsim.inspect(design.seq, scanner=content).checks}
    assert verdicts["any angle"] == "passed"
    assert any_angle_check(seqsim.design(usual).timeline, load_scanner(usual)).status == "failed"


@pytest.mark.slow
@pytest.mark.parametrize(
    "content",
    [
        content_of(preset="siemens-prisma", geometry={"slices": 2}),
        content_of(preset="ge-premier", geometry={"normal": [1, 2, 3]}),
        content_of(diffusion={"cross_terms": "adjust", "preparation": "twice-refocused"}),
    ],
    ids=["SAFE", "chronaxie", "adjusted"],
)
def test_no_rotation_breaks_a_limit(content):
    assert not failures(seqsim.design(content), content, TURNS)


@pytest.mark.slow
def test_a_b_tensor_is_limited_by_its_length():
    content = content_of()
    assert not failures(
        seqsim.design(content, encoding=Pairs([[0, 1, 0.3], [0, -0.3, 1]])), content, TURNS[3:12]
    )


@pytest.mark.slow
def test_the_bound_on_pns_lies_just_above_the_worst_rotation():
    scanner = load_scanner("siemens-prisma")

    def lobe(amplitude, ramp, flat):
        return Gradient.trapezoid(amplitude * 1e6, ramp * 1000, flat * 1000, ramp * 1000)

    blocks = (
        Block(2_000_000, gx=lobe(2.0, 600, 800), gz=lobe(-0.7, 200, 500)),
        Block(700_000, gy=lobe(1.5, 300, 100)),
        Block(1_000_000, gx=lobe(-0.6, 150, 0), gz=lobe(1.6, 400, 200)),
    )
    timeline = Timeline(blocks, np.arange(3))
    turns = Rotation.random(300, rng=np.random.default_rng(1)).as_matrix()
    worst = max(pns_peaks(turned(timeline, turn), scanner)[0].value for turn in turns)
    assert worst <= pns_bounds(timeline, scanner)[0].value <= 1.06 * worst
