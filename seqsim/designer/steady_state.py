"""How a scan approaches its steady state: the dummy scans that it needs, and the bias if it has too few.

A scan starts fully relaxed, so its first shots are brighter than the rest. A fit takes that for diffusion.
This module follows Mz of the protocol's tissue across one slice, through the real profile of every pulse.
Transverse magnetisation counts as spoiled, so each TR is an affine map of Mz, whose fixed point is the steady
state.
"""

import math
from functools import cache, cached_property, lru_cache, partial, reduce
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.tensors import to_matrix, trace
from seqsim.core.units import MM2_S, TICK
from seqsim.designer.scan import (
    DummyScans,
    reference_dummy_scans,
    reference_shots,
    shots_per_tr,
    triggers,
    turns,
)
from seqsim.designer.solve import Solution
from seqsim.estimator.voxels import design_matrix
from seqsim.pathways import Pathway, find_echoes
from seqsim.pathways.rotation import PulseResponse
from seqsim.pathways.transfer import KEEP, STAY, STORE, STORE_MIRRORED

TYPICAL_MD = 0.7e-3 * MM2_S
"""Of white matter. A protocol names no diffusivity, so a bias of the fit is given for this one."""

_LEAST_SETTLING = 4.0
"""Seconds that the default dummy scans last at least, since a head also holds tissue with a longer T1."""
_MOST_DUMMY_SCANS = 1000
"""The largest value of the key `dummy_scans`."""
_SETTLED = 1e-3
"""A shot this near its steady state changes MD by about as much, if b · MD is 1."""
_NEARLY_SETTLED = 5e-3
"""The same for a slice that is scanned after another. It is looser, as dummy scans cost more there."""
_MD_ACCURACY, _FA_ACCURACY = 0.01, 0.01
"""What a noise-free scan is otherwise held to."""
_VISIBLE = 0.03
"""A change of brightness that stands out of the noise at an SNR of about 30, whatever it does to a fit."""
_ACROSS_SLICE, _ACROSS_LINE = np.linspace(-1.5, 1.5, 61), np.linspace(-1.5, 1.5, 31)
"""The places at which Mz is followed, in slice thicknesses and in line widths."""
_REACH = 4
"""A slice-selective pulse does nothing this many slices away."""


class StartBias(NamedTuple):
    """What an unsteady start does to the slice that it affects most. All are relative to the steady state.

    Attributes
    ----------
    volume
        The volume that differs most.
    excess
        By how much it is brighter, as a share. In a line scan that holds for the middle line.
    reference
        The largest difference between two shots of the coil reference scan, as a share.
    md, fa
        The share by which MD changes, and the FA that appears, in isotropic tissue of `TYPICAL_MD`. Each is 0
        if the volumes cannot give it.
    """

    volume: int
    excess: float
    reference: float
    md: float
    fa: float

    @property
    def affects_volumes(self) -> bool:
        """Whether a volume or the fit is off by enough to matter."""
        return abs(self.excess) > _VISIBLE or abs(self.md) > _MD_ACCURACY or self.fa > _FA_ACCURACY

    @property
    def affects_reference(self) -> bool:
        """Whether unequal shots put a ghost into the coil sensitivity maps."""
        return self.reference > _VISIBLE


def dummy_scans(solution: Solution, tr: int) -> DummyScans:
    """Choose the dummy scans of a scan.

    Parameters
    ----------
    solution
        The shot and its protocol.
    tr
        The repetition time in ticks.

    Returns
    -------
    DummyScans
        The protocol's number, or else enough for the steady state. Slices that are scanned in turn each get
        their own, unless the slice before leaves them in the steady state.
    """
    protocol, model = solution.protocol, _model(solution)
    in_turn = turns(protocol) > 1
    each_slice = in_turn and (
        model.selective or _settling(solution, model.excess(tr, True), _NEARLY_SETTLED) > 0
    )
    count = protocol.timing.dummy_scans
    if count is None:
        count = max(math.ceil(_LEAST_SETTLING / (tr * TICK)), needed_dummy_scans(solution, tr))
    elif count == 0 and in_turn and start_bias(solution, tr, 0).affects_volumes:
        # Every later slice follows a shot. Without one, the first slice would differ from all of them.
        count = 1
    return DummyScans(count, each_slice)


def needed_dummy_scans(solution: Solution, tr: int) -> int:
    """Return the fewest dummy scans after which all shots are in the steady state, at a TR in ticks."""
    return _settling(solution, _model(solution).excess(tr))


