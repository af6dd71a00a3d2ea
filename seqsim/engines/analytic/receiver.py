"""The signal that one EPG state gives over one readout, summed over the voxels."""

from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from seqsim.core.arrays import Complexes, Floats
from seqsim.core.phasors import phasors
from seqsim.core.tensors import MULTIPLICITY
from seqsim.engines.analytic.basis import (
    MOST_TIMES,
    TOLERANCE,
    Basis,
    Rates,
    RateTable,
    expand,
    tabulate,
    times_needed,
)
from seqsim.engines.analytic.classes import VoxelClasses, box_weights
from seqsim.engines.analytic.concomitant import ConcomitantSlopes, Tilt
from seqsim.engines.analytic.filtering import VoxelFilter
from seqsim.engines.analytic.low_rank import factorised
from seqsim.engines.analytic.played import concomitant_shapes
from seqsim.engines.analytic.readout import Alike, ReadoutSegment
from seqsim.engines.analytic.transform import Transform, VoxelGrid
from seqsim.hardware.coils import CoilArray
from seqsim.pathways.steps import COLUMNS, CONCOMITANT, PHASE, TAU, K, b_gain

_DIFFUSION_ERROR = 1e-3
"""b changes during a readout. Within a segment, that change attenuates all voxels as it does their mean
tensor. A segment is halved until the error of this is below this share of the strongest state's signal."""
_NEGLIGIBLE = 1e-5
"""Classes below this share of the strongest class's amplitude are skipped."""
_MIXING_ERROR = 5e-5
"""The shots of a batch are mixtures of a few patterns over the classes, and only the patterns are summed over
the voxels. This is the largest error in a class, as a share of its shot's strongest class."""
_WORTH_MIXING = 50_000_000
"""Voxels × coils × further shots × samples. A smaller batch is summed sooner than its patterns are found."""
_WEAK = 0.1
"""A state below this share of the strongest may have the same absolute error in its time curves."""


class Emission(NamedTuple):
    """A transverse state that gives signal, for all shots that reach it at the start of the same train.

    If k moves along a selective axis during the readout, the mean across the voxel changes from sample to
    sample. Each point of the slice profile on that axis is then an Emission of its own.

    Attributes
    ----------
    coordinates
        (8,) the state's τ, k and concomitant moments at the first sample.
    amplitudes
        (shots, classes) then, as shares of M₀, averaged across the voxel on the axes where k stands still.
    samples
        For x, y and z, the index of the profile's point, or −1 if that axis is already averaged.
    tilt
        Which part of the state this is, where the concomitant field dephases the voxels unequally.
    importance
        (shots,) its signal over that of the shot's strongest state.
    """

    coordinates: Floats
    amplitudes: Complexes
    samples: tuple[int, ...]
    tilt: Tilt
    importance: Floats


