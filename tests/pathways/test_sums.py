"""Echoes that sum many pathways, against a plain EPG, a closed form and the simulated attenuation."""

import json

import numpy as np
import pypulseq as pp
import pytest
from peer import Builder
from samples import phantom, protocol

import seqsim
from seqsim.api.sequences import load_sequence
from seqsim.core.tensors import to_matrix, trace
from seqsim.pathways import StatedTissue, find_echoes, no_single_b

PULSE, RAMP = Builder.PULSE, 10e-6


def echoes_of(builder, **keys):
    return find_echoes(load_sequence(builder.sequence, None)[0].timeline, **keys)


def b_of(echoes):
    return np.array([trace(echo.b) / 1e6 for echo in echoes])


def built(events):
    """Events are ("rf", degrees, phase), ("move", orders, seconds, cycles/m for each) and ("read",)."""
    builder = Builder()
    for kind, *values in events:
        if kind == "rf":
            builder.pulse(*values)
        elif kind == "read":
            builder.listen()
        else:
            builder.gradient("z", values[0] * values[2], values[1] - PULSE, RAMP)
    return builder


def plain_epg(events, d, t1, t2):
    """The signal at each read, from integer orders (Weigel 2015), with constant gradients."""
    n = np.arange(-300, 301)
    f, z, signal = np.zeros(len(n), complex), (n == 0).astype(complex), []
    for kind, *values in events:
        if kind == "rf":
            a, p = np.radians(values[0]), np.exp(1j * np.radians(values[1]))
            mirrored = f[::-1].conj()
            f, z = (
                np.cos(a / 2) ** 2 * f + p**2 * np.sin(a / 2) ** 2 * mirrored - 1j * p * np.sin(a) * z,
                0.5j * np.sin(a) * (p * mirrored - f / p) + np.cos(a) * z,
            )
        elif kind == "read":
            signal.append(abs(f[300]))
        else:
            shift, time, unit = values
            rate = d * (2 * np.pi * unit) ** 2 * time
            f = np.roll(f * np.exp(-time / t2 - rate * (n**2 + n * shift + shift**2 / 3)), shift)
            z = z * np.exp(-time / t1 - rate * n**2) + (n == 0) * (1 - np.exp(-time / t1))
    return np.array(signal)


def attenuation_b(events, d=1e-9, t1=1.0, t2=0.1):
    """Of the reads that hold an echo."""
    still, diffusing = plain_epg(events, 0, t1, t2), plain_epg(events, d, t1, t2)
    return np.log(still[still > 0] / diffusing[still > 0]) / d / 1e6


def train(angles, half=4e-3, crusher=4000):
    move = ("move", 1, half, crusher)
    return [("rf", 90, 0), *(e for a in angles for e in (move, ("rf", a, 90), move, ("read",)))]


def steady_state(degrees, count, tr, area, increment=0, fid=False):
    after = [("move", 1, tr, area), ("read",)][:: -1 if fid else 1]
    return [e for n in range(count) for e in (("rf", degrees, increment * n * (n + 1) / 2), *after)]


@pytest.mark.parametrize(
    ("angles", "half"),
    [([120] * 32, 2.5e-3), ([60] * 32, 4e-3), ([150, 80, 45, *np.linspace(30, 120, 45)], 2e-3)],
    ids=["120", "60", "variable"],
)
def test_every_echo_of_a_low_angle_train(angles, half):
    events = train(angles, half)
    echoes = echoes_of(built(events))
    te = np.array([echo.main.echo - echo.main.excitation for echo in echoes])
    assert te == pytest.approx(2 * half * np.arange(1, len(angles) + 1), rel=0.01)
    assert {(echo.main.route[0][0], echo.main.refocused) for echo in echoes} == {(0, True)}
    assert np.array([echo.main.k for echo in echoes]) == pytest.approx(
        np.tile([0, 0, -4000], (len(te), 1)), abs=1
    )
    assert b_of(echoes) == pytest.approx(attenuation_b(events), rel=0.02, abs=0.2)
    assert [echo.effective for echo in echoes] == [False] + [True] * (len(angles) - 1)


