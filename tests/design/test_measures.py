"""b-delta, moments, the concomitant residue, spectrum and diffusion time, against formulas and PyPulseq."""

import json
from pathlib import Path

import numpy as np
import peer
import pypulseq as pp
import pytest
from own_parts import Pairs, sequence
from samples import phantom, protocol
from scipy.io import loadmat

import seqsim
from seqsim.pathways.concomitant import phase_slopes

HZ_PER_MT = peer.GAMMA / (2 * np.pi) / 1e3
SKEW = Pairs(((1, 0.3, 0), (0.2, -0.5, 1)))
SYSTEM = pp.Opts(max_grad=1e8, max_slew=1e13)
INDEX, AT_ECHO = "maxwell_index_mT2_ms_per_m2", "maxwell_index_at_echo_mT2_ms_per_m2"


def spin_echo(first, pause, second, durations):
    """Hard pulses around two parts, each (n, 3) in mT/m as played. Times are in ms. The first starts at 1."""

    def part(values, duration):
        times = np.arange(round(duration * 100) + 1) * 1e-5
        axes = (np.interp(times, np.linspace(0, times[-1], len(values)), g) for g in values.T * HZ_PER_MT)
        return [
            pp.make_extended_trapezoid(axis, amplitudes=g, times=times, system=SYSTEM)
            for axis, g in zip("xyz", axes, strict=True)
            if g.any()
        ]

    def wait(ms):
        return [pp.make_delay(round(ms / 1e3, 5))]

    ninety, refocus = ([pp.make_block_pulse(a, duration=2e-5, system=SYSTEM)] for a in (np.pi / 2, np.pi))
    half = round(pause / 2, 2)
    left = 1 + durations[0] + half - (pause - half) - durations[1]
    blocks = [ninety, wait(0.99), part(first, durations[0]), wait(half - 0.01), refocus]
    blocks += [wait(pause - half - 0.01), part(second, durations[1]), wait(left - 0.05)]
    return sequence(SYSTEM, *blocks, [pp.make_adc(10, dwell=1e-5, system=SYSTEM)])


def dense(file, start, echo, pieces):
    """The measures by the midpoint rule on PyPulseq's waveforms. `pieces` are (end in s, sign)."""
    t = np.arange(start + 5e-7, echo, 1e-6)
    g = np.array([np.interp(t, *w, left=0, right=0) if w.size else 0 * t for w in file.waveforms()])
    ends, signs = zip(*pieces, strict=True)
    g, s, t = g / HZ_PER_MT, np.array(signs)[np.searchsorted(ends, t)], (t - start) * 1e3
    q = np.cumsum(s * g, axis=1)[:, ::10]
    power = (np.abs(np.fft.rfft(q, 2**18)) ** 2).sum(axis=0)
    f, values = np.fft.rfftfreq(2**18, 1e-5), np.linalg.eigvalsh(q @ q.T)
    far = np.abs(values - values.mean()).argmax()
    return {
        "b_delta": (values[far] - np.delete(values, far).mean()) / values.sum(),
        "m1_mT_ms2_per_m": (s * g) @ t / 1e3,
        "m2_mT_ms3_per_m": (s * g) @ t**2 / 1e3,
        AT_ECHO: np.linalg.norm((s * g) @ g.T / 1e3),
        "spectrum_centroid_Hz": np.trapezoid(f * power) / np.trapezoid(power),
    }


def assert_agree(found, wanted):
    for key, value in wanted.items():
        assert found[key] == pytest.approx(value, abs=2e-3 * np.abs(value).max()), key


def test_a_pair_of_lobes_has_the_closed_forms():
    g, delta, big = np.array([30.0, -12, 21]), 10.0, 25.0
    lobe = np.outer(np.r_[0, np.ones(1000), 0], g)
    found = seqsim.inspect(spin_echo(lobe, big - delta - 0.01, lobe, [delta + 0.01] * 2))
    (echo,), middle = found.echoes, 1 + (delta + 0.01) / 2
    assert echo["b_delta"] == pytest.approx(1)
    assert echo["m1_mT_ms2_per_m"] == pytest.approx(-g * delta * big, rel=1e-5)  # a file keeps six digits
    assert echo["m2_mT_ms3_per_m"] == pytest.approx(g * delta * (middle**2 - (middle + big) ** 2), rel=1e-5)
    assert echo[AT_ECHO] == pytest.approx(0, abs=1e-6)
    assert echo["diffusion_time_ms"] == pytest.approx(big - delta / 3, rel=1e-4)
    assert (echo["spectrum_peak_Hz"], echo["concomitant_loss"]) == (0, None)
    shot = found.waveforms()
    f, area = shot.frequency_Hz / 1e3, peer.GAMMA * 1e-6 * np.linalg.norm(g) * delta * big / 1e3
    power = 2 * (area * np.sinc(f * delta) * np.sinc(f * big)) ** 2 / 1e6
    assert shot.spectrum_s_mm2_per_Hz == pytest.approx(power, abs=1e-4 * power[0])
    assert np.trapezoid(shot.spectrum_s_mm2_per_Hz, shot.frequency_Hz) == pytest.approx(
        echo["b_true"], rel=1e-4
    )
    between = np.searchsorted(shot.time_ms, 15)
    assert shot.m1_mT_ms2_per_m[between] == pytest.approx(g * delta * middle, rel=1e-5)
    assert shot.maxwell_mT2_ms_per_m2[between] == pytest.approx(np.outer(g, g) * delta, rel=1e-3)


