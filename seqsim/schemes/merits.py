"""Figures of merit of (N, 3) unit directions, after Kingsley 2006 and Hasan 2002."""

import math

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.tensors import MULTIPLICITY, outer, to_matrix, to_six
from seqsim.schemes.geometric import POLYHEDRAL
from seqsim.schemes.rotation import least_over_rotations
from seqsim.schemes.rules import gives_tensor
from seqsim.schemes.table import encoding_matrix


def all_merits(directions: Floats) -> dict[str, float | None]:
    """Compute every figure of merit of a scheme.

    Parameters
    ----------
    directions
        (N, 3) unit vectors.

    Returns
    -------
    dict[str, float | None]
        The results of this module's functions by name. `variance_ratio` is the total variance over that of
        the icosahedral six in the same scan time. The condition numbers and variances are None if the scheme
        gives no tensor.
    """
    noise = _noise_merits(directions) if gives_tensor(directions) else (None,) * 5
    keys = ("condition", "condition_min", "condition_max", "total_variance", "variance_ratio")
    return {
        "b_merit": b_merit(directions),
        **spacing(directions),
        **dict(zip(keys, noise, strict=True)),
        "gas": gas(directions),
        "vdp_max": vdp_max(directions),
        "balance": balance(directions),
        "energy": energy(directions),
    }


def b_merit(directions: Floats) -> float:
    """Return BMerit: the b that all directions can reach, over the b of one gradient axis. From 1 to 3."""
    return float(1 / np.abs(directions).max() ** 2)


def spacing(directions: Floats) -> dict[str, float]:
    """Return the largest gradient dot product (GDP) of two axes, and their angle (Kingsley, Eq. 190)."""
    from scipy.spatial import KDTree

    chord = KDTree(np.vstack([directions, -directions])).query(directions, k=2)[0][:, 1].min()
    cosine = max(0.0, 1 - float(chord) ** 2 / 2)
    return {"gdp_max": cosine, "min_angle_deg": math.degrees(math.acos(cosine))}


def vdp_max(directions: Floats) -> float:
    """Return the vector dot product (VDP) between the worst-covered axis and its nearest direction.

    It equals the inner radius of the convex hull of the directions and their opposites. Higher is better.
    """
    from scipy.spatial import ConvexHull, QhullError

    try:
        return float(np.abs(ConvexHull(np.vstack([directions, -directions])).equations[:, 3]).min())
    except QhullError:  # all in one plane
        return 0.0


def gas(directions: Floats) -> float:
    """Return the guaranteed anisotropic sensitivity, GAS (Kingsley, Eq. 191).

    It is the range of cos² between a fibre and the directions, for the fibre that makes it least.
    """
    return least_over_rotations(lambda turns: np.ptp((turns[:, :, 0] @ directions.T) ** 2, axis=1))[0]


def balance(directions: Floats) -> float:
    """Return the squared length of the directions' sum. At 0, their mean cross term vanishes."""
    return float((directions.sum(axis=0) ** 2).sum())


def energy(directions: Floats) -> float:
    """Return the Coulomb energy of unit charges at both ends of each axis (Hasan, Eq. 15).

    It is infinite if an axis is repeated.
    """
    total = len(directions) / 2
    for row, direction in enumerate(directions[1:], start=1):
        cosine = np.abs(directions[:row] @ direction)
        if cosine.max() > 1 - 1e-12:
            return math.inf
        total += 2 * ((2 - 2 * cosine) ** -0.5 + (2 + 2 * cosine) ** -0.5).sum()
    return float(total)


def condition_range(directions: Floats) -> tuple[float, float]:
    """Return the least and the largest condition number of the encoding matrix, over all rotations."""
    # Six tensors with the moments of the set stand in for it, however large it is.
    tensors = to_matrix(np.linalg.qr(outer(directions)).R)

    def turned(turns: Floats) -> Floats:
        encoding = to_six(turns[:, None] @ tensors @ turns[:, None].mT) * MULTIPLICITY
        values = np.linalg.eigvalsh(encoding.mT @ encoding)
        return np.asarray(np.sqrt(values[:, -1] / values[:, 0]))

    return least_over_rotations(turned)[0], -least_over_rotations(lambda turns: -turned(turns))[0]


def total_variance(directions: Floats) -> float:
    """Return the summed variance of the tensor's nine elements, for ADCs of unit variance (Hasan, Eq. 13)."""
    return float((np.linalg.pinv(encoding_matrix(directions)) ** 2).sum(axis=1) @ MULTIPLICITY)


def _noise_merits(directions: Floats) -> tuple[float, ...]:
    variance = total_variance(directions)
    at_equal_time = 6 * total_variance(POLYHEDRAL["6v"]()) / len(directions)
    condition = float(np.linalg.cond(encoding_matrix(directions)))
    return condition, *condition_range(directions), variance, variance / at_equal_time
