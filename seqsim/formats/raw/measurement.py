"""One measurement of a raw-data file, in the form that both readers give."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Array, Complexes, Ints
from seqsim.core.errors import InputError

_BATCH_SAMPLES = 1_000_000


class Purpose(IntEnum):
    """What an acquisition is for, by its flags. Where it has several, the highest value counts."""

    IMAGING = 0
    PARALLEL_CALIBRATION = 1
    NAVIGATION = 2
    PHASE_CORRECTION = 3
    SURFACE_COIL_CORRECTION = 4
    PHASE_STABILISATION = 5
    RT_FEEDBACK = 6
    HP_FEEDBACK = 7
    DUMMY_SCAN = 8
    NOISE = 9

    @property
    def words(self) -> str:
        """Its name in a sentence."""
        return self.name.lower().replace("_", " ").replace("rt ", "real-time ").replace("hp ", "HP ")


HEAD = np.dtype(
    [
        ("number", "i8"),  # its place in the file's group or measurement, from 1
        ("address", "i8"),  # where the reader finds it
        ("purpose", "u1"),
        ("counter", "i8"),  # the scan counter
        ("time", "i8"),  # the time stamp, in any unit
        ("last", "?"),  # flagged as the last of the measurement
        ("reversed", "?"),  # flagged as read under a negative gradient
        ("coils", "i4"),
        ("samples", "i4"),
        ("discard", "i4", 2),  # samples marked to be left out, at the start and at the end
        ("position", "f4", 3),  # mm, LPS
        ("directions", "f4", (3, 3)),  # read, phase and slice as rows, LPS
    ]
)
"""What is kept of each acquisition's header."""


class StoredAcquisition(NamedTuple):
    """The samples of an acquisition, (coils, samples), and each coil's channel if the file tells it."""

    samples: Complexes
    channels: tuple[int, ...] | None


@dataclass(frozen=True, eq=False)
class RawMeasurement:
    """One run of one sequence. Its samples can be loaded while the file is open.

    Attributes
    ----------
    place
        What messages call it.
    heads
        (acquisitions,) of type `HEAD`, in the order stored.
    load
        Reads the acquisitions that have the given heads.
    vendor
        The scanner's maker, if the file names one.
    signature
        The MD5 hash of the `.seq` file that was played, if the scanner recorded it.
    coil_names
        The header's name of each coil, or nothing.
    damage
        A sentence on why the file could not be read beyond these acquisitions, or nothing.
    """

    place: str
    heads: Array
    load: Callable[[Array], list[StoredAcquisition]]
    vendor: str | None
    signature: str | None = None
    coil_names: tuple[str, ...] = ()
    damage: str = ""

    def acquisitions(self, heads: Array, trim: bool) -> Iterator[list[StoredAcquisition]]:
        """Load acquisitions in batches, and refuse samples that are not finite.

        Parameters
        ----------
        heads
            Those to load, in the order wanted.
        trim
            Leave out the samples that are marked to be discarded.
        """
        for part in batches(heads):
            batch = self.load(part)
            if trim:
                batch = [
                    StoredAcquisition(samples[:, pre : max(samples.shape[1] - post, 0)], channels)
                    for (samples, channels), (pre, post) in zip(batch, part["discard"].tolist(), strict=True)
                ]
            for number, (samples, _) in zip(part["number"].tolist(), batch, strict=True):
                if not np.isfinite(samples).all():
                    coil, sample = np.argwhere(~np.isfinite(samples))[0] + 1
                    raise InputError(
                        f"{self.place}: acquisition {number} holds NaN or infinity, first in sample {sample} "
                        f"of coil {coil}."
                    )
            yield batch


def batches(heads: Array) -> list[Array]:
    """Split heads into runs whose samples are few enough to hold in memory."""
    batch = np.cumsum(heads["samples"].astype(np.int64) * heads["coils"]) // _BATCH_SAMPLES
    return np.split(heads, np.flatnonzero(np.diff(batch)) + 1) if len(heads) else []


def purposes(flags: Array, bits: dict[int, Purpose]) -> Ints:
    """Return each acquisition's purpose from its flags, given the purpose of each bit, counted from 0."""
    return np.asarray(np.max([has_bit(flags, bit) * int(purpose) for bit, purpose in bits.items()], axis=0))


def has_bit(flags: Array, bit: int) -> Array:
    """Tell for each of the 64-bit `flags` whether this bit, counted from 0, is set."""
    return np.asarray(flags & np.uint64(1 << bit) != 0)


def is_siemens(vendor: str | None) -> bool:
    """Tell whether a header's vendor is Siemens, whose name has several spellings."""
    return "siemens" in (vendor or "").lower()


def counted(count: int, thing: str) -> str:
    """Return a count with its noun, such as "1 sample" or "2,048 samples"."""
    return f"{count:,} {thing}{'s' * (count != 1)}"
