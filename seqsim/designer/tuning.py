"""Choose the slew rates of the imaging gradients that give the shortest TE within the PNS limit.

There are two: that of the echo train, and that of the other gradients, such as crushers and prephasers.
Slower gradients take longer, but leave more of the limit to the lobes beside them. So for one train, TE falls
and then rises as the others slow down, and the lowest TE of each train does the same as the train slows down.
The search walks down both slopes, and `TESearch` finds the lobes' ramp at each step.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from itertools import product
from typing import NamedTuple

from seqsim.core.arrays import Floats
from seqsim.core.errors import InfeasibleError, InputError
from seqsim.designer.encoding import FixedTimes
from seqsim.designer.excitation import PulseGroup
from seqsim.designer.protocol import Protocol
from seqsim.designer.search import LONGEST_TE, TESearch, first_true
from seqsim.designer.shot import Shot, Tuning, build_shot
from seqsim.designer.suitability import require_suited
from seqsim.timeline import Block

_NOTCH = 0.995
"""Each notch multiplies a slew rate by this. It moves a ramp of 1 ms by about one raster step."""
_SLOWEST = 900
"""Notches, which leave 1% of the slew limit."""
_ROOMY_LOAD = 0.8
"""The search starts from a train that uses this share of the limit. Near the limit, what the lobes leave in
the nerves decides TE, which then changes erratically with the echo spacing."""
_COARSE = 24
"""Notches by which the other gradients move at first."""
_LEAPS = (
    (-4, 0),
    (-4, 32),
    (-4, 96),
    (-8, 48),
    (-12, 128),
    (4, -16),
    (8, -40),
    (12, 0),
    (24, -24),
    (36, -120),
)
"""Notches (train, others) along the valley of TE: a quicker train needs a slower prephaser before it, which
lets the last lobe fade."""
_FINE_STEPS = ((0, -12), (-2, 0), (0, -6), (-1, 0))
_OVER_THE_RIDGE = (-24, 24)
"""TE changes in steps with the echo spacing, so a much quicker train can lie in a deeper dip."""
_NEAR = 1.03
"""The walk can end in a dip of TE that is not the deepest, but by less than this factor."""


class _Slowing(NamedTuple):
    """Notches below the slew limit."""

    train: int
    others: int


class _Trial(NamedTuple):
    te: int
    slowing: _Slowing


def best_search(protocol: Protocol, weights: Floats, fixed: FixedTimes) -> TESearch:
    """Build the shot that allows the shortest TE.

    The choice is made with TE free, so that a fixed TE works exactly when it is not below the shortest.

    Parameters
    ----------
    protocol
        Without a PNS model, all gradients use the full slew rate.
    weights, fixed
        As for `TESearch`.

    Returns
    -------
    The search for that shot. If no shot allows the fixed δ, Δ or mixing time, it is the best for free times.

    Raises
    ------
    InfeasibleError
        If the imaging gradients by themselves exceed the PNS limit at every slew rate that can be built.
    """
    full = build_shot(protocol, Tuning())
    require_suited(full)
    search = TESearch(full, weights, fixed._replace(te=None))
    if search.pns_limited:
        slews = _SlewSearch(search)
        slowing = slews.best()
        if fixed.te and not protocol.pulse_design.slr:  # the last resort before a refusal
            slowing = slews.combed(slowing, fixed.te)
        search = slews.search(slowing)
    return replace(search, fixed=fixed)


class _SlewSearch:
    """Keeps each shot that it has built, and what it knows of that shot's TE.

    Ramps lie on the raster, so many slew rates give the same blocks. Those share one search.
    """

    def __init__(self, full: TESearch) -> None:
        self.full = full
        self.searches: dict[_Slowing, TESearch | None] = {_Slowing(0, 0): full}
        self.known: dict[TESearch, tuple[int, bool]] = {}
        """Each shot's shortest TE and True, or a TE that it cannot get below and False."""
        self.obstacle = ""
        """Why a part could not make its blocks at some slew rate."""

    def best(self) -> _Slowing:
        if self._unhindered():
            return _Slowing(0, 0)
        imaging = self._imaging_start()
        if start := self._with_lobes(imaging):
            return self._descended(start).slowing
        if self.full.fixed == FixedTimes():
            return imaging
        # A refusal names times that work with the shot it is given, so that shot must be tried for them too.
        free = _SlewSearch(replace(self.full, fixed=FixedTimes())).best()
        start = self._trial(free, None)
        return self._descended(start).slowing if start else free

    def combed(self, best: _Slowing, te: int) -> _Slowing:
        """If `best` just misses a TE, try a whole grid of slew rates around it for a shot that reaches it."""
        search = self.search(best)
        free = replace(search, fixed=FixedTimes()).shortest(thorough=False)
        found = search.shortest(thorough=False)
        if not free or free.te > _NEAR * te or (found and found.te <= te):
            return best
        grid = sorted(product(range(-18, 19, 6), range(-120, 121, 4)), key=lambda step: math.hypot(*step))
        below = te + 2 * search.shot.raster
        trials = (self._trial(_Slowing(best.train + a, best.others + b), below) for a, b in grid)
        return next((trial.slowing for trial in trials if trial), best)

    def _unhindered(self) -> bool:
        """Whether the full slew rate keeps the limit with the lobes that there would be without one."""
        full = self.full
        if full.pns.load(_train(full.shot)) > 1:
            return False
        scanner = replace(full.shot.protocol.scanner, pns=None)
        shot = replace(full.shot, protocol=replace(full.shot.protocol, scanner=scanner))
        timing = replace(full, shot=shot).shortest()
        return timing is not None and full.keeps_pns(timing)

    def _built(self, slowing: _Slowing) -> TESearch | None:
        """None if a part cannot work at these slew rates. PyPulseq then raises errors of its own."""
        if slowing not in self.searches and 0 <= min(slowing) <= max(slowing) <= _SLOWEST:
            shot = self.full.shot
            tuning = Tuning(_NOTCH**slowing.others, _NOTCH**slowing.train)
            try:
                shot = build_shot(shot.protocol, tuning)
            except (InfeasibleError, InputError, ValueError, AssertionError) as error:
                self.searches[slowing], self.obstacle = None, str(error)
            else:
                same = (search for search in self.searches.values() if search and _alike(search.shot, shot))
                self.searches[slowing] = next(same, None) or replace(self.full, shot=shot)
        return self.searches.get(slowing)

    def search(self, slowing: _Slowing) -> TESearch:
        search = self._built(slowing)
        assert search
        return search

    def _slower_train(self, slowing: _Slowing, notches: int) -> _Slowing:
        """By this many notches, or as far as it can be built, as with a fixed echo spacing."""

        def fails(train: int) -> bool:
            return self._built(slowing._replace(train=train)) is None

        train = slowing.train + notches
        return slowing._replace(train=first_true(fails, slowing.train, train) - 1 if fails(train) else train)

    def _imaging_start(self) -> _Slowing:
        """Nearly the quickest imaging gradients that keep the limit without any lobes."""

        def load(slowing: _Slowing, train_only: bool = False) -> float:
            search = self.search(slowing)
            pieces = [_train(search.shot)] if train_only else _pieces(search.shot)
            return max(map(search.pns.load, pieces))

        slowing = _Slowing(0, 0)
        while (level := load(slowing, train_only=True)) > _ROOMY_LOAD:
            slowing, before = self._slower_train(slowing, _notches(level / _ROOMY_LOAD) + 8), slowing
            if slowing == before or load(slowing, train_only=True) >= level:
                break  # a fixed spacing, or a part that does not heed the slew rate, ends the slowing
        while (level := load(slowing)) > 1:
            others = slowing._replace(others=slowing.others + _notches(level) + _COARSE)
            if self._built(others) and load(others) < level * _NOTCH:
                slowing = others
            elif (train := self._slower_train(slowing, _notches(level) + 8)) != slowing:
                helps = load(train) < level or not self._built(both := train._replace(others=others.others))
                slowing = train if helps else both
            elif self._built(others):
                slowing = others
            else:
                raise self._refusal(level)
        return slowing

    def _refusal(self, load: float) -> InfeasibleError:
        percent = 100 * load * self.full.pns.share * self.full.shot.protocol.scanner.max_pns
        # A part's message goes on to offer the next value, which has not been tried against the limit.
        cause = self.obstacle.partition(". The ")[0].rstrip(".")
        return InfeasibleError(
            f"the imaging gradients exceed the nerve stimulation limit: they reach {percent:.0f}% at the "
            "lowest slew rate that they can have."
            + f" Below it, {cause}. Lengthen a fixed spacing, or leave it free."
            * bool(cause)
        )

    def _with_lobes(self, start: _Slowing) -> _Trial | None:
        """Any shot in which the lobes fit. A fixed δ and Δ limit how slow the crushers can be."""

        def no_room(others: int) -> bool:
            search = self._built(start._replace(others=others))
            return search is None or search.reach(LONGEST_TE) < 1

        if found := self._trial(start, None):
            return found
        if no_room(0):
            return None
        most = first_true(no_room, 0, _SLOWEST + 1) - 1
        for more in (_COARSE, 2 * _COARSE, 4 * _COARSE, 8 * _COARSE, 16 * _COARSE):
            slowing = start._replace(others=min(start.others + more, most))
            if found := self._trial(slowing, None) or self._trial(self._slower_train(slowing, more), None):
                return found
        return None

    def _trial(self, slowing: _Slowing, below: int | None) -> _Trial | None:
        """The shortest TE of this shot, if it has one below `below`."""
        if not (search := self._built(slowing)):
            return None
        te, exact = self.known.get(search, (0, False))
        if not exact and te < (below or math.inf):
            timing = search.shortest(thorough=False, below=below)
            te, exact = self.known[search] = (timing.te, True) if timing else (below or LONGEST_TE, False)
        return _Trial(te, slowing) if exact and te < (below or math.inf) else None

    def _moved(self, best: _Trial, train: int, others: int) -> _Trial | None:
        """The shot that is slower by these notches, if it is better. At one TE, the quicker train is."""
        slowing = _Slowing(max(best.slowing.train + train, 0), max(best.slowing.others + others, 0))
        if train > 0 and not self._built(slowing):
            slowing = self._slower_train(slowing._replace(train=best.slowing.train), train)
        return self._trial(
            slowing, best.te + 2 * self.full.shot.raster * (slowing.train < best.slowing.train)
        )

    def _walk(self, best: _Trial, train: int, others: int) -> _Trial:
        """Move by these notches, or else against them, for as long as that is better. Strides grow."""
        start = best
        for sign in (1, -1):
            moves = 0
            while True:
                stride = sign * 2 ** max(moves - 1, 0)
                if found := self._moved(best, stride * train, stride * others):
                    best, moves = found, moves + 1
                elif moves > 1:
                    moves = 0
                else:
                    break
            if best != start:
                break
        return best

    def _descended(self, best: _Trial) -> _Trial:
        """The best shot, from one whose train is slow enough to leave the lobes room."""
        found: _Trial | None = best
        while found:
            best = self._walk(self._walk(found, 0, _COARSE), -8, 0)
            found = next(filter(None, (self._moved(best, *leap) for leap in _LEAPS)), None)
        for train, others in _FINE_STEPS:
            best = self._walk(best, train, others)
        beyond = self._moved(best, *_OVER_THE_RIDGE)
        return self._descended(beyond) if beyond and beyond.te < best.te else best


