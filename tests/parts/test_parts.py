"""Parts from outside the package, judged by PyPulseq's reading of what they export."""

import math
import pickle
from contextlib import nullcontext

import lossy
import numpy as np
import peer
import pypulseq as pp
import pytest
from own_parts import CPMG, Monopolar, Pairs, Spiral, sequence
from pypulseq.utils.safe_pns_prediction import safe_example_hw
from samples import OBLIQUE, assert_recovers, matrix, phantom, protocol
from scipy.spatial.transform import Rotation

import seqsim
from seqsim.parts.trapezoids import Trapezoids

PLANAR = Pairs(((0, 1, 0), (0, 0, 1)))
SKEW = Pairs(((1, 0.3, 0), (0.2, -0.5, 1)))
TILT = Rotation.from_euler("xyz", [25, -40, 15], degrees=True).as_matrix()
DIRECTION = np.array([2, -3, 6]) / 7
ONE_VOLUME = {"diffusion.directions": [DIRECTION], "diffusion.b0_volumes": 0, "timing.dummy_scans": 0}


def one_volume(content, **parts):
    with pytest.warns(seqsim.SeqsimWarning, match="cannot give a tensor"):
        return lossy.design(content, overrides=ONE_VOLUME, **parts)


def read(design, tmp_path):
    (tmp_path / "own.seq").write_bytes(design.seq)
    return peer.read(tmp_path / "own.seq")


def integrated(design, tmp_path):
    """The first shot's b-matrix from PyPulseq's waveforms."""
    file = read(design, tmp_path)
    start, *later = ((time, use) for time, use in peer.pulse_centres(file) if use != "saturation")
    edges = [start[0], *(time for time, _ in later)]
    edges.append(start[0] + 1e-3 * (design.te_ms + design.to_dict()["mixing_ms"]))
    signs = (1, 0, -1) if design.to_dict()["mixing_ms"] else (-1) ** np.arange(len(edges) - 1)
    return peer.b_matrix(file.waveforms(), zip(edges[:-1], edges[1:], signs, strict=True))


@pytest.mark.parametrize(
    ("preparation", "parts"),
    [
        ("spin-echo", {"encoding": Pairs()}),
        ("spin-echo", {"encoding": SKEW, "frame": seqsim.Frame(TILT)}),
        ("stimulated-echo", {"encoding": SKEW}),
        ("twice-refocused", {"encoding": Pairs(), "readout": Spiral(1)}),
        ("spin-echo", {"excitation": CPMG(2)}),
        ("spin-echo", {"excitation": CPMG(3), "encoding": Pairs()}),
    ],
)
def test_the_b_matrix_with_its_cross_terms_is_that_of_the_file(preparation, parts, tmp_path):
    design = one_volume(protocol(diffusion={"preparation": preparation}), **parts)
    volume = design.to_dict()["volumes"][0]
    assert design.b_matrices[0] == pytest.approx(integrated(design, tmp_path), abs=0.02)
    assert np.trace(volume["b_matrix_diffusion"]) == pytest.approx(1000)


def test_a_waveform_that_spans_the_crushers_has_cross_terms_in_each_channel(tmp_path):
    class Crossed(Monopolar):
        def waveform(self, windows, system):
            if found := super().waveform(windows, system):
                return found[0], np.outer(found[1], [0.5, -0.3, 0.8])

    design = one_volume(protocol(), encoding=Crossed())
    assert design.b_matrices[0] == pytest.approx(integrated(design, tmp_path), abs=0.02)
    assert np.abs(design.to_dict()["volumes"][0]["b_matrix_cross"]).max() > 3
    adjusted = one_volume(protocol(diffusion={"cross_terms": "adjust"}), encoding=Crossed())
    assert np.trace(integrated(adjusted, tmp_path)) == pytest.approx(1000, abs=0.05)


