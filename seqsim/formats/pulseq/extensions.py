"""The [EXTENSIONS] section. Labels, rotations and triggers are kept; soft delays and RF shims are not."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.errors import warn
from seqsim.core.units import US, ticks
from seqsim.formats.pulseq.sections import Row, Section
from seqsim.timeline import Label, Trigger

KNOWN = ("LABELSET", "LABELINC", "ROTATIONS", "TRIGGERS", "DELAYS", "RF_SHIMS")
"""Triggers take no simulated time, a soft delay plays its block's own duration, and a pulse with an RF shim
plays its nominal amplitude and phase."""

_LONGEST_LIST = 256
_LONGEST_TRIGGER = 1e10  # µs
_OMITTED = {
    "DELAYS": "its soft delays (each keeps its default duration)",
    "RF_SHIMS": "its RF shims",
}


class Extras(NamedTuple):
    """What a block's extensions add to it: labels, a (3, 3) matrix that turns its gradients, and triggers."""

    labels: tuple[Label, ...] = ()
    rotation: Floats | None = None
    triggers: tuple[Trigger, ...] = ()


@dataclass
class Extensions:
    """The extension lists of a file, and the tables to which they refer.

    Attributes
    ----------
    links
        The rows of the linked lists, by id: the extension's number, an entry of its table, and the next link.
    tables
        By the extension's number: its name, and its rows by id.
    omitted
        In words, the extensions that the blocks read so far use and that a Timeline does not hold.
    """

    links: dict[int, Row] = field(default_factory=dict)
    tables: dict[int, tuple[str, dict[int, Row]]] = field(default_factory=dict)
    omitted: set[str] = field(default_factory=set)
    _resolved: dict[int, Extras] = field(default_factory=dict)

    @property
    def unknown(self) -> list[str]:
        """The names of the extensions that seqsim does not know."""
        return [name for name, _ in self.tables.values() if name.upper() not in KNOWN]

    def extras(self, first: int, user: Row) -> Extras:
        """Follow the list that starts at the link `first`. `user` is the block's row, for messages."""
        if first not in self._resolved:
            self._resolved[first] = self._follow(first, user)
        return self._resolved[first]

    def warn_of_unplayed(self, name: str) -> None:
        """Warn of the extensions of the file called `name` that may change its signal and are left out."""
        if _OMITTED["RF_SHIMS"] in self.omitted:
            warn(
                f"{name}: its RF shims (extension RF_SHIMS) are not simulated. Each pulse plays its nominal "
                "amplitude and phase, on one transmit channel."
            )
        for extension in self.unknown:
            warn(f"{name}: the extension '{extension}' is unknown, and whatever it does is left out.")

    def _follow(self, key: int, user: Row) -> Extras:
        labels: list[Label] = []
        triggers: list[Trigger] = []
        rotation = None
        for _ in range(_LONGEST_LIST):
            if key == 0:
                return Extras(tuple(labels), rotation, tuple(triggers))
            if key not in self.links:
                raise user.dangling(f"refers to extension list {key}, which is missing.", key, self.links)
            user = self.links[key]
            kind, reference, key = (user.whole(column) for column in (1, 2, 3))
            name, rows = self.tables.get(kind, ("", {}))
            if reference not in rows:
                raise user.error(f"refers to entry {reference} of extension {kind}, which is missing.")
            row = rows[reference]
            if name.upper() in ("LABELSET", "LABELINC"):
                if len(row.fields) != 3:
                    raise row.error("a label has three columns: id, value and name.")
                if not (value := row.number(1)).is_integer():
                    raise row.error(f"a label's value must be a whole number, not {value:g}.")
                labels.append(Label(row.fields[2].upper(), int(value), name.upper() == "LABELINC"))
            elif name.upper() == "ROTATIONS":
                rotation = _rotation(row)
            elif name.upper() == "TRIGGERS":
                triggers.append(_trigger(row))
            else:
                self.omitted.add(_OMITTED.get(name.upper(), f"the unknown extension '{name}'"))
        raise user.error(f"the extension list loops, or is longer than {_LONGEST_LIST}.")


def read_extensions(section: Section) -> Extensions:
    """Sort the rows of [EXTENSIONS] into the linked lists and the table of each extension."""
    extensions = Extensions()
    rows = extensions.links
    for row in section.rows():
        if row.fields[0].lower() == "extension":
            if (number := row.whole(2, "the extension's number")) in extensions.tables:
                raise row.error(f"extension {number} is defined twice.")
            rows = {}
            extensions.tables[number] = row.fields[1], rows
        elif (key := row.whole(0, "the id")) in rows:
            raise row.error(f"entry {key} is defined twice. Is a line that starts with 'extension' missing?")
        else:
            rows[key] = row
    return extensions


def _trigger(row: Row) -> Trigger:
    if len(row.fields) != 5 or row.whole(1, "the type") not in (1, 2):
        raise row.error("a trigger has five columns: id, type (1 or 2), channel, delay and duration.")
    delay, duration = row.number(3), row.number(4)
    if not 0 <= min(delay, duration) <= max(delay, duration) <= _LONGEST_TRIGGER:
        raise row.error(f"a trigger's delay and duration must lie from 0 to {_LONGEST_TRIGGER:g} µs.")
    return Trigger(row.whole(1) == 2, row.whole(2, "the channel"), ticks(delay * US), ticks(duration * US))


def _rotation(row: Row) -> Floats:
    """The matrix of a unit quaternion, scalar first, that turns the block's gradients."""
    from scipy.spatial.transform import Rotation

    quaternion = [row.number(column) for column in (1, 2, 3, 4)]
    if len(row.fields) != 5 or abs(np.linalg.norm(quaternion) - 1) > 1e-3:
        raise row.error("a rotation is an id and a quaternion of length 1.")
    return np.asarray(Rotation.from_quat(quaternion, scalar_first=True).as_matrix())
