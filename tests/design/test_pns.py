"""PNS: the models against PyPulseq and a direct convolution, and the search against brute force."""

import re
from dataclasses import replace
from itertools import product

import lossy
import numpy as np
import peer
import pypulseq as pp
import pytest
from own_parts import CPMG, Monopolar, Spiral
from pypulseq.utils.safe_pns_prediction import safe_example_hw
from pypulseq.utils.siemens.asc_to_hw import asc_to_hw
from pypulseq.utils.siemens.readasc import readasc
from samples import asc_text, protocol
from scipy.signal import fftconvolve
from scipy.spatial.transform import Rotation

import seqsim
from seqsim.api.sequences import load_sequence
from seqsim.checks import check_sequence
from seqsim.checks.pns import pns_peaks
from seqsim.designer.shot import Tuning, build_shot
from seqsim.designer.shot_pns import ShotPNS, Suspects
from seqsim.designer.solve import solve_shot
from seqsim.formats.asc import read_asc
from seqsim.formats.protocol_file import load_protocol, load_scanner

pytestmark = pytest.mark.filterwarnings("ignore:At a TR of", "ignore:.*these directions cannot give a tensor")

COILS = {
    "ge-signa": (354e-6, 29.1, 0.309),
    "ge-mr750w": (360e-6, 20.0, 0.324),
    "ge-mr750": (334e-6, 23.4, 0.333),
    "ge-premier": (642.4e-6, 17.9, 0.310),
    "ge-uhp": (359e-6, 26.5, 0.370),
    "ge-magnus": (611e-6, 52.2, 0.324),
}
"""Chronaxie, rheobase and effective length, from opts.m of HarmonizedMRI/pge2."""
SHORT = {"dummy_scans": 0, "tr_ms": None}
OBLIQUE = {"scheme": None, "directions": [[2, -3, -4]], "b0_volumes": 0}


def preset(name, **keys):
    return dict.fromkeys(("field_T", "max_grad_mT_m", "max_slew_T_m_s")) | {"preset": name} | keys


def read(design, folder):
    (folder / "played.seq").write_bytes(design.seq)
    return peer.read(folder / "played.seq", design.protocol["scanner"]["vendor"])


def safe_percent(sequence, hardware=None):
    return 100 * sequence.calculate_pns(hardware or safe_example_hw(), do_plots=False)[1].max()


def chronaxie_percent(sequence, chronaxie, rheobase, length, step=4e-6):
    """The peak of the exact integral, of pge2's sum, and of a sum that takes the kernel from t = 0."""
    axes, edges = sequence.waveforms(), np.arange(-1, sequence.duration()[0] / step + 2) * step

    def highest(times, kernel):
        g = [np.interp(times, *axis, left=0, right=0) if axis.size else 0 * times for axis in axes]
        slew = np.diff(g) / step / (peer.GAMMA / (2 * np.pi))
        return 100 * length / rheobase * np.linalg.norm(fftconvolve(slew, kernel[None]), axis=0).max()

    lags = np.arange(len(edges)) * step
    kernel = step * chronaxie / (chronaxie + lags) ** 2
    return (
        highest(edges, np.diff(lags / (chronaxie + lags))),
        highest(edges + step / 2, kernel[1 : int(20 * chronaxie / step) + 1]),
        highest(edges + step / 2, kernel),
    )


def share_of_limit(design, folder, name):
    sequence = read(design, folder)
    return (
        max(chronaxie_percent(sequence, *COILS[name])) / 80 if name in COILS else safe_percent(sequence) / 100
    )


def checks(sequence, **scanner):
    file, machine = load_sequence(sequence, {"scanner": scanner})
    return {check.name: check for check in check_sequence(file.timeline, machine)}


def check(sequence, **scanner):
    return checks(sequence, **scanner)["nerve stimulation"]


