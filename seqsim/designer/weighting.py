"""The b-matrix of a shot as a function of its lobes: diffusion, imaging and cross terms."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.errors import InfeasibleError
from seqsim.core.tensors import outer, to_matrix, to_six, trace
from seqsim.core.units import MS, S_MM2, TICK
from seqsim.designer.lobes import ShotTiming, channel_matrices
from seqsim.designer.shot import Shot
from seqsim.pathways import Echo, find_echoes

_PROBE = 1e9
"""The b of the lobes that probe the cross terms, s/m². The result does not depend on it."""


class BMatrixTerms(NamedTuple):
    """Six-element b-matrices in s/m², each (volumes, echoes, 6), with echoes ordered by image row."""

    diffusion: Floats
    imaging: Floats
    cross: Floats

    @property
    def total(self) -> Floats:
        return self.diffusion + self.imaging + self.cross


@dataclass(frozen=True, eq=False)
class Weighting:
    """The b-matrix of any weighted volume with one variant of the crushers, for any waveform.

    A volume turns the encoding's channels by R and scales them by √b. With W = √b R, it plays
    B = W Q Wᵀ + W C + Cᵀ Wᵀ + imaging. For a linear encoding, W is the vector w = √b · direction and Q is 1.
    """

    tensor: Floats
    """Q, (channels, channels)."""
    coupling: Floats
    """C, (echoes, channels, 3): the integral of each channel's k times the imaging gradients' k."""
    imaging: Floats  # (echoes, 6)

    def of(self, channels: slice, cancelled: bool) -> Weighting:
        """For one of several shapes. If its cross terms are `cancelled`, W is what comes before that."""
        tensor, coupling = self.tensor[channels, channels], self.coupling[:, channels]
        if not cancelled or len(tensor) == 1:
            return Weighting(tensor, coupling, self.imaging)
        return Weighting(
            tensor, 0 * coupling, self.imaging - to_six(coupling.mT @ np.linalg.pinv(tensor) @ coupling)
        )

    def terms(self, weights: Floats) -> BMatrixTerms:
        """For volumes with the matrices W in `weights`, (volumes, 3, channels)."""
        matrices = weights[:, None]
        cross = matrices @ self.coupling
        imaging = np.tile(self.imaging, (len(weights), 1, 1))
        diffusion = to_six(matrices @ self.tensor @ matrices.mT) + np.zeros_like(imaging)
        return BMatrixTerms(diffusion, imaging, to_six(cross + cross.mT))

    def adjusted(self, b: Floats, directions: Floats) -> Floats:
        """The weights (volumes, 3) at which the middle echo's B has the trace `b`.

        A linear encoding also turns until the principal axis is the direction u. With h = w + c, B is
        h hᵀ + rest. The trace fixes |h|, and B u ∥ u fixes the part of h across u.
        """
        middle, weights, on = len(self.coupling) // 2, np.zeros_like(directions), b > 0
        coupling, u, linear = self.coupling[middle], directions[on], len(self.tensor) == 1
        rest = self.imaging[middle] - linear * outer(coupling[0])
        if (b[on] < 4 * trace(rest)).any():
            raise InfeasibleError(
                f"cross_terms = 'adjust' cannot play the shell b = {b[on].min() / S_MM2:g} s/mm², because "
                "the imaging gradients rival it. "
                f"The least that works is {np.ceil(4 * trace(rest) / S_MM2):g} s/mm²."
            )
        square = b[on] - trace(rest)
        if not linear:
            cross = np.einsum("vij,ji->v", channel_matrices(u, 3), coupling)
            weights[on] = (np.sqrt(square + cross**2) - cross)[:, None] * u
            return weights
        pull = u @ to_matrix(rest)
        across = pull - u * (pull * u).sum(axis=1, keepdims=True)
        along = np.sqrt((square + np.sqrt(square**2 - 4 * (across**2).sum(axis=1))) / 2)[:, None]
        weights[on] = along * u - across / along - coupling[0]
        return weights


def measure_weighting(shot: Shot, timing: ShotTiming, variant: int) -> Weighting:
    """B is quadratic in W, so a few shots fix it: each channel alone on x with either sign."""
    scale, coupling = np.sqrt(_PROBE), []
    for channel in range(timing.channels):
        probe = np.zeros((3, timing.channels))
        probe[0, channel] = scale
        plus, minus = (
            played_b(shot, timing, sign * probe / np.sqrt(timing.efficiency), variant) for sign in (1, -1)
        )
        coupling.append(((plus - minus) / 2)[:, [0, 3, 4]] / (scale * np.array([2, 1, 1])))
    imaging = (plus + minus) / 2 - to_six(probe @ timing.tensor @ probe.T)
    return Weighting(timing.tensor, np.stack(coupling, axis=1), imaging)


def played_b(
    shot: Shot, timing: ShotTiming, amplitudes: Floats, variant: int = 0, reversed_: bool = False
) -> Floats:
    """(echoes, 6) in s/m², by the echoes' rows in the image."""
    matrices = np.array([echo.b for echo in imaging_echoes(shot, timing, amplitudes, variant, reversed_)])
    return matrices[np.argsort([echo.row for echo in shot.readout._echoes], kind="stable")]


def imaging_echoes(
    shot: Shot, timing: ShotTiming, amplitudes: Floats, variant: int = 0, reversed_: bool = False
) -> list[Echo]:
    """The echoes of one shot that are no navigators, in the order read."""
    echoes = [
        e for e in find_echoes(shot.timeline(timing, amplitudes, variant, reversed_)) if not e.navigator
    ]
    if len(echoes) < max(len(shot.readout._echoes), 1):
        raise InfeasibleError(
            f"At a TE of {timing.te * TICK / MS:g} ms, too little of tissue's echo is left to follow. "
            "Shorten TE, the mixing time or the train of lines."
        )
    return echoes[-len(shot.readout._echoes) :]
