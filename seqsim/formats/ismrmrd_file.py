"""Writing raw data as ISMRMRD. Acquisitions go through h5py in batches, because a scan has 300,000."""

import warnings
from itertools import pairwise
from pathlib import Path

import h5py
import numpy as np

from seqsim.core.arrays import Array, Floats
from seqsim.core.progress import track
from seqsim.core.signal import Signal
from seqsim.core.units import GAMMA_BAR, MM, MS, TICK, US
from seqsim.pathways import Echo
from seqsim.reconstruction.layout import Grid
from seqsim.timeline import Timeline

with warnings.catch_warnings():  # importing it overrides the program's own warning filters
    import ismrmrd

_BATCH_SAMPLES = 400_000
_LONGEST = 65_535
"""ISMRMRD counts the samples of an acquisition in 16 bits. A longer ADC event is stored as several."""
_TIME_STAMP = 2.5 * MS
"""The unit of time stamps, as in Siemens raw data."""
_COUNTERS = {
    "LIN": "kspace_encode_step_1",
    "PAR": "kspace_encode_step_2",
    "AVG": "average",
    "SLC": "slice",
    "ECO": "contrast",
    "PHS": "phase",
    "REP": "repetition",
    "SET": "set",
    "SEG": "segment",
}
_FLAGS = {
    "REV": ismrmrd.ACQ_IS_REVERSE,
    "NAV": ismrmrd.ACQ_IS_PHASECORR_DATA,
    "REF": ismrmrd.ACQ_IS_PARALLEL_CALIBRATION,
    "NOISE": ismrmrd.ACQ_IS_NOISE_MEASUREMENT,
}


