"""The signal that one EPG state gives over one readout, summed over the voxels."""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from seqsim.core.arrays import Bools, Complexes, Floats
from seqsim.core.tensors import MULTIPLICITY
from seqsim.engines.analytic.basis import MOST_TIMES, Rates, expand, times_needed
from seqsim.engines.analytic.classes import VoxelClasses, box_weights
from seqsim.engines.analytic.filtering import SampleGroup, VoxelFilter
from seqsim.engines.analytic.played import concomitant_shapes
from seqsim.engines.analytic.transform import STILL, Transform
from seqsim.engines.passband import Passband
from seqsim.hardware.coils import CoilArray
from seqsim.pathways.steps import CONCOMITANT, PHASE, TAU, K, b_gain

_DIFFUSION_ERROR = 1e-3
"""b changes during a readout. Within a segment, that change attenuates all voxels as it does their mean
tensor. A segment is halved until the error of this is below this share of the strongest state's signal."""
_B_POINTS = 33
_NEGLIGIBLE = 1e-5
"""Classes below this share of the strongest class's amplitude are skipped."""


class Emission(NamedTuple):
    """A transverse state that gives signal, for all shots that reach it before the same readout.

    If k moves along a selective axis during the readout, the mean across the voxel changes from sample to
    sample. Each point of the slice profile on that axis is then an Emission of its own.

    Attributes
    ----------
    coordinates
        (8,) the state's τ, k and concomitant moments right after the last pulse.
    amplitudes
        (shots, classes) as shares of M₀, averaged across the voxel on the axes where k stands still.
    samples
        For x, y and z, the index of the profile's point, or −1 if that axis is already averaged.
    importance
        (shots,) its signal over that of the shot's strongest state.
    """

    coordinates: Floats
    amplitudes: Complexes
    samples: tuple[int, ...]
    importance: Floats


def rounded(coordinates: Floats) -> Floats:
    """Round coordinates (..., 8), so that a state which repeats from shot to shot compares equal."""
    return np.concatenate([coordinates[..., :1].round(9), coordinates[..., 1:].round(4)], axis=-1)


@dataclass(frozen=True, eq=False)
class ReadoutSegment:
    """Consecutive ADC samples of one span.

    Attributes
    ----------
    rows
        (samples, COLUMNS) the free evolution from the last pulse to each sample.
    band
        The receiver's passband at these samples, or None if it passes the whole object.
    """

    rows: Floats
    band: Passband | None

    @cached_property
    def trajectory_key(self) -> "_TrajectoryKey":
        """A cache key for the sample times and the trajectory, both counted from the first sample."""
        relative = (self.rows[:, :4] - self.rows[0, :4]) * [1e9, 1e3, 1e3, 1e3]
        return _TrajectoryKey(hash((relative + 0.123).astype(np.int64).tobytes()), self.rows)

    @cached_property
    def moving(self) -> Bools:
        """Whether the trajectory moves along x, y and z, (3,)."""
        return np.asarray(self.ends[1] - self.ends[0] > STILL)

    @cached_property
    def ends(self) -> Floats:
        """The least and the greatest k gained since the last pulse, (2, 3) in cycles/m."""
        q = np.ascontiguousarray(self.rows[:, K].T)
        return np.array([q.min(axis=1), q.max(axis=1)])

    @cached_property
    def halves(self) -> tuple["ReadoutSegment", "ReadoutSegment"]:
        """The first and the second half of the samples."""
        middle, band = len(self.rows) // 2, self.band
        first, second = (
            ReadoutSegment(self.rows[part], band and Passband(hash((band.digest, n)), band.rows[part]))
            for n, part in enumerate((slice(middle), slice(middle, None)))
        )
        return first, second

    @cached_property
    def sparse(self) -> Floats:
        """A few evenly spaced rows, enough to follow b, which is smooth."""
        return np.asarray(self.rows[np.linspace(0, len(self.rows) - 1, _B_POINTS).round().astype(int)])

    @cached_property
    def concomitant_rate(self) -> Floats:
        """The mean slope of the four concomitant moments, (4,) in Hz/m². The rest is a small ripple."""
        gained = self.rows[-1] - self.rows[0]
        return np.asarray(gained[CONCOMITANT] / max(gained[TAU], 1e-9))


@dataclass(frozen=True)
class _TrajectoryKey:
    """A cache key that is equal for segments whose times and k agree, counted from their first sample."""

    digest: int
    rows: Floats = field(compare=False)


class _StateFactors(NamedTuple):
    """What the signal of one state over one segment depends on, rounded so that caches find what repeats.

    Attributes
    ----------
    b
        (6,) the b-matrix from the last pulse to the sample nearest k = 0, s/m².
    attenuation
        (classes,) exp(−b:D) for that b.
    most_lost
        An upper bound on the change of b:D from that sample to any other.
    delay, duration
        From the last pulse to the first sample, and from there to the last sample, s.
    echo
        From the first sample to where T2′ dephasing is least, s. 0 if no voxel has T2′ decay.
    at_first
        The state's eight coordinates at the first sample.
    k
        k at the first sample plus the slope of the concomitant phase, cycles/m.
    concomitant_rate
        That of the segment, Hz/m².
    drift
        (samples,) the phase factor that all voxels share, or 1.
    """

    b: Floats
    attenuation: Floats
    most_lost: float
    delay: float
    duration: float
    echo: float
    at_first: tuple[float, ...]
    k: tuple[float, ...]
    concomitant_rate: tuple[float, ...]
    drift: Complexes | float


