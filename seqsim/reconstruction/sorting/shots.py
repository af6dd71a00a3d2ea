"""The role of each line: image, coil reference, ghost calibration, navigator or noise."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Bools, Floats, Ints
from seqsim.pathways import Echo
from seqsim.pathways.transfer import REFOCUS
from seqsim.reconstruction.log import Log
from seqsim.reconstruction.sorting.lines import SAME_K, Lines
from seqsim.timeline import Timeline

_COUNTERS = ("REP", "SET", "PHS", "ECO", "ACQ")
"""Lines that differ in one of these labels belong to different images."""


class EchoLines(NamedTuple):
    """The lines of one echo, with the indices of the slices that they come from."""

    echo: Echo
    lines: Lines
    slices: tuple[int, ...]


class AcquiredShot(NamedTuple):
    """The lines that one echo gives to one image, with the lines that correct them.

    Attributes
    ----------
    echo
        Its pathways and b-matrix.
    lines
        Its imaging lines.
    rows
        (lines,): the index along y of each line, which may lie outside the matrix. For arms it numbers the
        distinct trajectories.
    ghost_reference
        The lines before it that measure the Nyquist ghost, if there are any.
    navigator
        The lines that measure its motion phase, if there are any.
    mirrored
        Whether a refocusing pulse between the two has reversed the navigator's phase.
    contrast
        How often the same echo has read these lines before.
    counters, average
        The values of the labels REP, SET, PHS, ECO and ACQ, and of AVG.
    """

    echo: Echo
    lines: Lines
    rows: Ints
    ghost_reference: Lines | None = None
    navigator: Lines | None = None
    mirrored: bool = False
    contrast: int = 0
    counters: tuple[int, ...] = ()
    average: int = 0

    @property
    def direct_b(self) -> Floats:
        """(6,) in s/m², of the echo's main pathway. Unlike an effective b, it is the same in every line."""
        return self.echo.main.b


@dataclass
class Roles:
    """Trains by what they are for. A line with the labels REF and IMA is in two of them.

    Attributes
    ----------
    images, references
        Those that fill k-space: for the images, and for the coil sensitivity maps.
    helpers
        Those without phase encoding, or with the label NAV.
    """

    images: list[EchoLines] = field(default_factory=list)
    references: list[EchoLines] = field(default_factory=list)
    helpers: list[EchoLines] = field(default_factory=list)


def assign_roles(timeline: Timeline, trains: list[EchoLines], phase_encoded: bool, log: Log) -> Roles:
    """Sort by the labels NAV, REF, IMA and OFF. In a `phase_encoded` scan, also find unlabelled helpers."""
    reference, both, off = (timeline.label(name) != 0 for name in ("REF", "IMA", "OFF"))
    imaging = ~reference | both
    events = np.concatenate([train.lines.event for train in trains if not train.echo.navigator])
    if (skipped := np.count_nonzero((imaging & off)[events])) and (imaging & ~off)[events].any():
        imaging &= ~off
        log.note(f"{skipped} lines with the label OFF are left out of the images.")
    roles = Roles(helpers=[train for train in trains if train.echo.navigator])
    trains = [train for train in trains if not train.echo.navigator]
    if phase_encoded:
        trains, helpers = _without_helpers(trains)
        roles.helpers += helpers
        if count := sum(train.lines.size for train in helpers):
            log.note(
                f"{count} unlabelled lines without phase encoding, or surplus, are taken as calibration."
            )
    for train in trains:
        for found, wanted in ((roles.images, imaging), (roles.references, reference)):
            if (mine := wanted[train.lines.event]).any():
                found.append(train if mine.all() else train._replace(lines=train.lines.take(mine)))
    return roles


def _blipped(lines: Lines) -> bool:
    return bool(np.ptp(lines.ky) > SAME_K)


def _without_helpers(trains: list[EchoLines]) -> tuple[list[EchoLines], list[EchoLines]]:
    """Part the lines that fill k-space from those that only read its middle again."""
    blipped = [_blipped(train.lines) for train in trains]
    if not any(blipped):
        surplus = _surplus_lines(trains)
        return [t for n, t in enumerate(trains) if n not in surplus], [trains[n] for n in sorted(surplus)]
    excitations = {train.echo.main.excitation for train, yes in zip(trains, blipped, strict=True) if yes}
    places = {round(t.lines.ky[0]) for t, yes in zip(trains, blipped, strict=True) if not yes}
    kept, helpers = [], []
    for train, yes in zip(trains, blipped, strict=True):
        if yes:
            first, stop = _encoded_part(train.lines.ky)
            ends = [part for part in (slice(first), slice(stop, None)) if len(train.lines.ky[part])]
            helpers += [train._replace(lines=train.lines.take(part)) for part in ends]
            kept.append(train._replace(lines=train.lines.take(slice(first, stop))) if ends else train)
        elif train.echo.main.excitation in excitations or len(places) < 4 or train.lines.size > 7:
            helpers.append(train)
        else:  # a scan with one line for each excitation, such as a gradient-echo reference
            kept.append(train)
    return kept, helpers