def test_a_planar_encoding_lies_across_each_direction():
    directions = [[-1, 0, 0], [1, 0, 0], *np.random.default_rng(1).normal(size=(6, 3))]
    design = seqsim.design(protocol(), overrides={"diffusion.directions": directions}, encoding=PLANAR)
    for volume in design.to_dict()["volumes"][1:]:
        expected = 500 * (np.eye(3) - np.outer(volume["direction"], volume["direction"]))
        assert volume["b_matrix_diffusion"] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("kind", "tables", "parts"),
    [
        ("se-epi", {"geometry": {"slices": 2}, "readout": {"shots": 2}}, {"encoding": Pairs()}),
        ("se-epi", {"scanner": {"vendor": "ge"}, "readout": {"acceleration": 2}}, {"encoding": PLANAR}),
        ("line-scan", {"diffusion": {"cross_terms": "adjust"}}, {"encoding": Pairs()}),
        ("se-epi", {"geometry": {"slices": 3, "center_mm": [4, -6, 9]}}, {"excitation": CPMG()}),
    ],
)
def test_tensors_come_back(kind, tables, parts):
    design = seqsim.design(protocol(kind, **tables), **parts)
    run = seqsim.run(design, phantom((60, 70, 60)), snr=math.inf)
    assert run.design is design
    assert abs(run.to_dict()["nominal_b_bias"]["md_percent_median"]) < 5
    assert_recovers(run)


@pytest.mark.parametrize("preparation", ["spin-echo", "stimulated-echo"])
def test_the_general_search_finds_the_te_of_the_closed_form(preparation):
    content = protocol(diffusion={"preparation": preparation, "b_s_mm2": 3000})
    assert seqsim.design(content, encoding=Monopolar()).te_ms == pytest.approx(
        seqsim.design(content).te_ms, abs=0.021
    )


@pytest.mark.parametrize("preparation", ["spin-echo", "twice-refocused"])
def test_the_built_in_lobes_also_work_through_the_public_interface(preparation):
    class Wrapped(seqsim.Encoding):
        waveform = Trapezoids().waveform

    content = protocol(diffusion={"preparation": preparation, "b_s_mm2": 3000}, geometry={"matrix": 64})
    assert lossy.design(content, encoding=Wrapped()).te_ms == pytest.approx(
        lossy.design(content).te_ms, abs=0.021
    )


@pytest.mark.parametrize("parts", [{"encoding": Pairs()}, {"encoding": SKEW, "frame": seqsim.Frame(TILT)}])
@pytest.mark.slow
def test_own_parts_keep_the_pns_limit_and_use_it(parts, tmp_path):
    design = one_volume(protocol(scanner={"stimulation": "example"}, timing={"tr_ms": 300}), **parts)
    level = read(design, tmp_path).calculate_pns(safe_example_hw(), do_plots=False)[1].max()
    assert 0.85 < level <= 1


@pytest.mark.parametrize("vendor", ["siemens", "ge"])
def test_a_spiral_is_exported_and_simulated(vendor, tmp_path):
    with pytest.warns(seqsim.SeqsimWarning, match="modulation") if vendor == "ge" else nullcontext():
        design = one_volume(protocol(scanner={"vendor": vendor}, timing={"tr_ms": 20_000}), readout=Spiral())
    (tmp_path / "own.seq").write_bytes(design.seq)
    k = peer.read(tmp_path / "own.seq", vendor).calculate_kspace()[0]
    wanted = Spiral.k((np.arange(200) + 0.5) * 20e-6)
    assert k[0] + 1j * k[1] == pytest.approx(np.r_[wanted, -wanted], abs=0.05)
    # A point off centre gives the phase of the trajectory, and the receiver's own.
    point = phantom((1, 1, 20), center_mm=[11, -7, 0], tensor_mm2_s=0, t2_ms=math.inf, t1_ms=math.inf)
    signal = seqsim.simulate(design, point).signal[0, :200]
    expected = np.exp(-2j * np.pi * (0.011 * wanted.real - 0.007 * wanted.imag) + 1j * np.linspace(0, 1, 200))
    assert np.abs(np.angle(signal / expected / signal[0] * expected[0])).max() < 0.02


class Projection(seqsim.Readout):
    """One line, with no phase encoding."""

    def blocks(self, context):
        shot, read = (
            pp.Sequence(context.system),
            pp.make_trapezoid("x", flat_area=250, flat_time=2e-3, system=context.system),
        )
        shot.add_block(pp.make_trapezoid("x", area=-read.area / 2, duration=1e-3, system=context.system))
        shot.add_block(read, pp.make_adc(100, duration=2e-3, delay=read.rise_time, system=context.system))
        return seqsim.ReadoutBlocks([shot], 2e-3 + read.rise_time)


