"""Warnings that a time of the protocol is not played as given, because of the raster or of peak B1."""

from collections.abc import Iterator, Sequence
from itertools import takewhile

from seqsim.core.errors import warn
from seqsim.core.units import MS, TICK
from seqsim.designer.part import Part
from seqsim.designer.repetition import Scan
from seqsim.designer.solve import Solution
from seqsim.timeline import Block

_NEGLIGIBLE = 1e-5
"""A change by less than this share of the time does not show in its first five digits."""
_NEGLIGIBLE_SAMPLING = 1e-3
"""The same for `readout_ms`, a count times a dwell, which is seldom exact. This changes SNR by 0.05%."""
_PULSE_STEPS = 2
"""A pulse lasts a multiple of this many raster steps, so that its centre lies on the raster."""
_PULSE_KEYS = ("excitation_ms", "refocusing_ms", "line_ms")

_Times = Iterator[tuple[str, float, float]]
"""A key, the time that it asks for, and the time that is played, both in ms."""


def warn_of_rounding(solution: Solution, scan: Scan) -> None:
    """Warn of each time that the protocol gives and the sequence plays differently, with both values."""
    for key, asked, played in (*_timing(solution, scan), *_readout(solution), *_pulses(solution)):
        if key in _PULSE_KEYS and played - asked >= _PULSE_STEPS * solution.shot.raster * TICK / MS:
            warn(f"{key} = {asked:.9g} is too short for the scanner's limits. Playing {played:.9g} ms.")
        elif abs(played / asked - 1) > (_NEGLIGIBLE_SAMPLING if key == "readout_ms" else _NEGLIGIBLE):
            warn(f"{key} = {asked:.9g} is not on the scanner's raster. Playing {played:.9g} ms.")


def _timing(solution: Solution, scan: Scan) -> _Times:
    for name, played in (solution.search.fixed._asdict() | {"tr": scan.tr}).items():
        if played is not None and (asked := getattr(solution.protocol.timing, name)):
            yield f"{name}_ms", asked / MS, played * TICK / MS


def _readout(solution: Solution) -> _Times:
    """A readout reports what it plays as a fact with the name of the key."""
    for key, played in solution.shot.readout.facts.items():
        if key.endswith("_ms") and (asked := _given(solution.protocol.readout, "keys", key)):
            yield key, asked, played


def _pulses(solution: Solution) -> _Times:
    protocol, shot = solution.protocol, solution.shot
    groups = {group.role: group.blocks for group in reversed(shot.preparation.groups)}
    lines = shot.readout.interleaves[shot.readout.central]
    up_to_adc = list(takewhile(lambda block: not block.adc, lines))
    for part, table, key, blocks in (
        (protocol.excitation, "keys", "excitation_ms", groups["excitation"]),
        (protocol.excitation, "keys", "refocusing_ms", groups.get("refocusing", ())),
        (protocol.readout, "pulse_keys", "line_ms", up_to_adc),
    ):
        asked, played = _given(part, table, key), _last_pulse_ms(blocks)
        if asked and played:
            yield key, asked, played


def _given(part: Part, table: str, key: str) -> float | None:
    """The value of a key in one of a built-in part's tables. A part of the user's own has none."""
    value = getattr(getattr(part, table, None), key, None)
    return value if isinstance(value, int | float) else None


def _last_pulse_ms(blocks: Sequence[Block]) -> float | None:
    return next((block.rf.shape.duration * TICK / MS for block in reversed(blocks) if block.rf), None)
