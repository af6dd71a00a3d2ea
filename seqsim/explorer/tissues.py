"""The tissues on offer, and the signal that a shot leaves of each."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.tensors import MULTIPLICITY
from seqsim.core.units import MM2_S, MS
from seqsim.formats.phantom_file import load_phantom
from seqsim.formats.protocol_file import LoadedProtocol
from seqsim.pathways import Pathway
from seqsim.phantom.phantom import Phantom
from seqsim.viewer import ShownTissue

DISC = "a disc of the tissue"

_FIBRE = (1.7e-3, 0.3e-3, 0.3e-3)


class TissueChoice(NamedTuple):
    """A tissue that the page offers: its relaxation times and its diffusivities."""

    t1_ms: float
    t2_ms: float
    diffusivities_mm2_s: tuple[float, ...]
    """Along x, y and z, which are its principal axes."""

    @property
    def tensor_mm2_s(self) -> Floats:
        """The diffusion tensor, (6,)."""
        return np.pad(self.diffusivities_mm2_s, (0, 3))

    @property
    def shown(self) -> ShownTissue:
        """The same for the viewer."""
        x, y, z = (value * MM2_S for value in self.diffusivities_mm2_s)
        return ShownTissue(self.t1_ms * MS, self.t2_ms * MS, (x, y, z))

    def relaxation(self, pathway: Pathway) -> float:
        """Return the share left at a pathway's echo: T1 acts while it is stored, and T2 otherwise."""
        transverse = pathway.echo - pathway.excitation - pathway.stored
        return math.exp(-transverse / MS / self.t2_ms - pathway.stored / MS / self.t1_ms)

    def attenuation(self, pathway: Pathway) -> float:
        """Return the share that diffusion leaves at a pathway's echo, exp(−b:D)."""
        return math.exp(-(pathway.b * MULTIPLICITY) @ self.tensor_mm2_s * MM2_S)

    def disc(self, diameter_mm: float) -> Phantom:
        """Return a phantom of this tissue: a long cylinder along z."""
        region: dict[str, Any] = {"shape": "cylinder", "size_mm": [diameter_mm, diameter_mm, 600]}
        region |= {"t1_ms": self.t1_ms, "t2_ms": self.t2_ms, "tensor_mm2_s": self.tensor_mm2_s.tolist()}
        return replace(load_phantom({"region": [region]}), name=DISC)


TISSUES = {
    "white matter along x": TissueChoice(830, 80, _FIBRE),
    "white matter along z": TissueChoice(830, 80, _FIBRE[::-1]),
    "grey matter": TissueChoice(1330, 110, (0.8e-3,) * 3),
    "CSF": TissueChoice(3800, 1650, (3.0e-3,) * 3),
}
"""As in the brain phantom, at 3 T."""


def tissue_named(name: str, source: LoadedProtocol) -> TissueChoice:
    """Return the tissue of a menu entry. The protocol's own has the diffusivities of white matter."""
    own = source.file.tissue
    return TISSUES.get(name, TissueChoice(own.t1_ms, own.t2_ms, _FIBRE))
