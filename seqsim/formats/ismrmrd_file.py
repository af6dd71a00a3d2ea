"""Writing raw data as ISMRMRD. Acquisitions go through h5py in batches, because a scan has 300,000."""

from itertools import pairwise
from pathlib import Path

import h5py
import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.progress import track
from seqsim.core.signal import Signal
from seqsim.formats.ismrmrd_header import ACQUISITION, Heads, xml_header
from seqsim.pathways import Echo
from seqsim.reconstruction.sorting import ImageLayout
from seqsim.timeline import Timeline

_BATCH_SAMPLES = 400_000


def write_raw(
    path: Path, signal: Signal, timeline: Timeline, seq: bytes, echoes: list[Echo], layout: ImageLayout | None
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
    layout
        It gives the headers' geometry, times and diffusion table. None if the sequence makes no image.
    """
    heads, trajectories = Heads(timeline, signal.coils, layout), _Trajectories(timeline, echoes)
    starts = heads.starts
    bounds = np.unique(
        np.r_[
            np.searchsorted(starts, np.arange(0, signal.samples, _BATCH_SAMPLES // signal.coils)), len(heads)
        ]
    )
    with h5py.File(path, "w") as file:
        group = file.create_group("dataset")
        xml = xml_header(timeline, heads, signal.coils, layout).encode()
        group.create_dataset("xml", data=np.array([xml], dtype=object), dtype=h5py.special_dtype(vlen=bytes))
        group.create_dataset("pulseq", data=np.frombuffer(seq, np.uint8), compression="gzip")
        data = group.create_dataset("data", (len(heads),), ACQUISITION, maxshape=(None,))
        for low, high in track(pairwise(bounds), "Writing raw data", len(bounds) - 1):
            batch = np.zeros(high - low, ACQUISITION)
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