def _encoded_part(ky: Floats) -> tuple[int, int]:
    """The first line of a train and the one after its last, without lines at ky = 0 that stand apart."""

    def leading(ky: Floats) -> int:
        run = int(np.argmax(np.abs(ky) > SAME_K))
        steps = np.abs(np.diff(ky[run:]))
        if not run or len(steps) < 2 or np.median(steps) <= SAME_K:
            return 0
        # The last of the run is the image's if the train goes on from it in its usual step.
        return run - int(abs(2 * ky[run] - ky[run + 1] - ky[run - 1]) <= SAME_K)

    return leading(ky), len(ky) - leading(ky[::-1])


def _surplus_lines(trains: list[EchoLines]) -> set[int]:
    """In a scan with one ky for each echo: the readings of ky = 0 or of the first line that no image needs.

    Of the first line, the earliest are dummy scans. Of ky = 0, the images' are those nearest in time to the
    readings of the next line.
    """
    surplus, by_slices = set[int](), defaultdict(list)
    for number, train in enumerate(trains):
        by_slices[train.slices].append(number)
    for numbers in map(np.array, by_slices.values()):
        ky = np.array([trains[n].lines.ky[0] for n in numbers])
        central: Bools = np.abs(ky) <= SAME_K
        if central.all():
            continue
        others = ky[~central]
        counts = Counter(others.round().tolist())
        first = 0 if central[0] else counts.pop(others[0].round())
        usual = max(counts.values(), default=first)
        if first > usual and np.ptp(ky[: first - usual + 1]) <= SAME_K:
            surplus.update(numbers[: first - usual].tolist())
        beside = numbers[np.abs(ky - others[np.abs(others).argmin()]) <= SAME_K]
        if len(spare := numbers[central].tolist()) > usual:
            for number in beside:
                spare.remove(min(spare, key=lambda n: abs(n - number)))
            surplus.update(spare)
    return surplus


class ShotMaker:
    """Splits trains into the shots of single images, and gives each its helpers.

    Parameters
    ----------
    timeline
        Gives the labels.
    helpers
        As in `Roles`.
    """

    def __init__(self, timeline: Timeline, helpers: list[EchoLines]) -> None:
        self._labels = np.stack([timeline.label(name) for name in ("AVG", *_COUNTERS)], axis=1)
        self._helpers: dict[float, list[EchoLines]] = defaultdict(list)
        for train in helpers:
            self._helpers[train.echo.main.excitation].append(train)

    def shots(self, train: EchoLines, rows: Ints, places: Ints) -> list[AcquiredShot]:
        """Split by labels and contrast. `places` is equal for lines that cover the same part of k-space."""
        echo, lines = train.echo, train.lines
        whole = AcquiredShot(echo, lines, rows, *self._helpers_of(train))
        keys = np.column_stack([_earlier_readings(places), self._labels[lines.event]])
        kinds = [keys[0]] if (keys == keys[0]).all() else np.unique(keys, axis=0)
        shots = []
        for kind in kinds:
            mine = (keys == kind).all(axis=1)
            contrast, average, *counters = kind.tolist()
            shot = whole if mine.all() else whole._replace(lines=lines.take(mine), rows=rows[mine])
            shots.append(shot._replace(contrast=contrast, counters=tuple(counters), average=average))
        return shots

    def _helpers_of(self, train: EchoLines) -> tuple[Lines | None, Lines | None, bool]:
        """Lines before the diffusion lobes know nothing of motion, so a navigator has the train's b."""
        helpers = [one for one in self._helpers[train.echo.main.excitation] if one.slices == train.slices]
        ghost = next((one.lines for one in helpers if measures_ghost(one.lines)), None)
        b = np.abs(train.echo.main.b).max()
        alike = [
            one
            for one in helpers
            if one.lines.first_sample[0] > train.lines.first_sample[0]
            or (one.echo.main.refocused and np.abs(one.echo.main.b - train.echo.main.b).max() < 0.2 * b)
        ]
        if not alike:
            return ghost, None, False
        turns = sum(kind == REFOCUS for one in (train, alike[-1]) for _, kind in one.echo.main.route)
        return ghost, alike[-1].lines, turns % 2 == 1


def measures_ghost(lines: Lines) -> bool:
    """Whether these are three or more straight lines at ky = 0, read in alternating directions."""
    if lines.size < 3 or lines.k(0).ndim > 1 or np.abs(lines.ky).max() > 10 * SAME_K or _blipped(lines):
        return False
    return bool(np.diff(lines.polarity).all())


def _earlier_readings(places: Ints) -> Ints:
    """For each element, how many equal ones precede it."""
    if len(set(places.tolist())) == len(places):
        return np.zeros(len(places), int)
    return np.asarray(np.tril(places[:, None] == places, -1).sum(axis=1))
