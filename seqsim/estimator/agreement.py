"""Compare two sets of diffusion tensors, such as a fit and the truth."""

import numpy as np

from seqsim.core.arrays import Bools, Floats
from seqsim.estimator.maps import TensorMaps


def differences(tensor: Floats, reference: Floats) -> dict[str, Floats]:
    """Compute the differences in MD, FA and principal direction, voxel by voxel.

    Parameters
    ----------
    tensor, reference
        (..., 6) in one unit.

    Returns
    -------
    dict[str, Floats]
        Arrays (...): `md_percent`, `fa` (both tensor less reference) and `angle_deg`. The first is NaN unless
        the reference's MD is positive. The angle is NaN unless the reference has a clear direction: FA above
        0.2 and λ₁ above 1.2 λ₂.
    """
    one, other = TensorMaps(tensor), TensorMaps(reference)
    cosine = np.abs((one["v1"] * other["v1"]).sum(axis=-1)).clip(max=1)
    clear = (other["fa"] > 0.2) & (other["l1"] > 1.2 * other["l2"])
    return {
        "md_percent": 100 * (one["md"] / np.where(other["md"] > 0, other["md"], np.nan) - 1),
        "fa": one["fa"] - other["fa"],
        "angle_deg": np.where(clear, np.degrees(np.arccos(cosine)), np.nan),
    }


def summary(tensor: Floats, reference: Floats, inside: Bools) -> dict[str, float | None]:
    """Summarise `differences` over a region.

    Parameters
    ----------
    tensor, reference
        (..., 6) in one unit.
    inside
        (...) the region's mask.

    Returns
    -------
    dict[str, float | None]
        `voxels`, and for each difference `<name>_median` and `<name>_95`, the 95th percentile of its
        magnitude. These are None where no voxel has a value.
    """
    result: dict[str, float | None] = {"voxels": int(inside.sum())}
    for name, values in differences(tensor[inside], reference[inside]).items():
        values = values[np.isfinite(values)]
        result[f"{name}_median"] = float(np.median(values)) if len(values) else None
        result[f"{name}_95"] = float(np.percentile(np.abs(values), 95)) if len(values) else None
    return result