def test_run_refuses_before_it_simulates_what_it_cannot_reconstruct(monkeypatch):
    monkeypatch.delattr("seqsim.api.simulate._run_engine")
    with pytest.raises(seqsim.InputError, match=r"simulated, but not reconstructed.*no second axis"):
        seqsim.run(seqsim.design(protocol(), readout=Projection()))


@pytest.mark.parametrize("kind", ["se-epi", "line-scan"])
def test_a_frame_turns_the_trajectory_and_moves_the_slice(kind, tmp_path):
    centre, content = np.array([8.0, -5, 12]), protocol(kind, timing={"tr_ms": 20_000})
    design = one_volume(content, frame=seqsim.Frame(TILT, centre))
    shot = design.waveforms(0)
    line = shot.k_per_m[shot.adc][-design.to_dict()["readout"]["samples_per_echo"] :]
    along = (line[-1] - line[0]) / np.linalg.norm(line[-1] - line[0])
    assert abs(along @ TILT[:, 0]) == pytest.approx(1)
    lobes = design.to_dict()["volumes"][0]["b_matrix_diffusion"]
    assert lobes == pytest.approx(1000 * np.outer(DIRECTION, DIRECTION))
    file = read(design, tmp_path)
    blocks = (file.get_block(n) for n in file.block_events)
    block = next(b for b in blocks if b.rf and b.gz)
    gradient = np.array([g.amplitude for g in (block.gx, block.gy, block.gz)])
    assert gradient / np.linalg.norm(gradient) == pytest.approx(
        TILT[:, 2] * (-1 if kind == "se-epi" else 1), abs=1e-5
    )
    assert block.rf.freq_offset == pytest.approx(gradient @ centre * 1e-3, rel=1e-4)


def test_opposite_directions_play_opposite_b_tensor_waveforms(tmp_path):
    content = protocol(diffusion={"opposite_pairs": True, "scheme": "6x"})
    design = lossy.design(content, encoding=SKEW)
    for volume in range(1, 13, 2):
        plus, minus = (design.waveforms(n) for n in (volume, volume + 1))
        middle = np.abs(plus.time_ms - design.te_ms / 8).argmin()
        assert plus.gradient_mT_m[middle].any()
        assert plus.gradient_mT_m[middle] == pytest.approx(-minus.gradient_mT_m[middle])
    with pytest.warns(seqsim.SeqsimWarning, match="12 volumes are weighted along several axes"):
        seqsim.recon(seqsim.simulate(design, phantom())).save(tmp_path / "out")


def test_a_pulse_under_a_changing_gradient_follows_its_slice():
    class Swept(CPMG):
        def pulses(self, context):
            system, times = context.system, np.array([0, 0.3, 1.3, 2.3, 3.3, 3.6]) * 1e-3
            gz = pp.make_extended_trapezoid(
                "z", np.array([0, 4, 2, 2, 4, 0]) * 1e5, times=times, system=system
            )
            rf = pp.make_sinc_pulse(np.pi, duration=3e-3, delay=3e-4, apodization=0.5, system=system)
            crusher = pp.make_trapezoid("z", area=2000, system=system)
            group = seqsim.PulseGroup(sequence(system, [crusher], [rf, gz], [crusher]), "refocusing")
            return [super().pulses(context)[0], group]

    def signal(z):
        design = one_volume(protocol(geometry={"center_mm": [0, 0, z]}), excitation=Swept())
        return np.abs(seqsim.simulate(design, phantom((8, 8, 20), center_mm=[0, 0, z])).signal).max()

    assert signal(23) == pytest.approx(signal(0), rel=5e-3)


def test_an_own_excitation_fits_the_ge_raster():
    design = seqsim.design(protocol(scanner={"vendor": "ge"}), excitation=CPMG(), encoding=Pairs())
    assert design.to_pypulseq().check_timing()[0]


@pytest.mark.slow
def test_a_saved_protocol_cannot_be_designed_without_its_part(tmp_path):
    design = seqsim.design(protocol(), encoding=Pairs())
    design.save(tmp_path / "out")
    with pytest.raises(seqsim.InputError, match="encoding 'Pairs' is a part that is written in Python"):
        seqsim.design(tmp_path / "out/protocol.toml")
    assert seqsim.design(tmp_path / "out/protocol.toml", encoding=Pairs()).seq == design.seq
    assert seqsim.design(design.protocol).seq == pickle.loads(pickle.dumps(design)).seq == design.seq
    assert (design.to_dict()["waveform"], design.small_delta_ms) == ("Pairs", None)