def test_a_train_that_outlasts_the_reference_tissue():
    echoes = echoes_of(built(train([180] * 60, half=10e-3)))
    assert b_of(echoes) == pytest.approx(np.arange(1, 61) * b_of(echoes)[0], rel=1e-3)
    assert echoes[-1].main.amplitude == pytest.approx(np.exp(-12), rel=0.02)
    assert not any(echo.effective for echo in echoes)
    assert no_single_b(echoes) is None


@pytest.mark.parametrize(
    ("degrees", "increment", "fid", "tissue"),
    [
        (25, 0, False, (1e-9, 1.0, 0.1)),
        (10, 0, False, (0.2e-9, 0.6, 0.03)),
        (40, 0, False, (3e-9, 4.0, 2.0)),
        (30, 0, True, (1e-9, 1.0, 0.1)),
        (30, 117, True, (1e-9, 1.0, 0.1)),
    ],
)
def test_steady_states_in_a_stated_tissue(degrees, increment, fid, tissue):
    events = steady_state(degrees, 60, 20e-3, 15_000, increment, fid)
    builder = built([*events, ("rf", degrees, 0)])
    echoes = echoes_of(builder, tissue=StatedTissue(*tissue))[-40:]
    assert b_of(echoes) == pytest.approx(attenuation_b(events, *tissue)[-40:], rel=0.02, abs=2)
    assert {echo.span - echo.main.route[0][0] for echo in echoes} == {1 if fid else 2}


def continued_fraction(degrees, tr, area, d, t1=1.0, t2=0.1):
    """The steady echo under a constant gradient, as a continued fraction over the orders p."""
    cos, rate = np.cos(np.radians(degrees)), d * (2 * np.pi * area) ** 2 * tr

    def e1(p):
        return np.exp(-tr / t1 - rate * p**2)

    def e2(p):
        return np.exp(-tr / t2 - rate * (p**2 + p + 1 / 3))

    # F(p) and F(−p) after a pulse follow from those before it, once Z(p) is eliminated.
    def mixing(p):
        stored = (1 - cos**2) / 2 * e1(p) / (1 - cos * e1(p))
        return (1 + cos) / 2 - stored, (1 - cos) / 2 + stored

    ratio = 0.0  # F(−p) after a pulse over F(p) before it
    for p in range(200, 0, -1):
        keep, swap = mixing(p)
        back = e2(p) * e2(-p - 1) * ratio
        ratio = back * keep**2 / (1 + back * swap) - swap
    back = e2(0) * e2(-1) * ratio
    return abs(back * (1 - e1(0)) / (1 - e1(0) * cos - back * (cos - e1(0))))


def test_dw_ssfp_against_the_continued_fraction():
    echo = echoes_of(built(steady_state(35, 120, 25e-3, 12_000)))[-1]
    signals = [continued_fraction(35, 25e-3, 12_000, d) for d in (0, 1e-9)]
    assert b_of([echo])[0] == pytest.approx(np.log(signals[0] / signals[1]) * 1e3, rel=0.01)


def simulated_b(builder, tensor=1e-3):
    def signal(d):
        tissue = phantom((10, 10, 40), t1_ms=1000, t2_ms=100, tensor_mm2_s=d)
        return np.abs(seqsim.simulate(builder.sequence, tissue).signal[0])

    return np.log(signal(0) / signal(tensor)) * 1e3


def test_a_balanced_steady_state():
    builder = Builder().pulse(25).wait(5e-3 - PULSE)
    for n in range(40):
        builder.pulse(50, 180 * (n + 1)).gradient("x", 20_000, 2.5e-3).gradient("x", -20_000, 2.48e-3)
        builder.listen().wait(4.98e-3)
    echoes = echoes_of(builder, all_pathways=True)
    assert {echo.main.kind for echo in echoes} == {"FID"}
    assert not any(pathway.unwanted for echo in echoes for pathway in echo.pathways)

    def signal(d):
        """One isochromat: with balanced gradients, diffusion only shortens T2."""
        lobes = np.exp(-d * echoes[0].main.b[0])
        y, z = np.sin(np.radians(25)) * np.exp(-0.05), 1 + (np.cos(np.radians(25)) - 1) * np.exp(-0.005)
        for n in range(40):
            turned = (z + 1j * y) * np.exp(1j * np.radians(50) * (-1) ** (n + 1))
            y, z = turned.imag * lobes * np.exp(-0.1), 1 + (turned.real - 1) * np.exp(-0.01)
            yield abs(y)

    expected = np.log(np.divide([*signal(0)], [*signal(1e-9)])) * 1e3
    assert b_of(echoes) == pytest.approx(expected, rel=0.01)


