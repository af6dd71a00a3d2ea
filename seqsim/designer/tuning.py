"""Slow the imaging gradients as far as the PNS limit demands, and no further."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from seqsim.checks import pns
from seqsim.core.arrays import Floats
from seqsim.core.errors import InfeasibleError
from seqsim.designer.encoding import FixedTimes
from seqsim.designer.excitation import Excitation
from seqsim.designer.gradients import duration_of
from seqsim.designer.protocol import Protocol
from seqsim.designer.search import PNS_MARGIN, TESearch, first_true
from seqsim.designer.shot import Shot, Tuning, build_shot
from seqsim.designer.suitability import require_suited
from seqsim.timeline import Block

_STEPS = 64
"""Shares of the slew limit come in 64ths."""
_TRAIN_MARGIN = 0.995


def best_search(protocol: Protocol, weights: Floats, fixed: FixedTimes, excitation: Excitation) -> TESearch:
    """Slower imaging gradients take longer, but let the lobes beside them ramp faster.

    The choice is made with TE free, so that a fixed TE works exactly when it is not below the shortest.
    """

    def tried(shot: Shot) -> tuple[float, TESearch]:
        search = TESearch(shot, weights, fixed._replace(te=None))
        timing = search.shortest(thorough=False) if search.pns_limited else None
        return timing.te if timing else np.inf, search

    full = build_shot(protocol, Tuning(excitation))
    require_suited(full)
    _, best = _lowest(_lowest(map(tried, shots)) for shots in tuned_shots(full))
    return replace(best, fixed=fixed)


def _lowest(tries: Iterator[tuple[float, TESearch]]) -> tuple[float, TESearch]:
    """The last try before TE stops falling."""
    best = next(tries)
    for other in tries:
        if other[0] >= best[0]:
            break
        best = other
    return best


def tuned_shots(full: Shot) -> Iterator[Iterable[Shot]]:
    """Shots that pass without lobes: for ever slower trains, ones that leave the lobes ever more room."""
    protocol, excitation = full.protocol, full.preparation.excitation
    if protocol.scanner.pns is None:
        yield [full]
        return

    def build(slowed: int, train_slowed: int) -> Shot:
        return build_shot(protocol, Tuning(excitation, 1 - slowed / _STEPS, 1 - train_slowed / _STEPS))

    def train_passes(slowed: int) -> bool:
        try:
            return _level(protocol, _train(build(0, slowed))) <= _TRAIN_MARGIN
        except InfeasibleError:
            return True  # a fixed spacing forbids this; the search ends at its edge and says so

    train = 0 if train_passes(0) else first_true(train_passes, 0, _STEPS - 1)
    try:
        while train < _STEPS - 1 and not _passes(build(_STEPS - 2, train)):
            train += 1
    except InfeasibleError as error:
        raise InfeasibleError(f"Within the nerve stimulation limit: {error}") from None

    def around(train: int) -> Iterator[Shot]:
        def passes(rest: int) -> bool:
            return _passes(build(rest, train))

        rest = 0 if passes(0) else first_true(passes, 0, _STEPS - 2)
        while rest < _STEPS - 1:
            yield build(rest, train)
            rest += max((_STEPS - rest) // 4, 1)

    yield around(train)
    # A train at the limit leaves nothing for the gradients beside it, so a slower one can be quicker in all.
    longest = duration_of(_train(build(0, train)))
    for slower in range(train + 2, _STEPS - 1, 2):
        try:
            gentlest = build(_STEPS - 2, slower)
        except InfeasibleError:
            return
        if duration_of(_train(gentlest)) > longest and _passes(gentlest):
            longest = duration_of(_train(gentlest))
            yield around(slower)


def _train(shot: Shot) -> list[Block]:
    """From the block before the first ADC, if that holds a pulse, to the last ADC."""
    blocks = shot.readout.interleaves[shot.readout.central]
    reads = [n for n, block in enumerate(blocks) if block.adc and ("NAV", 1, False) not in block.labels]
    return list(blocks[reads[0] - bool(reads[0] and blocks[reads[0] - 1].rf) : reads[-1] + 1])


def _passes(shot: Shot) -> bool:
    """Each part by itself, and the readout running straight into the next shot."""
    first, *later = shot.preparation.groups
    groups = [blocks for group in later for blocks in {group.blocks, group.unweighted}]
    groups += [(*readout, *first.blocks) for readout in shot.outermost]
    return all(_level(shot.protocol, blocks) <= PNS_MARGIN for blocks in groups)


def _level(protocol: Protocol, blocks: Sequence[Block]) -> float:
    """As a share of the allowed stimulation."""
    scanner = protocol.scanner
    assert scanner.pns
    gradient = pns.sampled(blocks, scanner.pns, scanner.profile.raster)[0]
    level, _ = pns.peak(np.pad(gradient, ((0, 1), (0, 0))), scanner.pns, scanner.profile.raster)
    return level / scanner.max_pns
