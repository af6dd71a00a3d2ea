"""Raw-data files as scanners and converters write them, built from a list of packets."""

import ctypes
from dataclasses import dataclass, field

import ismrmrd
import numpy as np
from twixtools import hdr_def, mdh_def
from twixtools.geometry import quat_to_rotmat

from seqsim.timeline import ADC, Block, Label, Timeline

TRANSVERSAL = (0.5**0.5, 0, 0, 0.5**0.5)
CONVERTED = {
    "NOISEADJSCAN": [ismrmrd.ACQ_IS_NOISE_MEASUREMENT],
    "PATREFSCAN": [ismrmrd.ACQ_IS_PARALLEL_CALIBRATION],
    "PATREFANDIMASCAN": [ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING],
    "REFLECT": [ismrmrd.ACQ_IS_REVERSE],
    "LASTSCANINMEAS": [ismrmrd.ACQ_LAST_IN_MEASUREMENT],
    "PHASCOR": [ismrmrd.ACQ_IS_PHASECORR_DATA],
    "RTFEEDBACK": [ismrmrd.ACQ_IS_NAVIGATION_DATA, ismrmrd.ACQ_IS_RTFEEDBACK_DATA],
    "HPFEEDBACK": [ismrmrd.ACQ_IS_HPFEEDBACK_DATA],
    "RETRO_DUMMYSCAN": [ismrmrd.ACQ_IS_DUMMYSCAN_DATA],
    "SYNCDATA": [ismrmrd.ACQ_IS_DUMMYSCAN_DATA],
    "RAWDATACORRECTION": [ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA],
    "REFPHASESTABSCAN": [ismrmrd.ACQ_IS_PHASE_STABILIZATION_REFERENCE],
    "PHASESTABSCAN": [ismrmrd.ACQ_IS_PHASE_STABILIZATION],
}
"""The ISMRMRD flags that siemens_to_ismrmrd sets for each of Siemens'."""


@dataclass
class Packet:
    data: np.ndarray
    flags: list = field(default_factory=list)
    channels: tuple | None = None
    counter: int | None = None
    time: int = 0
    discard: tuple = (0, 0)
    position: tuple = (0, 0, 0)
    quaternion: tuple = TRANSVERSAL
    directions: np.ndarray | None = None
    """Read, phase and slice as rows. In ISMRMRD they replace the quaternion's."""


_RANDOM = np.random.default_rng(0)


def packet(*flags, samples=16, coils=3, **keys):
    data = _RANDOM.normal(size=(coils, 2 * samples)).astype(np.float32).view(np.complex64)
    return Packet(data, list(flags), **keys)


def lines(count=6, **keys):
    return [packet(**keys) for _ in range(count)]


def joined(packets):
    return np.hstack([each.data for each in packets])


def sequence(count=6, samples=16, definitions=None, **labels):
    """ADC events and nothing else. Each keyword gives a label's value at every event."""
    blocks = [
        Block(
            1_000_000,
            adc=ADC(samples, 10_000, 0),
            labels=tuple(Label(name, values[n]) for name, values in labels.items()),
        )
        for n in range(count)
    ]
    return Timeline(tuple(blocks), np.arange(count), definitions=definitions or {})


def _twix_packet(each, counter, uid, vb):
    header = mdh_def.VB17_header() if vb else mdh_def.Scan_header()
    header.MeasUID, header.TimeStamp = uid, each.time
    header.ScanCounter = counter if each.counter is None else each.counter
    mdh_def.set_flags(header, each.flags)
    if {"SYNCDATA", "ACQEND"} & set(each.flags):
        header.FlagsAndDMALength = ctypes.sizeof(header) + 160
        return bytes(header) + bytes(160)
    header.UsedChannels, header.SamplesInScan = each.data.shape
    header.CutOff = mdh_def.CutOff(*each.discard)
    header.SliceData = mdh_def.SliceData(mdh_def.SlicePos(*each.position), each.quaternion)
    body = b""
    for channel, row in zip(each.channels or range(len(each.data)), each.data, strict=True):
        own = header if vb else mdh_def.Channel_header()
        own.ChannelId = channel
        body += bytes(own) + row.astype("<c8").tobytes()
    return body if vb else bytes(header) + body


def _twix_measurement(packets, uid, vb, signature):
    text = f'<ParamString."tSequenceVariant">  {{ "{signature or "SK"}"  }}'.encode().ljust(10_001)
    protocol = b"Config\0" + len(text).to_bytes(4, "little") + text
    start = np.array([8 + len(protocol), 1], "<u4").tobytes() + protocol
    numbered = enumerate([*packets, packet("ACQEND")], start=1)
    return start + b"".join(_twix_packet(each, n, uid, vb) for n, each in numbered)


def write_vb(path, packets, signatures=(None,)):
    path.write_bytes(_twix_measurement(packets, 7, True, signatures[0]))
    return path


def write_vd(path, *measurements, signatures=None):
    table, body = np.zeros(1, hdr_def.MultiRaidFileHeader), b""
    table["hdr"]["count_"] = len(measurements)
    for n, packets in enumerate(measurements):
        data = _twix_measurement(packets, 7 + n, False, signatures and signatures[n])
        table["entry"]["off_"][0, n], table["entry"]["len_"][0, n] = 10_240 + len(body), len(data)
        body += data + bytes(-len(data) % 512)
    path.write_bytes(table.tobytes().ljust(10_240, b"\0") + body)
    return path


def _acquisition(each, counter, uid):
    result = ismrmrd.Acquisition.from_array(each.data.astype(np.complex64))
    result.measurement_uid, result.acquisition_time_stamp = uid, each.time
    result.scan_counter = counter if each.counter is None else each.counter
    result.discard_pre, result.discard_post = each.discard
    for flag in (flag for name in each.flags for flag in CONVERTED[name]):
        result.set_flag(flag)
    for channel in each.channels or ():
        result.channel_mask[channel // 64] |= 1 << channel % 64
    phase, read, normal = quat_to_rotmat(*each.quaternion).T
    directions = (read, phase, normal) if each.directions is None else each.directions
    result.read_dir[:], result.phase_dir[:], result.slice_dir[:] = directions
    result.position[:] = each.position
    return result


def write_mrd(path, *measurements, vendor="SIEMENS", group="dataset", coil_names=(), same_uid=False):
    """Add a group to an ISMRMRD file."""
    labels = "".join(f"<coilLabel><coilName>{name}</coilName></coilLabel>" for name in coil_names)
    maker = f"<systemVendor>{vendor}</systemVendor>" if vendor else ""
    with ismrmrd.File(path, "a") as file:
        file[group].acquisitions = [
            _acquisition(each, counter, 7 if same_uid else 7 + n)
            for n, packets in enumerate(measurements)
            for counter, each in enumerate(packets, start=1)
        ]
    with ismrmrd.Dataset(path, group) as dataset:
        dataset.write_xml_header(
            '<?xml version="1.0" encoding="UTF-8"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">'
            f"<acquisitionSystemInformation>{maker}{labels}</acquisitionSystemInformation></ismrmrdHeader>"
        )
    return path


def write_groups(path, *measurements):
    for n, packets in enumerate(measurements):
        write_mrd(path, packets, group=f"dataset_{n + 9}")
    return path