def test_a_train_is_summed_across_its_slice():
    builder = Builder()
    keys = {"duration": 2e-3, "slice_thickness": 5e-3, "return_gz": True, "system": builder.system}
    rf, gz, rewinder = pp.make_sinc_pulse(np.pi / 2, apodization=0.5, **keys)
    builder.sequence.add_block(rf, gz)
    builder.gradient("z", rewinder.area, 0.5e-3).gradient("x", 6000, 1.5e-3 - 2 * gz.rise_time)
    rf, gz, _ = pp.make_sinc_pulse(np.pi, apodization=0.5, phase_offset=np.pi / 2, **keys)
    for _ in range(10):
        builder.sequence.add_block(rf, gz)
        builder.gradient("x", 6000, 3e-3 - gz.rise_time).listen()
        builder.gradient("x", 6000, 3e-3 - gz.rise_time - 20e-6)
    b = b_of(echoes_of(builder))
    assert b == pytest.approx(simulated_b(builder), rel=0.03)
    assert b_of(echoes_of(builder, all_pathways=True)) == pytest.approx(b, rel=0.005)


def test_the_matrix_follows_an_oblique_gradient():
    builder, direction = Builder(), np.array([0.6, -0.48, 0.64])
    for _ in range(30):
        lobes = [
            pp.make_trapezoid(axis, area=2e4 * share, duration=10e-3, rise_time=1e-4, system=builder.system)
            for axis, share in zip("xyz", direction, strict=True)
        ]
        builder.pulse(30).sequence.add_block(*lobes)
        builder.listen().wait(10e-3)
    b = echoes_of(builder)[-1].b
    assert to_matrix(b) / trace(b) == pytest.approx(np.outer(direction, direction), abs=1e-4)


def test_a_diffusion_preparation_weights_the_excitations_after_it():
    move = ("move", 1, 10e-3, 40_000)
    events = [("rf", 90, 0), move, ("rf", 180, 90), move, ("rf", 90, 180), ("move", 3, 20e-3, 40_000)]
    events += [("rf", 20, 0), ("read",)]
    (echo,) = echoes_of(built(events))
    assert (echo.main.kind, echo.effective) == ("FID", True)
    assert b_of([echo]) == pytest.approx(attenuation_b(events), rel=0.01)


@pytest.mark.parametrize("preparation", ["spin-echo", "stimulated-echo"])
def test_a_designed_echo_keeps_its_pathways_b(preparation):
    design = seqsim.design(protocol(diffusion={"preparation": preparation}))
    assert all(echo.b is echo.main.b for echo in find_echoes(design.timeline))


def test_inspect_states_the_tissue_and_warns(cli, tmp_path):
    events = steady_state(25, 30, 20e-3, 15_000)
    path = built(events).write(tmp_path / "ssfp.seq")
    result = cli("inspect", path, "--json", "--md", 0.5e-3, "--t1", 800, "--t2", 60)
    found = json.loads(result.out)
    last = found["echoes"][-1]
    assert "no single b describes" in result.err and "unwanted" not in result.err
    assert found["tissue"] == {"md_mm2_s": 0.5e-3, "t1_ms": 800, "t2_ms": 60}
    assert last["effective"] and np.trace(last["b_matrix"]) == pytest.approx(last["b_true"])
    for key, tissue in (("md", (1e-9, 0.8, 0.06)), ("t1", (0.5e-9, 1.6, 0.06)), ("t2", (0.5e-9, 0.8, 0.12))):
        assert last["b_varied"][key][1] == pytest.approx(attenuation_b(events, *tissue)[-1], rel=0.02)
    assert "effective b, here for D = 0.001 mm²/s, T1 1000 ms and T2 100 ms" in cli("inspect", path).out
    with pytest.warns(seqsim.SeqsimWarning, match="no single b describes"):
        inspection = seqsim.inspect(path)
    assert "effective b" in inspection.pathway_figure().get_suptitle()
    with pytest.raises(seqsim.InputError, match="md_mm2_s"):
        seqsim.inspect(path, md_mm2_s=0.8)
