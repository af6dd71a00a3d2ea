"""Warnings about a design that is legal, and may not measure what was meant."""

import numpy as np

from seqsim.core.errors import warn
from seqsim.core.units import MM, MM2_S, MS, S_MM2, TICK, ticks
from seqsim.designer.fov_shift import warn_of_lost_signal
from seqsim.designer.inner_volume import best_inner_tr, inner_volume
from seqsim.designer.repetition import Scan, best_line_tr
from seqsim.designer.rounding import warn_of_rounding
from seqsim.designer.slice_profile import other_slices, slice_profile
from seqsim.designer.solve import Solution
from seqsim.designer.steady_state import (
    TYPICAL_MD,
    StartBias,
    needed_dummy_scans,
    recovered_share,
    saturation_time,
    start_bias,
)

_LEAST_ECHO = 0.005
_MOST_CROSSTALK = 0.15
_LEAST_INNER_SIGNAL = 0.5
_LEAK = 0.05
"""The share of the signal that one neighbour adds before T1 recovery, without crushers in the plane."""
_WEAK_LOBES = 300 * S_MM2
"""Below this b, lobes can undo the crushers in the plane."""
_MOST_MD_ERROR = 0.015
_LEAST_RECOVERY = 0.25
"""The time, in units of T1, that the last line of a line scan should have to recover. It gives about 22%."""


def advise(solution: Solution, scan: Scan) -> None:
    """Give a SeqsimWarning for each way in which the shot or the scan may not measure what was meant."""
    warn_of_rounding(solution, scan)
    warn_of_lost_signal(solution.shot)
    _warn_of_long_te(solution)
    _warn_of_unsteady_start(solution, scan)
    _warn_of_crosstalk(solution, scan.tr)
    _warn_of_neighbours_echoes(solution, scan.tr)
    _warn_of_saturation(solution, scan.tr * TICK)
    _warn_of_inversions(solution, scan.tr)


def _warn_of_long_te(solution: Solution) -> None:
    te, t2 = solution.timing.te * TICK, solution.protocol.target.t2
    if solution.protocol.timing.te is None and (left := np.exp(-te / t2)) < _LEAST_ECHO:
        warn(
            f"The shortest TE is {te / MS:.5g} ms, at which a T2 of {t2 / MS:g} ms leaves {left:.2g} of the "
            "signal. Ask for a lower b, or for less of the waveform."
        )


def _warn_of_inversions(solution: Solution, tr: int) -> None:
    protocol = solution.protocol
    if not protocol.geometry.inner_volume or protocol.geometry.groups == 1:
        return
    if (signal := inner_volume(solution, tr).signal) < _LEAST_INNER_SIGNAL:
        warn(
            f"At a TR of {tr * TICK / MS:.5g} ms, the inner volume's inversions leave {abs(signal):.0%} "
            f"of the signal at a T1 of {protocol.target.t1 / MS:g} ms, since every shot inverts all slices "
            "for a while. Use fewer slices, or a longer TR. The best SNR for its time has "
            f"tr_ms = {best_inner_tr(solution) * TICK / MS:g}."
        )


def _warn_of_crosstalk(solution: Solution, tr: int) -> None:
    t1, others = solution.protocol.target.t1, other_slices(solution, tr)
    if others and (lost := slice_profile(solution).crosstalk(others, tr * TICK, t1)) > _MOST_CROSSTALK:
        warn(
            f"At a TR of {tr * TICK / MS:.5g} ms, cross-talk from the other slices takes {lost:.0%} of the "
            f"signal at a T1 of {t1 / MS:g} ms. "
            "Use a slice_gap_mm, a longer tr_ms, or a smaller refocusing_width."
        )


