"""The optimum against closed forms, the designer, a simulated scan and a search by brute force."""

import itertools
import json
import math
import pickle
import re
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import tomli_w

import seqsim
from seqsim.core.tensors import to_six
from seqsim.planning import predicted_precision

EPI = {
    "kind": "se-epi",
    "scanner": {"field_T": 3, "max_grad_mT_m": 40, "max_slew_T_m_s": 150},
    "geometry": {"fov_mm": 120, "matrix": 32, "slice_thickness_mm": 2},
    "diffusion": {"b_s_mm2": 700, "scheme": "12u", "b0_volumes": 2, "b0_position": "spread"},
    "timing": {"tr_ms": 4000},
}
LINE_SCAN = EPI | {
    "kind": "line-scan",
    "geometry": EPI["geometry"] | {"matrix": [32, 16], "fov_mm": [120, 60]},
}
SEGMENTED = {"averages": 2, "shots": 2, "reversed_b0": True}
WHITE_MATTER = {
    "region": [
        {"shape": "cylinder", "center_mm": [0, 0, 0], "size_mm": [90, 90, 20], "pd": 0.65}
        | {"t1_ms": 830, "t2_ms": 80, "tensor_mm2_s": 0.7e-3}
    ]
}


def changed(protocol, **tables):
    return protocol | {name: protocol.get(name, {}) | keys for name, keys in tables.items()}


def best(protocol=EPI, **options):
    return seqsim.optimize(protocol, **options).to_dict()["best"]


@pytest.mark.slow
@pytest.mark.parametrize("goal", ["md", "fa", "direction"])
def test_b_times_md_is_near_1_1_without_t2_loss_and_lower_with_it(goal):
    without, with_loss = (best(goal=goal, t2_ms=t2)["b_s_mm2"] * 0.7e-3 for t2 in (math.inf, 80))
    assert without == pytest.approx(1.1, rel=0.1)
    assert with_loss < without


@pytest.mark.slow
def test_isotropic_md_has_the_two_point_optimum():
    """(1 + eˣ) / x is least at x = 1.278, with eˣ = 3.59 weighted images for each unweighted one."""
    found = best(goal="md", fa=0, md_mm2_s=2e-3, t2_ms=math.inf, time_s=100)
    assert found["b_s_mm2"] * 2e-3 == pytest.approx(1.278, rel=0.05)
    assert found["weighted_volumes"] / found["b0_volumes"] == pytest.approx(3.59, rel=0.1)


@pytest.mark.slow
def test_no_protocol_of_the_same_length_is_better_by_brute_force():
    found, te = best(snr=50), seqsim.design(EPI).te_ms
    deviations = []
    for b, count in itertools.product((900, 1200, 1500), (11, 12, 13)):
        diffusion = {"b_s_mm2": b, "scheme": f"energy-{count}", "b0_volumes": 14 - count}
        design = seqsim.design(changed(EPI, diffusion=diffusion))
        snr = 50 * math.exp((te - design.te_ms) / 80)
        deviations.append(predicted_precision(to_six(design.b_matrices) * 1e6, snr).fa)
    assert found["fa_sd"] == pytest.approx(min(deviations), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "protocol",
    [
        changed(EPI, diffusion={"scheme": "6v"}, readout={"partial_fourier": 0.75}),
        changed(EPI, diffusion={"preparation": "stimulated-echo"}, timing={"mixing_ms": 200, "tr_ms": 2000}),
        changed(LINE_SCAN, diffusion={"scheme": "6v"}, timing={"tr_ms": 2000}),
        changed(LINE_SCAN, diffusion={"scheme": "6v"}, geometry={"slices": 3}, timing={"tr_ms": 3000}),
    ],
    ids=["spin echo", "stimulated echo", "line scan", "line scan of three slices"],
)
def test_the_predicted_snr_is_that_of_a_simulated_scan(protocol):
    simulated = seqsim.run(protocol, WHITE_MATTER).to_dict()["snr"]
    assert seqsim.optimize(protocol).to_dict()["given"]["snr"] == pytest.approx(simulated, rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("protocol", "time_s", "volume_s"),
    [
        (changed(EPI, scanner={"vendor": "ge"}, geometry={"slices": 39}, timing={"tr_ms": 9000}), None, 9),
        (changed(EPI, readout=SEGMENTED, diffusion={"opposite_pairs": True}, timing={"te_ms": 90}), 300, 16),
        (
            changed(EPI, geometry={"slices": 8, "slice_gap_mm": 2}, scanner={"max_grad_rms_mT_m": 15})
            | {"timing": {}},
            25,
            2,
        ),
        (LINE_SCAN, None, 4),
        (changed(LINE_SCAN, geometry={"slices": 3}), 200, 12),
        (changed(LINE_SCAN, geometry={"slices": 3}, pulses={"selective": True}), 200, 12),
    ],
    ids=["GE", "shots and pairs", "gradient load", "line scan", "slices in turn", "dummy scans for each"],
)
def test_the_designer_finds_that_it_fills_the_budget(protocol, time_s, volume_s):
    optimum = seqsim.optimize(protocol, time_s=time_s, snr=50)
    budget, design = time_s or seqsim.design(protocol).duration_s, seqsim.design(optimum.protocol)
    assert budget - 0.99 * volume_s < design.duration_s <= budget
    assert optimum.to_dict()["best"]["te_ms"] == design.te_ms < 90


