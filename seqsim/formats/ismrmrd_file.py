"""Writing raw data as ISMRMRD. Acquisitions go through h5py in batches, because a scan has 300,000."""

import errno
import io
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import pairwise
from pathlib import Path

import h5py
import numpy as np

from seqsim.core.arrays import Array, Complexes, Floats, Ints
from seqsim.core.progress import track
from seqsim.core.signal import Signal
from seqsim.formats.ismrmrd_header import ACQUISITION, Heads, xml_header
from seqsim.pathways import Echo
from seqsim.reconstruction.sorting import ImageLayout
from seqsim.timeline import Timeline

_BATCH_SAMPLES = 400_000
_CACHE = 1 << 20  # bytes
_HEAD, _SPARE = 500, 2 << 20
"""Bytes that are claimed for an acquisition beside its samples, and for the file's indices and last chunk."""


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
    # The start of the file is made in memory, where no write can fail.
    with h5py.File(image := io.BytesIO(), "w") as file:
        group = file.create_group("dataset")
        xml = xml_header(timeline, heads, signal.coils, layout).encode()
        group.create_dataset("xml", data=np.array([xml], dtype=object), dtype=h5py.special_dtype(vlen=bytes))
        group.create_dataset("pulseq", data=np.frombuffer(seq, np.uint8), compression="gzip")
        group.create_dataset("data", (len(heads),), ACQUISITION, maxshape=(None,))
    path.write_bytes(image.getbuffer())
    with _continued(path) as (file, reserve):
        cache = file.id.get_mdc_config()  # it holds the samples too, and would grow with the file
        cache.set_initial_size, cache.initial_size, cache.min_size, cache.max_size = True, *[_CACHE] * 3
        file.id.set_mdc_config(cache)
        data = file["dataset/data"]
        for low, high in track(pairwise(bounds), "Writing raw data", len(bounds) - 1):
            start, stop = int(starts[low]), int(starts[high])
            edges = starts[low : high + 1] - start
            samples = _by_acquisition(signal.read(start, stop), edges).view(np.float32)
            batch = np.zeros(high - low, ACQUISITION)
            batch["head"] = heads.between(int(low), int(high))
            batch["data"] = _pieces(samples, 2 * signal.coils * edges)
            batch["traj"] = _pieces(trajectories.between(start, stop).ravel(), 3 * edges)
            size = samples.nbytes + 12 * (stop - start) + _HEAD * len(batch)
            reserve(2 * size)  # HDF5's heaps may be half empty
            data[low:high] = batch


@contextmanager
def _continued(path: Path) -> Iterator[tuple[h5py.File, Callable[[int], None]]]:
    """Open an HDF5 file, with a function that claims so many more bytes of the disk or raises `OSError`.

    The HDF5 library may crash the process after a write that fails, so it writes only where space is claimed.
    """
    with path.open("r+b") as plain:
        with h5py.File(path, "r+") as file:

            def reserve(size: int) -> None:
                file.flush()  # what is still in a cache has no place in the file yet
                claimed, needed = path.stat().st_size, file.id.get_filesize() + size + _SPARE
                if needed > claimed and hasattr(os, "posix_fallocate"):
                    try:
                        return os.posix_fallocate(plain.fileno(), claimed, needed - claimed)
                    except OSError as error:
                        if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
                            raise
                if needed - claimed > shutil.disk_usage(path.parent).free:
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

            yield file, reserve
            file.flush()
            used = file.id.get_filesize()
        plain.truncate(min(used, path.stat().st_size))


def _by_acquisition(samples: Complexes, edges: Ints) -> Complexes:
    """Flatten (coils, samples) so that each acquisition, between two `edges`, holds its coils in turn."""
    coils, counts = len(samples), np.diff(edges)
    runs = np.flatnonzero(np.diff(counts, prepend=0, append=0))
    flat = np.empty(samples.size, np.complex64)
    for first, stop in pairwise(runs.tolist()):
        a, b, count = edges[first], edges[stop], counts[first]
        alike = samples.T[a:b].reshape(-1, count, coils)
        flat[a * coils : b * coils].reshape(-1, coils, count)[:] = alike.mT
    return flat


def _pieces(values: Floats, edges: Ints) -> Array:
    """Cut flat `values` at `edges`, into an array of arrays."""
    return np.fromiter((values[a:b] for a, b in pairwise(edges.tolist())), object, len(edges) - 1)


class _Trajectories:
    """Computes the k-space trajectory of the strongest pathway."""

    def __init__(self, timeline: Timeline, echoes: list[Echo]) -> None:
        self._timeline, self._starts = timeline, {echo.span: echo.main.k for echo in echoes}
        self._edges = timeline.adcs.offsets[timeline.span_adcs]
        self._moments, self._k = lru_cache(16)(self._moments_in), lru_cache(16)(self._k_in)

    def between(self, start: int, stop: int) -> Floats:
        """Return k at the samples from `start` up to `stop`, as (samples, 3) in cycles/m."""
        first, last = np.searchsorted(self._edges, [start, stop - 1], side="right") - 1
        ids, spans = self._timeline.spans.ids, first + np.flatnonzero(np.diff(self._edges[first : last + 2]))
        k = np.concatenate([self._k(ids[n], tuple(self._starts.get(n, (0, 0, 0)))) for n in spans.tolist()])
        return k[start - self._edges[first] :][: stop - start]

    def _k_in(self, span_id: int, start: tuple[float, ...]) -> Floats:
        return np.asarray(self._moments(span_id) + start, np.float32)

    def _moments_in(self, span_id: int) -> Floats:
        span = self._timeline.spans.items[span_id]
        return span.trajectory()