def unlimited(vendor, **tables):
    tables = {"geometry": {"matrix": 16}, "diffusion": OBLIQUE, "readout": {"fat_saturation": False}} | tables
    return seqsim.design(protocol(scanner={"vendor": vendor}, timing=SHORT, **tables))


@pytest.mark.parametrize("vendor", ["siemens", "ge"])
def test_safe_agrees_with_pypulseq(vendor, tmp_path):
    design = unlimited(vendor, geometry={"matrix": 16, "slices": 2})
    (fault,) = check(design, preset="siemens-prisma", vendor=vendor).faults
    assert fault.value == pytest.approx(safe_percent(read(design, tmp_path)), rel=2e-4)
    assert fault.value > fault.limit == 100


@pytest.mark.parametrize("name", COILS)
@pytest.mark.slow
def test_the_chronaxie_model_agrees_with_a_direct_convolution(name, tmp_path):
    design = unlimited("ge")
    (fault,) = check(design, preset=name, max_stimulation_percent=10).faults
    exact, pge2, _ = chronaxie_percent(read(design, tmp_path), *COILS[name])
    assert fault.value == pytest.approx(max(exact, pge2), rel=5e-4)


def slow_lobe(ramp, flat):
    """A pulse, and a trapezoid of 60 mT/m on y that falls in `ramp` and rises in twice that."""
    system = pp.Opts(max_grad=1e9, max_slew=1e12, **peer.SYSTEMS["ge"])
    sequence = pp.Sequence(system)
    sequence.add_block(pp.make_block_pulse(0.5, duration=1e-3, delay=72e-6, system=system))
    keys = {"amplitude": 0.06 * peer.GAMMA / (2 * np.pi), "rise_time": 2 * ramp, "fall_time": ramp}
    sequence.add_block(pp.make_trapezoid("y", flat_time=flat, system=system, **keys))
    sequence.add_block(pp.make_delay(2e-3))
    return sequence


def test_a_ramp_follows_the_strength_duration_curve_and_names_its_block():
    """A ramp of length T to G gives G / (T + c), in units of rheobase over length."""
    keys = {"chronaxie_us": 500, "rheobase_T_s": 20, "coil_length_m": 0.4}
    (fault,) = check(slow_lobe(0.4e-3, 0.3), preset="ge-uhp", **keys).faults
    assert fault.value == pytest.approx(100 * 0.06 / 0.9e-3 / 50, rel=5e-4)
    assert (fault.block, fault.limit) == (2, 80)


def test_the_check_also_holds_where_pge2_finds_more_than_the_integral():
    """Its kernel ends before the ramp up, which would offset some of the ramp down."""
    sequence = slow_lobe(4e-3, 3e-3)
    exact, pge2, _ = chronaxie_percent(sequence, *COILS["ge-mr750"])
    (fault,) = check(sequence, preset="ge-mr750", max_stimulation_percent=10).faults
    assert pge2 > 1.005 * exact
    assert fault.value == pytest.approx(pge2, rel=5e-4)


