"""Follow every pathway of each volume's shot, to prove that its readout holds the wanted echo alone."""

from collections.abc import Sequence

import numpy as np

from seqsim.checks import Check
from seqsim.core.units import S_MM2, TICK
from seqsim.designer import pulses
from seqsim.designer.crushing import leaks
from seqsim.designer.gradients import duration_of, pause
from seqsim.designer.slice_profile import other_slices
from seqsim.designer.solve import Solution
from seqsim.pathways import Pathway, find_echoes
from seqsim.pathways.echoes import UNWANTED
from seqsim.timeline import Block, Timeline

_ECHOES_FOLLOWED = 3
"""Of a readout with many, such as a line scan. The later ones repeat these."""
_NEIGHBOURS = 2
"""Wide pulses reach this many slices away."""
_NAME = "echoes"


def check_echoes(solution: Solution, tr: int) -> Check:
    """Play each volume once at the scan's TR, in the middle slice and the neighbours that precede it."""
    timeline, volumes = _sample_scan(solution, tr)
    echoes = [echo for echo in find_echoes(timeline, all_pathways=True) if not echo.navigator]
    spoilt = [
        (
            pathway.amplitude / echo.main.amplitude,
            int(volumes[timeline.adcs.position[echo.adcs[0]]]),
            pathway,
            echo.main,
        )
        for echo in echoes
        for pathway in echo.pathways
        if pathway.unwanted
    ]
    if not spoilt:
        return _check_crushers(solution)
    share, volume, worst, main = max(spoilt, key=lambda entry: entry[0])
    b = solution.protocol.diffusion.b[volume] / S_MM2
    detail = (
        f"an unwanted pathway reaches the readout of {len({entry[1] for entry in spoilt})} of "
        f"{len(solution.amplitudes)} volumes. The strongest, in volume {volume} at b = {b:g} s/mm², is "
        f"{share:.1%} of the echo where it is largest: {_cause(worst, main)}"
    )
    return Check(_NAME, "warning", detail)


def _check_crushers(solution: Solution) -> Check:
    """The phase graph counts a pathway as gone or not. This finds one that a weak crusher only fades.

    A line scan dephases the echo before it stores it, which crushes for it.
    """
    diffusion, count = solution.protocol.diffusion, len(solution.amplitudes)
    variants = [solution.variant(n) if diffusion.b[n] else int(diffusion.refocus) for n in range(count)]
    each = leaks(solution.shot, solution.timing, solution.amplitudes, stray=0)
    leak = each[np.minimum(variants, len(each) - 1), np.arange(count)]
    if leak.max() <= 2 * UNWANTED or solution.protocol.readout._scans_lines:
        return Check(_NAME, "passed", f"no unwanted pathway above {UNWANTED:.0%} in {count} volumes")
    detail = (
        f"the crushers are too weak for {np.count_nonzero(leak > 2 * UNWANTED)} of {count} volumes. In volume "
        f"{leak.argmax()}, unwanted pathways may add up to {min(leak.max(), 1):.0%} of the echo. "
        "Use stronger crushers (crusher_cycles)"
    )
    return Check(_NAME, "warning", detail)


def _cause(pathway: Pathway, main: Pathway) -> str:
    if pathway.excitation < main.excitation:
        return f"a {pathway.kind} from an earlier shot. Use a longer tr_ms, or a slice_gap_mm"
    return f"a {pathway.kind} of the same shot. Other crushers (crusher_cycles) or another b move it out of k-space"


def _sample_scan(solution: Solution, tr: int) -> tuple[Timeline, list[int]]:
    """The Timeline, and the volume of each of its blocks."""
    shot, timing, protocol = solution.shot.cut_after(_ECHOES_FOLLOWED), solution.timing, solution.protocol
    pitch, times = protocol.geometry.thickness + protocol.geometry.gap, {0: tr}
    for ago, distance in sorted(other_slices(solution, tr).items(), reverse=True):
        if (steps := round(abs(distance) / pitch)) <= _NEIGHBOURS:
            times[steps] = tr - round(ago / TICK / shot.raster) * shot.raster
    order = sorted(times, key=times.__getitem__)
    slices = list(
        zip(order, np.diff([times[n] for n in order], append=times[order[0]] + tr).tolist(), strict=True)
    )
    played: list[Block] = []
    volumes: list[int] = []
    for volume, amplitudes in enumerate(solution.amplitudes):
        for slice_, interval in slices:
            blocks: Sequence[Block] = [
                *shot.before_readout(
                    timing, amplitudes, solution.variant(volume, protocol.geometry.slices // 2 + slice_)
                ),
                *shot.readout.interleaves[shot.readout.central],
                solution.shot.spoilers[volume % len(solution.shot.spoilers)],
            ]
            position = slice_ * pitch * protocol.frame._axes[:, 2]
            played += [pulses.moved(block, position) for block in blocks] if slice_ else blocks
            played += pause(max(interval - duration_of(blocks), 0))
        volumes += [volume] * (len(played) - len(volumes))
    numbers: dict[Block, int] = {}
    ids = np.array([numbers.setdefault(block, len(numbers)) for block in played])
    return Timeline(tuple(numbers), ids, protocol.scanner.field_strength), volumes
