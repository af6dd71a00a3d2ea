"""What a scan learns before it is solved: the coils' noise, and what a separate calibration scan holds."""

from dataclasses import replace

import numpy as np

from seqsim.core.arrays import Complexes
from seqsim.core.tensors import trace
from seqsim.reconstruction.coils import whitening_matrix
from seqsim.reconstruction.line_reader import LineReader, RawScan, Reader
from seqsim.reconstruction.log import Log, NotAnImageError
from seqsim.reconstruction.sorting import ImageLayout
from seqsim.reconstruction.sorting.coverage import CALIBRATING
from seqsim.reconstruction.sorting.shots import EchoLines
from seqsim.reconstruction.sorting.volumes import Image
from seqsim.timeline import Timeline

_SAMPLES_PER_COIL = 8
"""Fewer noise samples give a covariance whose errors cost more SNR than whitening gains."""
_ENCODED = 10
"""With phase encoding, the central line has this many times the energy of any outer one."""


def whitening_for(
    timeline: Timeline, layout: ImageLayout, read: Reader, covariance: Complexes | None, log: Log
) -> Complexes | None:
    """Return the whitening matrix, from the scanner's noise `covariance` or the sequence's noise scan."""
    coils, offsets = len(read(0, 1)), timeline.adcs.offsets
    if covariance is None and len(layout.noise):
        noise = np.hstack([read(offsets[event], offsets[event + 1]) for event in layout.noise])
        if noise.shape[1] >= _SAMPLES_PER_COIL * coils:
            covariance = noise @ noise.conj().T
    whitening = None if covariance is None else whitening_matrix(covariance)
    if whitening is not None:
        log.note("The coils' noise is whitened by the noise scan.")
    elif coils > 1:
        log.note("There is no usable noise scan, so the coils' noise is taken as equal and independent.")
    return whitening


def as_calibration(scan: RawScan) -> RawScan:
    """Mark what a separate scan can give: lines for the Nyquist ghost, or a reference for the coil maps.

    The samples decide, because a scanner can play an imaging sequence with its phase encoding switched off.
    """
    layout, references, trains = scan.layout, dict(scan.layout.references), list(scan.layout.calibrations)
    least = {
        group: min((averages[0] for averages in volumes), key=lambda image: trace(image[0].direct_b))
        for group, volumes in layout.images.items()
    }
    if layout.kind == "cartesian" and least and not _phase_encoded(scan, list(least.values())):
        shots = [(image[0], group) for group, image in least.items()]
        references = {}
        trains = [
            EchoLines(s.echo, s.lines, g)
            for s, g in shots
            if s.lines.size > 2 and np.diff(s.lines.polarity).all()
        ]
    else:
        filled = {
            g[0]: one for g, one in least.items() if len(g) == 1 and layout.cover(one).filled >= CALIBRATING
        }
        references, trains = filled | references, [] if least else trains
    references.pop(-1, None)
    if not trains and not references:
        raise NotAnImageError(
            "It holds no echo train without phase encoding, and no fully sampled image of these slices."
        )
    return replace(scan, layout=replace(layout, references=references, calibrations=trains))


def _phase_encoded(scan: RawScan, images: list[Image]) -> bool:
    reader, count = LineReader(scan), scan.layout.grid.matrix[1]
    central, outer = 0.0, 0.0
    for image in images:
        energy = np.concatenate(
            [(np.abs(reader.profiles(shot.lines)) ** 2).sum(axis=(0, 2)) for shot in image]
        )
        distance = np.abs(np.concatenate([shot.rows for shot in image]) - count // 2)
        far = distance >= distance.max() / 2
        central, outer = central + energy[~far].max(initial=0), outer + energy[far].max()
    return central > _ENCODED * outer