def random_protocol(seed):
    random = np.random.default_rng(seed)

    def pick(*options):
        return options[random.integers(len(options))]

    name = pick(*seqsim.list()["scanners"])
    kind, size = pick("se-epi", "se-epi", "se-epi", "line-scan"), int(random.integers(12, 48))
    geometry = (
        {"matrix": [size, 8]} if kind == "line-scan" else {"matrix": [size, size], "slices": pick(1, 2)}
    )
    geometry["fov_mm"] = [count * random.uniform(1.5, 4) for count in geometry["matrix"]]
    geometry["slice_thickness_mm"] = random.uniform(1.5, 6)
    readout = {"fat_saturation": pick(True, False), "readout_ms": 0.8 * random.integers(3, 8)}
    if kind == "se-epi":
        readout = {"fat_saturation": pick(True, False), "reference_lines": pick(True, False)}
        readout |= {"partial_fourier": pick(0.6, 0.75, 1), "ramp_sampling": pick(True, True, False)}
        readout |= pick({}, {}, {"shots": 3}, {"acceleration": 2}, {"reversed_b0": True})
    diffusion = {"scheme": None, "directions": random.normal(size=(3, 3)), "b0_volumes": 1}
    diffusion["b_s_mm2"] = 10 ** random.uniform(2, 3.7)
    diffusion["preparation"] = pick("spin-echo", "spin-echo", "stimulated-echo", "twice-refocused")
    diffusion["cross_terms"] = pick(
        "report", "adjust", "refocus" if "echo" in diffusion["preparation"] else "report"
    )
    tables = {"geometry": geometry, "readout": readout, "diffusion": diffusion, "timing": SHORT}
    content = protocol(kind, scanner=preset(name), **tables)
    if pick(False, False, False, True):
        content["parts"] = {"frame": seqsim.Frame(Rotation.random(random_state=seed).as_matrix())}
    return name, content


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
def test_with_only_a_preset_the_exported_file_keeps_the_limit_and_uses_it(seed, tmp_path):
    name, content = random_protocol(seed)
    design = lossy.design(content)
    share = share_of_limit(design, tmp_path, name)
    assert share <= 1
    if design.te_ms > lossy.design(content, overrides={"scanner.stimulation": "none"}).te_ms:
        assert share > 0.95


@pytest.mark.parametrize("name", ["siemens-prisma", "ge-uhp"])
@pytest.mark.slow
def test_slices_back_to_back_keep_the_limit(name, tmp_path):
    """With a short readout and no fat saturation, each shot starts in what the last one left."""
    tables = {"geometry": {"matrix": [16, 4], "fov_mm": [48, 48], "slices": 2}, "diffusion": OBLIQUE}
    tables["readout"] = {"fat_saturation": False, "reference_lines": False}
    design = seqsim.design(protocol(scanner=preset(name), timing=SHORT, **tables))
    assert 0.95 < share_of_limit(design, tmp_path, name) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["siemens-prisma", "ge-mr750"])
@pytest.mark.parametrize(
    "parts", [{"excitation": CPMG(2)}, {"encoding": Monopolar()}, {"readout": Spiral(3, phase=0)}]
)
def test_own_parts_keep_a_presets_limit(name, parts, tmp_path):
    design = seqsim.design(protocol(scanner=preset(name), timing=SHORT, diffusion=OBLIQUE), **parts)
    assert 0.85 < share_of_limit(design, tmp_path, name) <= 1


def test_a_readout_that_cannot_be_slowed_is_refused():
    scanner = preset("ge-mr750", max_stimulation_percent=5)
    with pytest.raises(seqsim.InfeasibleError, match=r"nerve stimulation limit: they reach \d+%"):
        seqsim.design(protocol(scanner=scanner, timing=SHORT), readout=Spiral(phase=0))


@pytest.mark.slow
def test_a_fixed_echo_spacing_is_kept_or_refused_for_pns():
    tables = {"scanner": preset("ge-mr750", stimulation="xrm"), "geometry": {"fov_mm": 64}}
    spacing = seqsim.design(protocol(**tables)).to_dict()["readout"]["echo_spacing_ms"]
    kept = seqsim.design(protocol(**tables, readout={"echo_spacing_ms": spacing}))
    assert kept.to_dict()["readout"]["echo_spacing_ms"] == spacing
    with pytest.raises(seqsim.InfeasibleError, match=r"nerve stimulation limit.*echo_spacing_ms = 0\.6 "):
        seqsim.design(protocol(**tables, readout={"echo_spacing_ms": 0.6}))


def small_case(seed):
    random = np.random.default_rng(seed)
    name = ["siemens-prisma", "ge-uhp", "siemens-connectom", "ge-mr750"][seed % 4]
    geometry = {"matrix": 24, "fov_mm": random.uniform(40, 80), "slice_thickness_mm": random.uniform(2, 5)}
    diffusion = {
        "scheme": None,
        "directions": random.normal(size=(2, 3)),
        "b_s_mm2": random.uniform(500, 3000),
    }
    return solve_shot(
        load_protocol(protocol(scanner=preset(name), geometry=geometry, diffusion=diffusion)).protocol
    )


