"""Warnings about a design that is legal, and may not measure what was meant."""

import numpy as np

from seqsim.core.errors import warn
from seqsim.core.units import MS, TICK, ticks
from seqsim.designer.protocol import Protocol
from seqsim.designer.repetition import Scan
from seqsim.designer.solve import Solution

_FORGOTTEN = 3.0
"""Relaxation times after which an echo of the TR before is under 1%."""


def advise(solution: Solution, scan: Scan) -> None:
    _warn_of_rounding(solution)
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
    if protocol.timing.dummy_scans == 0 and unweighted[0] and (left := np.exp(-tr / target.t1)) > 0.01:
        warn(
            f"At a TR of {tr / MS:.4g} ms with dummy_scans = 0, the first shot is about {1 / (1 - left):.3g} "
            "times as bright as the others, which raises MD. Leave dummy_scans out, or use "
            "b0_position = 'last'."
        )
    if tr < needed:
        remedy = ", or b0_position = 'spread'" * bool(in_a_row and not repeated)
        warn(
            f"At a TR of {tr / MS:.4g} ms, unweighted images hold echoes of the shots before them, which "
            f"raises S0 and MD. Use a tr_ms of {needed / MS:.0f} or more{remedy}."
        )


def _warn_of_saturation(solution: Solution, tr: float) -> None:
    t1, slices = solution.protocol.target.t1, solution.protocol.geometry.slices
    rest = solution.shared_recovery(solution.timing.te * TICK, tr)
    if rest is not None and (share := -np.expm1(-rest / t1)) < 0.5:
        enough = tr + slices * (t1 * np.log(10) - rest)
        warn(
            f"Line pulses cross all {slices} slices, so each has {rest / MS:.0f} ms to recover and gives "
            f"{share:.0%} of its signal. For 90%, use tr_ms = {enough / MS:.0f}."
        )


def _warn_of_rounding(solution: Solution) -> None:
    for name, played in solution.search.fixed._asdict().items():
        if played is not None and played != ticks(asked := getattr(solution.protocol.timing, name)):
            warn(
                f"{name}_ms = {asked / MS:g} is not on the scanner's raster. "
                f"Playing {played * TICK / MS:g} ms."
            )
