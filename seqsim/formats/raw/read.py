"""From a raw-data file and its sequence to the sequence's samples, in seqsim's sign convention."""

import re
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from seqsim.core.arrays import Complexes, Floats
from seqsim.core.errors import InputError, warn
from seqsim.core.progress import track
from seqsim.core.signal import Signal
from seqsim.formats.finding import is_present
from seqsim.formats.raw.matching import AdcMatch, match_adcs, mismatch, other_signature
from seqsim.formats.raw.measurement import RawMeasurement, StoredAcquisition, batches, counted, is_siemens
from seqsim.formats.raw.mrd import is_hdf5, open_mrd, seq_in_mrd
from seqsim.formats.raw.noise import noise_covariance
from seqsim.formats.raw.orientation import patient_orientation
from seqsim.formats.raw.siemens import open_twix, twix_version
from seqsim.formats.recognise import what_it_is
from seqsim.timeline import Timeline

_OWN_VENDOR = "seqsim"
_OTHER_FILES = {
    rb"(?s).*\[VERSION\]": "It is a Pulseq sequence, which goes after --seq.",
    rb"(?s).{128}DICM|.{344}n[+i]1\0": "It holds images.",
}


@dataclass(frozen=True, eq=False)
class Raw:
    """What a raw-data file holds for one sequence.

    Attributes
    ----------
    signal
        Exactly the sequence's ADC samples in the order played, in seqsim's sign convention.
    noise
        (coils, coils) the covariance E[n nᴴ] in that convention, from noise scans that the scanner added.
        Its scale is that of the noise scan's bandwidth. None if there is no usable one. The sequence's own
        NOISE events are in `signal`.
    orientation
        (4, 4) in mm, from a position on the sequence's gradient axes to the patient's RAS coordinates. It is
        orthonormal, and may mirror. None if the header gives none, or seqsim wrote the file.
    vendor
        The scanner's maker, if the file names one.
    notes
        Sentences on what was skipped, assumed and conjugated, and on what is unproved.
    """

    signal: Signal
    noise: Complexes | None
    orientation: Floats | None
    vendor: str | None
    notes: tuple[str, ...]


def stored_seq(path: Path) -> bytes | None:
    """Return the `.seq` file that seqsim stored in a raw-data file, or None if it holds none."""
    return seq_in_mrd(path) if _format(path) == "ISMRMRD" else None


def read_raw(
    path: Path,
    timeline: Timeline,
    *,
    conjugate: bool | None = None,
    measurement: int | None = None,
    seq: bytes | None = None,
) -> Raw:
    """Read the samples that a sequence acquired.

    Parameters
    ----------
    path
        An ISMRMRD file or a Siemens `.dat` file, under any name.
    timeline
        The sequence that was played.
    conjugate
        Whether the file's samples are the conjugate of seqsim's. By default the vendor decides, and an
        unknown one gets a warning.
    measurement
        Which of the file's measurements to read, from 1. By default the last that fits the sequence.
    seq
        The bytes of the `.seq` file. With them its signature is compared with the one that a Siemens scanner
        recorded, which tells a wrong sequence even if it has the right number of samples.

    Returns
    -------
    Raw
    """
    signature = _signature(seq or b"")
    with _open(path) as measurements:
        index, match, notes = _choose(path, measurements, timeline, measurement, signature)
        scan = measurements[index]
        _require_same_coils(scan, match)
        if signature and scan.signature and signature != scan.signature:
            warn(
                f"{scan.place}: {other_signature(scan, signature)} The samples are as many, but the images "
                "and b-matrices are wrong if the two differ in their pulses or gradients."
            )
            notes.append(other_signature(scan, signature))
        for doubt in match.doubts:
            warn(f"{scan.place}: {doubt}")
            notes.append(doubt[0].upper() + doubt[1:])
        if scan.damage:
            notes.append(f"{scan.damage} All of the sequence's samples lie before that.")
        first = scan.load(match.heads[:1])[0]
        conjugate, sign_notes = _sign(scan, conjugate)
        signal = _signal(scan, match, first, conjugate)
        others = [*measurements[:index][::-1], *measurements[index + 1 :]]
        noise, noise_notes = noise_covariance(scan, match.skipped, others, signal.coils, first.channels)
    if noise is not None and conjugate:
        noise = noise.conj()
    own = scan.vendor == _OWN_VENDOR
    orientation, place_notes = (None, []) if own else patient_orientation(scan, match, timeline)
    if not own and not is_siemens(scan.vendor) and match.heads["reversed"].any():
        notes.append("Acquisitions that are flagged as reversed were taken to be stored in time order.")
    notes += [*match.notes, *sign_notes, *noise_notes, *place_notes]
    return Raw(signal, noise, orientation, scan.vendor, tuple(notes))


def _signature(seq: bytes) -> str | None:
    """The MD5 hash that a `.seq` file states. The interpreter copies it, whether or not it is valid."""
    end = seq[-4000:].replace(b"\0", b"")  # UTF-16 too
    found = re.search(rb"(?is)\[\s*SIGNATURE\s*\].*\bHash\s+([0-9a-f]{32})\b", end)
    return found[1].decode().lower() if found else None