def passing_timings(search, te, every, margin=0.999):
    """Ramps that keep the limit by the check that inspects finished files."""
    scanner, (candidates, reach) = search.shot.protocol.scanner, search.candidates(te)
    most = 100 * scanner.max_pns * scanner.pns.design_share * margin
    for n in np.flatnonzero(reach >= 1)[::-every]:
        timing = candidates.at(n)
        volumes = zip(search.amplitudes(timing)[::-1], search.variants(timing)[::-1], strict=True)
        shots = (search.shot.timeline(timing, lobes, variant) for lobes, variant in volumes)
        if all(pns_peaks(shot, scanner)[0].value <= most for shot in shots):
            yield timing


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_no_ramp_gives_a_shorter_te(seed):
    solution = small_case(seed)
    search, te, step = solution.search, solution.timing.te, 2 * solution.shot.raster
    assert search.reach(te - step) > 1
    for shorter in (1, 10):
        assert not any(passing_timings(search, te - shorter * step, every=5))
    assert any(passing_timings(search, te + 10 * step, every=1, margin=1))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_brute_force_over_both_slew_rates_and_the_ramp_gains_under_a_tenth_of_a_millisecond(seed):
    solution = small_case(seed)
    wanted, step = solution.protocol, 2 * solution.shot.raster
    te, reached = solution.timing.te - 100_000 // step * step, 0
    for others, train in product(np.geomspace(1, 0.08, 28), np.geomspace(1, 0.25, 36)):
        search = replace(solution.search, shot=build_shot(wanted, Tuning(others, train)))
        able = np.count_nonzero(search.candidates(te)[1] >= 1)
        assert not any(passing_timings(search, te, every=able // 6 + 1)), (others, train)
        reached += able > 0
    assert reached > 20


@pytest.mark.slow
def test_stimulation_slows_only_the_ramps_that_need_it():
    """A weak echo train passes as it is, while 200 mT/m lobes do not."""
    tables = {"geometry": {"fov_mm": 400, "matrix": 12}, "diffusion": {"b_s_mm2": [5000]}}
    free = seqsim.design(protocol(scanner={"max_grad_mT_m": 200}, **tables)).to_dict()
    held = seqsim.design(
        protocol(scanner={"max_grad_mT_m": 200, "stimulation": "example"}, **tables)
    ).to_dict()
    assert held["readout"] == free["readout"]
    assert held["ramp_ms"] > 1.5 * free["ramp_ms"]
    assert held["limited_by"] == "nerve stimulation"


def test_the_most_stimulating_volume_is_the_one_on_the_most_sensitive_axis():
    """In the example model that is y, whose threshold is half that of x."""
    diffusion = {"scheme": None, "directions": np.eye(3), "b0_volumes": 1}
    solution = solve_shot(
        load_protocol(protocol(scanner=preset("siemens-connectom"), diffusion=diffusion)).protocol
    )
    assert solution.search.most_stimulating(solution.timing) == 2


@pytest.mark.parametrize("preparation", ["spin-echo", "stimulated-echo", "twice-refocused"])
@pytest.mark.parametrize("name", ["siemens-prisma", "ge-uhp"])
def test_the_search_finds_the_level_that_the_check_finds_in_the_played_shot(name, preparation):
    """The search moves ready pieces about, while the check reads blocks."""
    tables = {"geometry": {"matrix": 16}, "diffusion": OBLIQUE | {"preparation": preparation}}
    free = solve_shot(load_protocol(protocol(scanner=preset(name, stimulation="none"), **tables)).protocol)
    held = load_protocol(protocol(scanner=preset(name), **tables)).protocol
    pns, amplitudes = ShotPNS(replace(free.shot, protocol=held)), free.amplitudes
    every = Suspects(set(range(len(held.scanner.pns_banks))), {0}, {0})
    for variant in range(free.shot.preparation.variants):
        load = pns.worst(free.timing, amplitudes, [(variant, [0])], every).load
        (played,) = pns_peaks(free.shot.timeline(free.timing, amplitudes[0], variant), held.scanner)
        assert load > 1
        assert load * pns.share * played.limit == pytest.approx(played.value, rel=1e-6)


def test_each_preset_says_what_is_published_and_what_is_assumed():
    design = unlimited("ge")
    for name, text in seqsim.list()["scanners"].items():
        scanner, published = load_scanner(name), name in COILS and name != "ge-signa"
        label, percent = "published" if published else "assumed", 80 if name in COILS else 100
        assert re.search(rf"PNS to {percent}% of [^(]+\({label}\), B1 to \d+ µT \(assumed\)", text)
        assert scanner.preset_limits == {"pns", "max_b1"}
        details = {key: check.detail for key, check in checks(design, preset=name).items()}
        assert ("assumed" not in details["nerve stimulation"]) == published
        assert "assumed" in details["peak B1"]
    assert load_scanner("siemens-prisma").field_strength * peer.GAMMA / (2e6 * np.pi) == pytest.approx(
        123.25, abs=0.25
    )


@pytest.mark.parametrize(
    ("keys", "soft", "limit"),
    [
        ({"max_stimulation_percent": 100}, {"pns", "max_b1"}, 1),
        ({"max_b1_uT": 18}, {"pns"}, 0.8),
        ({"stimulation": "Example"}, {"max_b1"}, 1),
        ({"stimulation": " HRMW"}, {"max_b1"}, 0.8),
        ({"rheobase_T_s": 20}, {"max_b1"}, 0.8),
    ],
)
def test_a_key_makes_a_presets_limit_the_protocols_own(keys, soft, limit):
    scanner = load_scanner({"scanner": {"preset": "ge-uhp"} | keys})
    assert (scanner.preset_limits, scanner.max_pns) == (soft, limit)


def test_constants_replace_those_of_a_coil_and_none_removes_the_model():
    model = load_scanner({"scanner": {"preset": "ge-uhp", "stimulation": "xrm", "rheobase_T_s": 20}}).pns
    assert (model.chronaxie, model.rheobase, model.coil_length) == pytest.approx((334e-6, 20, 0.333))
    assert (
        load_scanner({"scanner": {"preset": "ge-uhp", "stimulation": "none", "rheobase_T_s": 20}}).pns is None
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"stimulation": "xmr"}, "neither an .asc file nor.*xrm"),
        ({"chronaxie_us": 360}, "give rheobase_T_s and coil_length_m too"),
        ({"stimulation": "example", "chronaxie_us": 360}, "is no GE coil"),
        ({"stimulation": "xrm", "chronaxie_us": 360e-6}, "Is it in seconds"),
        ({"stimulation": "xrm", "coil_length_m": 33.3}, "Is it in cm"),
    ],
    ids=str,
)
def test_an_unclear_model_is_refused(keys, message):
    with pytest.raises(seqsim.InputError, match=message):
        load_scanner({"scanner": {"preset": "siemens-prisma"} | keys})


