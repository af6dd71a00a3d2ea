"""What the solvers for Cartesian lines, arms and line scans share."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from seqsim.core.arrays import Complexes, Floats
from seqsim.core.tensors import trace
from seqsim.core.units import S_MM2
from seqsim.reconstruction.coils import CoilMaps, coil_maps
from seqsim.reconstruction.line_reader import LineReader, RawScan
from seqsim.reconstruction.log import Log
from seqsim.reconstruction.sorting.coverage import CALIBRATING
from seqsim.reconstruction.sorting.layout import Group, travel
from seqsim.reconstruction.sorting.volumes import Image

UNWEIGHTED = 50 * S_MM2
"""Below this true b, a volume has no direction. FSL and DIPY treat it as b = 0."""
_STILL_B = 3 * S_MM2
"""Below this b, a speed of 0.5 mm/s changes a shot's phase by about 0.1 rad or less."""


class Solver(ABC):
    """Reconstructs the images of the slices that are read at once, and keeps what they share.

    Attributes
    ----------
    log
        What it has corrected, and what it could not.
    g_factor
        (bands, acquired rows, x) of the first image that it unfolded, or None.
    """

    def __init__(self, scan: RawScan, group: Group, log: Log | None = None) -> None:
        self.scan, self.group, self.log = scan, group, log or Log()
        self.layout, self.grid = scan.layout, scan.layout.grid
        self.reader = LineReader(scan)
        self.coils, self.g_factor = len(scan.read(0, 1)), None
        self._own: dict[object, CoilMaps] = {}
        self._referenced: dict[int, list[CoilMaps]] = {}

    g_factor: Floats | None

    @abstractmethod
    def image(self, image: Image) -> Complexes:
        """Return (bands, y, x), as the integral of the magnetisation across the slice in mm."""

    def images(self, images: list[Image]) -> Complexes:
        """Return `image` of each, as (images, bands, y, x). A solver may share work between them."""
        return np.array([self.image(image) for image in images])

    @abstractmethod
    def coil_images(self, image: Image) -> Complexes:
        """Return (coils, acquired rows, x) of one slice, from the part of k-space that has no gaps."""

    @property
    def field(self) -> Floats | None:
        """The field map of these slices, (bands, acquired rows, x) in Hz."""
        return None if self.scan.field is None else self.scan.field[list(self.group)]

    def maps_for(self, image: Image) -> list[CoilMaps] | None:
        """Return each band's coil maps, or None with a warning if the image is folded and must stay so."""
        cover, bands = self.layout.cover(image), len(self.group)
        if self.layout.kind == "line scan" or (cover.full and bands == 1):
            return [self._own_maps(image)]
        enough = self.coils >= max(round(cover.acceleration) * bands, 2)
        if enough and (found := self._references(travel(image))):
            return found
        cause = (
            f"{self.coils} coil{'s' * (self.coils > 1)} cannot"
            if not enough
            else "there is no reference scan (label REF) or fully sampled centre of k-space to"
        )
        if bands > 1:
            self.log.warn(f"{bands} slices are read at once, and {cause} part them. Each shows all {bands}.")
        if not cover.full:
            regular = self.layout.kind == "cartesian" and cover.acceleration >= 2
            read = f"one line in {cover.acceleration:.3g}" if regular else "part of k-space"
            self.log.warn(f"Only {read} is read, and {cause} fill the gaps. The images are folded.")
        return None

    def _own_maps(self, image: Image) -> CoilMaps:
        """From the least weighted image with the same distortion."""
        if (key := travel(image)) not in self._own:
            full = [
                one for one in self._images if self.layout.kind == "line scan" or self.layout.cover(one).full
            ]
            best = next(one for one in [*full, image] if travel(one) == key)
            self._own[key] = coil_maps(self.coil_images(best), self.scan.whitening)
            if self.coils > 1:
                self.log.note(f"{self.coils} coils are combined by their sensitivities.")
        return self._own[key]

    @cached_property
    def _images(self) -> list[Image]:
        """The least weighted first. Among the unweighted, the earliest."""
        images = [image for averages in self.layout.images.get(self.group, []) for image in averages]
        return sorted(images, key=lambda image: max(float(trace(image[0].direct_b)), _STILL_B))

    def _references(self, blips: int) -> list[CoilMaps]:
        """For each band of an image whose blips have this direction, or empty if one has none."""
        if blips not in self._referenced:
            found = [self._reference(slice_, blips) for slice_ in self.group]
            self._referenced[blips] = [] if None in found else [maps for maps in found if maps]
        return self._referenced[blips]

    def _reference(self, slice_: int, blips: int) -> CoilMaps | None:
        own = [image for image in self._images if self.layout.cover(image).filled >= CALIBRATING]
        if (scan := self.scan.calibration) and slice_ in scan.layout.references:
            name, image = "the calibration scan", scan.layout.references[slice_]
        elif slice_ in self.layout.references:
            name, scan, image = "the reference scan", self.scan, self.layout.references[slice_]
        elif own and len(self.group) == 1:
            name, scan, image = "the fully sampled centre of k-space", self.scan, own[0]
        else:
            return None
        if travel(image) * blips < 0:
            others = [
                scan.layout.opposite_references.get(slice_),
                *(own if scan is self.scan and len(self.group) == 1 else ()),
            ]
            image = next((one for one in others if one and travel(one) == blips), image)
        if travel(image) * blips < 0 and self.field is None:
            self.log.warn(
                "Some images have the opposite blips of their coil reference. Wherever the field is off "
                "resonance they are distorted the other way, and unfold with ghosts. Give a field map."
            )
        self.log.note(f"The images are unfolded by SENSE, with coil sensitivities from {name}.")
        solver = self if scan is self.scan and len(self.group) == 1 else type(self)(scan, (slice_,), self.log)
        return coil_maps(solver.coil_images(image), self.scan.whitening)


def by_excitation(image: Image) -> list[list[int]]:
    """Return the indices of an image's shots, in one list for each excitation."""
    found: dict[float, list[int]] = {}
    for number, shot in enumerate(image):
        found.setdefault(shot.echo.main.excitation, []).append(number)
    return list(found.values())


def moves_with_motion(image: Image) -> bool:
    """Whether motion gives the image's excitations different phases."""
    return bool(trace(image[0].direct_b) > _STILL_B) and len(by_excitation(image)) > 1


def sum_of_squares(images: Complexes, whitening: Complexes | None) -> Complexes:
    """Combine (coils, y, x) without maps: the real coils' root sum of squares, in the phase of the first."""
    real = images if whitening is None else np.tensordot(np.linalg.inv(whitening), images, 1)
    return np.asarray(np.linalg.norm(real, axis=0) * np.exp(1j * np.angle(real[0])))