def start_bias(solution: Solution, tr: int, dummies: int) -> StartBias:
    """Predict what the start of a scan does to its first slice, which is the one that starts fully relaxed.

    Parameters
    ----------
    solution
        The shot and its protocol.
    tr
        The repetition time in ticks.
    dummies
        The number of dummy scans.

    Returns
    -------
    StartBias
        A volume of several shots or averages has their mean brightness.
    """
    protocol, readout = solution.protocol, solution.shot.readout
    references, shots = len(readout.reference), len(readout.interleaves) * protocol.averages
    fitted = solution.nominal_b[: len(protocol.diffusion.b) - protocol.diffusion.reversed_b0]
    count, bands = references + len(fitted) * shots, protocol.geometry.bands

    def series(interval: int, skipped: int, length: int) -> Floats:
        known = _model(solution).excess(interval)[skipped:][:length]
        return np.pad(known, (0, length - len(known)))

    excess = series(tr, dummies, count)
    if bands > 1:
        # The reference comes first. The volumes are taken to start relaxed, which is the worst case.
        first = series(bands * tr, reference_dummy_scans(solution.shot, dummies), references)
        excess = np.r_[first, excess[: count - references]]
    volumes = excess[references:].reshape(-1, shots).mean(axis=1)
    worst = int(np.abs(volumes).argmax())
    reference = float(np.ptp(excess[: reference_shots(solution.shot)])) if references else 0.0
    return StartBias(
        worst, float(volumes[worst]), reference, *_fit_bias(fitted, np.log(np.abs(1 + volumes).clip(1e-6)))
    )


def saturation_time(solution: Solution, echo: int) -> float:
    """Return the s from a line scan's excitation to the pulse of one line, counted in the order read.

    That pulse leaves the line without Mz, so it recovers for TR less this time.
    """
    timeline = solution.unweighted
    span = np.unique(timeline.adcs.span)[-len(solution.shot.readout._echoes) :][echo]
    return float(timeline.span_edges[span] - solution.shot.preparation.before[0]) * TICK


def recovered_share(solution: Solution, tr: int) -> float:
    """Return the steady signal of a shot's last echo over that of a relaxed object, at a TR in ticks."""
    excess = _MzModel(solution, -1, find_echoes(solution.unweighted)[-1].main).excess(tr)
    return 1 / (1 + float(excess[:1].sum()))


def steady_share(solution: Solution, tr: int) -> float:
    """Return the steady signal of the middle echo over that of a relaxed object, at a TR in ticks."""
    return 1 / (1 + float(_model(solution).excess(tr)[:1].sum()))


def phase_profile(solution: Solution, tr: int, places: Floats) -> Floats:
    """Return the steady signal, up to a factor, at `places` in m along phase and a TR in ticks."""
    return np.asarray(_MzModel(solution, 0, solution.middle_pathway, places).steady_signal(tr).sum(axis=1))


def _settling(solution: Solution, excess: Floats, tolerance: float = _SETTLED) -> int:
    """The number of shots that are too bright or too dark. A fit magnifies that by 1 / (b · MD)."""
    weighting = float(solution.protocol.diffusion.b.max()) * TYPICAL_MD or 1.0
    unsettled = np.flatnonzero(np.abs(excess) > tolerance * min(weighting, 1.0))
    return min(int(unsettled.max(initial=-1)) + 1, _MOST_DUMMY_SCANS)


def _fit_bias(b: Floats, errors: Floats) -> tuple[float, float]:
    """The change of MD and the FA that errors of ln S give a weighted fit, for (volumes, 6) b-matrices."""
    weighting = trace(b) * TYPICAL_MD
    tensor, isotropic = design_matrix(b, 1 / TYPICAL_MD), np.c_[-weighting, np.ones(len(b))]
    weights = np.exp(-weighting)
    for model in (tensor, isotropic):
        change, _, rank, _ = np.linalg.lstsq(model * weights[:, None], errors * weights, rcond=1e-6)
        if rank == model.shape[1]:
            values = 1 + (np.linalg.eigvalsh(to_matrix(change[:6])) if model is tensor else change[:1])
            return float(values.mean() - 1), math.sqrt(1.5 * values.var() / np.mean(values**2))
    return 0.0, 0.0


class _MzMap(NamedTuple):
    """Mz → gain · Mz + added, in units of M₀, at each place."""

    gain: Floats
    added: Floats

    def then(self, other: _MzMap) -> _MzMap:
        return _MzMap(other.gain * self.gain, other.gain * self.added + other.added)

    @property
    def steady(self) -> Floats:
        """The Mz that the map leaves as it is."""
        return self.added / (1 - self.gain)


