"""Warnings about a design that is legal, and may not measure what was meant."""

import numpy as np

from seqsim.core.errors import warn
from seqsim.core.units import MM2_S, MS, TICK, ticks
from seqsim.designer.protocol import Protocol
from seqsim.designer.repetition import Scan, best_line_tr
from seqsim.designer.solve import Solution
from seqsim.designer.steady_state import (
    TYPICAL_MD,
    StartBias,
    needed_dummy_scans,
    recovered_share,
    saturation_time,
    start_bias,
)

_FORGOTTEN = 3.0
"""Relaxation times after which an echo of the TR before is under 1%."""
_LEAST_RECOVERY = 0.25
"""The time, in units of T1, that the last line of a line scan should have to recover. It gives about 22%."""


def advise(solution: Solution, scan: Scan) -> None:
    """Give a SeqsimWarning for each way in which the shot or the scan may not measure what was meant."""
    _warn_of_rounding(solution)
    _warn_of_unsteady_start(solution, scan)
    _warn_of_short_tr(solution, scan.tr * TICK)
    _warn_of_saturation(solution, scan.tr * TICK)
    _warn_of_weak_crushers(solution.protocol)


def _warn_of_weak_crushers(protocol: Protocol) -> None:
    """A line scan dephases the echo before it stores it, which crushes for it."""
    least = protocol.excitation._least_crusher_cycles()
    if protocol.crusher_cycles < least and not protocol.readout._scans_lines:
        warn(
            f"With crusher_cycles = {protocol.crusher_cycles:g}, unweighted images hold unwanted "
            f"pathways, which can bias S0 and MD. Use {least:g} or more."
        )


def _warn_of_short_tr(solution: Solution, tr: float) -> None:
    """A slice's edges carry magnetisation into the next TR, and only lobes keep it out of the echo."""
    protocol, readout = solution.protocol, solution.shot.readout
    unweighted, target = protocol.diffusion.b == 0, protocol.target
    repeated = len(readout.interleaves) * protocol.averages + len(readout.reference) > 1 and unweighted.any()
    in_a_row = repeated or (unweighted[1:] & unweighted[:-1]).any()
    needed = _FORGOTTEN * (target.t1 if in_a_row else target.t2 * unweighted.any())
    if tr < needed:
        remedy = ", or b0_position = 'spread'" * bool(in_a_row and not repeated)
        warn(
            f"At a TR of {tr / MS:.4g} ms, unweighted images hold echoes of the shots before them, which "
            f"raises S0 and MD. Use a tr_ms of {needed / MS:.0f} or more{remedy}."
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


def _warn_of_rounding(solution: Solution) -> None:
    for name, played in solution.search.fixed._asdict().items():
        if played is not None and played != ticks(asked := getattr(solution.protocol.timing, name)):
            warn(
                f"{name}_ms = {asked / MS:g} is not on the scanner's raster. "
                f"Playing {played * TICK / MS:g} ms."
            )