def _format(path: Path) -> str:
    """Tell ISMRMRD, VB and VD by the file's content."""
    if not is_present(path):
        raise InputError(f"{path}: {'it is a folder, not a file' if path.is_dir() else 'no such file'}.")
    try:
        with path.open("rb") as file:
            start = file.read(1024)
        if is_hdf5(path):
            return "ISMRMRD"
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None
    if version := twix_version(start, path.stat().st_size):
        return version
    hint = next((text for pattern, text in _OTHER_FILES.items() if re.match(pattern, start)), "")
    raise InputError(
        f"{path} is not an ISMRMRD file or Siemens raw data. "
        + (what_it_is(start) or hint or "Convert other vendors' raw data to ISMRMRD in HDF5.")
    )


def _open(path: Path) -> AbstractContextManager[list[RawMeasurement]]:
    kind = _format(path)
    return open_mrd(path) if kind == "ISMRMRD" else open_twix(path, kind)


def _choose(
    path: Path,
    measurements: list[RawMeasurement],
    timeline: Timeline,
    number: int | None,
    signature: str | None,
) -> tuple[int, AdcMatch, list[str]]:
    """The index of the measurement to read, its acquisitions for the sequence, and a note on the choice."""
    count = len(measurements)
    if number is not None and not 1 <= number <= count:
        raise InputError(
            f"{path} holds {counted(count, 'measurement')}, so --measurement must be "
            f"{f'from 1 to {count}' if count > 1 else 1}, not {number}."
        )
    matches = {n: match for n, each in enumerate(measurements) if (match := match_adcs(each, timeline))}
    signed = [n for n, each in enumerate(measurements) if signature and each.signature == signature]
    fitting = [n for n in matches if n in signed or not signed]
    if number is not None:
        index = number - 1
    else:
        # An earlier scan must not stand in silently for a later one that is broken.
        broken = [
            n
            for n, each in enumerate(measurements)
            if each.damage and (n in signed or not (signed and each.signature))
        ]
        likeliest = max(range(count), key=lambda n: (n in signed, _likeness(measurements[n], timeline), n))
        index = max([*fitting, *broken], default=likeliest)
    if index not in matches:
        advice = f" --measurement {fitting[-1] + 1} fits the sequence." if fitting else ""
        if count > 1 and not matches:
            advice = f" None of the file's {count} measurements fits the sequence."
        raise InputError(mismatch(measurements[index], timeline, signature) + advice)
    if count == 1:
        return index, matches[index], []
    note = f"Measurement {index + 1} of {count} was read"
    if number is not None:
        note += ", as asked."
    elif len(fitting) > 1:
        listed = ", ".join(str(n + 1) for n in fitting)
        note += f", the last of those that fit the sequence ({listed}). --measurement picks another."
    else:
        note += ": only it fits the sequence."
    return index, matches[index], [note]


def _likeness(measurement: RawMeasurement, timeline: Timeline) -> int:
    """How many acquisitions have the length of one of the sequence's ADC events."""
    return int(np.isin(measurement.heads["samples"], np.diff(timeline.adcs.offsets)).sum())


def _require_same_coils(scan: RawMeasurement, match: AdcMatch) -> None:
    coils = match.heads["coils"]
    if (changed := np.flatnonzero(coils != coils[0])).size:
        raise InputError(
            f"{scan.place}: the number of coils changes from {coils[0]} to {coils[changed[0]]} at "
            f"acquisition {match.heads['number'][changed[0]]}."
        )


def _sign(scan: RawMeasurement, given: bool | None) -> tuple[bool, list[str]]:
    """Whether to conjugate the samples, and a note on why."""
    if given is not None:
        return given, [f"The samples were {'' if given else 'not '}conjugated, as asked."]
    if scan.vendor == _OWN_VENDOR:
        return False, []
    if is_siemens(scan.vendor):
        return True, ["The samples were conjugated, because Siemens' sign is the opposite of seqsim's."]
    whose = f"the vendor '{scan.vendor}'" if scan.vendor else "a file that names no vendor"
    warn(
        f"{scan.place}: the sign of the samples is unknown for {whose}, and they are taken as they are. With "
        "the wrong sign the image is turned by 180° against the b-matrices: FA and MD look normal, and the "
        "fibres point the wrong way. Check on a known object, and give --conjugate or --no-conjugate."
    )
    return False, [f"The sign of the samples is unknown for {whose}. They were not conjugated."]


def _signal(scan: RawMeasurement, match: AdcMatch, first: StoredAcquisition, conjugate: bool) -> Signal:
    """Copy the samples, with the coils in the order of the first acquisition."""
    signal, done = Signal(len(first.samples), int(match.sizes.sum())), 0
    numbers = iter(match.heads["number"].tolist())
    loaded = scan.acquisitions(match.heads, match.trim)
    for batch in track(loaded, "Reading raw data", len(batches(match.heads))):
        parts = []
        for (samples, channels), number in zip(batch, numbers, strict=False):
            if channels and first.channels and channels != first.channels:
                if set(channels) != set(first.channels):
                    raise InputError(f"{scan.place}: the receive channels change at acquisition {number}.")
                samples = samples[[channels.index(channel) for channel in first.channels]]
            parts.append(samples)
        joined = np.hstack(parts)
        signal.write(done, joined.conj() if conjugate else joined)
        done += joined.shape[1]
    return signal
