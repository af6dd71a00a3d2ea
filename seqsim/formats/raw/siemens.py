"""Siemens `.dat` (twix) files: VB with one measurement, and VD, VE and XA with several.

The layouts of the headers and the names of the flags are those of twixtools. The walk from packet to packet
is done here, because `twixtools.read_twix` never returns from some damaged files, and keeps an object for
each channel of each packet.
"""

import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from scipy.spatial.transform import Rotation

from seqsim.core.arrays import Array, Floats
from seqsim.core.errors import InputError
from seqsim.core.limits import MAX_BLOCKS, MAX_HEADER_BYTES, MAX_RAW_COILS, require_within
from seqsim.formats.packed_headers import importing_packed_headers
from seqsim.formats.raw.measurement import HEAD, Purpose, RawMeasurement, StoredAcquisition, has_bit, purposes

_PURPOSES = {
    "PATREFSCAN": Purpose.PARALLEL_CALIBRATION,
    "PHASCOR": Purpose.PHASE_CORRECTION,
    "RAWDATACORRECTION": Purpose.SURFACE_COIL_CORRECTION,  # as siemens_to_ismrmrd takes it
    "REFPHASESTABSCAN": Purpose.PHASE_STABILISATION,
    "PHASESTABSCAN": Purpose.PHASE_STABILISATION,
    "RTFEEDBACK": Purpose.RT_FEEDBACK,
    "HPFEEDBACK": Purpose.HP_FEEDBACK,
    "RETRO_DUMMYSCAN": Purpose.DUMMY_SCAN,
    "NOISEADJSCAN": Purpose.NOISE,
}
_MOST_MEASUREMENTS = 64
_LONGEST_END = 1 << 18
"""Bytes that the closing packet and its padding may take. With 1024 channels it has 163,840."""
_SIGNATURE = re.compile(rb'<ParamString\."tSequenceVariant">\s*\{\s*"([0-9a-fA-F]{32})"')
"""The Pulseq interpreter puts the hash of the `.seq` file in the place of the sequence's variant."""


@cache
def _twixtools() -> Any:
    with importing_packed_headers():  # it loads pyplot and SciPy's integrators, so only when it is needed
        import twixtools.hdr_def
        import twixtools.mdh_def
    return twixtools


def twix_version(start: bytes, size: int) -> str | None:
    """Return "VB" or "VD" from a file's first bytes and its size, or None if it is not a Siemens file."""
    if len(start) < 16:
        return None
    first, count = struct.unpack_from("<II", start)
    if count > _MOST_MEASUREMENTS:
        return None
    if count and re.match(rb"[A-Z][A-Za-z]{3,}\0", start[8:]):  # the name of the protocol's first part
        return "VB"
    if first < 10_000:
        return "VD" if count and first != 348 else None  # 348 starts a NIfTI file
    return "VB" if first < size else None


@contextmanager
def open_twix(path: Path, version: str) -> Iterator[list[RawMeasurement]]:
    """Open a Siemens file of this version, and give its measurements in the order stored."""
    size = path.stat().st_size
    with path.open("rb") as file:
        extents = [(0, size)] if version == "VB" else _extents(path, file, size)
        places = [f"{path}, measurement {n + 1}" for n in range(len(extents))]
        yield [
            _measurement(place if len(extents) > 1 else str(path), file, version == "VB", start, end, size)
            for place, (start, end) in zip(places, extents, strict=True)
        ]


def _extents(path: Path, file: BinaryIO, size: int) -> list[tuple[int, int]]:
    """The first byte of each measurement and the one after its last, from the table that starts the file."""
    layout = _twixtools().hdr_def.MultiRaidFileHeader
    if size < layout.itemsize:
        raise InputError(f"{path} is cut short: it ends at byte {size:,}, within its table of measurements.")
    table = np.frombuffer(file.read(layout.itemsize), layout)[0]
    entries = table["entry"][: table["hdr"]["count_"]]
    starts = entries["off_"].tolist()
    if min(starts) < layout.itemsize:
        raise InputError(f"{path} is damaged: its table puts a measurement at byte {min(starts):,}.")
    # Some exports leave the length at 0.
    return [
        (start, start + length if length else min((s for s in starts if s > start), default=size))
        for start, length in zip(starts, entries["len_"].tolist(), strict=True)
    ]


def _measurement(place: str, file: BinaryIO, vb: bool, start: int, end: int, size: int) -> RawMeasurement:
    load = partial(_load, place, file, vb)
    file.seek(min(start, size))
    length = int.from_bytes(file.read(4), "little")
    if start + max(length, 4) > size or not 4 <= length <= MAX_HEADER_BYTES:
        damage = (
            f"The file is cut short: it ends at byte {size:,}, before the first acquisition."
            if start + 4 > size or 4 <= length <= MAX_HEADER_BYTES
            else f"The file is damaged: at byte {start:,} it declares a protocol of {length:,} bytes."
        )
        return RawMeasurement(place, np.zeros(0, HEAD), load, "Siemens", damage=damage)
    found = _SIGNATURE.search(file.read(length - 4))
    headers, addresses, damage = _walk(place, file, vb, start + length, min(end, size), cut=end >= size)
    signature = found[1].decode().lower() if found else None
    return RawMeasurement(place, _heads(headers, addresses), load, "Siemens", signature, damage=damage)


