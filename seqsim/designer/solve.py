"""The solver: the timing of one shot. It knows the parts' interfaces only."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from seqsim.core.arrays import Floats, Ints
from seqsim.core.errors import InputError
from seqsim.core.tensors import to_six
from seqsim.designer.crushing import choose_variants
from seqsim.designer.encoding import FixedTimes
from seqsim.designer.gradients import GradientLimits
from seqsim.designer.lobes import ShotTiming
from seqsim.designer.multiband import as_played
from seqsim.designer.protocol import Protocol
from seqsim.designer.refusal import refusal
from seqsim.designer.search import TESearch
from seqsim.designer.shot import Shot, Tuning, build_shot
from seqsim.designer.suitability import require_suited
from seqsim.designer.tuning import best_search
from seqsim.designer.weighting import BMatrixTerms, imaging_echoes, measure_weighting, played_b
from seqsim.pathways import Pathway
from seqsim.timeline import Timeline

_ADJUSTING_ROUNDS = 20


@dataclass(frozen=True, eq=False)
class Solution:
    """One shot with its timing."""

    search: TESearch
    timing: ShotTiming

    @property
    def shot(self) -> Shot:
        return self.search.shot

    @property
    def protocol(self) -> Protocol:
        return self.shot.protocol

    @property
    def amplitudes(self) -> Floats:
        """Of each volume's lobes, (volumes, 3, channels) in Hz/m."""
        return self.search.amplitudes(self.timing)

    @cached_property
    def variants(self) -> Ints:
        """(volumes,): the crushers of each weighted volume."""
        return self.search.variants(self.timing)

    def variant(self, volume: int, slice_: int | None = None) -> int:
        """The crushers of the volume's first central interleave, by default in the middle slice."""
        protocol, readout = self.protocol, self.shot.readout
        if protocol.diffusion.b[volume]:
            return int(self.variants[volume])
        turn = volume * protocol.averages * len(readout.interleaves) + readout.central
        return self.shot.unweighted_variant(turn, protocol.geometry.slices // 2 if slice_ is None else slice_)

    @cached_property
    def b_matrices(self) -> BMatrixTerms:
        diffusion = self.protocol.diffusion
        weights = self.amplitudes * np.sqrt(self.timing.efficiency)
        kinds = dict[tuple[bool, int, bool], list[int]]()
        for volume, weighted in enumerate((diffusion.b > 0).tolist()):
            kind = weighted, self.variant(volume), diffusion.is_reversed(volume)
            kinds.setdefault(kind, []).append(volume)
        terms = np.zeros((3, len(weights), max(len(self.shot.readout._echoes), 1), 6))
        for (weighted, variant, mirrored), volumes in kinds.items():
            if weighted:
                terms[:, volumes] = measure_weighting(self.shot, self.timing, variant).terms(weights[volumes])
            else:
                terms[1, volumes] = played_b(self.shot, self.timing, np.zeros(3), variant, mirrored)
        return BMatrixTerms(*terms)

    @cached_property
    def unweighted(self) -> Timeline:
        """One shot without lobes, and with one band."""
        return self.shot.timeline(self.timing, np.zeros(3))

    @cached_property
    def middle_pathway(self) -> Pathway:
        """In `unweighted`, of the echo that is read in the middle of the shot."""
        echoes = imaging_echoes(self.shot, self.timing, np.zeros(3))
        return echoes[len(echoes) // 2].main

    def is_linear(self, volume: int) -> bool:
        """Whether the volume's lobes keep one direction, or are 0."""
        return bool(self.amplitudes[volume].any(axis=0).sum() <= 1)

    def direction_words(self, volume: int) -> str:
        """Such as "along (0.00, 0.60, 0.80)", for titles and sentences."""
        direction = ", ".join(f"{value:z.2f}" for value in self.protocol.diffusion.directions[volume])
        return f"{'along' if self.is_linear(volume) else 'as a b-tensor turned to'} ({direction})"

    def gradient(self, volume: int) -> Floats:
        """(3,) in Hz/m: the lobes' vector, or for a b-tensor the highest amplitude on each axis."""
        matrix = self.amplitudes[volume]
        if self.is_linear(volume):
            values = np.concatenate([lobe.values for lobe in self.timing.lobes])
            return np.asarray(matrix @ np.abs(values).max(axis=0))
        return np.asarray(
            np.max([np.abs(lobe.values @ matrix.T).max(axis=0) for lobe in self.timing.lobes], 0)
        )

    @property
    def nominal_b(self) -> Floats:
        """(volumes, 6) in s/m²: the b-tensors that the protocol asks for."""
        diffusion = self.protocol.diffusion
        turns = self.timing.matrices(diffusion.directions, diffusion.shapes)
        return np.asarray(diffusion.b[:, None] * to_six(turns @ self.timing.tensor @ turns.mT))

    @cached_property
    def hardest_volume(self) -> int:
        """The volume that sets TE: with the highest PNS if that is the limit, else the strongest gradient."""
        search = self.search
        if search.weights.any() and not search.fixed.te and search.held_by_pns(self.timing):
            return max(search.most_stimulating(self.timing), 0)
        return int(np.argmax([np.abs(self.gradient(volume)).max() for volume in range(len(search.weights))]))

    def chosen_volume(self, volume: int | None) -> int:
        """By default `hardest_volume`."""
        count = len(self.amplitudes)
        if volume is None:
            return self.hardest_volume
        if not 0 <= volume < count:
            raise InputError(f"There is no volume {volume}: they are counted from 0 to {count - 1}.")
        return volume

    def volume_timeline(self, volume: int) -> Timeline:
        """One shot of this volume, with all its bands."""
        reversed_ = self.protocol.diffusion.is_reversed(volume)
        shot = self.shot.timeline(self.timing, self.amplitudes[volume], self.variant(volume), reversed_)
        return as_played(shot, self.protocol)


def search_for(protocol: Protocol) -> TESearch:
    """The search for the protocol's TE, in the shot whose imaging gradients suit it best."""
    weights, fixed = _demands(protocol)
    return protocol.encoding._own_search(protocol, weights, fixed) or best_search(protocol, weights, fixed)


def _demands(protocol: Protocol) -> tuple[Floats, FixedTimes]:
    diffusion, timing, limits = protocol.diffusion, protocol.timing, GradientLimits.of(protocol.scanner)
    weights = np.sqrt(diffusion.b)[:, None] * diffusion.directions
    times = ((timing.te, 2), (timing.small_delta, 1), (timing.big_delta, 1), (timing.mixing, 1))
    return weights, FixedTimes(*(None if t is None else limits.round(t, steps) for t, steps in times))


def solve_tuned(protocol: Protocol, tuning: Tuning) -> Solution | None:
    """The shortest shot whose imaging gradients have these slew rates, or None if there is none.

    It keeps all limits. It spares `solve_shot`'s search for the best slew rates, so its TE may differ.
    The encoding must not need a search of its own, as an optimized one does.
    """
    shot = build_shot(protocol, tuning if protocol.scanner.pns else Tuning())
    require_suited(shot)
    search = TESearch(shot, *_demands(protocol))
    if not (found := search.shortest()):
        return None
    return _adjusted(Solution(search, found)) if protocol.diffusion.adjust else Solution(search, found)


def solve_shot(protocol: Protocol) -> Solution:
    """The shortest shot that reaches every b and keeps the fixed times, or an InfeasibleError."""
    search, diffusion = search_for(protocol), protocol.diffusion
    fixed = search.fixed
    free = replace(search, fixed=fixed._replace(te=None))
    if diffusion.adjust and fixed.te and (found := free.shortest()):
        # Judge a fixed TE by the adjusted lobes, so that the shortest TE can be asked for.
        shortest = _adjusted(Solution(free, found))
        search = replace(shortest.search, fixed=fixed)
        if shortest.timing.te == fixed.te:
            return Solution(search, shortest.timing)
    if not (found := search.shortest()):
        raise refusal(search)
    return _adjusted(Solution(search, found)) if diffusion.adjust else Solution(search, found)


def _adjusted_weights(shot: Shot, timing: ShotTiming) -> tuple[Floats, Ints]:
    """The weights that play each volume's b, and the crushers that suit those weights."""
    diffusion = shot.protocol.diffusion

    def adjusted(variant: int, b: Floats) -> Floats:
        weighting, weights = measure_weighting(shot, timing, variant), np.zeros_like(diffusion.directions)
        for number, channels in enumerate(timing.shapes):
            own = len(timing.shapes) == 1 or diffusion.shapes == number
            weights += weighting.of(channels, timing.cancels_cross_terms).adjusted(
                b * own, diffusion.directions
            )
        return weights

    def amplitudes(weights: Floats) -> Floats:
        return timing.matrices(weights / np.sqrt(timing.efficiency), diffusion.shapes)

    b, weights = diffusion.b, adjusted(0, diffusion.b)
    variants = choose_variants(shot, timing, amplitudes(weights))
    if variants.any():
        others = (adjusted(n, b * (variants > 0)) for n in range(1, shot.preparation.variants))
        each = np.array([weights, *others])
        each[:, variants == 0] = weights[variants == 0]
        variants = choose_variants(shot, timing, np.array(list(map(amplitudes, each)))) * (variants > 0)
        weights = each[variants, np.arange(len(b))]
    return weights, variants


def _adjusted(solution: Solution) -> Solution:
    """Cross terms depend on the timing, and the timing on the adjusted lobes. Repeat until both hold."""
    search, timing = solution.search, solution.timing
    for attempt in range(_ADJUSTING_ROUNDS):
        weights, variants = _adjusted_weights(search.shot, timing)
        search = replace(search, weights=weights, pinned=variants)
        if search.allows(timing) and (attempt or search.fixed.te):
            return Solution(search, timing)
        found = replace(search, weights=weights * (1 + 1e-4 * attempt)).shortest()
        if found is None:
            break
        timing = found
    raise refusal(search)
