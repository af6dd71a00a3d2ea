"""The keys with which a phantom, a region or a table of maps moves alike in every shot."""

from typing import Annotated

import numpy as np
from pydantic import Field

from seqsim.core.arrays import Floats
from seqsim.core.keys import KeyTable, Number, plausible
from seqsim.core.units import MM
from seqsim.phantom.flow import Flow, affine_field

_THREE = Field(min_length=3, max_length=3)
_Velocity = Annotated[list[Annotated[Number, plausible(-5000, 5000, "mm/s")]], _THREE]
_Acceleration = Annotated[list[Annotated[Number, plausible(-1e5, 1e5, "mm/s²")]], _THREE]
_VelocityRow = Annotated[list[Annotated[Number, plausible(-1000, 1000, "1/s")]], _THREE]
_AccelerationRow = Annotated[list[Annotated[Number, plausible(-1e4, 1e4, "1/s²")]], _THREE]


class FlowKeys(KeyTable):
    """A velocity and an acceleration, each with its gradient: row i holds the derivatives of component i."""

    velocity_mm_s: _Velocity = Field(default=[0, 0, 0])
    """The velocity along x, y and z at each shot's excitation."""
    acceleration_mm_s2: _Acceleration = Field(default=[0, 0, 0])
    """The acceleration along x, y and z."""
    velocity_gradient_per_s: Annotated[list[_VelocityRow], _THREE] = Field(default=[[0, 0, 0]] * 3)
    """3 × 3: row i holds the derivatives of the velocity's component i along x, y and z."""
    acceleration_gradient_per_s2: Annotated[list[_AccelerationRow], _THREE] = Field(default=[[0, 0, 0]] * 3)
    """The same for the acceleration."""
    velocity_spread_mm_s: Annotated[Number, plausible(0, 1000, "mm/s")] = 0.0
    """The standard deviation of each component of a further, random velocity of each spin."""

    def flow(self, centre: Floats) -> Flow:
        """Convert them to SI units. The velocity and the acceleration hold at `centre`, (3,) in m."""
        return Flow(
            affine_field(np.array(self.velocity_mm_s) * MM, np.array(self.velocity_gradient_per_s), centre),
            affine_field(
                np.array(self.acceleration_mm_s2) * MM, np.array(self.acceleration_gradient_per_s2), centre
            ),
            self.velocity_spread_mm_s * MM,
        )