@cache
def _layouts(vb: bool) -> tuple[np.dtype[Any], np.dtype[Any], int]:
    """The header of a packet, that of each channel, and the bytes before the first channel's header."""
    mdh = _twixtools().mdh_def
    if vb:
        return np.dtype(mdh.VB17_header), np.dtype(mdh.VB17_header), 0
    return np.dtype(mdh.Scan_header), np.dtype(mdh.Channel_header), np.dtype(mdh.Scan_header).itemsize


def _walk(place: str, file: BinaryIO, vb: bool, at: int, end: int, cut: bool) -> tuple[Array, list[int], str]:
    """Follow the packets from byte `at` up to `end`, which is the end of the file if `cut`.

    Returns the headers and the addresses of those that hold samples, and a sentence if the walk was stopped.
    """
    layout, channel, lead = _layouts(vb)
    bits = _twixtools().mdh_def.mask_dict
    flags_at = dict(layout.fields or {})["EvalInfoMask"][1]
    fields = struct.Struct(f"<Ii{flags_at - 8}xQHH")  # length, measurement, flags, samples and channels
    headers, addresses, damage, own = bytearray(), list[int](), "", None
    while at < end:
        file.seek(at)
        header = file.read(layout.itemsize)
        where = f"after acquisition {len(addresses):,}, at byte {at:,}"
        length = layout.itemsize
        if len(header) == layout.itemsize:
            declared, uid, flags, samples, coils = fields.unpack_from(header)
            declared %= 1 << 25  # the upper bits are flags
            if flags >> bits["ACQEND"] & 1:
                if end - at > _LONGEST_END or (own and uid not in (0, own)):
                    damage = f"The file is damaged {where}: {end - at:,} bytes follow a false end mark."
                break
            sync = flags >> bits["SYNCDATA"] & 1
            # A packet of samples may declare the length of several that were sent together.
            length = declared if sync else lead + coils * (channel.itemsize + 8 * samples)
            stray = own is not None and uid != own and declared != length
            if length < layout.itemsize or (not sync and (stray or not 0 < coils <= MAX_RAW_COILS)):
                damage = f"The file is damaged {where}: what follows is not the header of a packet."
                break
            if not sync and at + length <= end:
                own = uid if own is None else own
                headers += header
                addresses.append(at)
                require_within(len(addresses), MAX_BLOCKS, f"{place}: acquisitions")
        if at + length > end:
            damage = (
                f"The file is {'cut short or damaged' if cut else 'damaged'} {where}: a packet of {length:,} "
                f"bytes starts there, and {end - at:,} are left."
            )
        at += length
    return np.frombuffer(headers, layout), addresses, damage


def _heads(headers: Array, addresses: list[int]) -> Array:
    bits, flags = _twixtools().mdh_def.mask_dict, headers["EvalInfoMask"]
    heads = np.zeros(len(headers), HEAD)
    heads["number"], heads["address"] = np.arange(len(heads)) + 1, addresses
    heads["purpose"] = purposes(flags, {bits[name]: purpose for name, purpose in _PURPOSES.items()})
    both = has_bit(flags, bits["PATREFANDIMASCAN"]) & (heads["purpose"] == Purpose.PARALLEL_CALIBRATION)
    heads["purpose"][both] = Purpose.IMAGING
    heads["counter"], heads["time"] = headers["ScanCounter"], headers["TimeStamp"]
    heads["last"] = has_bit(flags, bits["LASTSCANINMEAS"])
    heads["reversed"] = has_bit(flags, bits["REFLECT"])
    heads["coils"], heads["samples"] = headers["UsedChannels"], headers["SamplesInScan"]
    heads["discard"] = np.c_[headers["CutOff"]["Pre"], headers["CutOff"]["Post"]]
    position = headers["SliceData"]["SlicePos"]
    heads["position"] = np.c_[position["Sag"], position["Cor"], position["Tra"]]
    heads["directions"] = _directions(headers["SliceData"]["Quaternion"])
    return heads


def _directions(quaternions: Floats) -> Floats:
    """Read, phase and slice directions as rows, (n, 3, 3). They are zero where a quaternion is no rotation.

    The scalar comes first, and the columns of the rotation are phase, read and slice.
    """
    directions = np.zeros((len(quaternions), 3, 3))
    bounded = np.where(np.abs(quaternions) < 2, quaternions, 2)  # damaged ones would overflow
    valid = np.abs(np.linalg.norm(bounded, axis=1) - 1) < 1e-2
    if valid.any():
        columns = Rotation.from_quat(quaternions[valid], scalar_first=True).as_matrix()
        directions[valid] = columns.transpose(0, 2, 1)[:, [1, 0, 2]]
    return directions


def _load(place: str, file: BinaryIO, vb: bool, heads: Array) -> list[StoredAcquisition]:
    """Samples are stored in time order. REFLECT only asks a Cartesian reconstruction to turn them round."""
    loaded = []
    for number, address, coils, samples in heads[["number", "address", "coils", "samples"]].tolist():
        layout = _channel_layout(vb, samples)
        file.seek(address + _layouts(vb)[2])
        if len(data := file.read(coils * layout.itemsize)) < coils * layout.itemsize:
            raise InputError(f"{place}: the file was cut short while acquisition {number} was read.")
        packet = np.frombuffer(data, layout)
        channels = tuple(packet["header"]["ChannelId"].tolist())
        loaded.append(StoredAcquisition(packet["samples"], channels if len(set(channels)) == coils else None))
    return loaded


@cache
def _channel_layout(vb: bool, samples: int) -> np.dtype[Any]:
    return np.dtype([("header", _layouts(vb)[1]), ("samples", "<c8", (samples,))])
