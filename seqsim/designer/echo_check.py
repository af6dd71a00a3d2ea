"""Follow every pathway of each volume's shot, to prove that its readout holds the wanted echo alone."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from seqsim.checks import Check
from seqsim.core.errors import InputError
from seqsim.core.units import MS, S_MM2, TICK, ticks
from seqsim.designer import pulses
from seqsim.designer.crushing import leaks
from seqsim.designer.gradients import duration_of, pause
from seqsim.designer.slice_profile import other_slices
from seqsim.designer.solve import Solution
from seqsim.pathways import find_echoes
from seqsim.pathways.echoes import UNWANTED
from seqsim.timeline import Block, Timeline

_NAME = "echoes"
_ECHOES_FOLLOWED = 3
"""Of a readout with many, such as a line scan. Its gradients carry stray pathways ever farther away."""
_NEIGHBOURS = 2
"""Wide pulses reach this many slices away."""
_RELAXED = ticks(20.0)
"""A TR after which nothing of a shot is left."""


class _Intruder(NamedTuple):
    """An unwanted pathway in a readout. These sort with the worst last."""

    same_shot: bool
    share: float
    """Of the echo's signal."""
    volume: int
    kind: str


def check_echoes(solution: Solution, tr: int) -> Check:
    """Play each volume once, in the middle slice and the neighbours that precede it, at a TR in ticks.

    The detail of a warning is a sentence that can stand alone.
    """
    count, name = len(solution.amplitudes), solution.protocol.name
    try:
        found = _intruders(solution, range(count), tr)
    except InputError:  # the limit on pathway states
        detail = f"At a TR of {tr * TICK / MS:.5g} ms, too many echoes of earlier shots live on to follow."
        return Check(_NAME, "warning", f"{detail} Use a longer tr_ms.")
    worst = max(found, default=None)
    if not (worst and worst.same_shot) and (weak := _weak_crushers(solution)):
        return Check(_NAME, "warning", f"{name}: {weak}")
    if worst is None:
        return Check(_NAME, "passed", f"no unwanted pathway above {UNWANTED:.0%} in {count} volumes")
    spoilt = f"{len({one.volume for one in found if one.same_shot == worst.same_shot})} of {count} volumes"
    strongest = (
        f"The strongest, in volume {worst.volume} at "
        f"b = {solution.protocol.diffusion.b[worst.volume] / S_MM2:g} s/mm², "
        f"is the {worst.kind} with {worst.share:.1%} of the signal."
    )
    if worst.same_shot:
        remedy = "Other crushers (crusher_cycles) or another b move it out of k-space."
        return Check(
            _NAME,
            "warning",
            f"{name}: {spoilt} hold an unwanted pathway of their own shot. {strongest} {remedy}",
        )
    remedy = "Use a longer tr_ms" + ", or a slice_gap_mm" * bool(other_slices(solution, tr))
    opening = f"At a TR of {tr * TICK / MS:.5g} ms, {spoilt} hold echoes of the shots before them."
    return Check(_NAME, "warning", f"{opening} {strongest} {remedy}.")


def with_proved_crushers(solution: Solution) -> Solution:
    """Give other crushers to the volumes in which the phase graph finds what `choose_variants` has missed.

    That looks only up to the first echo, so this is needed for a readout with several.
    """
    shot, diffusion = solution.shot, solution.protocol.diffusion
    if len(shot.readout._echoes) < 2 or diffusion.adjust:
        return solution

    def spoilt(trial: Solution, volumes: Sequence[int]) -> list[int]:
        return sorted({one.volume for one in _intruders(trial, volumes, _RELAXED)})

    left = spoilt(solution, np.flatnonzero(diffusion.b).tolist())
    for variant in range(shot.preparation.variants):
        if not left:
            break
        still = spoilt(_with_variant(solution, left, variant), left)
        trial = _with_variant(solution, sorted({*left} - {*still}), variant)
        if len(still) < len(left) and trial.search.allows(trial.timing):
            solution, left = trial, still
    return solution