class _StateFactors(NamedTuple):
    """What the signal of one state over one segment depends on, rounded so that caches find what repeats.

    Attributes
    ----------
    b
        (6,) the b-matrix from the span's first sample to the one nearest k = 0, s/m².
    attenuation
        (classes,) exp(−b:D) for that b.
    most_lost
        An upper bound on the change of b:D from that sample to any other.
    delay, duration
        From the span's first sample to the segment's, and from there to its last sample, s.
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

    Transforms, bases and voxel weights are cached, because shots repeat them.

    Parameters
    ----------
    classes
        The voxels.
    coils
        The receive coils. Each voxel has the sensitivities at its centre, so each slice or band has its own.
    axes
        As in `Job`.
    longest
        The duration of the longest readout, s.
    """

    def __init__(self, classes: VoxelClasses, coils: CoilArray, axes: Floats, longest: float) -> None:
        self.classes, self._voxels, self._axes = classes, classes.voxels, axes
        voxels = self._voxels
        self._centres = (classes.index * voxels.size[:, None] + voxels.origin[:, None]).T
        # Conjugated here, because `simulate_analytic` conjugates the whole signal.
        self._coils = np.conjugate(coils.sensitivities(self._centres @ axes.T).T, order="C")
        self._tensors = (classes.examples.tensor * MULTIPLICITY).astype(np.float32)
        self._grid, self._filter = VoxelGrid(classes), VoxelFilter(voxels, classes.offset)
        self._rates = Rates(classes.offset, voxels.r2, voxels.r2_prime)
        self._protons = (voxels.box_mm3 * voxels.pd).astype(np.float32)
        self._single = Rates(*(values.astype(np.float32) for values in self._rates))
        self._fastest, self._has_t2_prime = np.abs(self._tensors).max(axis=0), voxels.r2_prime.any()
        self._longest, self.slopes = longest, ConcomitantSlopes(self._centres, voxels, axes)
        self._times_needed = lru_cache(16)(lambda duration: times_needed(self._rates, duration))
        self._groups = lru_cache(16)(self._filter.groups)
        self._tables = lru_cache(4)(self._make_table)
        self._bases = lru_cache(8)(self._make_basis)
        self._transforms = lru_cache(8)(self._make_transform)
        self._weights = lru_cache(12)(self._make_weights)
        self._box = lru_cache(16)(self._make_box)

    def close(self) -> None:
        """Free the caches now. They refer back to the receiver, so only the garbage collector would."""
        vars(self).clear()

    @cached_property
    def phase_reach(self) -> Floats:
        """For each of a state's eight coordinates, the most radians that one unit of it changes a signal."""
        voxels, rates = self._voxels, self._rates
        far = np.abs(voxels.origin + self.classes.corners * voxels.size).max(axis=0) + voxels.size / 2
        fastest = np.abs(rates.offset).max() + rates.r2_prime.max()
        shapes = concomitant_shapes(far[None] @ np.abs(self._axes.T))[0]
        return np.asarray(2 * np.pi * np.r_[fastest, far, np.abs(shapes)])

    def lead_factors(self, k: Floats, leads: Floats) -> Floats | Complexes:
        """Compute what decay, diffusion and a uniform field do to states from the pulse to the first sample.

        Parameters
        ----------
        k
            (n, 3) right after the pulse, cycles/m.
        leads
            (n, COLUMNS) the free evolution up to the first sample.

        Returns
        -------
        Floats or Complexes
            (n, classes) factors on their amplitudes.
        """
        exposures = np.c_[b_gain(k, leads), leads[:, TAU]].astype(np.float32)
        left = np.exp(-exposures @ np.c_[self._tensors, self.classes.examples.r2].T.astype(np.float32))
        return np.asarray(left * phasors(leads[:, PHASE, None]) if leads[:, PHASE].any() else left)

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
        lost, error = None, 0.0
        if emission.importance.max() * factors.most_lost > _DIFFUSION_ERROR / 10:
            lost, error = self._diffusion_decay(
                segment, emission.coordinates[K], factors.b, sizes * self.classes.pd
            )
        crowded = min(self._times_needed(factors.duration), len(segment.rows)) > MOST_TIMES
        if len(segment.rows) > 1 and (crowded or (emission.importance * error).max() > _DIFFUSION_ERROR):
            return np.concatenate([self.receive(emission, half) for half in segment.halves], axis=-1)
        # Errors count against the shot's strongest state, so a weak one needs fewer patterns and terms.
        scale = sizes.max(axis=1, keepdims=True) / emission.importance[:, None].astype(np.float32)
        amplitudes *= (sizes >= _NEGLIGIBLE * scale) / scale.clip(1e-30)
        mixing, patterns = np.eye(len(amplitudes), dtype=np.complex64), amplitudes
        if self._coils.size * (len(amplitudes) - 1) * len(segment.rows) > _WORTH_MIXING:
            mixing, patterns = factorised(amplitudes, _MIXING_ERROR)
        tolerance = TOLERANCE * max(_WEAK / float(emission.importance.max()), 1)
        basis = segment.times, factors.echo, factors.concomitant_rate
        transform = self._transforms(segment.trajectory, *basis)
        weights = self._weights(factors.delay, factors.echo, factors.at_first, emission.tilt)
        sums = np.zeros((len(patterns), self._coils.shape[1], len(segment.rows)), np.complex64)
        for samples, row in self._groups(segment.band, len(segment.rows)):
            passed = weights if row is None else weights * self._filter.shares(row)
            where = slice(None) if len(samples) == len(segment.rows) else samples
            sums[..., where] = transform(patterns.T, passed, self._coils, tolerance)[..., where]
        sums *= (self._box(segment.trajectory, factors.k, emission.samples) * factors.drift).astype(
            sums.dtype
        )
        signal = (mixing * scale @ sums.reshape(len(sums), -1)).reshape(len(scale), *sums.shape[1:])
        if lost is not None:
            signal *= lost[:, None]
        return np.asarray(signal)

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
            (round(at_first[TAU], 9), *at_first[1:].round(4).tolist()),
            tuple((at_first[K] + self.slopes.mean(at_first[CONCOMITANT])).round(2).tolist()),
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
        mean, b = share @ self._tensors, b_gain(k, segment.rows[[0, -1]]) - middle
        error = np.max(
            [
                np.vecdot(share, np.abs(self._tensors @ end - (mean @ end)[:, None]))
                for end in b.astype(np.float32)
            ],
            axis=0,
        )
        # b is linear in the rows, so the tensors can be applied to its coefficients first.
        exponents = (mean @ b_gain(k, np.eye(COLUMNS)).T) @ segment.rows.T - (mean @ middle)[:, None]
        return np.exp(-exponents.astype(np.float32)), error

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

    def _shapes(self, points: Floats) -> Floats:
        return concomitant_shapes(points @ self._axes.T)

    @cached_property
    def _mean_shapes(self) -> Floats:
        return np.asarray(np.average(self._shapes(self._centres), axis=0, weights=self._voxels.pd + 1e-30))

    def _make_table(self, concomitant_rate: tuple[float, ...]) -> RateTable:
        rates = self._rates
        if any(concomitant_rate):
            rates = rates._replace(offset=rates.offset + self._shapes(self._centres) @ concomitant_rate)
        return tabulate(rates, self._longest)

    def _make_basis(self, times: Alike, echo: float, concomitant_rate: tuple[float, ...]) -> Basis:
        return expand(self._tables(concomitant_rate), times.values, echo)

    def _make_transform(self, trajectory: Alike, *basis: Any) -> Transform:
        return Transform(self._grid, trajectory.values, self._bases(*basis))

    def _make_weights(
        self, delay: float, echo: float, coordinates: tuple[float, ...], tilt: Tilt
    ) -> Complexes:
        """Compute each voxel's factor at the first sample, (voxels,) in mm³.

        It holds proton density, phase, T2 decay since the span's first sample, and the T2′ decay that
        remains at `echo`. The basis holds the rest of the T2′ decay.
        """
        voxels, state = self._voxels, np.array(coordinates)
        # Whole cycles from cell to cell are dropped first, so that single precision is enough.
        steps = (state[K] * voxels.size + 0.5) % 1 - 0.5
        cycles = steps.astype(np.float32) @ self._grid.places + float(self._grid.middle @ state[K]) % 1
        cycles += self._single.offset * float(state[TAU])
        if state[CONCOMITANT].any():
            cycles += self._shapes(self._centres) @ state[CONCOMITANT]
        decay = self._single.r2 * float(delay) + self._single.r2_prime * float(abs(state[TAU] + echo))
        return phasors(cycles, np.exp(-decay) * self._protons * self.slopes.weights(tilt))

    def _make_box(self, trajectory: Alike, k: tuple[float, ...], samples: tuple[int, ...]) -> Complexes:
        """Compute the intravoxel dephasing at each sample, on the axes along which the trajectory moves."""
        rows = trajectory.values
        weights = np.ones(len(rows), complex)
        for axis, sample in enumerate(samples):
            if sample >= 0:
                along = k[axis] + rows[:, 1 + axis]
                weights *= box_weights(along, self._voxels.size[axis], self.classes.nodes[axis])[:, sample]
        return weights
