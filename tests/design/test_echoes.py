"""No lobe can cancel a crusher, and `design` says so if any other pathway reaches a readout."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from own_parts import CPMG
from samples import OBLIQUE, matrix, phantom, protocol

import seqsim

PREPARATIONS = ["spin-echo", "stimulated-echo", "twice-refocused"]
pytestmark = pytest.mark.filterwarnings("ignore:.*cannot give a tensor")


def assert_attenuates_as_its_b(content, tensor=OBLIQUE, **keys):
    """In the middle of a box, against the first volume, which is unweighted."""
    design = seqsim.design(content)
    assert design.checks[-1].status == "passed"
    images = seqsim.recon(seqsim.simulate(design, phantom((64, 64, 80), tensor_mm2_s=tensor, **keys)))
    signal = images.data[images.data.shape[0] // 2, images.data.shape[1] // 2, 0]
    expected = np.exp(-(design.b_matrices * matrix(tensor)).sum(axis=(1, 2)))
    assert signal / signal[0] == pytest.approx(expected / expected[0], rel=0.01)
    return design


@pytest.mark.parametrize("preparation", PREPARATIONS)
@pytest.mark.parametrize("cross_terms", ["report", "adjust", "refocus"])
@pytest.mark.slow
def test_lobes_that_sweep_through_the_crusher_leave_a_clean_echo(preparation, cross_terms):
    if (preparation, cross_terms) == ("twice-refocused", "refocus"):
        cross_terms = ["report"]
    shells = np.geomspace(60 if cross_terms == "adjust" else 1, 400, 14).round(1).tolist()
    diffusion = {"b_s_mm2": shells, "scheme": None, "directions": [[0, 0, -1], [0, 0, 1]]}
    diffusion |= {"preparation": preparation, "cross_terms": cross_terms}
    thickness = 4 if cross_terms == "adjust" else 2
    design = assert_attenuates_as_its_b(
        protocol(diffusion=diffusion, geometry={"slice_thickness_mm": thickness})
    )
    if cross_terms == "adjust":
        assert np.trace(design.b_matrices, axis1=1, axis2=2)[1:] == pytest.approx(design.b_nominal[1:])


def test_a_long_mixing_time_gives_no_image_of_the_fid():
    diffusion = {
        "b_s_mm2": [150, 1000],
        "scheme": "6x",
        "opposite_pairs": True,
        "preparation": "stimulated-echo",
    }
    assert_attenuates_as_its_b(
        protocol(diffusion=diffusion, geometry={"slice_thickness_mm": 2}, timing={"mixing_ms": 500})
    )


@pytest.mark.slow
@settings(max_examples=40)
@given(seed=st.integers(0, 10**6), preparation=st.sampled_from(PREPARATIONS), line_scan=st.booleans())
def test_any_b_direction_and_thickness(seed, preparation, line_scan):
    random = np.random.default_rng(seed)
    directions = random.normal(size=(4, 3)) * [[1, 1, 1], [0.1, 0.1, 1], [0, 0, 1], [1, 1, 0.05]]
    shells = [*(10 ** random.uniform(0, 4, 4)).round(1), 10_000]
    diffusion = {"b_s_mm2": shells, "scheme": None, "directions": directions, "preparation": preparation}
    timing = {"mixing_ms": random.integers(20, 400)} if preparation == "stimulated-echo" else {}
    tables = {
        "diffusion": diffusion,
        "timing": timing,
        "geometry": {"slice_thickness_mm": random.uniform(1, 8)},
    }
    if line_scan:
        tables |= {
            "scanner": {"preset": "siemens-prisma"},
            "geometry": tables["geometry"] | {"matrix": [32, 8]},
        }
    content = protocol("line-scan" if line_scan else "se-epi", **tables)
    assert_attenuates_as_its_b(content, (np.array(OBLIQUE) / 4).tolist())


def test_unweighted_shots_in_a_row_hold_no_echo_of_each_other():
    content = protocol(timing={"tr_ms": 600}, diffusion={"b0_volumes": 4}, geometry={"slices": 1})
    assert_attenuates_as_its_b(content)


@pytest.mark.parametrize("preparation", PREPARATIONS)
@pytest.mark.slow
def test_gapless_slices_hold_no_echo_of_their_neighbours(preparation):
    diffusion = {"preparation": preparation, "b0_volumes": 2}
    design = seqsim.design(protocol(geometry={"slices": 4}, diffusion=diffusion))
    assert seqsim.inspect(design).to_dict()["warnings"] == []


def test_a_crusher_that_a_part_lets_the_lobes_cancel_is_found():
    """CPMG offers no other sign. Its crusher and half its slice gradient wind six cycles."""
    diffusion = {"b_s_mm2": [*range(1, 8), 1000], "scheme": None, "directions": [[0, 0, -1]]}
    with pytest.warns(seqsim.SeqsimWarning, match="of their own shot.* is the FID"):
        design = seqsim.design(protocol(diffusion=diffusion), excitation=CPMG())
    assert design.checks[-1].status == "warning"


@pytest.mark.parametrize("cycles", [0.2, 1.2])
def test_weak_crushers_are_warned_of(cycles):
    with pytest.warns(seqsim.SeqsimWarning, match="crusher_cycles"):
        seqsim.design(protocol(pulses={"crusher_cycles": cycles}))


def test_the_slices_of_a_long_mixing_time_share_their_b_matrices():
    """The fit takes one b-matrix for all slices of a volume."""
    tables = {"geometry": {"slices": 3, "slice_thickness_mm": 2}, "timing": {"mixing_ms": 500}}
    design = seqsim.design(protocol(diffusion={"preparation": "stimulated-echo"}, **tables))
    first = np.array([echo["b_matrix"] for echo in seqsim.inspect(design).echoes[:3]])
    assert first == pytest.approx(np.tile(design.b_matrices[0], (3, 1, 1)), abs=0.01)
