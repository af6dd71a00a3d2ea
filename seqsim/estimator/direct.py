"""MD and anisotropy straight from the ADCs of an icosahedral shell (Kingsley 2006, Eqs. 175 to 179)."""

import numpy as np

from seqsim.core.arrays import Array, Floats
from seqsim.core.errors import InputError
from seqsim.core.tensors import MULTIPLICITY, to_six, trace
from seqsim.estimator.indices import fractional_from_scaled, ratio
from seqsim.estimator.voxels import VoxelBlock, mean_b, over_voxels, require_matching

_IDENTITY = to_six(np.eye(3))
_ISOTROPIC_MOMENTS = (np.outer(_IDENTITY, _IDENTITY) + np.diag(2 / MULTIPLICITY)) / 15
"""The mean of (g gᵀ)(g gᵀ)ᵀ over all unit vectors g, with g gᵀ as six elements: (6, 6)."""
_TOLERANCE = 0.01


def direct_maps(signal: Array, b: Floats, mask: Array | None = None) -> dict[str, Floats]:
    """Compute MD and anisotropy from the mean and the scatter of the ADCs, without fitting a tensor.

    The volumes of least b are the reference. Their b is subtracted, so it need not be 0.

    Parameters
    ----------
    signal
        (..., N) images.
    b
        Their b-matrices in s/m², as for `fit_tensor`. The directions must be as uniform as an icosahedron's.
    mask
        (...) non-zero where to compute. By default everywhere.

    Returns
    -------
    dict[str, Floats]
        Images (...): `md_direct` in m²/s, `sra_direct` and `fa_direct`. They are 0 where a sample is
        unusable.
    """
    require_matching(signal, b, mask)
    average = mean_b(b)
    strength = trace(average)
    reference = strength <= strength.min() + 0.02 * np.ptp(strength)
    _require_icosahedral(average[~reference] - average[reference].mean(axis=0))

    def work(block: VoxelBlock) -> tuple[Array, ...]:
        local = -trace(block.design) * block.scale
        decay = block.log[:, reference].mean(axis=1, keepdims=True) - block.log[:, ~reference]
        adc = decay / (local[..., ~reference] - local[..., reference].mean(axis=-1, keepdims=True))
        adc *= block.valid.all(axis=1, keepdims=True)
        sra = np.minimum(ratio(np.sqrt(5) / 2 * adc.std(axis=1), adc.mean(axis=1)), 1)
        return adc.mean(axis=1), sra, fractional_from_scaled(sra)

    images = over_voxels(work, signal, b, mask, "Averaging ADCs")
    return dict(zip(("md_direct", "sra_direct", "fa_direct"), images, strict=True))


def _require_icosahedral(b: Floats) -> None:
    """Raise an InputError unless the directions have the sphere's fourth moments, as the formulas assume."""
    shapes = b / trace(b)[:, None]
    if not len(b) or np.abs(shapes.T @ shapes / len(b) - _ISOTROPIC_MOMENTS).max() > _TOLERANCE:
        raise InputError(
            "The direct maps need a reference image and directions as uniform as an icosahedron's, "
            "such as 6v, 10f, 15e or 21c. Use md, sra and fa."
        )
