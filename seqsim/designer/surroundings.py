"""An optimized waveform in its shot: its lobes, and what the imaging gradients leave it of the limits."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from seqsim.core.arrays import Bools, Floats
from seqsim.core.units import TICK
from seqsim.designer.crushing import choose_variants
from seqsim.designer.excitation import PulseTiming
from seqsim.designer.lobes import Lobe, ShotTiming, channel_matrices, timing_of
from seqsim.designer.pns_room import corner_levels, nerve_filters, pns_room
from seqsim.designer.search import LONGEST_TE, TESearch, first_true
from seqsim.designer.shot_pns import lobe_waveform
from seqsim.optimizer.grid import Grid, Shape
from seqsim.optimizer.problem import Demands, Headroom, Limits, Windows
from seqsim.optimizer.shortest import Verdict, WaveformSearch

_MOST_ROWS = 9
"""Up to so many mixtures of a b-tensor's channels are each held to the limits, as for three rotations. With
more, the vector's length is, which is quicker to solve and holds for any rotation."""
_TRIM_SPARE = 1.03
"""The trim changes a little with the nodes."""


def timing_with(pulses: PulseTiming, shapes: Sequence[Shape], demands: Sequence[Demands]) -> ShotTiming:
    """Put optimized waveforms, one for each of `demands`, side by side in one lobe for each window."""
    first = shapes[0].grid
    grid = Grid(first.windows, np.unique(np.concatenate([shape.grid.times for shape in shapes])), first.raster)
    parts = []
    for shape, own in zip(shapes, demands, strict=True):
        values = shape.on(grid).corners
        parts.append(values if own.axes == [0] else values @ np.eye(3)[own.axes])
    edges = np.cumsum([0, *(part.shape[1] for part in parts)]).tolist()
    values, times, lobes = np.hstack(parts), np.rint(grid.times / TICK).astype(int), []
    trim = Shape(grid, grid.trim(demands[0].moments)).corners if demands[0].moments else None
    for start, stop, _ in pulses.gaps:
        if (rows := (times >= start) & (times <= stop)).sum() > 2:
            corners = tuple((times[rows] - start).tolist())
            lobes.append(Lobe(start, corners, values[rows], 1, None if trim is None else trim[rows]))
    return timing_of(pulses, lobes, list(map(slice, edges, edges[1:])))


