"""An inner volume, in an object that is five times as large as its field of view."""

import math

import numpy as np
import pytest
from samples import OBLIQUE, phantom, protocol, region

import seqsim
from seqsim.cli.summary import design_lines

LARGE = phantom((70, 240, 30))
OUTSIDE = {"region": [region((70, 96, 30), center_mm=[0, side * 72, 0]) for side in (1, -1)]}
UNWEIGHTED = {"b_s_mm2": 0, "scheme": None, "directions": [[1, 0, 0]], "b0_volumes": 0}


def content_of(slices=3, inner=True, **tables):
    usual = {
        "geometry": {"fov_mm": [96, 48], "matrix": [16, 24], "slice_thickness_mm": 5, "slices": slices},
        "readout": {"inner_volume": inner},
        "timing": {"tr_ms": 3000},
        "tissue": {"t1_ms": 900},
    }
    return protocol(**usual | {name: usual.get(name, {}) | keys for name, keys in tables.items()})


def image(design, scanned, **options):
    return np.abs(seqsim.recon(seqsim.simulate(design, scanned, snr=math.inf, **options)).data)


@pytest.mark.slow
def test_the_signal_that_is_stated_is_that_of_two_inversions_in_every_shot():
    design = seqsim.design(content_of(15, diffusion=UNWEIGHTED))
    inversion, _, refocusing = design.timeline.span_edges[2:5] / 1e6
    whole, rest = math.exp(-200 / 900), math.exp(-(200 - refocusing + inversion) / 900)
    steady = (1 - 2 * rest + whole) / (1 - whole)
    facts = design.to_dict()
    assert facts["inner_volume"]["signal"] == pytest.approx(steady / (1 - math.exp(-3000 / 900)), abs=0.04)
    assert facts["inner_volume"]["flat_width_mm"] > 0.7 * 48
    assert "inner volume: flat over" in "".join(design_lines(facts))


def test_a_short_tr_is_warned_of_and_a_free_one_leaves_signal():
    with pytest.warns(seqsim.SeqsimWarning, match="inversions leave"):
        seqsim.design(content_of(9, timing={"tr_ms": 700}))
    free = seqsim.design(content_of(9, diffusion=UNWEIGHTED, timing={"tr_ms": None}))
    assert free.to_dict()["inner_volume"]["signal"] > 0.6


@pytest.mark.slow
def test_gapless_slices_keep_the_stated_signal_and_nothing_folds_in():
    tables = {"diffusion": UNWEIGHTED, "timing": {"tr_ms": 1000}}
    design, plain = (seqsim.design(content_of(n, n > 1, **tables)) for n in (5, 1))
    inner, whole = image(design, LARGE)[8, 12, :, 0], image(plain, phantom((70, 36, 30)))[8, 10:15].mean()
    expected = (
        whole * math.exp((plain.te_ms - design.te_ms) / 80) * design.to_dict()["inner_volume"]["signal"]
    )
    assert inner == pytest.approx(expected, rel=0.05)
    assert image(design, OUTSIDE).max() < 0.02 * inner.min()
    assert image(plain, OUTSIDE).max() > whole


@pytest.mark.slow
@pytest.mark.parametrize("preparation", ["spin-echo", "twice-refocused"])
def test_the_tensor_of_an_oblique_inner_volume(preparation):
    geometry = {"normal": [0.2, -0.3, 0.9], "center_mm": [4, 31, -6], "slices": 2}
    content = content_of(geometry=geometry, diffusion={"preparation": preparation})
    run = seqsim.run(content, phantom((60, 240, 50)), snr=math.inf)
    assert run.fit["md"][6:10, 6:19] == pytest.approx(np.mean(OBLIQUE[:3]), rel=0.01)


@pytest.mark.slow
def test_no_shot_recalls_what_the_one_before_stored_at_the_edges():
    content = content_of(diffusion={"b_s_mm2": 300}, timing={"tr_ms": 700})
    run = seqsim.run(content, LARGE, snr=math.inf)
    assert run.fit["md"][6:10, 6:19] == pytest.approx(np.mean(OBLIQUE[:3]), rel=0.01)


@pytest.mark.slow
def test_the_bloch_engine_agrees():
    tables = {"timing": {"dummy_scans": 0}, "readout": {"fat_saturation": False}}
    design, thin = seqsim.design(content_of(1, diffusion=UNWEIGHTED, **tables)), phantom((36, 120, 8))
    analytic, bloch = image(design, thin), image(design, thin, engine="bloch", spins=200_000)
    assert bloch[7:9, 8:16].mean() == pytest.approx(analytic[7:9, 8:16].mean(), rel=0.02)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (protocol("line-scan", readout={"inner_volume": True}), "only with kind = 'se-epi'"),
        (content_of(diffusion={"preparation": "stimulated-echo"}), "saturate"),
        (content_of(pulses={"refocusing_deg": 150}), "refocusing_deg = 180"),
        (content_of(diffusion={"cross_terms": "refocus"}), "crushers"),
    ],
)
def test_refusals(content, words):
    with pytest.raises(seqsim.InputError, match=words):
        seqsim.design(content)