def test_a_saved_protocol_keeps_a_coils_name_and_a_presets_soft_limits(tmp_path):
    design = seqsim.design(protocol(scanner=preset("ge-uhp", stimulation="xrm"), geometry={"matrix": 12}))
    (tmp_path / "saved.toml").write_text(design._source.portable().toml())
    for source in (tmp_path / "saved.toml", dict(design.protocol)):
        assert load_scanner(source) == design._source.scanner


def cardiac_text():
    """Slow filters with a low threshold, which long ramps to a high amplitude exceed."""
    lines = []
    for axis, threshold in zip("XYZ", (5.5, 4.5, 5), strict=True):
        for n, (tau, share) in enumerate(zip((3, 1, 2.5), (0.8, 0.05, 0.15), strict=True)):
            lines += [f"flGSWDTau{axis}[{n}] = {tau}", f"flGSWDA{axis}[{n}] = {share}"]
        lines += [f"flGSWDStimulation{name}{axis} = {threshold}" for name in ("Limit", "Threshold")]
    return "".join(f"GradPatSup.Phys.CarNS.{line}\n" for line in lines)


def test_an_asc_file_gives_the_model_and_the_bands(tmp_path):
    (path := tmp_path / "coil.asc").write_text(asc_text())
    design = unlimited("siemens")
    assert check(design, **preset("siemens-prisma", stimulation=str(path))).faults == (
        check(design, **preset("siemens-prisma")).faults
    )
    assert read_asc(path)[1] == ((970, 1070),)