class _MzModel:
    """Mz over a grid (places across the line, places across the slice), just before a shot's first pulse.

    The signal is that of one echo of the readout, given by its number in the order read and its pathway.
    `y` gives the places along phase in m. By default they lie across that echo's line, or at the centre.
    """

    def __init__(self, solution: Solution, echo: int, pathway: Pathway, y: Floats | None = None) -> None:
        self._protocol, timeline = solution.protocol, solution.unweighted
        self._times = timeline.span_edges[1:-1] * TICK
        self._responses = [PulseResponse(timeline.pulses.items[number]) for number in timeline.pulses.ids]
        geometry, echoes = self._protocol.geometry, solution.shot.readout._echoes
        line = echoes[echo].row - geometry.matrix[1] // 2
        usual = (line + _ACROSS_LINE) * geometry.pixel[1] if self._protocol.readout._scans_lines else [0.0]
        self._y, self._triggers = usual if y is None else y, partial(triggers, solution.shot, solution.timing)
        self._tipped, self._shot, self.excess = (
            cache(self._tipped_by),
            cache(self._shot_of),
            cache(self._excess),
        )
        route = pathway.route
        self._before_excitation, self._yield = self._pulses(route[0][0], 0), self._echo_yield(dict(route))
        groups = solution.shot.preparation.groups
        self.selective = any(block.rf and any(block.gradients) for group in groups for block in group.blocks)

    def steady_signal(self, tr: int) -> Floats:
        """Of the first slice at each place, up to a factor."""
        gain, added = self._before_excitation
        return np.asarray(self._yield * (gain * self._own_repetition(tr).steady + added))

    @cached_property
    def _distances(self) -> list[int]:
        """From the first slice to the nearest of each shot, in slices."""
        groups = self._protocol.geometry.played_groups
        first = groups[0][self._protocol.geometry.bands // 2]
        return [min((n - first for n in group), key=abs) for group in groups]

    def _own_repetition(self, tr: int) -> _MzMap:
        return self._repetition(self._distances[: shots_per_tr(self._protocol)], tr)

    def _excess(self, tr: int, later: bool = False) -> Floats:
        """The signal of each shot of the first slice over that of the steady state, less 1.

        With `later`, that of a slice that is scanned after another. Shots past the end are settled.
        """
        own = self._own_repetition(tr)
        start = self._repetition([-self._distances[1]], tr).steady if later else 1.0
        gain, steady = self._before_excitation.gain, self.steady_signal(tr).sum()
        left, excess = self._yield * gain * (start - own.steady) / steady, list[float]()
        while np.abs(left).sum() > 1e-7 and len(excess) < 2 * _MOST_DUMMY_SCANS:
            excess.append(left.sum())
            left = left * own.gain
        return np.array(excess)

    def _repetition(self, distances: list[int], tr: int) -> _MzMap:
        """One TR, with a shot for the slice at each of these distances, in slices."""
        rests = np.diff(self._triggers(tr).starts(len(distances), tr)) * TICK - np.ptp(self._times)
        shots = (
            self._shot(max(-_REACH, min(distance, _REACH))).then(self._relaxing(rest))
            for distance, rest in zip(distances, rests, strict=True)
        )
        return reduce(_MzMap.then, shots)

    def _shot_of(self, distance: int) -> _MzMap:
        return self._pulses(len(self._times), distance)

    def _pulses(self, count: int, distance: int) -> _MzMap:
        """A shot's first `count` pulses, each with the time until its next pulse."""
        total = self._relaxing(0.0)
        for pulse, wait in enumerate(np.diff(self._times, append=self._times[-1])[:count]):
            flip = _MzMap(1 - 2 * self._tipped(pulse, distance), np.zeros(1))
            total = total.then(flip).then(self._relaxing(wait))
        return total

    def _relaxing(self, time: float) -> _MzMap:
        left = np.exp(np.full(1, -time / self._protocol.target.t1))
        return _MzMap(left, 1 - left)

    def _tipped_by(self, pulse: int, distance: int) -> Floats:
        """sin²(flip angle / 2) of a pulse that is tuned to the slice this far away."""
        response, geometry, axes = self._responses[pulse], self._protocol.geometry, self._protocol.frame._axes
        gradient = np.abs(response.gradient @ axes)
        _, along_y, along_z = gradient > 1e-6 * gradient.max()
        if distance and not along_z:
            return self._tipped(pulse, 0)
        z = _ACROSS_SLICE * geometry.thickness - distance * (geometry.thickness + geometry.gap)
        grid = np.meshgrid([0.0], self._y if along_y else [0.0], z if along_z else [0.0], indexing="ij")
        points = np.stack(grid, axis=-1).reshape(-1, 3) @ axes.T
        beta = response.at(points, np.zeros(len(points)), np.ones(len(points)))[1]
        return np.asarray(np.abs(beta).astype(float).clip(max=1).reshape(grid[0].shape[1:]) ** 2)

    def _echo_yield(self, route: dict[int, int]) -> Floats:
        """How much of the Mz at each place reaches the echo, up to a factor. `transfer` gives the terms."""
        passed, stored = np.ones(1), False
        for pulse in range(min(route), max(route) + 1):
            tipped, kind = self._tipped(pulse, 0), route.get(pulse, STAY if stored else KEEP)
            mixed = np.sqrt(tipped * (1 - tipped))
            passed = passed * (1 - tipped, tipped, mixed, mixed, 1 - 2 * tipped, mixed, mixed)[kind]
            stored = kind in (STORE, STORE_MIRRORED, STAY)
        return passed


@lru_cache(maxsize=2)
def _model(solution: Solution) -> _MzModel:
    return _MzModel(solution, len(solution.shot.readout._echoes) // 2, solution.middle_pathway)
