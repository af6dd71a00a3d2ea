"""Grids without symmetry, and FSL's axes on them, worked out without seqsim."""

import nibabel
import numpy as np
from scipy.spatial.transform import Rotation

SHAPE = (5, 4, 3)
TILT = Rotation.from_rotvec([0.2, -0.3, 0.25]).as_matrix()
RIGHT_HANDED = nibabel.affines.from_matvec(TILT * [2, 3, 4], [11, -7, 5])
LEFT_HANDED = nibabel.affines.from_matvec(TILT[:, [1, 0, 2]] * [2, 3, 4], [11, -7, 5])
HANDS = {"right": RIGHT_HANDED, "left": LEFT_HANDED}
REORDERINGS = [[[0, -1], [1, 1], [2, 1]], [[1, 1], [2, -1], [0, -1]], [[1, -1], [0, 1], [2, 1]]]


def fsl_frame(affine):
    """The voxel axes as columns, with the first reversed in a right-handed image."""
    axes = affine[:3, :3] / nibabel.affines.voxel_sizes(affine)
    return axes * [-1 if np.linalg.det(axes) > 0 else 1, 1, 1]


def image(data, affine):
    return nibabel.Nifti1Image(np.asarray(data, np.float32), affine)
