"""The measures of each echo's encoding, in the users' units, for `design` and `inspect` alike."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.tensors import trace
from seqsim.core.units import MM, MS, S_MM2, TICK
from seqsim.designer.solve import Solution
from seqsim.designer.weighting import imaging_echoes
from seqsim.estimator.shapes import b_delta
from seqsim.pathways import Echo
from seqsim.pathways.concomitant import ImagedSlices, imaged_slices, phase_slopes, read_k_space
from seqsim.pathways.measures import (
    M1_UNIT,
    M2_UNIT,
    MAXWELL_UNIT,
    EffectiveGradient,
    GradientIntegrals,
)
from seqsim.timeline import Timeline

WEIGHTED = 50 * S_MM2
"""From this b on, an echo counts as diffusion-weighted."""
_LEAST_B = 1 * S_MM2
"""Below this b, an encoding has no shape, spectrum or diffusion time to speak of."""
_MOST_LOSS = 0.05
_OFFSET = 60 * MM


@dataclass(frozen=True, eq=False)
class EchoMeasures:
    """What one echo encodes.

    Attributes
    ----------
    gradient
        Along its main pathway.
    integrals
        Up to the block of its first ADC event, and up to the echo.
    b
        (6,) its b-matrix, s/m².
    slices
        Where it comes from, if that is known.
    field_strength
        B₀, T.
    """

    gradient: EffectiveGradient
    integrals: GradientIntegrals
    b: Floats
    slices: ImagedSlices | None
    field_strength: float

    @cached_property
    def loss(self) -> float | None:
        """The greatest share of the signal that the concomitant field takes, anywhere in `slices`."""
        return self.slices and self.slices.worst_loss(self._slopes)

    @property
    def weighted(self) -> bool:
        """Whether its b is 50 s/mm² or more."""
        return bool(trace(self.b) >= WEIGHTED)

    @property
    def is_plain(self) -> bool:
        """Whether it is unweighted, or weighted by a pair of trapezoids that loses little signal."""
        if not self.weighted:
            return True
        lobes = self.gradient.strong_lobes
        paired = len(lobes) == 2 and np.ptp(lobes, axis=1).max() <= 3
        return bool(paired and (self.loss or 0) <= _MOST_LOSS)

    def to_dict(self) -> dict[str, Any]:
        """Return the keys that a volume of `design.json` shares with an echo of `inspect --json`."""
        sums, felt = self.integrals, trace(self.b) >= _LEAST_B
        before, at_echo = np.sqrt((sums.maxwell**2).sum(axis=(1, 2))) / MAXWELL_UNIT
        peak, centroid = self.gradient.frequencies if felt else (None, None)
        return {
            "b_delta": float(b_delta(self.b)) if felt else None,
            "m1_mT_ms2_per_m": (sums.m1[1] / M1_UNIT).tolist(),
            "m2_mT_ms3_per_m": (sums.m2[1] / M2_UNIT).tolist(),
            "maxwell_index_mT2_ms_per_m2": float(before),
            "maxwell_index_at_echo_mT2_ms_per_m2": float(at_echo),
            "concomitant_loss": self.loss,
            "concomitant_loss_at_60_mm": self.slices and self.slices.loss_at(self._slopes, _OFFSET),
            "spectrum_peak_Hz": peak,
            "spectrum_centroid_Hz": centroid,
            "diffusion_time_ms": self.gradient.diffusion_time / MS if felt else None,
        }

    @cached_property
    def _slopes(self) -> Floats:
        return phase_slopes(self.gradient.signs[-1] * self.integrals.maxwell[1], self.field_strength)


def measure_volumes(solution: Solution, scan: Timeline) -> list[EchoMeasures]:
    """Measure the shot of each volume, over all slices of the `scan`. Of a line scan, the middle line counts.

    All volumes have their pulses at the same times, so one search for the pathway serves them all.
    """
    shot, protocol = solution.shot, solution.protocol
    echoes = imaging_echoes(shot, solution.timing, np.zeros(3))
    rows = np.argsort([line.row for line in shot.readout._echoes] or range(len(echoes)), kind="stable")
    echo, unweighted = echoes[rows[len(rows) // 2]], solution.unweighted
    stated = replace(unweighted, definitions=scan.definitions)
    if slices := imaged_slices(stated, echo, read_k_space(unweighted, echo)):
        slices = slices._replace(centres=protocol.frame._positions(protocol.geometry.slice_offsets))
    readout, total = _readout_start(unweighted, echo), solution.b_matrices.total
    return [
        EchoMeasures(
            *_followed(solution.volume_timeline(volume), echo, readout), b, slices, scan.field_strength
        )
        for volume, b in enumerate(total[:, total.shape[1] // 2])
    ]


class SequenceMeasures:
    """Measures the echoes of any sequence. Those with the same gradients, or the same pulses, share the work.

    Parameters
    ----------
    timeline
        The sequence.
    echoes
        Its imaging echoes. The k-space that is read is taken from the most weighted.
    """

    def __init__(self, timeline: Timeline, echoes: Sequence[Echo]) -> None:
        self._timeline = timeline
        strongest = max(echoes, key=lambda echo: float(trace(echo.b)), default=None)
        self._k_space = read_k_space(timeline, strongest) if strongest else np.zeros((1, 4))
        self._slices: dict[object, ImagedSlices | None] = {}
        self._courses: dict[object, tuple[EffectiveGradient, GradientIntegrals]] = {}

    def of(self, echo: Echo) -> EchoMeasures:
        """Return the measures of an echo or a navigator."""
        timeline, main = self._timeline, echo.main
        first = main.route[0][0]
        pulses = tuple(timeline.pulses.ids[[number for number, _ in main.route[:3]]].tolist())
        if pulses not in self._slices:
            self._slices[pulses] = imaged_slices(timeline, echo, self._k_space)
        course = (
            timeline.spans.ids[first + 1 : echo.span + 1].tobytes(),
            tuple((number - first, kind) for number, kind in main.route),
            round((main.echo - main.excitation) / TICK),
            int(echo.adcs[0] - timeline.span_adcs[echo.span]),
        )
        if course not in self._courses:
            self._courses[course] = _followed(timeline, echo, _readout_start(timeline, echo))
        return EchoMeasures(*self._courses[course], echo.b, self._slices[pulses], timeline.field_strength)


def _followed(timeline: Timeline, echo: Echo, readout: float) -> tuple[EffectiveGradient, GradientIntegrals]:
    gradient = EffectiveGradient.along(timeline, echo.main)
    return gradient, gradient.integrals(np.array([readout, gradient.times[-1]]))


def _readout_start(timeline: Timeline, echo: Echo) -> float:
    return float(timeline.starts[timeline.adcs.position[echo.adcs[0]]] * TICK - echo.main.excitation)


def lost_signal(measures: Mapping[int, EchoMeasures], what: str) -> str | None:
    """Say how much signal the concomitant field takes from weighted echoes, if that is over 5% anywhere.

    `measures` holds them by their numbers, and `what` is "volume" or "echo".
    """
    hit = [
        (each.loss or 0, number, each)
        for number, each in measures.items()
        if each.weighted and (each.loss or 0) > _MOST_LOSS
    ]
    if not hit:
        return None
    loss, number, worst = max(hit, key=lambda entry: entry[0])
    assert worst.slices
    before, at_echo = (worst.to_dict()[f"maxwell_index{end}_mT2_ms_per_m2"] for end in ("", "_at_echo"))
    cause = (
        "A waveform with the same ∫ G Gᵀ dt on both sides of the refocusing avoids it, as "
        'waveform = "optimized" has by default.'
        if before > at_echo / 2
        else "Most of that is the readout's, which costs unweighted images as much."
    )
    count = f"{len(hit)} {what}" + ("es" if what == "echo" else "s") * (len(hit) > 1)
    fov = " × ".join(f"{size / MM:.0f}" for size in worst.slices.fov)
    return (
        f"Concomitant fields take up to {loss:.0%} of the signal off centre, within a field of view of {fov} "
        f"mm, and over {_MOST_LOSS:.0%} in {count}. In {what} "
        f"{number}, the Maxwell index at the echo is {at_echo:,.0f} (mT/m)²·ms. {cause} Thinner slices, "
        "shorter readouts, and slices nearer the isocentre lose less."
    )
