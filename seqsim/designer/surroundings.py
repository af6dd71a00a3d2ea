"""An optimized waveform in its shot: its lobes, and what the imaging gradients leave it of the limits."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product, starmap

import numpy as np

from seqsim.core.arrays import Bools, Floats
from seqsim.core.units import TICK
from seqsim.designer.crushing import choose_variants
from seqsim.designer.excitation import PulseTiming
from seqsim.designer.lobes import Lobe, ShotTiming, channel_matrices, timing_of
from seqsim.designer.pns_room import corner_levels, nerve_filters, pns_room
from seqsim.designer.search import LONGEST_TE, TESearch, first_true
from seqsim.designer.shot_pns import lobe_waveform
from seqsim.designer.trim import cross_term_trim
from seqsim.optimizer.nodes import NodeGrid, Shape
from seqsim.optimizer.problem import Demands, Headroom, Limits, Windows
from seqsim.optimizer.shortest import Verdict, WaveformSearch

_MOST_ROWS = 9
"""Up to so many mixtures of a b-tensor's channels are each held to the limits, as for three rotations. With
more, the vector's length is, which is quicker to solve and holds for any rotation."""
_TRIM_SPARE = 1.03
"""The trims change a little with the waveform and its nodes."""


def timing_with(pulses: PulseTiming, shapes: Sequence[Shape], demands: Sequence[Demands]) -> ShotTiming:
    """Put optimized waveforms, one for each of `demands`, side by side in one lobe for each window."""
    first = shapes[0].grid
    grid = NodeGrid(
        first.windows, np.unique(np.concatenate([shape.grid.times for shape in shapes])), first.raster
    )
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
    timing = timing_of(pulses, lobes, list(starmap(slice, pairwise(edges))))
    return timing._replace(cancels_cross_terms=any(own.axes != [0] for own in demands))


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
        tes = range(lowest, LONGEST_TE // step + 1)
        return WaveformSearch(self._windows, tes, self.demands, self._limits, b, self._verdict)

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
        return float(
            np.linalg.norm(self.search.weights[self.volumes], np.inf if by_axis else 2, axis=1).max()
        )

    @cached_property
    def _matrices(self) -> Floats:
        """(volumes, 3, channels): what each axis plays of each channel, in shares of the gradient limit."""
        return channel_matrices(self.search.weights[self.volumes] / self._strongest, 1 if self._linear else 3)

    @cached_property
    def _limits(self) -> Limits:
        limits, matrices = self.search.request.limits, self._matrices[..., self.demands.axes]
        rows = None if self._linear or self._any_angle else _distinct_rows(matrices)
        strongest = np.ones(3) if self._any_angle else np.linalg.norm(matrices, axis=2).max(axis=0)
        longest = float(np.linalg.norm(self.search.weights[self.volumes], axis=1).max() / self._strongest)
        energy = self.energy and self.energy / (longest * limits.grad) ** 2
        filters = nerve_filters(limits.scanner, strongest)
        return Limits(limits.grad / limits.slew, limits.raster * TICK, rows, rows, filters, energy)

    def _verdict(self, te: int, shape: Shape) -> Verdict:
        pulses, grid, search = self.pulses(te), shape.grid, self.search
        assert pulses
        timing, limits = timing_with(pulses, [shape], [self.demands]), search.request.limits
        played = self._played(timing)
        columns = np.zeros((len(grid.times), timing.lobes[0].columns.shape[1]))
        columns[grid.free] = np.concatenate([lobe.columns[1:-1] for lobe in timing.lobes])
        trims = np.array([matrices[0] for matrices in played.values()]) @ columns.T * _TRIM_SPARE
        order = 2 if self._any_angle else np.inf
        amplitude = 1 - np.linalg.norm(trims, order, axis=1).max(axis=0) / limits.grad
        slew = 1 - np.linalg.norm(np.diff(trims), order, axis=1).max(axis=0) / (grid.lengths * limits.slew)
        load = search.gradient_load(timing, np.concatenate(list(played.values())))
        scale, pns = 1.0, Headroom.full(len(grid.times)).pns
        if filters := self._limits.pns:
            scale, pns = pns_room(shape, filters, *self._loads(timing, played))
        # The trims do not shrink with the waveform, so it must shrink by more than its excess.
        return Verdict(min(scale, load**-2), Headroom(amplitude.clip(0), slew.clip(0), pns))

    def _played(self, timing: ShotTiming) -> dict[int, Floats]:
        """For each variant of the crushers, (1 + volumes, 3, columns) in Hz/m: the trims, and each volume."""
        search, shot, played = self.search, self.search.shot, {}
        amplitudes, pinned = self._matrices * search.request.limits.grad, search.pinned
        variants = choose_variants(shot, timing, amplitudes) if pinned is None else pinned[self.volumes]
        for variant in np.unique(variants).tolist():
            own = np.unique(amplitudes[variants == variant], axis=0)
            matrices = np.concatenate([0 * own[:1], own])
            matrices += cross_term_trim(shot.felt_imaging(timing.pulses, True, variant), timing)
            played[variant] = shot.with_trim(timing, matrices, True, variant)
        return played

    def _loads(self, timing: ShotTiming, played: dict[int, Floats]) -> Floats:
        """(3, n): times from the excitation, and there the PNS over its limit without and with the lobes."""
        pns, shot = self.search.pns, self.search.shot
        origin, found = shot.preparation.before[0], []
        lobes = lobe_waveform(timing, origin)
        for variant, readout in product(played, {0, len(shot.readout.interleaves) - 1}):
            imaging = pns.without_lobes(timing, True, variant, readout)
            for number, bank in enumerate(shot.protocol.scanner.pns_banks):
                start = pns.left_over(
                    number, range(len(pns.readouts)), played[variant][..., : timing.channels]
                )
                times, levels = corner_levels(imaging, lobes, played[variant], bank, shot.raster, start)
                loads = levels / (bank.limit * pns.share * self.pns_share)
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
