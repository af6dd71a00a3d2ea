"""The coils' noise covariance, from the noise scans that the scanner added."""

from collections.abc import Sequence

import numpy as np

from seqsim.core.arrays import Array, Complexes
from seqsim.formats.raw.measurement import Purpose, RawMeasurement, counted

_SAMPLES_FOR_EACH_COIL = 10
"""Whitening with an estimate from n samples keeps about 1 − coils/n of the squared SNR: here 90%."""
_WORST_CONDITION = 1e6


def noise_covariance(
    scan: RawMeasurement,
    skipped: Array,
    others: Sequence[RawMeasurement],
    coils: int,
    channels: tuple[int, ...] | None,
) -> tuple[Complexes | None, list[str]]:
    """Estimate E[n nᴴ] in the file's own sign, from the first measurement whose noise scans allow it.

    Parameters
    ----------
    scan, skipped
        The measurement that is read, and the heads of its acquisitions that are not the sequence's.
    others
        The file's other measurements, in the order to try them.
    coils, channels
        The number of coils in the scan, and the channel of each if that is known.

    Returns
    -------
    Complexes | None
        (coils, coils), or None if there is no usable noise scan.
    list[str]
        Where it is from, or why each noise scan is of no use.
    """
    notes = []
    for source, heads in [(scan, skipped), *((other, other.heads) for other in others)]:
        if not len(heads := heads[heads["purpose"] == Purpose.NOISE]):
            continue
        name = "The noise scan" if source is scan else f"The noise scan of {source.place}"
        products, count = np.zeros((coils, coils), np.complex128), 0
        for batch in source.acquisitions(heads, trim=True):
            for samples, theirs in batch:
                rows = _rows(scan, coils, channels, source, len(samples), theirs)
                if rows is not None and samples.shape[1] > 1:
                    noise = samples[rows].astype(complex)
                    noise -= noise.mean(axis=1, keepdims=True)  # a receiver's offset is not noise
                    products += noise @ noise.conj().T
                    count += noise.shape[1] - 1
        powers = np.linalg.eigvalsh(products)
        if not count:
            notes.append(f"{name} was not used: it is not from the scan's {counted(coils, 'coil')}.")
        elif count < _SAMPLES_FOR_EACH_COIL * coils:
            needed = _SAMPLES_FOR_EACH_COIL * coils
            notes.append(f"{name} was not used: it is too short, with fewer than {needed + 1:,} samples.")
        elif powers[0] * _WORST_CONDITION <= powers[-1]:
            notes.append(f"{name} was not used: in it a coil is silent, or repeats the others.")
        else:
            return np.asarray(products / count), [*notes, f"{name} gives the coils' noise covariance."]
    return None, notes


def _rows(
    scan: RawMeasurement,
    coils: int,
    channels: tuple[int, ...] | None,
    source: RawMeasurement,
    their_coils: int,
    their_channels: tuple[int, ...] | None,
) -> list[int] | None:
    """The row of a noise acquisition for each of the scan's coils: by name, else by channel, else in turn."""
    names = (scan.coil_names, source.coil_names)
    if source is not scan and [len(set(each)) for each in names] == [coils, their_coils]:
        return _places(*names) if [len(each) for each in names] == [coils, their_coils] else None
    if channels is not None and their_channels is not None:
        return _places(channels, their_channels)
    return list(range(coils)) if their_coils == coils else None


def _places(wanted: Sequence[object], among: Sequence[object]) -> list[int] | None:
    return [among.index(item) for item in wanted] if set(wanted) <= set(among) else None