@dataclass(frozen=True, eq=False)
class Surroundings:
    """Poses the optimizer's problem for the volumes that play one waveform. TE counts in two raster steps.

    Attributes
    ----------
    search
        Gives the shot and the volumes.
    volumes
        (volumes,): which of them.
    demands
        What their waveform must meet.
    energy
        The highest ∫ |g|² dt of a shot's lobes in (Hz/m)² s, if the duty cycle sets one.
    pns_share
        Of the PNS limit, that is used.
    """

    search: TESearch
    volumes: Bools
    demands: Demands
    energy: float | None
    pns_share: float

    @cached_property
    def problem(self) -> WaveformSearch:
        """The optimizer's amplitude of 1 is the gradient limit in the volume that asks most."""
        limits, step = self.search.request.limits, 2 * self.search.shot.raster
        lowest = first_true(lambda te: self.pulses(te) is not None, 0, LONGEST_TE // step)
        b = (self._strongest / (2 * np.pi * limits.grad)) ** 2
        felt = self.demands.moments or self.search.pns_limited
        tes = range(lowest, LONGEST_TE // step + 1)
        return WaveformSearch(self._windows, tes, self.demands, self._limits, b, self._verdict if felt else None)

    def pulses(self, te: int) -> PulseTiming | None:
        """The pulses' places."""
        return self.search.shot.preparation.timing(2 * self.search.shot.raster * te, self.search.fixed.mixing)

    def _windows(self, te: int) -> Windows:
        pulses = self.pulses(te)
        assert pulses
        return [(start * TICK, stop * TICK, sign) for start, stop, sign in pulses.gaps]

    @property
    def _linear(self) -> bool:
        return self.demands.axes == [0]

    @property
    def _any_angle(self) -> bool:
        return self.search.shot.protocol.geometry.any_angle

    @cached_property
    def _strongest(self) -> float:
        """The √b that goes with an amplitude of 1."""
        by_axis = self._linear and not self._any_angle
        return float(np.linalg.norm(self.search.weights[self.volumes], np.inf if by_axis else 2, axis=1).max())

    @cached_property
    def _matrices(self) -> Floats:
        """(volumes, 3, channels): what each axis plays of each channel, in shares of the gradient limit."""
        return channel_matrices(self.search.weights[self.volumes] / self._strongest, 1 if self._linear else 3)

    @cached_property
    def _limits(self) -> Limits:
        limits, matrices = self.search.request.limits, self._matrices[..., self.demands.axes]
        rows = None if self._linear or self._any_angle else _distinct_rows(matrices)
        strongest = np.ones(3) if self._any_angle else np.linalg.norm(matrices, axis=2).max(axis=0)
        longest = np.linalg.norm(self.search.weights[self.volumes], axis=1).max() / self._strongest
        energy = self.energy and self.energy / (longest * limits.grad) ** 2
        filters = nerve_filters(limits.scanner, strongest)
        return Limits(limits.grad / limits.slew, limits.raster * TICK, rows, rows, filters, energy)

    def _verdict(self, te: int, shape: Shape) -> Verdict:
        pulses, grid = self.pulses(te), shape.grid
        assert pulses
        timing, scale = timing_with(pulses, [shape], [self.demands]), 1.0
        amplitude, slew, pns = Headroom.full(len(grid.times))
        if self.demands.moments:
            shot, order = self.search.shot, 2 if self._any_angle else np.inf
            moments = np.array([shot.imaging_moments(pulses, True, n) for n in range(shot.preparation.variants)])
            shares = moments[..., : self.demands.moments] * _TRIM_SPARE / self.search.request.limits.grad
            trim = shares @ Shape(grid, grid.trim(self.demands.moments)).corners.T
            amplitude -= np.linalg.norm(trim, order, axis=1).max(axis=0)
            slew -= np.linalg.norm(np.diff(trim), order, axis=1).max(axis=0) * self._limits.rise_time / grid.lengths
        if filters := self._limits.pns:
            scale, pns = pns_room(shape, filters, *self._loads(timing))
        return Verdict(scale, Headroom(amplitude.clip(0), slew.clip(0), pns))

    def _loads(self, timing: ShotTiming) -> Floats:
        """(3, n): times from the excitation, and the PNS over its limit there without the lobes and with them."""
        search, shot, scanner = self.search, self.search.shot, self.search.shot.protocol.scanner
        amplitudes, origin = self._matrices * search.request.limits.grad, shot.preparation.before[0]
        variants = choose_variants(shot, timing, amplitudes) if search.pinned is None else search.pinned[self.volumes]
        lobes, found = lobe_waveform(timing, origin), []
        for variant in np.unique(variants).tolist():
            matrices = np.unique(amplitudes[variants == variant], axis=0)
            matrices = shot.with_trim(timing, np.concatenate([0 * matrices[:1], matrices]), True, variant)
            for readout in {0, len(shot.readout.interleaves) - 1}:
                imaging = search.pns.without_lobes(timing, True, variant, readout)
                for bank in scanner.pns_banks:
                    times, levels = corner_levels(imaging, lobes, matrices, bank, shot.raster)
                    loads = levels / (bank.limit * search.pns.share * self.pns_share)
                    found.append([times - origin * TICK, loads[:, 0], loads[:, 1:].max(axis=1)])
        return np.hstack(found)


def _distinct_rows(matrices: Floats) -> Floats | None:
    """The longest of the matrices' rows in each direction, or None if there are too many."""
    rows, kept = matrices.reshape(-1, matrices.shape[-1]), list[Floats]()
    lengths = np.linalg.norm(rows, axis=1)
    for number in np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths > 1e-9)]:
        row = rows[number] / lengths[number]
        if not any(abs(row @ other) > (1 - 1e-12) * np.linalg.norm(other) for other in kept):
            kept.append(rows[number])
        if len(kept) > _MOST_ROWS:
            return None
    return np.array(kept)