def _alike(one: Shot, other: Shot) -> bool:
    """Whether two shots of one protocol play the same blocks."""

    def contents(shot: Shot) -> Iterator[object]:
        yield shot.preparation.time_to_echo, shot.spoilers
        yield [(group._variants(True), group._variants(False)) for group in shot.preparation.groups]
        yield [getattr(shot.readout, field.name) for field in fields(shot.readout)]

    return all(a == b for a, b in zip(contents(one), contents(other), strict=True))


def _notches(load: float) -> int:
    """By how much a slew rate must fall at least. PNS falls no faster than the slew rate does."""
    return math.ceil(math.log(load) / -math.log(_NOTCH))


def _train(shot: Shot) -> Sequence[Block]:
    """From the block before the first ADC, if that holds a pulse, to the last ADC."""
    blocks = shot.readout.interleaves[shot.readout.central]
    reads = [n for n, block in enumerate(blocks) if block.adc and ("NAV", 1, False) not in block.labels]
    return blocks[reads[0] - bool(reads[0] and blocks[reads[0] - 1].rf) : reads[-1] + 1]


def _pieces(shot: Shot) -> Iterator[Sequence[Block]]:
    """The runs of imaging blocks that play in a row at any TE."""
    yield from shot.outermost
    for group in shot.preparation.groups:
        yield from _block_lists(group)


def _block_lists(group: PulseGroup) -> list[Sequence[Block]]:
    """Everything that a volume may play for this group."""
    # Of the unweighted ones, the first and the last have the weakest and the strongest crushers in the plane.
    return list(
        dict.fromkeys(map(tuple, (*group._variants(True), group.unweighted, group._variant(False, -1))))
    )