def write_raw(
    path: Path, signal: Signal, timeline: Timeline, seq: bytes, echoes: list[Echo], grid: Grid | None
) -> None:
    """Write the signal as an ISMRMRD file, with one acquisition for each ADC event.

    Parameters
    ----------
    path, signal, timeline
        The file, the raw samples, and the sequence that gave them.
    seq
        The `.seq` file. It is stored beside the acquisitions, so that they can be reconstructed alone.
    echoes
        They give the trajectory that is stored with each acquisition.
    grid
        It gives the header's matrix, field of view and position. None if the sequence makes no image.
    """
    heads, trajectories = _Heads(timeline, signal.coils, grid), _Trajectories(timeline, echoes)
    starts = heads.starts
    bounds = np.unique(
        np.r_[
            np.searchsorted(starts, np.arange(0, signal.samples, _BATCH_SAMPLES // signal.coils)), len(heads)
        ]
    )
    with h5py.File(path, "w") as file:
        group = file.create_group("dataset")
        xml = _header(timeline, heads, signal.coils, grid).encode()
        group.create_dataset("xml", data=np.array([xml], dtype=object), dtype=h5py.special_dtype(vlen=bytes))
        group.create_dataset("pulseq", data=np.frombuffer(seq, np.uint8), compression="gzip")
        data = group.create_dataset("data", (len(heads),), ismrmrd.hdf5.acquisition_dtype, maxshape=(None,))
        for low, high in track(pairwise(bounds), "Writing raw data", len(bounds) - 1):
            batch = np.zeros(high - low, ismrmrd.hdf5.acquisition_dtype)
            batch["head"] = heads.between(int(low), int(high))
            edges = (starts[low : high + 1] - starts[low]).tolist()
            samples, k = (
                signal.read(starts[low], starts[high]),
                trajectories.between(starts[low], starts[high]),
            )
            for n, (a, b) in enumerate(pairwise(edges)):
                batch["data"][n] = np.ascontiguousarray(samples[:, a:b]).view(np.float32).ravel()
                batch["traj"][n] = k[a:b].ravel()
            data[low:high] = batch


class _Heads:
    """Makes the acquisition headers in batches, since all together would take too much memory."""

    def __init__(self, timeline: Timeline, coils: int, grid: Grid | None) -> None:
        offsets, self._timeline, self._coils = timeline.adcs.offsets, timeline, coils
        too_long = np.flatnonzero(np.diff(offsets) > _LONGEST)
        extra = [np.arange(offsets[n], offsets[n + 1], _LONGEST) for n in too_long]
        self.starts = np.unique(np.concatenate([offsets, *extra]))
        """The sample at which each acquisition starts, and the last one ends."""
        self.counters = {
            counter: timeline.label(label).clip(0, _LONGEST).astype(np.uint16)
            for label, counter in _COUNTERS.items()
        }
        self._flags = sum(
            (timeline.label(label) != 0).astype(int) << (flag - 1) for label, flag in _FLAGS.items()
        )
        self._dwells = timeline.per_block(lambda block: block.adc.dwell if block.adc else 0)
        rotation, centre = timeline.numbers("FrameRotation"), timeline.numbers("FOVCenter")
        self._axes = rotation.reshape(3, 3) if rotation is not None and len(rotation) == 9 else np.eye(3)
        if centre is None or len(centre) != 3:
            centre = np.r_[grid.centre, 0] if grid else np.zeros(3)
        self._in_plane = self._axes[:, :2] @ (centre @ self._axes[:, :2])

    def __len__(self) -> int:
        return len(self.starts) - 1

    def between(self, low: int, high: int) -> Array:
        """Return the headers of the acquisitions from `low` up to `high`."""
        timeline, coils, counts = self._timeline, self._coils, np.diff(self.starts[low : high + 1])
        event = np.searchsorted(timeline.adcs.offsets, self.starts[low:high], side="right") - 1
        position = timeline.adcs.position[event]
        heads = np.zeros(len(event), ismrmrd.hdf5.acquisition_header_dtype)
        heads["version"], heads["trajectory_dimensions"] = 1, 3
        heads["scan_counter"], heads["number_of_samples"] = np.arange(low, high), counts
        heads["center_sample"] = counts // 2
        heads["active_channels"] = heads["available_channels"] = coils
        heads["channel_mask"][:, : -(-coils // 64)] = [
            2 ** min(coils - n, 64) - 1 for n in range(0, coils, 64)
        ]
        heads["acquisition_time_stamp"] = timeline.starts[position] * TICK / _TIME_STAMP
        heads["sample_time_us"] = self._dwells[position] * TICK / US
        heads["read_dir"], heads["phase_dir"], heads["slice_dir"] = self._axes.T
        for counter, values in self.counters.items():
            heads["idx"][counter] = values[event]
        heads["flags"] = np.asarray(self._flags)[event]
        heads["flags"][-1:] |= np.uint64((high == len(self)) << (ismrmrd.ACQ_LAST_IN_MEASUREMENT - 1))
        heads["position"] = self._in_plane / MM
        if (slices := timeline.numbers("SlicePositions")) is not None:
            along = slices[heads["idx"]["slice"].clip(0, len(slices) - 1)]
            heads["position"] += np.outer(along / MM, self._axes[:, 2])
        return heads


class _Trajectories:
    """Computes the k-space trajectory of the strongest pathway."""

    def __init__(self, timeline: Timeline, echoes: list[Echo]) -> None:
        self._timeline, self._starts = timeline, {echo.span: echo.main.k for echo in echoes}
        self._edges = timeline.adcs.offsets[timeline.span_adcs]
        self._moments: dict[int, Floats] = {}

    def between(self, start: int, stop: int) -> Floats:
        """Return k at the samples from `start` up to `stop`, as (samples, 3) in cycles/m."""
        first, last = np.searchsorted(self._edges, [start, stop - 1], side="right") - 1
        self._moments = self._moments if len(self._moments) < 16 else {}
        k = np.concatenate([self._of(span) for span in range(first, last + 1)])
        return np.asarray(k[start - self._edges[first] :][: stop - start], dtype=np.float32)

    def _of(self, number: int) -> Floats:
        spans, ids = self._timeline.spans
        if ids[number] not in self._moments:
            self._moments[ids[number]] = (
                spans[ids[number]].gradients.moments(spans[ids[number]].sample_times).q
            )
        return np.asarray(self._moments[ids[number]] + self._starts.get(number, 0))


def _header(timeline: Timeline, heads: _Heads, coils: int, grid: Grid | None) -> str:
    xsd = ismrmrd.xsd
    matrix = grid.matrix.tolist() if grid else [int(np.diff(heads.starts).max()), 1]
    fov = [*(grid.fov / MM).tolist(), grid.thickness / MM] if grid else [0.0, 0.0, 0.0]
    space = xsd.encodingSpaceType(
        matrixSize=xsd.matrixSizeType(x=matrix[0], y=matrix[1], z=1),
        fieldOfView_mm=xsd.fieldOfViewMm(x=fov[0], y=fov[1], z=fov[2]),
    )
    limits = {
        counter.replace("encode", "encoding"): xsd.limitType(
            minimum=0, maximum=int(heads.counters[counter].max()), center=matrix[1] // 2 * (label == "LIN")
        )
        for label, counter in _COUNTERS.items()
    }
    description = xsd.trajectoryDescriptionType(
        identifier="pulseq", comment="kx, ky and kz in cycles/m, stored with each acquisition"
    )
    encoding = xsd.encodingType(
        encodedSpace=space,
        reconSpace=space,
        encodingLimits=xsd.encodingLimitsType(**limits),
        trajectory=xsd.trajectoryType.OTHER,
        trajectoryDescription=description,
    )
    header = xsd.ismrmrdHeader(
        acquisitionSystemInformation=xsd.acquisitionSystemInformationType(
            systemVendor="seqsim",
            systemFieldStrength_T=float(timeline.field_strength),
            receiverChannels=coils,
        ),
        experimentalConditions=xsd.experimentalConditionsType(
            H1resonanceFrequency_Hz=round(GAMMA_BAR * timeline.field_strength)
        ),
        encoding=[encoding],
    )
    return str(xsd.ToXML(header))
