"""The signal that one state gives over one readout."""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from seqsim.core.arrays import Bools, Complexes, Floats
from seqsim.core.tensors import MULTIPLICITY
from seqsim.engines.analytic.basis import MOST_TIMES, Rates, expand, times_needed
from seqsim.engines.analytic.classes import VoxelClasses, box_weights
from seqsim.engines.analytic.played import concomitant_shapes
from seqsim.engines.analytic.transform import STILL, Transform
from seqsim.hardware.coils import sensitivities
from seqsim.pathways.steps import CONCOMITANT, PHASE, TAU, K, b_gain

_DIFFUSION_ERROR = 1e-3
"""Within a stretch of readout, all voxels lose signal at their mean tensor's rate. It is cut in two
until that is wrong by less than this share of the strongest state's signal."""
_B_POINTS = 33
_NEGLIGIBLE = 1e-5
"""Of the strongest class's amplitude."""


class Emission(NamedTuple):
    """A state, or where k moves along a selective axis one of its samples on that axis.

    Shots that reach the same state before the same readout share one emission.
    """

    coordinates: Floats
    amplitudes: Complexes
    """(shots, classes), already averaged across the voxel on the axes where k is still."""
    samples: tuple[int, ...]
    """For each axis, which sample this is, or -1 if it is already averaged."""
    importance: Floats
    """In each shot, its signal over the strongest state's."""


def rounded(coordinates: Floats) -> Floats:
    """So that states that repeat compare equal."""
    return np.concatenate([coordinates[..., :1].round(9), coordinates[..., 1:].round(4)], axis=-1)


@dataclass(frozen=True, eq=False)
class ReadoutSegment:
    """Consecutive samples. `rows` is the evolution from the last pulse to each."""

    rows: Floats

    @cached_property
    def trajectory_key(self) -> "_TrajectoryKey":
        relative = (self.rows[:, :4] - self.rows[0, :4]) * [1e9, 1e3, 1e3, 1e3]
        return _TrajectoryKey(hash((relative + 0.123).astype(np.int64).tobytes()), self.rows)

    @cached_property
    def moving(self) -> Bools:
        return np.asarray(self.ends[1] - self.ends[0] > STILL)

    @cached_property
    def ends(self) -> Floats:
        q = np.ascontiguousarray(self.rows[:, K].T)
        return np.array([q.min(axis=1), q.max(axis=1)])

    @cached_property
    def halves(self) -> tuple["ReadoutSegment", "ReadoutSegment"]:
        middle = len(self.rows) // 2
        return ReadoutSegment(self.rows[:middle]), ReadoutSegment(self.rows[middle:])

    @cached_property
    def sparse(self) -> Floats:
        """Enough rows to follow b, which is smooth."""
        return np.asarray(self.rows[np.linspace(0, len(self.rows) - 1, _B_POINTS).round().astype(int)])

    @cached_property
    def concomitant_rate(self) -> Floats:
        """The mean growth of the four moments, Hz/m². What is left of them is a small ripple."""
        gained = self.rows[-1] - self.rows[0]
        return np.asarray(gained[CONCOMITANT] / max(gained[TAU], 1e-9))


@dataclass(frozen=True)
class _TrajectoryKey:
    """A cache key that is equal for stretches whose times and k agree, counted from their first sample."""

    digest: int
    rows: Floats = field(compare=False)


class _StateFactors(NamedTuple):
    """One state over one stretch, rounded so that caches find what repeats."""

    b: Floats
    """At the sample nearest k = 0."""
    attenuation: Floats
    """Of each class, by that b."""
    most_lost: float
    """A bound on the change of b:D over the stretch."""
    delay: float
    duration: float
    echo: float
    at_first: tuple[float, ...]
    k: tuple[float, ...]
    concomitant_rate: tuple[float, ...]
    drift: Complexes | float


class Receiver:
    """For one set of voxels. Plans, bases and voxel weights are kept, because shots repeat them."""

    def __init__(self, classes: VoxelClasses, coils: int) -> None:
        self.classes, self._voxels = classes, classes.voxels
        voxels = self._voxels
        self._centres = voxels.centres
        self._coils = sensitivities(
            coils, self._centres[:, 0], self._centres[:, 1]
        ).conj()  # as the signal will be
        self.class_pd = np.bincount(classes.kinds[1], voxels.pd).astype(np.float32)
        self._tensors = (voxels.tensor[classes.kinds[0]] * MULTIPLICITY).astype(np.float32)
        self.centroid = np.average(self._centres, axis=0, weights=voxels.pd + 1e-30)
        self._rates = Rates(classes.offset, voxels.r2, voxels.r2_prime)
        self._times_needed = lru_cache(16)(lambda duration: times_needed(self._rates, duration))
        self._transform = lru_cache(8)(self._make_transform)
        self._weights = lru_cache(12)(self._make_weights)
        self._fastest, self._has_t2_prime = np.abs(self._tensors).max(axis=0), voxels.r2_prime.any()
        self._box = lru_cache(16)(self._make_box)

    def close(self) -> None:
        """The caches refer back to the receiver, so they would wait for the garbage collector."""
        vars(self).clear()

    def concomitant_k(self, moments: Floats) -> Floats:
        """The slope of the concomitant phase at the centroid, which dephases a voxel as k does."""
        if not moments.any():
            return np.zeros((*moments.shape[:-1], 3))
        ahead, behind = (concomitant_shapes(self.centroid + sign * np.eye(3)) for sign in (1, -1))
        return np.asarray(moments @ (ahead - behind).T / 2)

    def receive(self, emission: Emission, segment: ReadoutSegment) -> Complexes:
        """(shots, coils, samples), in mm³."""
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
        transform = self._transform(segment.trajectory_key, factors.echo, factors.concomitant_rate)
        weights = self._weights(factors.delay, factors.echo, factors.at_first)
        signal = np.array([transform(amplitudes, self.classes.kinds[1], coil) for coil in weights])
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
        """For each shot, the attenuation by its signal's mean tensor at each sample, and its error."""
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
        """The phase that all voxels share: a uniform field, and the ripple of the concomitant field."""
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

    def _make_transform(
        self, key: _TrajectoryKey, echo: float, concomitant_rate: tuple[float, ...]
    ) -> Transform:
        rows, rates = key.rows, self._rates
        if any(concomitant_rate):
            rates = rates._replace(offset=rates.offset + concomitant_shapes(self._centres) @ concomitant_rate)
        return Transform(
            self._voxels, rows[:, K] - rows[0, K], expand(rates, rows[:, TAU] - rows[0, TAU], echo)
        )

    def _make_weights(self, delay: float, echo: float, coordinates: tuple[float, ...]) -> Complexes:
        """(coils, voxels) at the first sample, without the part of T2′ that the basis holds."""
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
        """Dephasing inside a voxel, on the axes where it changes during the readout."""
        rows = key.rows
        weights = np.ones(len(rows), complex)
        for axis, sample in enumerate(samples):
            if sample >= 0:
                along = k[axis] + rows[:, 1 + axis] - rows[0, 1 + axis]
                weights *= box_weights(along, self._voxels.size[axis], self.classes.nodes[axis])[:, sample]
        return weights