@pytest.mark.slow
def test_the_cardiac_model_holds_beside_the_one_for_nerves(tmp_path):
    (path := tmp_path / "coil.asc").write_text(cardiac_text() + asc_text())
    nerves, heart = (asc_to_hw(readasc(str(path))[0], cardiac_model=flag) for flag in (False, True))
    tables = {"geometry": {"matrix": 16}, "diffusion": OBLIQUE, "timing": SHORT}
    scanner = preset("siemens-prisma", stimulation=str(path))
    without = seqsim.design(protocol(scanner=preset("siemens-prisma"), **tables))
    (fault,) = check(without, **scanner).faults
    assert fault.what == "cardiac stimulation"
    assert fault.value == pytest.approx(safe_percent(read(without, tmp_path), heart), rel=2e-4)
    sequence = read(seqsim.design(protocol(scanner=scanner, **tables)), tmp_path)
    assert 98 < safe_percent(sequence, heart) <= 100
    assert safe_percent(sequence, nerves) <= 100


def test_half_a_cardiac_model_is_said_to_be_left_out(tmp_path):
    (path := tmp_path / "coil.asc").write_text(asc_text() + cardiac_text().replace("TauZ", "Other"))
    with pytest.warns(seqsim.SeqsimWarning, match=r"CarNS.flGSWDTauZ\[0\]' is missing.*cardiac.*not checked"):
        assert "without its cardiac model" in read_asc(path)[0].source


@pytest.mark.parametrize("layout", ["older keys", "sibling", "include"])
def test_other_layouts_of_an_asc_file_give_the_same_model(layout, tmp_path):
    (path := tmp_path / "MP_coil.asc").write_text(asc_text())
    expected, lines = read_asc(path), asc_text().splitlines(keepends=True)
    if layout == "older keys":
        text = asc_text().replace("GradPatSup.Phys.PNS.", "")
        path.write_text(text.replace("asGPAParameters[0].sGCParameters.flG", "flGCG"))
    else:
        other = "MP_coil_GSWD_SAFETY.asc" if layout == "sibling" else "other file.asc"
        (tmp_path / other).write_text("".join(line for line in lines if "GSWD" in line))
        main = "".join(line for line in lines if "GSWD" not in line)
        path.write_text(main + f'$INCLUDE "{other}"\n' * (layout == "include"))
    model, bands = read_asc(path)
    assert np.array_equal(model.weights, expected[0].weights)
    assert np.array_equal(model.time_constants, expected[0].time_constants)
    assert bands == expected[1]


@pytest.mark.slow
def test_te_grows_smoothly_with_b():
    """For this protocol TE has two dips over the slew rates, 0.8 ms apart."""
    sources = (load_protocol("brain-dti", {"diffusion.b_s_mm2": b}) for b in (1400, 1500, 1600, 1700, 2000))
    tes = [solve_shot(source.protocol).timing.te for source in sources]
    slopes = np.diff(tes) / np.diff([1400, 1500, 1600, 1700, 2000])
    assert 0 < 0.7 * slopes.max() < slopes.min()