def test_a_cosine_peaks_at_its_frequency_and_has_a_quarter_period():
    part = np.outer(np.r_[0, np.cos(2 * np.pi * np.arange(0.5, 5000) / 1250), 0], [40, 10, -25])
    (echo,) = seqsim.inspect(spin_echo(part, 6.24, part, [50.01] * 2)).echoes
    assert echo["spectrum_peak_Hz"] == pytest.approx(80, rel=0.005)
    assert echo["diffusion_time_ms"] == pytest.approx(1e3 / (4 * 80), rel=0.002)


@pytest.mark.parametrize(
    ("preparation", "parts", "signs"),
    [
        ("stimulated-echo", {}, [1, 0, -1]),
        ("twice-refocused", {}, [1, -1, 1]),
        (
            "spin-echo",
            {"encoding": SKEW, "frame": seqsim.Frame([[0.6, 0, 0.8], [0, 1, 0], [-0.8, 0, 0.6]])},
            [1, -1],
        ),
    ],
)
@pytest.mark.slow
def test_a_design_agrees_with_its_file_and_with_pypulseq(tmp_path, preparation, parts, signs):
    content = protocol(
        diffusion={"preparation": preparation, "b_s_mm2": 300},
        geometry={"slice_thickness_mm": 3, "center_mm": [5, -8, 10]},
    )
    design = seqsim.design(content, **parts)
    (tmp_path / "a.seq").write_bytes(design.seq)
    file, volume, echo = peer.read(tmp_path / "a.seq"), design.volumes[4], seqsim.inspect(design).echoes[4]
    later = [time for time, _ in peer.pulse_centres(file) if time > echo["excitation_s"] + 1e-4]
    ends = [*later[: len(signs) - 1], np.inf]
    assert_agree(volume, dense(file, echo["excitation_s"], echo["echo_s"], zip(ends, signs, strict=True)))
    measures = list(echo)[list(echo).index("b_delta") : list(echo).index("block")]
    assert_agree(volume, {key: echo[key] for key in measures})
    shot = design.waveforms(4)
    at_echo = np.abs(shot.time_ms - echo["te_ms"]).argmin()
    assert shot.m2_mT_ms3_per_m[at_echo] == pytest.approx(volume["m2_mT_ms3_per_m"])
    assert np.linalg.norm(shot.maxwell_mT2_ms_per_m2[at_echo]) == pytest.approx(volume[AT_ECHO])
    if not parts and preparation != "twice-refocused":
        times = [volume["diffusion_time_ms"] for volume in design.volumes[1:]]
        assert times == pytest.approx([design.big_delta_ms - design.small_delta_ms / 3] * 6, rel=1e-3)


@pytest.mark.slow
def test_a_real_file_agrees_with_pypulseq(field):
    path = field / "seq/dwi_dti16_b5000_pypulseq.seq"
    with pytest.warns(seqsim.SeqsimWarning, match="stimulated echo"):
        echo = next(echo for echo in seqsim.inspect(path).echoes if echo["b_true"] > 1000)
    start, stop = echo["excitation_s"], echo["echo_s"]
    assert_agree(echo, dense(peer.read(path), start, stop, [((start + stop) / 2, 1), (np.inf, -1)]))


@pytest.mark.parametrize(
    ("name", "b", "b_delta", "index"),
    [
        ("szczepankiewicz2019_lte", 1999.5, 1, 0),
        ("szczepankiewicz2019_ste_l2", 1998.3, 0.002, 0),
        ("sjolund2015_ste_max", 1998.9, -0.002, 270_000),
        ("lasic2019_ste_max_m1", 2000.1, 0, 533_291),  # √2 times its xy element, by a sum over the samples
    ],
)
def test_published_waveforms(field, name, b, b_delta, index):
    stored = loadmat(field / "waveforms" / f"{name}.mat", simplify_cells=True)
    stored = stored if "gwf" in stored else next(v for v in stored.values() if isinstance(v, dict))
    signs = np.array([1, -1]) * stored["rf"][np.flatnonzero(stored["rf"])[0]]
    g, step = stored["gwf"] * 1e3, stored["dt"] * 1e3
    one, two = (np.flatnonzero(g.any(axis=1) & (stored["rf"] == sign))[[0, -1]] + [-1, 1] for sign in signs)
    first, second, pause = g[one[0] : one[1] + 1], g[two[0] : two[1] + 1], round((two[0] - one[1]) * step, 2)
    durations = [round(np.ptp(ends) * step, 2) for ends in (one, two)]
    (echo,) = seqsim.inspect(spin_echo(first, pause, second, durations)).echoes
    assert echo["b_true"] == pytest.approx(b, rel=0.002)
    assert echo["b_delta"] == pytest.approx(b_delta, abs=0.001)
    assert echo[INDEX] == pytest.approx(index, rel=0.02, abs=1440)
    assert (np.linalg.norm(echo["m1_mT_ms2_per_m"]) < 100) == ("m1" in name)