def test_keys_of_a_replaced_part_are_named():
    with pytest.warns(seqsim.SeqsimWarning, match="Spiral does not use readout.partial_fourier"):
        seqsim.design(protocol(readout={"partial_fourier": 0.75}), readout=Spiral())
    with pytest.warns(seqsim.SeqsimWarning, match="CPMG does not use diffusion.preparation"):
        seqsim.design(protocol(diffusion={"preparation": "stimulated-echo"}), excitation=CPMG())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t, g: (t, np.multiply(g, [1] * 4 + [-1] * 4)), "forms no echo"),
        (lambda t, g: (t + 3e-6, g), "not on the raster"),
        (lambda t, g: (t - 1e-3, g), "does not lie within one window"),
        (lambda t, g: (t * 1e3, g), "does not lie within one window"),
        (lambda t, g: (t[[0, 0, 2, 3, 4, 5, 6, 7]], g), "needs a ramp"),
        (lambda t, g: (t[1:], g[1:]), "must be 0"),
        (lambda t, g: (t, np.c_[g, g]), r"\(n,\) or \(n, 3\)"),
        (lambda t, g: g, "must return times and values"),
    ],
)
def test_a_faulty_waveform_is_refused_with_its_cause(change, message):
    class Faulty(Monopolar):
        def waveform(self, windows, system):
            found = super().waveform(windows, system)
            return found and change(*found)

    with pytest.raises(seqsim.InputError, match=f"Faulty.waveform.*{message}"):
        seqsim.design(protocol(), encoding=Faulty())


class Unrephased(CPMG):
    def pulses(self, context):
        first, second = super().pulses(context)
        return [seqsim.PulseGroup(first.blocks[:1], "excitation"), second]


class Early(seqsim.Readout):
    def blocks(self, context):
        pulse = pp.make_block_pulse(np.pi, duration=1e-3, delay=1e-4, system=context.system)
        adc = pp.make_adc(32, dwell=1e-4, delay=1e-4, system=context.system)
        return seqsim.ReadoutBlocks([sequence(context.system, [pulse], [adc])], 3e-3)


class Late(CPMG):
    def centres(self, te, count):
        return [0.6 * te]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: seqsim.design(protocol(), encoding=Pairs), "instance of seqsim.Encoding|must be"),
        (lambda: seqsim.design(protocol(), excitation=Late()), "form no echo"),
        (lambda: seqsim.design(protocol(), excitation=CPMG(3)), "one or two refocusing pulses"),
        (lambda: seqsim.design(protocol(timing={"big_delta_ms": 30}), encoding=Pairs()), "has no δ and Δ"),
        (lambda: seqsim.design(protocol(readout={"reversed_b0": True}), readout=Spiral()), "gives none"),
        (lambda: seqsim.design(protocol(), excitation=Unrephased()), "2 cycles of phase across the slice"),
        (lambda: seqsim.design(protocol(), readout=Early()), "before its time_to_echo"),
        (lambda: seqsim.Frame(2 * np.eye(3)), "length 1"),
        (lambda: seqsim.Frame(center_mm="here"), r"shape \(3,\)"),
        (lambda: seqsim.PulseGroup(sequence(pp.Opts(), [pp.make_delay(1e-3)]), "excitation"), "no RF"),
        (lambda: seqsim.ReadoutBlocks(pp.Sequence(), 0), "must be a list"),
        (lambda: seqsim.ReadoutBlocks([sequence(pp.Opts(), [pp.make_adc(8, dwell=1e-5)])], 4), "within"),
    ],
)
def test_a_faulty_part_is_refused_with_its_cause(make, message):
    with pytest.raises(seqsim.InputError, match=message):
        make()


def test_a_b_tensor_attenuates_as_its_closed_form():
    """Planar encoding measures the mean diffusivity across its normal."""
    content = protocol(diffusion={"b_s_mm2": 1500}, geometry={"slice_thickness_mm": 10})
    design = lossy.design(content, encoding=PLANAR)
    signal = seqsim.recon(seqsim.simulate(design, phantom())).data[16, 16, 0]
    tensor, normals = matrix(OBLIQUE), design.directions[1:]
    across = (np.trace(tensor) - np.einsum("vi,ij,vj->v", normals, tensor, normals)) / 2
    assert signal[1:] / signal[0] == pytest.approx(np.exp(-1500 * across), rel=3e-3)
