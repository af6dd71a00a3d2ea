"""Models of peripheral nerve stimulation (PNS), and the low-pass filters that compute them."""

from dataclasses import dataclass
from functools import cache
from typing import ClassVar, NamedTuple

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.units import MS, US

_LOG_STEP = 0.8
_RATES = 12 * np.exp(-_LOG_STEP * np.arange(10))
"""The chronaxie kernel is a sum of exponentials, since 1 / (1 + x)² = ∫ u exp(−u) exp(−u x) du. The trapezoid
rule in ln u, with these values of u, gives the response to a ramp within 0.03%."""
_PGE2_CHRONAXIES = 20
"""The length of the kernel in `pns.m` of HarmonizedMRI/pge2, the check of GE's Pulseq interpreter."""


class FilterBank(NamedTuple):
    """First-order low-pass filters on the slew of each axis. The axes add as a root sum of squares.

    Attributes
    ----------
    name
        What is stimulated, in the words of a fault.
    limit
        The highest level allowed. 1 is the model's threshold.
    rates
        (axis, filter): in one raster step, a filter's output decays by exp(−rate).
    weights
        (axis, filter), s·m/T: the level that an output of 1 T/m/s gives.
    rectified
        True for SAFE, which samples the gradient in the middle of each raster step, rectifies the input of
        its second filter, and adds the magnitudes of the outputs. Otherwise they add with their signs.
    length
        Raster steps after which the kernel is cut off, or 0 if it never is.
    """

    name: str
    limit: float
    rates: Floats
    weights: Floats
    rectified: bool
    length: int = 0


@dataclass(frozen=True, eq=False)
class SAFEModel:
    """The SAFE model of Hebrank and Gebhardt (ISMRM 2000), which Siemens scanners use.

    Attributes
    ----------
    source
        Where the constants come from, in words that follow "by".
    time_constants
        (axis, filter) in s, for three filters.
    weights
        (axis, filter), s·m/T: each filter's share of the threshold for a slew of 1 T/m/s.
    cardiac
        The constants for stimulation of the heart, if they are known. Both models must hold.
    """

    source: str
    time_constants: Floats
    weights: Floats
    cardiac: SAFEModel | None = None

    usual_limit: ClassVar[float] = 1.0
    design_share: ClassVar[float] = 0.999
    """Of the limit, that a design may use. The rest covers the six digits of a Pulseq file."""

    def banks(self, step: float, limit: float) -> list[FilterBank]:
        """Give the filters, discretised as PyPulseq and MATLAB Pulseq do.

        Parameters
        ----------
        step
            The gradient raster in s.
        limit
            The share of the threshold that is allowed. For the heart it is never taken above 1.

        Returns
        -------
        One bank for the nerves, and one for the heart if there is a cardiac model.
        """
        models = [("nerve stimulation", limit, self), ("cardiac stimulation", min(limit, 1), self.cardiac)]
        return [
            FilterBank(name, most, np.log1p(step / model.time_constants), model.weights, True)
            for name, most, model in models
            if model
        ]


@dataclass(frozen=True)
class ChronaxieModel:
    """GE's model: each axis's slew is convolved with (coil_length / rheobase) · c / (c + t)².

    Attributes
    ----------
    source
        Where the constants come from, in words that follow "by".
    chronaxie
        c, in s: a ramp of this length needs twice the rheobase to stimulate.
    rheobase
        The dB/dt at which an endless ramp stimulates, in T/s.
    coil_length
        The coil's effective length in m, which turns a slew rate into dB/dt.
    """

    source: str
    chronaxie: float
    rheobase: float
    coil_length: float

    usual_limit: ClassVar[float] = 0.8
    """The normal operating mode. pge2 refuses more."""
    design_share: ClassVar[float] = 0.99
    """Of the limit, that a design may use. Ways to sum the kernel on a 4 µs raster differ by about 1%."""

    def banks(self, step: float, limit: float) -> list[FilterBank]:
        """Give the filters for the exact integral and for pge2's sum. Both must hold.

        pge2 takes the kernel at the end of each raster step, which gives about 1% less. It also cuts the
        kernel off, which can give more: the ramp down of a long lobe is then not offset by its ramp up.

        Parameters
        ----------
        step
            The gradient raster in s.
        limit
            The share of the threshold that is allowed.

        Returns
        -------
        The two banks.
        """
        rates = np.tile(_RATES * step / self.chronaxie, (3, 1))
        weights = np.tile(_LOG_STEP * _RATES * np.exp(-_RATES) * self.coil_length / self.rheobase, (3, 1))
        exact = FilterBank("nerve stimulation", limit, rates, weights, False)
        length = int(_PGE2_CHRONAXIES * self.chronaxie / step + 1e-9)
        return [exact, exact._replace(weights=weights * rates / np.expm1(rates), length=length)]


PNSModel = SAFEModel | ChronaxieModel

GE_COILS = {
    name: ChronaxieModel(f"the published constants of GE's coil {name}", chronaxie * US, rheobase, length)
    for name, (chronaxie, rheobase, length) in {
        "xrm": (334, 23.4, 0.333),
        "xrmw": (360, 20.0, 0.324),
        "whole": (370, 23.7, 0.344),
        "zoom": (354, 29.1, 0.309),
        "hrmbuhp": (359, 26.5, 0.370),
        "hrmw": (642.4, 17.9, 0.310),
        "magnus": (611, 52.2, 0.324),  # its table has 52.2 T/s and its code 55.2; the lower is the stricter
    }.items()
}
"""From `opts.m` of HarmonizedMRI/pge2."""


@cache
def example_model() -> SAFEModel:
    """Return the SAFE model with the values that PyPulseq ships as an example.

    They are repeated here, because importing PyPulseq takes longer than most designs.
    """
    time_constants = np.array([[0.20, 0.03, 3.00], [1.50, 2.50, 0.15], [2.00, 0.12, 1.00]]) * MS
    shares = np.array([[0.40, 0.10, 0.50], [0.55, 0.15, 0.30], [0.42, 0.40, 0.18]])
    scales, thresholds = np.array([0.35, 0.31, 0.25]), np.array([30.0, 15.0, 25.0])
    source = "the SAFE model with example values, which describe no real scanner"
    return SAFEModel(source, time_constants, shares * (scales / thresholds)[:, None])