def _warn_of_neighbours_echoes(solution: Solution, tr: int) -> None:
    """Three pulses store part of a slice's echo at its edges, and the next slice's pulses recall it.

    It comes by many pathways, each too weak for the check of echoes. So their sum is estimated, from
    simulations of gapless slices.
    """
    protocol = solution.protocol
    b, t1 = protocol.diffusion.b.max(), protocol.target.t1
    if len(solution.shot.preparation.groups) < 3 or not b or protocol.geometry.inner_volume:
        return
    near = [
        ago for ago, far in other_slices(solution, tr).items() if abs(far) < 1.9 * protocol.geometry.thickness
    ]
    crushed = len(solution.shot.unweighted_variants) > 1
    leak = _LEAK if not crushed else _LEAK / 2 if b < _WEAK_LOBES else _LEAK / 10
    if (error := leak * np.exp(-np.array(near) / t1).sum() / (b * TYPICAL_MD)) > _MOST_MD_ERROR:
        warn(
            f"At a TR of {tr * TICK / MS:.5g} ms, each slice recalls stimulated echoes from its neighbours. "
            f"At a T1 of {t1 / MS:g} ms they can change MD by about {min(error, 1):.0%}. "
            f"Use slice_gap_mm = {protocol.geometry.thickness / MM:g}, or a longer tr_ms."
        )


def _warn_of_unsteady_start(solution: Solution, scan: Scan) -> None:
    """The scan starts relaxed, so with too few dummy scans its first shots are brighter than the rest."""
    protocol, played = solution.protocol, scan.dummy_scans.number
    needed, tissue = needed_dummy_scans(solution, scan.tr), f"At a T1 of {protocol.target.t1 / MS:g} ms"
    opening = f"At a TR of {scan.tr * TICK / MS:.5g} ms with dummy_scans ="
    if protocol.timing.dummy_scans == 0 and played:
        warn(
            f"{opening} 0, the first slice would start relaxed and the others would not. {tissue}, "
            f"{_in_words(start_bias(solution, scan.tr, 0))}. Playing dummy_scans = {played}."
        )
    shots = len(protocol.diffusion.b) * len(solution.shot.readout.interleaves) * protocol.averages
    if played >= needed or shots == 1:
        return
    bias, remedy = start_bias(solution, scan.tr, played), f"Use dummy_scans = {needed}, or leave it out."
    if bias.affects_volumes:
        warn(
            f"{opening} {played}, the volumes are not in one steady state. "
            f"{tissue}, {_in_words(bias)}. {remedy}"
        )
    if bias.affects_reference:
        warn(
            f"{opening} {played}, the coil reference scan is not in a steady state. {tissue}, its shots "
            f"differ by {bias.reference:.1%}, which puts a ghost into the coil sensitivity maps. {remedy}"
        )


def _in_words(bias: StartBias) -> str:
    words = f"volume {bias.volume} is {abs(bias.excess):.1%} too {'bright' if bias.excess > 0 else 'dark'}"
    if not bias.md:
        return words
    tissue = f"isotropic tissue of {TYPICAL_MD / MM2_S * 1e3:g}e-3 mm²/s"
    words += f", which in {tissue} changes MD by {bias.md:+.1%}"
    return words + f" and gives an FA of {bias.fa:.3f}" * (bias.fa >= 0.001)


def _warn_of_saturation(solution: Solution, tr: float) -> None:
    """A line's pulse saturates it, and the last line has the least time to recover before the next shot."""
    if not solution.protocol.readout._scans_lines:
        return
    t1, rest = solution.protocol.target.t1, tr - saturation_time(solution, -1)
    if rest < _LEAST_RECOVERY * t1:
        share = recovered_share(solution, ticks(tr))
        enough = max(best_line_tr(solution), tr - rest + t1 * np.log(2))
        warn(
            f"At a TR of {tr / MS:.5g} ms, the last line has {rest / MS:.0f} ms to recover, and at a T1 of "
            f"{t1 / MS:g} ms it gives {share:.0%} of its signal. Use a tr_ms of {enough / MS:.0f} or more."
        )