@pytest.mark.slow
def test_the_loss_that_is_warned_of_is_the_simulated_one():
    def signal(concomitant):
        content = protocol(
            geometry={"center_mm": [0, 0, 60]},
            diffusion={"scheme": None, "directions": [[0.6, 0.8, 0]], "b_s_mm2": 1000},
            readout={"partial_fourier": 1},
        )
        content["imperfections"] = {"concomitant": concomitant}
        with pytest.warns(seqsim.SeqsimWarning) as caught:
            design = seqsim.design(content, encoding=Pairs(((1, 0, 0), (0.5, 0, 0))))
        assert any("Concomitant fields take up to" in str(warning.message) for warning in caught)
        images = seqsim.recon(seqsim.simulate(design, phantom((64, 64, 200)), snr=np.inf))
        return design, images.data[14:18, 14:18, 0, 1].mean()

    (design, real), (_, ideal) = signal(True), signal(False)
    loss = design.volumes[1]["concomitant_loss"]
    assert loss > 0.1
    assert 1 - real / ideal == pytest.approx(loss, rel=0.1)
    with pytest.warns(seqsim.SeqsimWarning, match=f"take up to {loss:.0%} .* In echo 1"):
        seqsim.inspect(design)


def test_b_tensors_are_judged_as_tensors_and_not_by_their_directions():
    three = protocol(diffusion={"scheme": None, "directions": [[1, 0, 0], [0.6, 0.8, 0]], "b_s_mm2": 100})
    with pytest.warns(seqsim.SeqsimWarning, match="b-tensors cannot give .* only 2 of its 6"):
        seqsim.design(three, encoding=Pairs(((0, 1, 0), (0, 0, 1))))


@pytest.mark.slow
def test_the_command_reports_and_draws_a_b_tensor(cli):
    design = seqsim.design(protocol(diffusion={"b_s_mm2": 200}), encoding=SKEW)
    design.save("out")
    assert json.loads(Path("out/design.json").read_bytes())["volumes"][1]["b_delta"] == pytest.approx(
        -0.5, abs=0.05
    )
    assert "b-delta -0.50, diffusion time" in cli("inspect", "out/sequence.seq").out
    plain = seqsim.design(protocol())
    for result, drawn in (design, True), (plain, False):
        for figure in result.figure(), seqsim.inspect(result).figure():
            assert "b-delta" in figure.get_suptitle()
            assert any(axes.get_ylabel().startswith("M2") for axes in figure.axes) == drawn
    assert plain.figure(measures=True).axes[-1].get_xlabel() == "frequency, Hz"


@pytest.mark.slow
def test_an_echo_that_moves_along_the_train_counts_as_a_loss():
    """A thin slice through the isocentre is not dephased, but its rim is read at another time."""
    geometry = {
        "normal": "coronal",
        "phase_direction": "z",
        "slice_thickness_mm": 2,
        "matrix": 64,
        "fov_mm": 200,
    }

    def signal(concomitant):
        diffusion = {
            "scheme": None,
            "directions": [[1, 0, 0]],
            "waveform": "optimized",
            "null_concomitant": False,
        }
        content = protocol(geometry=geometry, diffusion=diffusion, readout={"partial_fourier": 1})
        with pytest.warns(seqsim.SeqsimWarning) as caught:
            design = seqsim.design(content | {"imperfections": {"concomitant": concomitant}})
        assert any("Concomitant fields take up to" in str(warning.message) for warning in caught)
        images = seqsim.recon(seqsim.simulate(design, phantom((60, 60, 180)), snr=np.inf))
        # The train's own concomitant field stretches both images alike, so their ratio is taken.
        unweighted, weighted = images.data[30:34, [8, 9, 55, 56], 0].mean(axis=0).T
        return design, weighted / unweighted

    (design, real), (_, ideal) = signal(True), signal(False)
    at_75_mm = 0.75 * design.volumes[1]["concomitant_loss"]
    assert np.abs(real / ideal - 1).mean() == pytest.approx(at_75_mm, rel=0.25)


def test_the_concomitant_slope_is_that_of_the_fields_length():
    """The field of symmetric gradient coils has no divergence and no curl. Spins precess with its length."""
    gradient, place, seconds, step = np.array([0.05, -0.03, 0.04]), np.array([0.04, -0.07, -0.05]), 0.01, 1e-4
    (gx, gy, gz), per_tesla = gradient, peer.GAMMA / (2 * np.pi)

    def cycles(r):
        x, y, z = r
        field = [gx * z - gz * x / 2, gy * z - gz * y / 2, 3 + gradient @ r]
        return (np.linalg.norm(field) - field[2]) * per_tesla * seconds

    slope = [(cycles(place + step * axis) - cycles(place - step * axis)) / (2 * step) for axis in np.eye(3)]
    residue = np.outer(gradient, gradient) * per_tesla**2 * seconds
    assert phase_slopes(residue, 3) @ place == pytest.approx(slope, rel=0.01)
