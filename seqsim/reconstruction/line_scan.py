"""The images of a line scan, in which each row is one readout."""

import numpy as np

from seqsim.core.arrays import Complexes
from seqsim.core.units import MM
from seqsim.reconstruction.solver import Solver
from seqsim.reconstruction.sorting.volumes import Image


class LineScanSolver(Solver):
    """Transforms each line along x. Motion gives each its own phase, so magnitudes are interpolated."""

    def image(self, image: Image) -> Complexes:
        grid, bands = self.grid, self.maps_for(image)
        assert bands
        rows = bands[0].combine(self.coil_images(image)) * bands[0].gain * (MM * grid.matrix[1] / grid.fov[1])
        if len(self.group) > 1:
            self.log.warn("Several slices of a line scan are read at once. Each shows their sum.")
        return np.array([grid.along_lines_by_size(rows)] * len(self.group))

    def coil_images(self, image: Image) -> Complexes:
        rows = np.zeros((self.coils, self.grid.matrix[1], self.grid.shape[0]), np.complex64)
        for shot in image:
            if 0 <= shot.rows[0] < rows.shape[1]:
                rows[:, shot.rows[0]] = self.reader.profiles(shot.lines)[:, 0]
            else:
                self.log.warn(
                    "Some lines lie outside the field of view that the file defines, and are left out."
                )
        return rows