def _with_variant(solution: Solution, volumes: list[int], variant: int) -> Solution:
    variants = solution.variants.copy()
    variants[volumes] = variant
    return replace(solution, search=replace(solution.search, pinned=variants))


def _intruders(solution: Solution, volumes: Sequence[int], tr: int) -> list[_Intruder]:
    if not volumes:
        return []
    timeline, owners = _sample_scan(solution, volumes, tr)
    each = sum(
        block.rf is not None
        for block in solution.shot.cut_after(_ECHOES_FOLLOWED).timeline(solution.timing, np.zeros(3)).blocks
    )
    return [
        _Intruder(
            min(pathway.route[0][0], echo.main.route[0][0]) // each == (echo.span - 1) // each,
            pathway.share,
            owners[timeline.adcs.position[echo.adcs[0]]],
            pathway.kind,
        )
        for echo in find_echoes(timeline, all_pathways=True)
        for pathway in echo.pathways
        if pathway.unwanted and not echo.navigator
    ]


def _weak_crushers(solution: Solution) -> str:
    """The phase graph counts a pathway as gone or not. This finds one that a weak crusher only fades.

    A line scan dephases the echo before it stores it, which crushes for it.
    """
    diffusion, count = solution.protocol.diffusion, len(solution.amplitudes)
    variants = [solution.variant(n) if diffusion.b[n] else int(diffusion.refocus) for n in range(count)]
    each = leaks(solution.shot, solution.timing, solution.amplitudes)
    leak = each[np.minimum(variants, len(each) - 1), np.arange(count)]
    if leak.max() <= 3 * UNWANTED or solution.protocol.readout._scans_lines:
        return ""
    return (
        f"the crushers are too weak for {np.count_nonzero(leak > 3 * UNWANTED)} of {count} volumes. "
        f"In volume {leak.argmax()}, unwanted pathways may add up to {min(leak.max(), 1):.0%} of the echo. "
        "Use stronger crushers (crusher_cycles)."
    )


def _sample_scan(solution: Solution, volumes: Sequence[int], tr: int) -> tuple[Timeline, list[int]]:
    """The Timeline on the logical axes, and the volume of each of its blocks."""
    shot, timing, protocol = solution.shot.cut_after(_ECHOES_FOLLOWED), solution.timing, solution.protocol
    pitch, times, frame = protocol.geometry.thickness + protocol.geometry.gap, {0: tr}, protocol.frame
    for ago, distance in sorted(other_slices(solution, tr).items(), reverse=True):
        when = tr - round(ago / TICK / shot.raster) * shot.raster
        if protocol.geometry.inner_volume:  # its pulses reach all slices, so the last shot counts most
            times = {0: tr, round(distance / pitch): when}
        elif (steps := round(abs(distance) / pitch)) <= _NEIGHBOURS:
            times[steps] = when
    order = sorted(times, key=times.__getitem__)
    intervals = np.diff([times[n] for n in order], append=times[order[0]] + tr).tolist()
    numbers: dict[Block, int] = {}

    @cache
    def number(block: Block, slice_: int) -> int:
        block = block.rotated(frame._axes.T) if frame._turned else block
        block = pulses.moved(block, np.array([0, 0, slice_ * pitch])) if slice_ else block
        return numbers.setdefault(block, len(numbers))

    played: list[int] = []
    owners: list[int] = []
    for volume in volumes:
        for slice_, interval in zip(order, intervals, strict=True):
            variant = solution.variant(volume, protocol.geometry.slices // 2 + slice_)
            blocks = [
                *shot.before_readout(timing, solution.amplitudes[volume], variant),
                *shot.readout.interleaves[shot.readout.central],
                solution.shot.spoilers[volume % len(solution.shot.spoilers)],
            ]
            played += [number(block, slice_) for block in blocks]
            played += [number(block, 0) for block in pause(max(interval - duration_of(blocks), 0))]
        owners += [volume] * (len(played) - len(owners))
    return Timeline(tuple(numbers), np.array(played), protocol.scanner.field_strength), owners
