"""The gradients, RF, k(t), b(t) and moments of one shot as arrays on one time axis, and its spectrum."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from seqsim.core.arrays import Bools, Complexes, Floats, Ints
from seqsim.core.errors import InputError
from seqsim.core.tensors import trace
from seqsim.core.units import GAMMA_BAR, MS, MT_M, S_MM2, TICK
from seqsim.pathways import Echo, Pathway
from seqsim.pathways.measures import M1_UNIT, M2_UNIT, MAXWELL_UNIT, EffectiveGradient, GradientIntegrals
from seqsim.pathways.steps import K, b_gain, evolution
from seqsim.pathways.transfer import KEEP, REFOCUS, STORE, STORE_MIRRORED, TIP_MIRRORED
from seqsim.timeline import RF, Timeline, Waveform

# Times in this file are ticks from the start of the timeline. They are floats, rounded to `_INSTANT`.
_INSTANT = 0.5
"""The finest step, since a sample lies in the middle of a dwell of whole ticks. A jump takes this long."""
_RF_STEP = 2_000
"""The longest step within a pulse: 2 µs, or 25 points in a cycle of a 20 kHz offset."""
_STEP, _MOST_STEPS = 10_000, 50_000
"""k and b curve between the corners of gradients, so there is a point every 10 µs (fewer in long shots)."""
_MICROTESLA = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class Waveforms:
    """What one shot plays, and the k and b that it builds up, at n times.

    The times are not evenly spaced. They include every corner of the gradients, every ADC sample and the
    echo, so straight lines between the points give the gradients exactly. For k and b, each RF pulse acts
    at its centre, and the value at that instant is the one after it.

    Attributes
    ----------
    time_ms
        (n,) rising times from the centre of the excitation pulse, ms.
    gradient_mT_m
        (n, 3) the gradient along x, y and z as it is played, mT/m.
    rf_uT
        (n,) complex B1 as it is played, with its phase and frequency offset, µT. For a pulse without a
        frequency offset, γ times the magnitude of its integral is the flip angle.
    adc
        (n,) True at the ADC samples, so that `k_per_m[adc]` is the k-space trajectory.
    k_per_m
        (n, 3) k along the echo's main pathway, cycles/m. It is 0 before the excitation, changes sign at a
        refocusing pulse, and stands still while the magnetization is stored along z.
    b_s_mm2
        (n,) the b-value that this pathway has gathered from all gradients (the trace of its b-matrix),
        s/mm². It is 0 before the excitation.
    m1_mT_ms2_per_m, m2_mT_ms3_per_m
        (n, 3) the moments ∫ s G t dt and ∫ s G t² dt from the excitation on. s is +1 at first, changes sign
        at each refocusing, and is 0 while the magnetization is stored.
    maxwell_mT2_ms_per_m2
        (n, 3, 3) the concomitant integral ∫ s G Gᵀ dt. Its Frobenius norm is the Maxwell index.
    frequency_Hz, spectrum_s_mm2_per_Hz
        (m,) the trace of the encoding spectrum up to the echo, 2 |Q(f)|², whose integral is b. In a shot
        with several echoes it is that of the middle one.
    """

    time_ms: Floats
    gradient_mT_m: Floats
    rf_uT: Complexes
    adc: Bools
    k_per_m: Floats
    b_s_mm2: Floats
    m1_mT_ms2_per_m: Floats
    m2_mT_ms3_per_m: Floats
    maxwell_mT2_ms_per_m2: Floats
    frequency_Hz: Floats
    spectrum_s_mm2_per_Hz: Floats

    def __repr__(self) -> str:
        return (
            f"<Waveforms: {len(self.time_ms):,} points from {self.time_ms[0]:.4g} to "
            f"{self.time_ms[-1]:.4g} ms, {self.adc.sum():,} ADC samples>"
        )


def shot_waveforms(timeline: Timeline, echoes: Sequence[Echo]) -> Waveforms:
    """Sample the whole of a timeline that holds one shot.

    Parameters
    ----------
    timeline
        The shot, with whatever comes before its excitation and after its readout.
    echoes
        Its echoes, from `find_echoes`. At each time, k and b follow the main pathway of the next one to be
        read, and after the last they stay with that one.

    Returns
    -------
    Waveforms
        With time 0 at the excitation of the first echo that is no navigator.
    """
    if not echoes:
        raise InputError("The shot forms no echo, so it has no k(t) or b(t).")
    return _sampled(timeline, range(len(timeline.order)), np.arange(len(timeline.adcs.position)), echoes)


def echo_waveforms(timeline: Timeline, echo: Echo, navigators: Sequence[Echo] = ()) -> Waveforms:
    """Sample the part of a sequence that forms one echo.

    Parameters
    ----------
    timeline
        The sequence.
    echo
        k and b follow its main pathway, and `adc` marks its samples.
    navigators
        `adc` also marks the samples of those among these that lie in the part and share its excitation.

    Returns
    -------
    Waveforms
        From the start of the excitation's block to the end of the block in which the readout ends, or in
        which the echo falls if that is later.
    """
    first = int(timeline.pulse_positions[echo.main.route[0][0]])
    stop = int(np.searchsorted(timeline.starts, _read_until(timeline, echo)))
    own = [echo, *(other for other in navigators if other.main.excitation == echo.main.excitation)]
    adcs = np.concatenate([each.adcs for each in own])
    return _sampled(timeline, range(first, stop), adcs[timeline.adcs.position[adcs] < stop], [echo])


def _sampled(timeline: Timeline, positions: range, adcs: Ints, echoes: Sequence[Echo]) -> Waveforms:
    """The blocks played at `positions`, with the samples of the ADC events numbered `adcs` marked."""
    blocks = timeline.played(positions.start, positions.stop)
    start, stop = timeline.starts[[positions.start, positions.stop]].tolist()
    echoes = sorted(echoes, key=lambda echo: _read_until(timeline, echo))
    excitation = min(echoes, key=lambda echo: echo.navigator).main.route[0][0]
    origin = int(timeline.span_edges[excitation + 1])

    played = Waveform.of(blocks)
    corners = start + np.rint(played.times / TICK)
    jumps = corners[1:][(np.diff(corners) == 0) & np.diff(played.values, axis=0).any(axis=1)]
    pulses = [
        (int(timeline.starts[position]) + block.rf.delay, block.rf)
        for position, block in zip(positions, blocks, strict=True)
        if block.rf
    ]
    envelopes = [_envelope(rf, begin) for begin, rf in pulses]
    centres = np.array([begin + rf.shape.centre for begin, rf in pulses])
    samples = np.concatenate([_sample_times(timeline, number) for number in adcs.tolist()])
    step = _STEP * math.ceil((stop - start) / (_STEP * _MOST_STEPS))
    wanted = [
        *(corners, jumps - _INSTANT, centres, centres - _INSTANT, samples, np.arange(start, stop, step)),
        *(knots for knots, _ in envelopes),
        np.array([echo.main.echo / TICK for echo in echoes]),
    ]
    times = np.unique(_rounded(np.concatenate(wanted)).clip(start, stop))

    b1 = np.zeros(len(times), complex)
    for (begin, rf), (knots, envelope) in zip(pulses, envelopes, strict=True):
        during = slice(*np.searchsorted(times, knots[[0, -1]]))
        phase = rf.phase + 2 * np.pi * rf.frequency * (times[during] - begin) * TICK
        b1[during] = np.interp(times[during], knots, envelope) * np.exp(1j * phase)

    handovers = np.searchsorted(times, [_read_until(timeline, echo) for echo in echoes[:-1]], side="right")
    parts = list(zip(echoes, np.split(times, handovers), strict=True))
    k, b = zip(*(_k_and_b(timeline, echo.main, part) for echo, part in parts), strict=True)
    sums = (_integrals(timeline, echo.main, part) for echo, part in parts)
    m1, m2, maxwell = map(np.concatenate, zip(*sums, strict=True))
    imaging = [echo for echo in echoes if not echo.navigator] or echoes
    spectrum = EffectiveGradient.along(timeline, imaging[len(imaging) // 2].main).spectrum()
    return Waveforms(
        time_ms=(times - origin) / round(MS / TICK),
        gradient_mT_m=Waveform(corners, played.values).at(times) / (GAMMA_BAR * MT_M),
        rf_uT=np.asarray(b1 / (GAMMA_BAR * _MICROTESLA)),
        adc=np.isin(times, samples),
        k_per_m=np.concatenate(k),
        b_s_mm2=np.concatenate(b) / S_MM2,
        m1_mT_ms2_per_m=m1 / M1_UNIT,
        m2_mT_ms3_per_m=m2 / M2_UNIT,
        maxwell_mT2_ms_per_m2=maxwell / MAXWELL_UNIT,
        frequency_Hz=spectrum.frequencies,
        spectrum_s_mm2_per_Hz=spectrum.power / S_MM2,
    )


def _integrals(timeline: Timeline, pathway: Pathway, times: Floats) -> GradientIntegrals:
    gradient = EffectiveGradient.along(timeline, pathway, float(times.max(initial=0)) * TICK)
    return gradient.integrals(times * TICK - pathway.excitation)


def _rounded(times: Floats) -> Floats:
    return np.asarray(np.rint(times / _INSTANT) * _INSTANT)


def _sample_times(timeline: Timeline, number: int) -> Floats:
    """Of the ADC event with this number."""
    position = timeline.adcs.position[number]
    adc = timeline.blocks[timeline.order[position]].adc
    assert adc
    return np.asarray(timeline.starts[position] + adc.delay + (np.arange(adc.count) + 0.5) * adc.dwell)


def _read_until(timeline: Timeline, echo: Echo) -> float:
    """The time of the echo's last sample, or of the echo itself if that is later."""
    return max(
        float(_sample_times(timeline, echo.adcs[-1])[-1]), float(_rounded(np.array(echo.main.echo / TICK)))
    )


