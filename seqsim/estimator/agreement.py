"""Compare two sets of maps, such as a fit and the truth."""

from collections.abc import Mapping, Sequence

import numpy as np

from seqsim.core.arrays import Bools, Floats
from seqsim.estimator.model import Maps

_LABELS = {"s0": "S0", "v1": "direction", "color_fa": "direction", "f": "f", "d_star": "D*"}
_LABELS |= {"ufa": "µFA", "k_bulk": "isotropic kurtosis", "k_mu": "anisotropic kurtosis"}
DIFFUSIVITIES = ("md", "adc", "d", "d_star")
_LEAST_F = 0.01


def label(name: str) -> str:
    """Return what figures and reports call a map."""
    return _LABELS.get(name, name.upper())


def difference_key(name: str) -> str:
    """Return the key of a map's difference, which names its unit."""
    return "angle_deg" if name == "v1" else f"{name}_percent" if name in DIFFUSIVITIES else name


def differences(maps: Maps, reference: Maps, names: Sequence[str]) -> dict[str, Floats]:
    """Compute the differences of some maps from a reference, voxel by voxel.

    Parameters
    ----------
    maps, reference
        In one unit.
    names
        The maps to compare.

    Returns
    -------
    dict[str, Floats]
        An array (...) under each `difference_key`. That of a diffusivity is in per cent, and NaN unless the
        reference's is positive. That of D* also needs an f above 0.01. The angle is NaN unless the reference
        has a clear direction: FA above 0.2 and λ₁ above 1.2 λ₂.
    """

    def difference(name: str) -> Floats:
        one, other = maps[name], reference[name]
        if name == "v1":
            clear = (reference["fa"] > 0.2) & (reference["l1"] > 1.2 * reference["l2"])
            return np.where(
                clear, np.degrees(np.arccos(np.abs((one * other).sum(axis=-1)).clip(max=1))), np.nan
            )
        if name in DIFFUSIVITIES:
            known = reference["f"] > _LEAST_F if name == "d_star" else other > 0
            return 100 * (one / np.where(known, other, np.nan) - 1)
        return one - other

    return {difference_key(name): difference(name) for name in names}


def summary(errors: Mapping[str, Floats], inside: Bools) -> dict[str, float | None]:
    """Summarise `differences` over a region, whose mask is `inside`.

    Returns
    -------
    dict[str, float | None]
        `voxels`, and for each difference `<key>_median` and `<key>_95`, the 95th percentile of its
        magnitude. These are None where no voxel has a value.
    """
    result: dict[str, float | None] = {"voxels": int(inside.sum())}
    for key, image in errors.items():
        values = image[inside & np.isfinite(image)]
        result[f"{key}_median"] = float(np.median(values)) if len(values) else None
        result[f"{key}_95"] = float(np.percentile(np.abs(values), 95)) if len(values) else None
    return result
