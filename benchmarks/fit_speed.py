"""The weighted fits of the tensor and of DKI, timed beside DIPY's on the same data in one run."""

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.dki import DiffusionKurtosisModel
from dipy.reconst.dti import TensorModel
from scipy.spatial.transform import Rotation

from benchmarks.timing import best_of
from seqsim.core.arrays import Floats
from seqsim.core.tensors import MULTIPLICITY, outer, to_six
from seqsim.core.units import MM2_S, S_MM2
from seqsim.estimator import fit_tensor
from seqsim.estimator.kurtosis import KurtosisModel
from seqsim.schemes import named

VOXELS = 200_000
KURTOSIS_VOXELS = 4_000


def measure() -> list[tuple[str, float, str]]:
    return [
        ("Weighted fit of 200,000 voxels × 65 volumes: DIPY's time / ours", _tensor(), ">= 40"),
        ("DKI of 4,000 voxels × 105 volumes with MK, AK and RK: DIPY's time / ours", _kurtosis(), ">= 5"),
    ]


def _tensor() -> float:
    directions = np.vstack([np.zeros(3), named("energy-64")])
    b_values = np.r_[0, np.full(64, 1000.0)]
    b = outer(directions) * b_values[:, None] * S_MM2
    signal = _white_matter(b, VOXELS, 1)
    model = TensorModel(gradient_table(b_values, bvecs=directions), fit_method="WLS")  # type: ignore[no-untyped-call]

    def ours() -> tuple[Floats, ...]:
        fit = fit_tensor(signal, b)
        return fit.fa, fit.md, fit.v1

    def theirs() -> tuple[Floats, ...]:
        fit = model.fit(signal)
        return fit.fa, fit.md, fit.evecs[..., 0]

    (our_time, (our_fa, *_)), (their_time, (their_fa, *_)) = best_of(ours), best_of(theirs)
    if np.abs(our_fa - their_fa).max() > 1e-3:
        raise RuntimeError("The two fits disagree, so their times cannot be compared.")
    return their_time / our_time


def _kurtosis() -> float:
    directions = np.vstack([np.zeros((5, 3)), *[named("energy-50")] * 2])
    b_values = np.repeat([0, 1000.0, 2000.0], [5, 50, 50])
    b = outer(directions) * b_values[:, None] * S_MM2
    signal = _white_matter(b, KURTOSIS_VOXELS, 0.5, 0.4)
    model = DiffusionKurtosisModel(gradient_table(b_values, bvecs=directions), fit_method="WLS")  # type: ignore[no-untyped-call]

    def ours() -> tuple[Floats, ...]:
        maps = KurtosisModel(b).fit(signal, "wls").maps
        return maps["mk"], maps["ak"], maps["rk"]

    def theirs() -> tuple[Floats, ...]:
        fit = model.fit(signal)
        return fit.mk(), fit.ak(), fit.rk()

    (our_time, our_maps), (their_time, their_maps) = best_of(ours), best_of(theirs)
    if np.percentile(np.abs(np.subtract(our_maps, their_maps)), 95) > 1e-3:
        raise RuntimeError("The two fits disagree, so their times cannot be compared.")
    return their_time / our_time


def _white_matter(b: Floats, voxels: int, share: float, slower: float = 1.0) -> Floats:
    """Random fibres, with Rician noise at SNR 30. All but a `share` of the water is `slower`."""
    random = np.random.default_rng(0)
    turns = Rotation.from_quat(random.normal(size=(voxels, 4))).as_matrix()
    tensors = to_six(turns * [1.5e-3, 0.5e-3, 0.4e-3] @ turns.mT) * MM2_S
    free = np.exp(-tensors @ (b * MULTIPLICITY).T)
    clean = share * free + (1 - share) * free**slower
    real, imaginary = random.normal(scale=1 / 30, size=(2, *clean.shape))
    return np.asarray(1000 * np.hypot(clean + real, imaginary), dtype=np.float32)