def _envelope(rf: RF, begin: int) -> tuple[Floats, Complexes]:
    """Times and values (Hz) of a pulse that starts at `begin`, without its phase and frequency offset.

    Straight lines through the middles of its steps, held level to both ends, have the area of the steps.
    """
    parts = math.ceil(rf.shape.dwell / _RF_STEP)
    values, end = np.repeat(rf.amplitude * rf.shape.samples, parts), begin + rf.shape.duration
    middles = _rounded(begin + (np.arange(len(values)) + 0.5) * rf.shape.dwell / parts)
    return np.r_[begin, begin + _INSTANT, middles, end - _INSTANT, end], np.r_[
        0, values[0], values, values[-1], 0
    ]


def _k_and_b(timeline: Timeline, pathway: Pathway, times: Floats) -> tuple[Floats, Floats]:
    """k (n, 3) in cycles/m and b (n,) in s/m² at rising `times`, with the signs of `pathways.history`."""
    route, edges = dict(pathway.route), timeline.span_edges
    spans = np.searchsorted(edges[1:-1], times, side="right")
    k_out, b_out = np.zeros((len(times), 3)), np.zeros(len(times))
    k, b, stored, sign = np.zeros(3), 0.0, False, 1
    for pulse in range(pathway.route[0][0], spans.max(initial=0)):
        kind = route.get(pulse, KEEP)
        if pulse in route:
            stored = kind in (STORE, STORE_MIRRORED)
        sign *= -1 if kind in (REFOCUS, STORE_MIRRORED, TIP_MIRRORED) else 1
        if not stored:
            k, sign = sign * k, 1
        span = timeline.spans.items[timeline.spans.ids[pulse + 1]]
        within = slice(*np.searchsorted(spans, [pulse + 1, pulse + 2]))
        rows = evolution(np.append(times[within] - edges[pulse + 1], span.duration) * TICK, span.gradients)
        moving = float(not stored)
        k_span, b_span = k + moving * rows[:, K], b + trace(b_gain(k, rows, moving))
        k_out[within], b_out[within], k, b = k_span[:-1], b_span[:-1], k_span[-1], b_span[-1]
    return k_out, b_out
