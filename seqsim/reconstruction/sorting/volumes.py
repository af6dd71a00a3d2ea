"""Gather the shots of one slice into images, and the images into volumes."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.tensors import trace
from seqsim.core.units import S_MM2
from seqsim.pathways import Pathway
from seqsim.reconstruction.log import Log, NotAnImageError
from seqsim.reconstruction.sorting.coverage import Coverage
from seqsim.reconstruction.sorting.shots import AcquiredShot

Image = list[AcquiredShot]

_SAME_B = 20 * S_MM2, 0.05
"""The shots of one image differ in b by less than this amount, or this share."""
_SAME_TE = 5
"""Decimals, in s."""
_SMALL = 0.6
"""An image that reaches less far into k-space than this share of the farthest one is a calibration."""


@dataclass
class _Growing:
    """An image that shots are being added to. Bit n of `rows` is set if it has row n."""

    first: Pathway
    shots: Image = field(default_factory=list)
    rows: int = 0
    sweep: float = 0
    echo_times: set[float] = field(default_factory=set)


def same_b(one: Floats, other: Floats) -> bool:
    """Whether two b-matrices, (6,) in s/m², stand for the same weighting."""
    return bool(np.abs(one - other).max() <= max(_SAME_B[0], _SAME_B[1] * one[:3].sum()))


def gather(shots: list[AcquiredShot], by_labels: bool = True, by_b: bool = True) -> list[Image]:
    """Add each shot to the earliest image that lacks its rows, or else start an image with it.

    An image with a shot of the same TE is preferred. With `by_labels` and `by_b`, it must also have the
    shot's counters and b. The images are returned in the order in which they start.
    """
    images: list[Image] = []
    kinds: dict[object, list[_Growing]] = defaultdict(list)
    firsts: dict[float, Pathway] = {}  # in a train of spin echoes b grows, and the first one stands for all
    lowest = min((int(shot.rows.min()) for shot in shots), default=0)
    for shot in shots:
        main = shot.echo.main
        first, te = firsts.setdefault(main.excitation, main), round(main.echo - main.excitation, _SAME_TE)
        rows = sum(1 << row for row in set((shot.rows - lowest).tolist()))
        alike = kinds[shot.contrast, shot.lines.size > 1, by_labels and (shot.counters, shot.average)]
        sweep = _sweep(shot)
        free = [
            image
            for image in alike
            if image.sweep * sweep >= 0
            and (not image.rows & rows or _other_half(image, shot))
            and (not by_b or _same_lobes(image.first, first))
        ]
        if not free:
            free.append(_Growing(first))
            alike.append(free[0])
            images.append(free[0].shots)
        image = next((image for image in free if te in image.echo_times), free[0])
        image.shots.append(shot)
        image.rows, image.sweep = image.rows | rows, sweep or image.sweep
        image.echo_times.add(te)
    return images


def _same_lobes(one: Pathway, other: Pathway) -> bool:
    """Opposite lobes have one b, but leave opposite k at the last pulse."""
    opposed = one.k @ other.k < -0.9 * np.linalg.norm(one.k) * np.linalg.norm(other.k)
    return same_b(one.b, other.b) and not (opposed and trace(one.b) > _SAME_B[0])


def _sweep(shot: AcquiredShot) -> float:
    """The direction in which a train crosses k-space, since opposite ones are distorted the opposite way.

    It is 0 for a train that keeps to one half, and for a single line.
    """
    ky = shot.lines.ky
    crosses = shot.lines.k(0).ndim == 1 and ky[0] * ky[-1] < 0 and min(abs(ky[[0, -1]])) > abs(ky[1] - ky[0])
    return float(np.sign(ky[-1] - ky[0]) * crosses)


def _other_half(image: _Growing, shot: AcquiredShot) -> bool:
    """Whether the image is one train, and the shot goes the other way from the same first row."""
    if len(image.shots) > 1 or len(shot.rows) < 3 or len(mine := image.shots[0].rows) < 3:
        return False
    return bool(mine[0] == shot.rows[0] and (mine[1] - mine[0]) * (shot.rows[1] - shot.rows[0]) < 0)


def sound_images(
    shots: list[AcquiredShot], cover: Callable[[Image], Coverage], log: Log
) -> tuple[list[Image], list[Image]]:
    """Gather shots into images that all hold the centre of k-space.

    Returns
    -------
    The images, and those that can only be calibrations: by their size, or by their contrast.
    """
    for by_labels, by_b in ((True, True), (False, True), (True, False), (False, False)):
        images = gather(shots, by_labels, by_b)
        if any(cover(image).hole for image in images):
            continue
        if not by_labels:
            log.warn("Counters such as REP or SET would leave images without their centre, and are ignored.")
        if not by_b:
            log.warn("The lines of one image differ in b. Its b-matrix is that at the centre of k-space.")
        return _without_calibrations(images, cover)
    image = next(image for image in gather(shots) if cover(image).hole)
    raise NotAnImageError(
        f"The image that starts with ADC event {image[0].lines.event[0] + 1} has a hole where the centre of "
        "k-space belongs."
    )


def _without_calibrations(
    images: list[Image], cover: Callable[[Image], Coverage]
) -> tuple[list[Image], list[Image]]:
    folded = [image for image in images if not cover(image).full]
    # A fully sampled train is distorted more than the folded ones. It stays only if it alone is unweighted.
    replaceable = any(trace(image[0].direct_b) < _SAME_B[0] for image in folded)

    def contrast(image: Image) -> tuple[bool, float, float]:
        shot, main = image[0], image[0].echo.main
        blip = np.abs(np.diff(shot.rows)).max(initial=0) * replaceable * (shot.lines.k(0).ndim == 1)
        return shot.lines.size > 1, round(main.echo - main.excitation, 3) * main.refocused, blip

    reach, usual = max(cover(image).reach for image in images), set(map(contrast, folded))
    spare = [
        cover(image).reach < _SMALL * reach or (bool(folded) and contrast(image) not in usual)
        for image in images
    ]
    return (
        [image for image, no in zip(images, spare, strict=True) if not no],
        [image for image, yes in zip(images, spare, strict=True) if yes],
    )


def as_volumes(images: list[Image]) -> list[list[Image]]:
    """Join images that differ only in the label AVG, as `volumes[volume][average]`."""
    volumes: list[list[Image]] = []
    kinds: dict[object, list[list[Image]]] = defaultdict(list)
    for image in images:
        first = image[0]
        alike = kinds[first.contrast, first.counters, np.sign(first.rows[-1] - first.rows[0])]
        for averages in alike:
            if all(first.average != other[0].average for other in averages) and same_b(
                averages[0][0].direct_b, first.direct_b
            ):
                averages.append(image)
                break
        else:
            volumes.append([image])
            alike.append(volumes[-1])
    return volumes
