"""ISMRMRD (MRD) files in HDF5. Acquisitions go through h5py in batches, because a scan has 300,000."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import h5py
import numpy as np

from seqsim.core.arrays import Array
from seqsim.core.errors import InputError, SeqsimError
from seqsim.core.limits import (
    MAX_BLOCKS,
    MAX_HEADER_BYTES,
    MAX_MEASUREMENTS,
    MAX_RAW_COILS,
    MAX_TEXT_BYTES,
    require_within,
)
from seqsim.formats.raw.measurement import HEAD, Purpose, RawMeasurement, StoredAcquisition, has_bit, purposes

# The standard numbers its flags from 1, so each is one above its bit.
_PURPOSES = {
    19: Purpose.NOISE,
    20: Purpose.PARALLEL_CALIBRATION,
    23: Purpose.NAVIGATION,
    24: Purpose.PHASE_CORRECTION,
    26: Purpose.HP_FEEDBACK,
    27: Purpose.DUMMY_SCAN,
    28: Purpose.RT_FEEDBACK,
    29: Purpose.SURFACE_COIL_CORRECTION,
    30: Purpose.PHASE_STABILISATION,
    31: Purpose.PHASE_STABILISATION,
}
_CALIBRATION_AND_IMAGING, _REVERSE, _LAST_IN_MEASUREMENT = 21, 22, 25
_COMPRESSED = np.uint64(0b1111 << 52)
_VALUES_AT_ONCE = 2_000_000


def is_hdf5(path: Path) -> bool:
    """Tell whether a file has the signature of HDF5."""
    return bool(h5py.is_hdf5(path))


@contextmanager
def _groups(path: Path) -> Iterator[list[Any]]:
    """Open the file, and give the groups that hold acquisitions, with dataset_2 before dataset_10."""
    try:
        with h5py.File(path, "r") as file:
            names = sorted(file, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))
            groups = [group for name in names if _holds_acquisitions(group := file.get(name))]
            if not groups:
                raise InputError(f"{path}: it holds no ISMRMRD acquisitions.")
            yield groups
    except SeqsimError:
        raise
    except (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError) as error:
        cause = "is cut short" if "truncated file" in str(error) else "cannot be read as ISMRMRD"
        raise InputError(f"{path} {cause}: {error}") from None


def _holds_acquisitions(group: Any) -> bool:
    data = group.get("data") if isinstance(group, h5py.Group) else None
    return isinstance(data, h5py.Dataset) and {"head", "data"} <= set(data.dtype.names or ())


def seq_in_mrd(path: Path) -> bytes | None:
    """Return the `.seq` file that seqsim stored beside the acquisitions, or None if there is none."""
    with _groups(path) as groups:
        for group in reversed(groups):
            if "pulseq" in group:
                require_within(group["pulseq"].nbytes, MAX_TEXT_BYTES, f"{path}: bytes of its .seq")
                return bytes(group["pulseq"][:].tobytes())
    return None


@contextmanager
def open_mrd(path: Path) -> Iterator[list[RawMeasurement]]:
    """Open an ISMRMRD file, and give its measurements: those of each group, in the order stored."""
    with _groups(path) as groups:
        parts = []
        for group in groups:
            place = f"{path}, group {group.name[1:]}" if len(groups) > 1 else str(path)
            system = _system(place, group)
            for heads in _split(*_heads(place, group["data"])):
                parts.append((group, heads, system))
                require_within(len(parts), MAX_MEASUREMENTS, f"{path}: measurements")
        measurements = []
        for number, (group, heads, (vendor, names)) in enumerate(parts, start=1):
            inside = f" (group {group.name[1:]})" if len(groups) > 1 else ""
            place = f"{path}, measurement {number}{inside}" if len(parts) > 1 else str(path)
            load = partial(_load, place, group["data"])
            measurements.append(RawMeasurement(place, heads, load, vendor, coil_names=names))
        if not measurements:
            raise InputError(f"{path}: it holds no ISMRMRD acquisitions.")
        yield measurements


def _system(place: str, group: Any) -> tuple[str | None, tuple[str, ...]]:
    """The vendor and the coils' names. The schema is not enforced, since converters do not all keep it."""
    if "xml" not in group or not group["xml"].size:
        return None, ()
    what = f"{place}: bytes of its XML header"
    require_within(group["xml"].nbytes, MAX_HEADER_BYTES, what)
    stored = group["xml"][(0,) * group["xml"].ndim]
    text = (stored.decode(errors="replace") if isinstance(stored, bytes) else str(stored)).strip("\0 \t\r\n")
    require_within(len(text), MAX_HEADER_BYTES, what)  # a string of variable length states no size
    if not text:
        return None, ()
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise InputError(f"{place}: its XML header is damaged: {error}.") from None
    vendor = root.findtext("{*}acquisitionSystemInformation/{*}systemVendor", "").strip()
    names = root.iterfind("{*}acquisitionSystemInformation/{*}coilLabel/{*}coilName")
    return vendor or None, tuple((name.text or "").strip() for name in names)


