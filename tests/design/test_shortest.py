"""TE is the shortest there is, fixed times are kept, and refusals name what works."""

import re
import warnings

import lossy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from peer import GAMMA
from samples import OBLIQUE, phantom, protocol

import seqsim
from seqsim.schemes import named

pytestmark = pytest.mark.filterwarnings("ignore:At a TR of")
_NO_ROOM = (seqsim.SeqsimWarning, seqsim.InfeasibleError)


def most_b(te, intervals, grad, slew, raster):
    """On one axis, in s/mm², over every ramp, lobe length and separation on the raster."""
    t_rf1, sslc, ssrc, t_epi = (round(time * 1e-3 / raster) for time in intervals.values())
    steps, best = round(te * 1e-3 / raster), 0.0
    lengths = np.arange(2, min(steps // 2 - t_rf1 - sslc, steps // 2 - ssrc - t_epi) + 1)[:, None]
    for ramp in range(1, int(grad / slew / raster) + 3):
        # The first lobe starts `slack` late, and the second ends as late as it can.
        slack = np.arange(0, steps, max(steps // 8, 1))
        fits = (lengths >= 2 * ramp) & (t_rf1 + slack + lengths + sslc <= steps // 2)
        small, big, rise = (
            (lengths - ramp) * raster,
            (steps - t_epi - lengths - t_rf1 - slack) * raster,
            ramp * raster,
        )
        b = (GAMMA * min(grad, slew * rise)) ** 2 * (
            small**2 * (big - small / 3) + rise**3 / 30 - small * rise**2 / 6
        )
        best = max(best, (b * fits).max(initial=0) / 1e6)
    return best


@settings(max_examples=25)
@given(
    grad=st.integers(22, 300),
    slew=st.integers(40, 200),
    b=st.sampled_from([15, 300, 1000, 4000]),
    scheme=st.sampled_from(["6p", "6v", "21c"]),
    size=st.integers(8, 96),
    fourier=st.sampled_from([0.55, 0.75, 1]),
    vendor=st.sampled_from(["siemens", "ge"]),
)
@pytest.mark.slow
def test_brute_force_finds_no_shorter_te(grad, slew, b, scheme, size, fourier, vendor):
    scanner = {"max_grad_mT_m": grad, "max_slew_T_m_s": slew, "vendor": vendor, "max_b1_uT": 14}
    scanner["forbidden_echo_spacing_ms"] = [0.3, 0.45]
    tables = {"diffusion": {"b_s_mm2": [b], "scheme": scheme}, "readout": {"partial_fourier": fourier}}
    facts = seqsim.design(
        protocol(scanner=scanner, geometry={"matrix": [size, size], "fov_mm": 240}, **tables)
    ).to_dict()
    raster, needed = {"siemens": 10e-6, "ge": 4e-6}[vendor], b * np.abs(named(scheme)).max() ** 2
    limits = facts["intervals_ms"], grad * 1e-3, slew, raster
    assert most_b(facts["te_ms"], *limits) >= needed
    # Designs stay 45 ppm under the limits, which is 90 ppm of b.
    assert most_b(facts["te_ms"] - 2e3 * raster, *limits) < needed * (1 + 1e-4)
    assert facts["te_closed_form_ms"] <= facts["te_ms"]


@pytest.mark.parametrize("kind", ["se-epi", "line-scan"])
@pytest.mark.parametrize("preparation", ["spin-echo", "stimulated-echo", "twice-refocused"])
@pytest.mark.parametrize(
    "scanner",
    [{}, pytest.param({"stimulation": "example", "vendor": "ge"}, marks=pytest.mark.slow)],
    ids=["plain", "limited"],
)
def test_the_usual_pulses_cannot_reach_one_raster_step_less(kind, preparation, scanner):
    tables = {"diffusion": {"preparation": preparation}, "scanner": scanner}
    te, step = seqsim.design(protocol(kind, **tables)).te_ms, 0.008 if scanner else 0.02
    assert seqsim.design(protocol(kind, timing={"te_ms": te}, **tables)).te_ms == te
    # Briefer pulses reach that TE, unless the pulses are hard already or do not set it. Both name `te`.
    with warnings.catch_warnings(action="error"), pytest.raises(_NO_ROOM, match=f"works: te_ms = {te:g}"):
        seqsim.design(protocol(kind, timing={"te_ms": te - step}, **tables))


def test_oblique_schemes_gain_their_b_merit():
    """Two axes at once give twice the b of one."""
    pairs = seqsim.design(protocol(diffusion={"scheme": "6p", "b_s_mm2": [2000]}))
    axes = seqsim.design(protocol(diffusion={"scheme": "6x", "b_s_mm2": [1000]}))
    assert pairs.te_ms == axes.te_ms
    turned = seqsim.design(protocol(diffusion={"scheme": "6x", "b_s_mm2": [1000], "rotate": True}))
    assert turned.te_ms < axes.te_ms


@pytest.mark.parametrize(
    "fixed",
    [
        {"te_ms": 90},
        {"small_delta_ms": 6},
        {"big_delta_ms": 18},
        {"big_delta_ms": 50},
        {"small_delta_ms": 20, "big_delta_ms": 30},
        {"te_ms": 80, "small_delta_ms": 10},
        {"te_ms": 80, "big_delta_ms": 25},
        {"te_ms": 100, "small_delta_ms": 15, "big_delta_ms": 40, "tr_ms": 2500},
    ],
    ids=str,
)
@pytest.mark.slow
def test_fixed_times_are_kept_and_the_lobes_give_b(fixed):
    facts = seqsim.design(protocol(timing=fixed)).to_dict()
    assert {key: facts[key] for key in fixed} == fixed
    small, big, ramp = (facts[key] * 1e-3 for key in ("small_delta_ms", "big_delta_ms", "ramp_ms"))
    gradient = np.linalg.norm(facts["volumes"][1]["gradient_mT_m"]) * 1e-3
    b = (GAMMA * gradient) ** 2 * (small**2 * (big - small / 3) + ramp**3 / 30 - small * ramp**2 / 6)
    assert b == pytest.approx(1e9)


@pytest.mark.parametrize(
    ("kind", "table", "keys", "cause"),
    [
        ("se-epi", "timing", {"te_ms": 30}, "gradient amplitude limit of 80 mT/m"),
        ("se-epi", "timing", {"te_ms": 10}, "no room"),
        ("se-epi", "timing", {"small_delta_ms": 5, "big_delta_ms": 20}, "gradient amplitude"),
        ("se-epi", "timing", {"small_delta_ms": 20, "big_delta_ms": 21}, "no room"),
        ("se-epi", "timing", {"big_delta_ms": 10}, "gradient amplitude"),
        ("se-epi", "timing", {"tr_ms": 30}, "too short for 1 ×"),
        ("se-epi", "readout", {"echo_spacing_ms": 0.1}, "too short for the gradients"),
        ("line-scan", "readout", {"line_spacing_ms": 8}, "cannot hold a readout"),
        ("line-scan", "readout", {"readout_ms": 0.2}, "gradient limit"),
    ],
    ids=str,
)
@pytest.mark.slow
def test_a_refusal_names_the_limit_and_values_that_work(kind, table, keys, cause):
    with pytest.raises(seqsim.InfeasibleError, match=cause) as caught:
        seqsim.design(protocol(kind, **{table: keys}))
    offers = re.findall(r"(\w+_ms) = ([\d.]*\d)", str(caught.value).partition("that works")[2])
    assert offers
    for key, value in offers:
        assert seqsim.design(protocol(kind, **{table: keys | {key: float(value)}})).te_ms > 0


def test_a_free_tr_holds_the_slices_and_no_more():
    facts = seqsim.design(protocol(timing={"tr_ms": None}, geometry={"slices": 5})).to_dict()
    assert facts["tr_ms"] == pytest.approx(5 * facts["shot_ms"])


def test_weak_crushers_are_warned_of():
    with pytest.warns(seqsim.SeqsimWarning, match="crushers are too weak"):
        seqsim.design(protocol(diffusion={"preparation": "twice-refocused"}, pulses={"crusher_cycles": 1.5}))


def test_a_time_off_the_raster_is_rounded_with_a_warning():
    with pytest.warns(seqsim.SeqsimWarning, match="Playing 80 ms"):
        assert seqsim.design(protocol(timing={"te_ms": 80.005})).te_ms == 80


@pytest.mark.parametrize(
    ("tables", "limit"),
    [
        ({}, "gradient amplitude"),
        ({"scanner": {"max_grad_mT_m": 300, "max_slew_T_m_s": 20}}, "slew rate"),
        ({"timing": {"te_ms": 90}}, "fixed te_ms"),
        ({"timing": {"small_delta_ms": 20, "big_delta_ms": 30}}, "fixed small_delta_ms and big_delta_ms"),
        ({"diffusion": {"b_s_mm2": [0], "b0_volumes": 0}}, "readout and pulses"),
    ],
)
def test_the_result_names_what_limits_te(tables, limit):
    assert seqsim.design(protocol(**tables)).limited_by == limit


def test_the_cost_of_a_limit_is_what_lifting_it_gains():
    band = {"forbidden_echo_spacing_ms": [0.2, 0.6]}
    limited, free = seqsim.design(protocol(scanner=band)).to_dict(), seqsim.design(protocol())
    costs = {cost["limit"]: cost["te_gain_ms"] for cost in limited["te_costs"]}
    assert limited["readout"]["echo_spacing_ms"] == pytest.approx(0.6)
    assert costs["forbidden bands"] == pytest.approx(limited["te_ms"] - free.te_ms)
    assert costs["forbidden bands"] > 1


@pytest.mark.parametrize(
    ("key", "value", "name"), [("max_grad_rms_mT_m", 20, "gradient load"), ("max_b1_rms_uT", 1, "B1 RMS")]
)
@pytest.mark.slow
def test_rms_limits_lengthen_a_free_tr_and_refuse_a_fixed_one(key, value, name):
    def content(tr):
        return protocol(scanner={key: value}, timing={"tr_ms": tr, "dummy_scans": 0})

    facts = seqsim.design(content(None)).to_dict()
    assert facts["tr_ms"] > facts["shot_ms"]
    assert name in facts["tr_limited_by"]
    with pytest.raises(seqsim.InfeasibleError, match=f"{name}.*tr_ms = {facts['tr_ms']:g}"):
        seqsim.design(content(facts["tr_ms"] - 1))


def test_ordering_by_load_lowers_the_worst_rms():
    def load(order):
        shells = {"b_s_mm2": [200, 3000], "scheme": "15e", "order": order}
        checks = seqsim.design(protocol(diffusion=shells, timing={"tr_ms": 2000})).to_dict()["checks"]
        return float(
            re.search(r"at most ([\d.]+)", next(c for c in checks if c["name"] == "gradient load")["detail"])[
                1
            ]
        )

    assert load("load") < 0.85 * load("given")


@pytest.mark.slow
def test_the_shortest_adjusted_te_can_be_asked_for():
    tables = {"diffusion": {"scheme": "6v", "cross_terms": "adjust"}}
    shortest = seqsim.design(protocol("line-scan", **tables)).te_ms
    assert seqsim.design(protocol("line-scan", timing={"te_ms": shortest}, **tables)).te_ms == shortest
    with pytest.raises(seqsim.InfeasibleError, match="The nearest that works"):
        seqsim.design(protocol("line-scan", timing={"te_ms": shortest - 1}, **tables))


@pytest.mark.slow
def test_no_relaxed_limit_lengthens_te():
    """The quickest echo train that passes the stimulation limit leaves the lobes no room."""
    costs = seqsim.design("whole-brain").to_dict()["te_costs"]
    assert len(costs) == 6
    assert min(cost["te_gain_ms"] for cost in costs) >= 0


def test_an_echo_too_late_to_follow_is_refused():
    with pytest.raises(seqsim.InfeasibleError, match="too little of tissue's echo"):
        seqsim.design(protocol(timing={"te_ms": 1999}))


def test_two_refocusing_pulses_can_beat_the_cubic_of_one():
    """Behind a long readout, the inner lobes use time that a single pair would leave idle."""
    tables = {"scanner": {"max_grad_mT_m": 40}, "geometry": {"matrix": 192, "fov_mm": 220}}
    twice = {"diffusion": {"b_s_mm2": 10_000, "preparation": "twice-refocused"}}
    te = lossy.design(protocol(**tables, **twice)).te_ms
    assert te < seqsim.design(protocol(**tables, diffusion={"b_s_mm2": 10_000})).te_ms
    with pytest.warns(seqsim.SeqsimWarning, match=f"te_ms = {te:g}"):
        lossy.design(protocol(**tables, **twice, timing={"te_ms": te - 0.02}))


@pytest.mark.slow
def test_fixed_times_at_the_edge_of_the_stimulation_limit_are_found():
    """Version 1 designed these times. They need slew rates in a narrow dip of TE."""
    scanner = {"preset": "ge-mr750", "stimulation": "example", "max_stimulation_percent": 80}
    content = {
        "kind": "se-epi",
        "scanner": scanner | {"forbidden_echo_spacing_ms": [[0.3, 0.55]]},
        "geometry": {"fov_mm": 192, "matrix": 24, "slice_thickness_mm": 8},
        "diffusion": {"b_s_mm2": [1000], "directions": [[1, 1, 1], [0, 1, -1]]},
        "timing": {"te_ms": 41.128, "small_delta_ms": 13.66, "big_delta_ms": 19.548, "tr_ms": 6000},
    }
    with pytest.warns(seqsim.SeqsimWarning, match="sinc pulses|cannot give a tensor"):
        assert seqsim.design(content).te_ms == 41.128


def test_a_pulse_that_peak_b1_lengthens_is_named():
    with pytest.warns(seqsim.SeqsimWarning, match="refocusing_ms = 1 is too short.*Playing"):
        seqsim.design(protocol(scanner={"max_b1_uT": 12}, pulses={"refocusing_ms": 1}))


def test_given_pulses_and_crushers_have_a_cost():
    facts = seqsim.design(protocol(pulses={"refocusing_ms": 20, "crusher_cycles": 12})).to_dict()
    assert "limited most by the pulses: with refocusing_ms left free" in facts["explanation"]
    assert {cost["limit"]: cost["te_gain_ms"] for cost in facts["te_costs"]}["the crushers"] > 0


@pytest.mark.slow
def test_echoes_of_neighbouring_slices_are_warned_of_where_they_change_md():
    def md_error(gap):
        content = protocol(
            diffusion={"preparation": "stimulated-echo"},
            geometry={"slices": 3, "slice_gap_mm": gap, "matrix": 16},
            timing={"tr_ms": 2000, "mixing_ms": 300},
        )
        scan = seqsim.simulate(seqsim.design(content), phantom((90, 90, 60)))
        return seqsim.fit(seqsim.recon(scan))["md"][8, 8, 1] / np.mean(OBLIQUE[:3]) - 1

    with pytest.warns(seqsim.SeqsimWarning, match="from its neighbours.*change MD by about [345]%"):
        assert 0.02 < md_error(0) < 0.05
    assert abs(md_error(4)) < 0.005
