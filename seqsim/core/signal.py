"""Raw samples that live on disk once they outgrow memory."""

import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

import numpy as np

from seqsim.core.arrays import Complexes
from seqsim.core.errors import InputError, temporary_space
from seqsim.core.limits import MAX_SAMPLES, require_memory, require_within

_IN_MEMORY = 32_000_000  # bytes
_SAMPLE = np.dtype(np.complex64)
_REMEDY = "Use fewer volumes, slices or coils."


def require_samples(coils: int, samples: int) -> None:
    """Refuse a signal that is too long for any machine."""
    require_within(coils * samples, MAX_SAMPLES, "Samples over all coils", _REMEDY)


def _discard(file: IO[bytes]) -> None:
    with suppress(OSError):  # what a full disk left in its buffer is not needed
        file.close()


class Signal:
    """The raw signal: coils × samples in ADC order, which any thread may read and write in pieces.

    It is zero at first. A large one is kept in a nameless temporary file, which disappears with the object.
    A pickle holds all samples, and a copy has a file of its own.

    Parameters
    ----------
    coils, samples
        The number of receive coils, and of samples from each.
    """

    def __init__(self, coils: int, samples: int) -> None:
        require_samples(coils, samples)
        self.coils, self.samples = coils, samples
        self._stride = coils * _SAMPLE.itemsize
        size = samples * self._stride
        with temporary_space("The raw data"):
            free = shutil.disk_usage(tempfile.gettempdir()).free if size > _IN_MEMORY else size
        if size > free:
            raise InputError(
                f"The raw data needs {size / 1e9:,.1f} GB of temporary space, and {free / 1e9:,.1f} GB is "
                f"free. {_REMEDY} Or point TMPDIR to a larger disk."
            )
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._lock = threading.RLock()
        weakref.finalize(self, _discard, self._file)
        if size > _IN_MEMORY:
            with self._alone():
                self._file.rollover()

    @contextmanager
    def _alone(self) -> Iterator[None]:
        with self._lock, temporary_space("The raw data"):
            yield

    def read(self, start: int = 0, stop: int | None = None) -> Complexes:
        """Return the samples from `start` up to `stop`, by default all, as (coils, stop − start)."""
        count = (self.samples if stop is None else stop) - start
        data = np.zeros((count, self.coils), _SAMPLE)
        with self._alone():
            self._file.seek(int(start) * self._stride)
            self._file.readinto(data.view(np.uint8).reshape(-1).data)
        return data.T

    def write(self, start: int, data: Complexes) -> None:
        """Replace the samples from `start` on with `data`, which is (coils, count)."""
        stored = np.ascontiguousarray(data.T, _SAMPLE)
        with self._alone():
            self._file.seek(int(start) * self._stride)
            self._file.write(stored.view(np.uint8).reshape(-1).data)

    def add(self, start: int, data: Complexes) -> None:
        """Add `data`, which is (coils, count), to the samples from `start` on."""
        with self._lock:
            total = self.read(start, start + data.shape[1])
            total += data
            self.write(start, total)

    def __reduce__(self) -> tuple[Any, ...]:
        # The samples are in memory twice: as an array, and in the pickle.
        require_memory(2.0 * self.samples * self._stride, "Pickling the signal", "Save it instead.")
        return Signal, (self.coils, self.samples), {"data": self.read()}

    def __setstate__(self, state: dict[str, Complexes]) -> None:
        for start, stop in self._pieces():
            self.write(start, state["data"][:, start:stop])

    def __deepcopy__(self, memo: dict[int, Any]) -> Signal:
        copy = Signal(self.coils, self.samples)
        for start, stop in self._pieces():
            copy.write(start, self.read(start, stop))
        return copy

    def _pieces(self) -> list[tuple[int, int]]:
        """The start and stop of pieces that are small enough to hold in memory."""
        step = max(_IN_MEMORY // 4 // self._stride, 1)
        return [(start, min(start + step, self.samples)) for start in range(0, self.samples, step)]
