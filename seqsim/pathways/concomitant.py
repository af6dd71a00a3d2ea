"""The signal that a residue of the concomitant (Maxwell) field costs in a slice.

To the lowest order (Bernstein et al. 1998), the residue M = ∫ s G Gᵀ dt leaves a phase that is quadratic in
the position r. Its slope is a wavenumber k = H r, which dephases the slice and moves the echo in k-space.
"""

from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.units import GAMMA_BAR, MM, MS
from seqsim.pathways.echoes import Echo
from seqsim.pathways.rotation import PulseResponse
from seqsim.timeline import Timeline

ASSUMED_FOV = 240 * MM
"""For a file that states none."""
_T2 = 80 * MS
"""That of white matter. An echo that is moved in k-space is read at another time, with another decay."""
_THICKEST = 20 * MM
"""A thicker slab is taken to be encoded across, so that its thickness is not that of a voxel."""


class ImagedSlices(NamedTuple):
    """Where an echo comes from, and the k-space that is read of it. All is on the scanner's axes.

    Attributes
    ----------
    axes
        (3, 3): its rows are two directions in the plane, and the normal.
    thickness
        In m.
    centres
        (slices, 3) in m.
    fov
        (2,) along the first two axes, m.
    window
        (2, 2): the least and the greatest k that is read along them, cycles/m.
    delay
        (2,): how much later the readout reaches a k that lies 1 cycle/m farther along them, s.
    """

    axes: Floats
    thickness: float
    centres: Floats
    fov: Floats
    window: Floats
    delay: Floats

    def worst_loss(self, slopes: Floats) -> float:
        """Return the greatest share of the signal that is lost, within the ellipse that fits the FOV.

        `slopes` is H, from `phase_slopes`. Where the echo leaves the k-space that is read, all is lost.
        """
        along = self.axes @ slopes
        middle = self.centres @ along.T
        spread = np.sqrt(((along @ self.axes[:2].T * self.fov / 2) ** 2).sum(axis=1))
        return self._loss(middle.min(axis=0) - spread, middle.max(axis=0) + spread)

    def loss_at(self, slopes: Floats, distance: float) -> float:
        """Return the same for such a slice `distance` m from the isocentre, in the worst direction."""
        reach = distance * np.sqrt(((self.axes @ slopes) ** 2).sum(axis=1))
        return self._loss(-reach, reach)

    def _loss(self, least: Floats, most: Floats) -> float:
        """From the range of k along each axis. The slice is taken to be rectangular."""
        if (-most[:2] < self.window[0]).any() or (-least[:2] > self.window[1]).any():
            return 1.0
        reach = np.maximum(most, -least)
        decay = np.exp(-np.abs(self.delay) @ reach[:2] / _T2)
        return float(1 - np.sinc(min(reach[2] * self.thickness, 1)) * decay)


def phase_slopes(maxwell: Floats, field_strength: float) -> Floats:
    """Return H, (3, 3) in cycles/m², from M in (Hz/m)² s with s = +1 at the echo, and B₀ in T."""
    (xx, _, xz), (_, yy, yz), (*_, zz) = maxwell.tolist()
    curvature = np.array([[zz / 2, 0, -xz], [0, zz / 2, -yz], [-xz, -yz, 2 * (xx + yy)]])
    return np.asarray(curvature / (2 * GAMMA_BAR * field_strength))


def read_k_space(timeline: Timeline, echo: Echo) -> Floats:
    """Return (samples, 4): k in cycles/m at the samples of an echo, and their times in s."""
    offsets = timeline.adcs.offsets - timeline.adcs.offsets[timeline.span_adcs[echo.span]]
    span = timeline.spans.items[timeline.spans.ids[echo.span]]
    samples = np.column_stack([echo.main.k + span.trajectory(), span.sample_times])
    return samples[offsets[echo.adcs[0]] : offsets[echo.adcs[-1] + 1]]


def imaged_slices(timeline: Timeline, echo: Echo, k_space: Floats) -> ImagedSlices | None:
    """Find the slices of an echo, from the first pulse on its pathway that selects planes.

    Parameters
    ----------
    timeline
        Its definitions give the field of view, and the thickness if that agrees with the pulse.
    echo
        One of its echoes.
    k_space
        From `read_k_space`. If it is one line, all echoes together are taken to fill a square around 0.

    Returns
    -------
    ImagedSlices | None
        None if no pulse selects a thin slice.
    """
    pulses = (timeline.pulses.items[timeline.pulses.ids[number]] for number, _ in echo.main.route)
    response = next((each for each in map(PulseResponse, pulses) if each.planar), None)
    if response is None or not (strength := float(np.linalg.norm(response.gradient))):
        return None
    normal, thickness = response.gradient / strength, float(np.ptp(response.lobes[0])) / strength
    stated = float(_defined(timeline, "SliceThickness", np.array([thickness]))[0])
    if (thickness := stated if 0.5 < stated / thickness < 2 else thickness) > _THICKEST:
        return None
    frame = _defined(timeline, "FrameRotation", np.eye(3).ravel()).reshape(3, 3).T
    in_plane = np.delete(np.arange(3), np.abs(frame @ normal).argmax())
    first = frame[in_plane[0]] - normal * (frame[in_plane[0]] @ normal)
    axes = np.array([first, np.cross(normal, first), normal])
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    fov = _defined(timeline, "FOV", np.full(3, ASSUMED_FOV))[in_plane]
    centre = _defined(timeline, "FOVCenter", np.zeros(3))
    offsets = response.lobes.mean(axis=1) / strength - centre @ normal
    k, times = k_space[:, :3] @ axes[:2].T, k_space[:, 3]
    delay = np.linalg.lstsq(k - k.mean(axis=0), times - times.mean(), rcond=0.05)[0]
    window, widest = np.array([k.min(axis=0), k.max(axis=0)]), float(np.ptp(k, axis=0).max())
    thin, long = np.linalg.eigvalsh((k - k.mean(axis=0)).T @ (k - k.mean(axis=0)))
    if thin <= long / 400:
        window = np.array([[-0.5, -0.5], [0.5, 0.5]]) * (widest or np.inf)
    # A train that starts at the centre still holds an echo that has barely moved.
    window = np.array([np.minimum(window[0], -widest / 50), np.maximum(window[1], widest / 50)])
    fov = fov * MM if fov.max() > 2 else fov  # old files give it in mm
    return ImagedSlices(axes, thickness, centre + np.outer(offsets, normal), fov, window, delay)


def _defined(timeline: Timeline, key: str, default: Floats) -> Floats:
    found = timeline.numbers(key)
    return found if found is not None and found.shape == default.shape else default