@pytest.mark.filterwarnings("ignore:At a TR of")
@pytest.mark.slow
def test_a_free_tr_is_the_one_with_the_most_signal_for_its_time():
    """(1 − exp(−TR / T1)) / √TR peaks at TR = 1.26 T1."""
    assert best(EPI | {"timing": {}}, time_s=120, t1_ms=3000)["tr_ms"] == pytest.approx(1.26 * 3000, rel=0.15)


@pytest.mark.slow
def test_a_fixed_tr_bounds_b():
    crowded = changed(EPI, geometry={"slices": 40})
    tr = seqsim.design(crowded | {"timing": {}}).tr_ms
    optimum = seqsim.optimize(changed(crowded, timing={"tr_ms": tr}), t2_ms=math.inf)
    assert seqsim.design(optimum.protocol).tr_ms == tr
    assert optimum.to_dict()["best"]["b_s_mm2"] < 1300


@pytest.mark.slow
def test_an_impossible_budget_names_the_least_that_works():
    protocol = changed(LINE_SCAN, geometry={"slices": 7}) | {"timing": {}}
    with pytest.raises(seqsim.InfeasibleError, match=r"minutes\? Then write 180") as refusal:
        seqsim.optimize(protocol, time_s=3)
    least = float(re.search(r"least that works is ([\d.]+) s", str(refusal.value))[1])
    assert least - 0.01 <= best(protocol, time_s=least, snr=1000)["duration_s"] <= least
    with pytest.raises(seqsim.InfeasibleError):
        seqsim.optimize(protocol, time_s=least - 0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"md_mm2_s": 0.7}, r"md_mm2_s.*µm²/ms\? Then write 0.0007"),
        ({"md_mm2_s": 7e-10}, r"m²/s\? Then write 0.0007"),
        ({"t2_ms": 0.08}, r"seconds\? Then write 80"),
        ({"t2_ms": 1}, "leave no signal"),
        ({"time_s": 300_000}, r"ms\? Then write 300"),
        ({"fa": 60}, "per cent"),
        ({"fa": 0, "goal": "direction"}, "no direction"),
        ({"goal": "mk"}, "goal: should be 'md', 'fa', 'direction' or 'adc'"),
        ({"choose": "shots"}, "no 'shots' to choose"),
        ({"snr": math.inf}, "snr"),
    ],
)
def test_unusable_options_are_named(options, message):
    with pytest.raises(seqsim.InputError, match=message):
        seqsim.optimize(EPI, **options)


def test_noise_too_large_for_the_prediction_is_warned_of():
    with pytest.warns(seqsim.SeqsimWarning, match="trust Monte Carlo"):
        seqsim.optimize(EPI, snr=3)


class Pickling(ThreadPoolExecutor):
    def submit(self, work, unit):
        return super().submit(*pickle.loads(pickle.dumps((work, unit))))


@pytest.mark.slow
def test_the_units_pickle_and_give_the_same_result():
    with Pickling(1) as executor:
        assert seqsim.optimize(EPI, executor=executor).to_dict() == seqsim.optimize(EPI).to_dict()


@pytest.mark.slow
def test_the_command_writes_a_protocol_that_works_from_its_new_folder(cli):
    Path("mine").mkdir()
    Path("mine/tube.toml").write_text(tomli_w.dumps(WHITE_MATTER))
    np.savetxt("mine/table.txt", seqsim.scheme("12u").to_dict()["directions"])
    mine = changed(EPI, diffusion={"scheme": "table.txt"}) | {"phantom": "tube.toml"}
    Path("mine/scan.toml").write_text(tomli_w.dumps(mine))
    assert cli("optimize", "mine/scan.toml", "--time", 80, "--goal", "md", "--t2-ms", "inf").status == 0
    facts = json.loads(Path("seqsim-optimize/optimize.json").read_text())
    assert facts["best"]["md_sd_mm2_s"] < facts["given"]["md_sd_mm2_s"]
    assert facts["best"]["md_sd_mm2_s"] == pytest.approx(facts["monte_carlo"]["md_sd_mm2_s"], rel=0.1)
    assert Path("seqsim-optimize/optimize.png").read_bytes().startswith(b"\x89PNG")
    written = Path("seqsim-optimize/protocol.toml")
    assert Path(tomllib.loads(written.read_text())["phantom"]).samefile("mine/tube.toml")
    assert seqsim.design(written).duration_s == facts["best"]["duration_s"] == 80
    assert cli("optimize", "mine/scan.toml", "--time", 10, "-o", "short").status == 1
    assert not Path("short").exists()