class Receiver:
    """Turns EPG amplitudes into coil signals, for one set of voxels.

    NUFFT plans, bases and voxel weights are cached, because shots repeat them.

    Parameters
    ----------
    classes
        The voxels.
    coils
        The receive coils. Each voxel has the sensitivities at its centre, so each slice or band has its own.
    """

    def __init__(self, classes: VoxelClasses, coils: CoilArray) -> None:
        self.classes, self._voxels = classes, classes.voxels
        voxels = self._voxels
        self._centres = voxels.centres
        # Conjugated here, because `simulate_analytic` conjugates the whole signal.
        self._coils = coils.sensitivities(self._centres).conj()
        self.class_pd = np.bincount(classes.kinds[1], voxels.pd).astype(np.float32)
        self._tensors = (voxels.tensor[classes.kinds[0]] * MULTIPLICITY).astype(np.float32)
        self.centroid = np.average(self._centres, axis=0, weights=voxels.pd + 1e-30)
        self._rates = Rates(classes.offset, voxels.r2, voxels.r2_prime)
        self._times_needed = lru_cache(16)(lambda duration: times_needed(self._rates, duration))
        self._filter = VoxelFilter(voxels, classes.offset)
        self._groups = lru_cache(16)(self._filter.groups)
        self._transforms = lru_cache(8)(self._make_transforms)
        self._weights = lru_cache(12)(self._make_weights)
        self._fastest, self._has_t2_prime = np.abs(self._tensors).max(axis=0), voxels.r2_prime.any()
        self._box = lru_cache(16)(self._make_box)

    def close(self) -> None:
        """Free the caches now. They refer back to the receiver, so only the garbage collector would."""
        vars(self).clear()

    def concomitant_k(self, moments: Floats) -> Floats:
        """Return the slope of the concomitant phase at the centroid, which dephases a voxel as k does.

        Parameters
        ----------
        moments
            (..., 4) concomitant moments, cycles/m².

        Returns
        -------
        Floats
            (..., 3) in cycles/m.
        """
        if not moments.any():
            return np.zeros((*moments.shape[:-1], 3))
        ahead, behind = (concomitant_shapes(self.centroid + sign * np.eye(3)) for sign in (1, -1))
        return np.asarray(moments @ (ahead - behind).T / 2)

    def receive(self, emission: Emission, segment: ReadoutSegment) -> Complexes:
        """Compute the signal of one state over one segment of a readout.

        Parameters
        ----------
        emission
            The state, with its amplitudes in each shot.
        segment
            The samples.

        Returns
        -------
        Complexes
            (shots, coils, samples) in mm³, before `simulate_analytic` applies the ADC phase and conjugates.
        """
        factors = self._factors(segment, emission.coordinates)
        amplitudes = emission.amplitudes * factors.attenuation
        sizes = np.abs(amplitudes)
        lost, error = 1.0, 0.0
        if emission.importance.max() * factors.most_lost > _DIFFUSION_ERROR / 10:
            lost, error = self._diffusion_decay(
                segment, emission.coordinates[K], factors.b, sizes * self.class_pd
            )
        crowded = min(self._times_needed(factors.duration), len(segment.rows)) > MOST_TIMES
        if len(segment.rows) > 1 and (crowded or (emission.importance * error).max() > _DIFFUSION_ERROR):
            return np.concatenate([self.receive(emission, half) for half in segment.halves], axis=-1)
        amplitudes[sizes < _NEGLIGIBLE * sizes.max(axis=1, keepdims=True)] = 0
        transforms = self._transforms(
            segment.trajectory_key, segment.band, factors.echo, factors.concomitant_rate
        )
        weights = self._weights(factors.delay, factors.echo, factors.at_first)
        signal = np.zeros((len(weights), len(amplitudes), len(segment.rows)), np.complex64)
        for (samples, row), transform in transforms:
            passed = weights if row is None else weights * self._filter.shares(row)
            where = slice(None) if len(samples) == len(segment.rows) else samples
            for coil, received in zip(passed, signal, strict=True):
                received[:, where] = transform(amplitudes, self.classes.kinds[1], coil)
        signal *= self._box(segment.trajectory_key, factors.k, emission.samples) * (lost * factors.drift)
        return signal.swapaxes(0, 1)

    def _factors(self, segment: ReadoutSegment, start: Floats) -> _StateFactors:
        first, sparse = segment.rows[0], segment.sparse
        b = b_gain(start[K], sparse)
        middle = b[((sparse[:, K] + start[K]) ** 2).sum(axis=1).argmin()]
        duration, at_first = round(segment.rows[-1, TAU] - first[TAU], 9), start + first[: len(start)]
        return _StateFactors(
            middle,
            np.exp(-self._tensors @ middle.astype(np.float32)),
            float(np.abs(b - middle).max(axis=0) @ self._fastest),
            round(first[TAU], 9),
            duration,
            round(min(max(-at_first[TAU], 0), duration), 9) if self._has_t2_prime else 0.0,
            tuple(rounded(at_first).tolist()),
            tuple((at_first[K] + self.concomitant_k(at_first[CONCOMITANT])).round(2).tolist()),
            tuple(segment.concomitant_rate.round(1)),
            self._drift(segment),
        )

    def _diffusion_decay(
        self, segment: ReadoutSegment, k: Floats, middle: Floats, signal: Floats
    ) -> tuple[Any, Any]:
        """Compute the attenuation from the change of b during a segment, (shots, samples), and its error.

        It is relative to the b-matrix `middle`, and uses each shot's mean tensor, weighted by `signal`
        (shots, classes). The error, (shots,), is the spread of the classes' exponents about that mean.
        """
        share = signal / signal.sum(axis=1, keepdims=True).clip(1e-30)
        mean, b = share @ self._tensors, b_gain(k, segment.sparse) - middle
        error = np.max(
            [(share * np.abs(self._tensors @ end - (mean @ end)[:, None])).sum(axis=1) for end in b[[0, -1]]],
            axis=0,
        )
        if np.abs(exponents := mean @ b.T).max() > _DIFFUSION_ERROR:
            return np.exp(-mean @ (b_gain(k, segment.rows) - middle).T), error
        times = segment.rows[:, TAU], segment.sparse[:, TAU]
        return 1 - np.array([np.interp(*times, exponent) for exponent in exponents]), error

    def _drift(self, segment: ReadoutSegment) -> Complexes | float:
        """Return the phase factor that all voxels share, from a uniform field and the concomitant ripple."""
        rows = segment.rows
        if not segment.sparse[:, CONCOMITANT.start : PHASE + 1].any():
            return 1.0
        ripple = (
            rows[:, CONCOMITANT]
            - rows[0, CONCOMITANT]
            - np.outer(rows[:, TAU] - rows[0, TAU], segment.concomitant_rate)
        )
        return np.asarray(np.exp(2j * np.pi * (rows[:, PHASE] + ripple @ self._mean_shapes)))

    @cached_property
    def _mean_shapes(self) -> Floats:
        return np.asarray(
            np.average(concomitant_shapes(self._centres), axis=0, weights=self._voxels.pd + 1e-30)
        )

    def _make_transforms(
        self, key: _TrajectoryKey, band: Passband | None, echo: float, concomitant_rate: tuple[float, ...]
    ) -> list[tuple[SampleGroup, Transform]]:
        """Plan one transform for each group of samples. With the whole object in band there is one."""
        rows, rates = key.rows, self._rates
        if any(concomitant_rate):
            rates = rates._replace(offset=rates.offset + concomitant_shapes(self._centres) @ concomitant_rate)
        q, basis = rows[:, K] - rows[0, K], expand(rates, rows[:, TAU] - rows[0, TAU], echo)
        return [
            (group, Transform(self._voxels, q, basis, group.samples))
            for group in self._groups(band, len(rows))
        ]

    def _make_weights(self, delay: float, echo: float, coordinates: tuple[float, ...]) -> Complexes:
        """Compute each voxel's factor at the first sample, (coils, voxels) in mm³.

        It holds coil sensitivity, proton density, phase, T2 decay since the last pulse, and the T2′ decay
        that remains at `echo`. The basis holds the rest of the T2′ decay.
        """
        voxels, state = self._voxels, np.array(coordinates)
        cycles = self.classes.offset * state[TAU] + self._centres @ state[K]
        if state[CONCOMITANT].any():
            cycles += concomitant_shapes(self._centres) @ state[CONCOMITANT]
        angle = (2 * np.pi * (cycles - cycles.round())).astype(np.float32)
        size = (
            voxels.box_mm3
            * voxels.pd
            * np.exp(-voxels.r2 * delay - voxels.r2_prime * abs(float(state[TAU]) + echo))
        )
        return np.asarray(self._coils * (size * (np.cos(angle) + 1j * np.sin(angle))), dtype=np.complex64)

    def _make_box(self, key: _TrajectoryKey, k: tuple[float, ...], samples: tuple[int, ...]) -> Complexes:
        """Compute the intravoxel dephasing at each sample, on the axes along which the trajectory moves."""
        rows = key.rows
        weights = np.ones(len(rows), complex)
        for axis, sample in enumerate(samples):
            if sample >= 0:
                along = k[axis] + rows[:, 1 + axis] - rows[0, 1 + axis]
                weights *= box_weights(along, self._voxels.size[axis], self.classes.nodes[axis])[:, sample]
        return weights
