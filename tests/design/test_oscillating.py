"""Oscillating gradients, judged on the file as PyPulseq reads it."""

import numpy as np
import peer
import pytest
from samples import protocol

import seqsim

U = np.array([2, -3, 6]) / 7


def oscillating(frequency, b, scanner=None):
    diffusion = {"waveform": "oscillating", "frequency_Hz": frequency, "b_s_mm2": b, "b0_volumes": 0}
    diffusion |= {"scheme": None, "directions": [U.tolist()]}
    content = protocol(diffusion=diffusion, scanner=scanner or {}, timing={"dummy_scans": 0})
    with pytest.warns(seqsim.SeqsimWarning):  # of too few directions for a tensor
        return seqsim.design(content)


def shots(design, tmp_path, vendor="siemens"):
    """The gradient in Hz/m that the spins feel in each shot up to the echo, every 2 µs, and its b-matrix."""
    (path := tmp_path / "a.seq").write_bytes(design.seq)
    sequence = peer.read(path, vendor)
    pulses, waveforms = peer.pulse_centres(sequence), sequence.waveforms()
    starts, middles = ([time for time, use in pulses if use == role] for role in ("excitation", "refocusing"))
    for start, middle in zip(starts, middles, strict=True):
        times = np.arange(start, 2 * middle - start, 2e-6)
        felt = np.array([np.interp(times, *axis) for axis in waveforms]) * np.sign(middle - times)
        yield felt, peer.b_matrix(waveforms, [(start, middle, 1), (middle, 2 * middle - start, -1)], 2e-6)


def spectrum(felt):
    """Frequencies in Hz, and the power of q along the direction, with a peak of 1."""
    q = np.cumsum(U @ felt)[::50]
    power = np.abs(np.fft.rfft(q, 2**16)) ** 2
    return np.fft.rfftfreq(2**16, 1e-4), power / power.max()


@pytest.mark.parametrize(("frequency", "b"), [(50, 300), (125, 60)])
def test_one_peak_at_the_frequency(tmp_path, frequency, b):
    """The pause is one half period at 50 Hz and two at 125 Hz, so the second train has either sign."""
    design = oscillating(frequency, b)
    ((felt, b_matrix),) = shots(design, tmp_path)
    frequencies, power = spectrum(felt)
    assert frequencies[power.argmax()] == pytest.approx(frequency, rel=0.01)
    assert np.diff(np.flatnonzero(power > 0.3)).max() == 1
    assert b_matrix == pytest.approx(design.b_matrices[0], abs=1e-3 * b)


def test_b_is_that_of_a_square_wave_when_the_ramps_vanish():
    """N periods T of a square cosine give b = γ²G²·N·T³/48, and each side plays N of them."""
    design = oscillating(40, 900, scanner={"max_slew_T_m_s": 2000})
    facts = design.to_dict()
    gradient, periods = np.linalg.norm(facts["volumes"][0]["gradient_mT_m"]) * 1e-3, design.te_ms // 50
    assert periods == 3
    square_wave = 2 * periods * (peer.GAMMA * gradient) ** 2 * 0.025**3 / 48 / 1e6
    assert np.trace(facts["volumes"][0]["b_matrix_diffusion"]) == pytest.approx(square_wave, rel=2e-4)
    assert gradient * np.sqrt(periods / (periods - 1)) * np.abs(U).max() > 0.08  # one fewer is too strong


@pytest.mark.slow
@pytest.mark.parametrize(("vendor", "model"), [("siemens", "example"), ("ge", "hrmw")])
def test_shells_at_one_te_under_a_pns_limit(tmp_path, vendor, model):
    scanner = {"vendor": vendor, "stimulation": model}
    design = oscillating([0, 30, 62.5], [400, 400, 200], scanner)
    assert {check.name: check.status for check in design.checks}["nerve stimulation"] == "passed"
    assert design.te_ms > oscillating([0, 30, 62.5], [400, 400, 200], {"vendor": vendor}).te_ms
    played = list(shots(design, tmp_path, vendor))
    peaks = [frequencies[power.argmax()] for frequencies, power in (spectrum(felt) for felt, _ in played)]
    assert peaks == pytest.approx([0, 30, 62.5], rel=0.02)
    assert np.array([b for _, b in played]) == pytest.approx(design.b_matrices, abs=0.4)
    with pytest.raises(seqsim.InfeasibleError, match="cannot be reached"):
        seqsim.design(design.protocol, overrides={"timing.te_ms": design.te_ms - 5})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"frequency_Hz": None}, "frequency_Hz: is missing"),
        ({"frequency_Hz": 0.05}, "Is it in kHz"),
        ({"preparation": "twice-refocused"}, "has 2 such pulses"),
        ({"preparation": "stimulated-echo"}, "split its spectrum"),
        ({"null_moments": 2}, "null_moments = 2 needs waveform = 'optimized'"),
        ({"null_moments": 1, "frequency_Hz": 0}, "Plain lobes null only M0"),
        ({"frequency_Hz": 130}, "band of 100 to 150 Hz.* frequency_Hz = 100 or 150"),
        ({"frequency_Hz": 1000}, "slew rate limit"),
    ],
)
def test_refusals(keys, message):
    diffusion = {"waveform": "oscillating", "frequency_Hz": 50, "b_s_mm2": 100} | keys
    with pytest.raises(seqsim.SeqsimError, match=message):
        seqsim.design(protocol(diffusion=diffusion, scanner={"acoustic_bands_Hz": [[100, 150]]}))


@pytest.mark.slow
def test_a_te_that_leaves_no_signal_is_warned_of():
    with pytest.warns(seqsim.SeqsimWarning, match=r"shortest TE is .* leaves [\d.e-]+ of the signal"):
        seqsim.design(protocol(diffusion={"waveform": "oscillating", "frequency_Hz": 100, "b_s_mm2": 1000}))