def _stored_heads(data: Any) -> Iterator[tuple[int, Array]]:
    """Yield the acquisitions' headers in batches, each with its first row.

    Whole rows are read. Asked for the headers alone, HDF5 loads the samples as well, and never frees them.
    """
    low, step = 0, 16
    while low < len(data):
        rows = data[low : low + step]
        yield low, rows["head"].copy()
        low += step
        step = int(np.clip(_VALUES_AT_ONCE // (max(map(len, rows["data"])) + 1), 1, min(4 * step, 2048)))


def _heads(place: str, data: Any) -> tuple[Array, Array]:
    """The heads of a group's acquisitions, and the measurement that each names."""
    require_within(len(data), MAX_BLOCKS, f"{place}: acquisitions")
    parts, uids = [np.zeros(0, HEAD)], [np.zeros(0, np.uint32)]
    for low, stored in _stored_heads(data):
        flags, heads = stored["flags"].astype(np.uint64), np.zeros(len(stored), HEAD)
        if not (stored["version"].any() or stored["number_of_samples"].any()):
            raise InputError(
                f"{place}: it declares {len(data):,} acquisitions, and those from {low + 1:,} on are blank. "
                "It was not written to its end."
            )
        if (packed := np.flatnonzero(flags & _COMPRESSED)).size:
            raise InputError(
                f"{place}: acquisition {low + packed[0] + 1} is compressed. Convert the scan without that."
            )
        widest = int(stored["active_channels"].argmax())
        coils = stored["active_channels"][widest]
        require_within(coils, MAX_RAW_COILS, f"{place}: coils in acquisition {low + widest + 1}")
        heads["address"] = low + np.arange(len(heads))
        heads["number"] = heads["address"] + 1
        heads["purpose"] = purposes(flags, {flag - 1: purpose for flag, purpose in _PURPOSES.items()})
        calibration = heads["purpose"] == Purpose.PARALLEL_CALIBRATION
        heads["purpose"][calibration & has_bit(flags, _CALIBRATION_AND_IMAGING - 1)] = Purpose.IMAGING
        heads["counter"], heads["time"] = stored["scan_counter"], stored["acquisition_time_stamp"]
        heads["last"] = has_bit(flags, _LAST_IN_MEASUREMENT - 1)
        heads["reversed"] = has_bit(flags, _REVERSE - 1)
        heads["coils"], heads["samples"] = stored["active_channels"], stored["number_of_samples"]
        heads["discard"] = np.c_[stored["discard_pre"], stored["discard_post"]]
        heads["position"] = stored["position"]
        heads["directions"] = np.stack([stored[f"{name}_dir"] for name in ("read", "phase", "slice")], axis=1)
        filled = (heads["samples"] > 0) & (heads["coils"] > 0)
        parts.append(heads[filled])
        uids.append(stored["measurement_uid"][filled])
    return np.concatenate(parts), np.concatenate(uids)


def _split(heads: Array, uids: Array) -> Iterator[Array]:
    """Part measurements by their numbers, and where the scan counter starts again after a last scan."""
    for first in np.sort(np.unique(uids, return_index=True)[1]):
        own = heads[uids == uids[first]]
        counters = own["counter"]
        imaging = counters[own["purpose"] == Purpose.IMAGING]
        again = own["last"][:-1] & (np.diff(counters) < 0) & (len(np.unique(imaging)) < len(imaging))
        yield from np.split(own, np.flatnonzero(again) + 1)


def _load(place: str, data: Any, heads: Array) -> list[StoredAcquisition]:
    rows = np.sort(heads["address"])
    low, high = int(rows[0]), int(rows[-1]) + 1
    stored = data[low:high] if high - low == len(rows) else data[rows]
    values, masks, loaded = stored["data"], stored["head"]["channel_mask"], []
    for at, (number, coils, samples) in zip(
        np.searchsorted(rows, heads["address"]), heads[["number", "coils", "samples"]].tolist(), strict=True
    ):
        if len(values[at]) != 2 * coils * samples:
            raise InputError(
                f"{place}: acquisition {number} is damaged. It declares {samples:,} samples from each of "
                f"{coils:,} coils, and holds {len(values[at]) // 2:,} in all."
            )
        channels = _channels(masks[at].astype("<u8").tobytes())
        pairs = np.asarray(values[at], np.float32).view(np.complex64).reshape(coils, samples)
        loaded.append(StoredAcquisition(pairs, channels if len(channels) == coils else None))
    return loaded


@lru_cache(maxsize=16)
def _channels(mask: bytes) -> tuple[int, ...]:
    return tuple(np.flatnonzero(np.unpackbits(np.frombuffer(mask, np.uint8), bitorder="little")).tolist())
