"""Named scanners, each with its field, gradient limits, PNS model and peak B1."""

from dataclasses import replace
from typing import NamedTuple

from seqsim.hardware.pns import GE_COILS, PNSModel, example_model


class Preset(NamedTuple):
    """The values that `preset` gives to a [scanner] table, under the names of its keys.

    Attributes
    ----------
    field_T
        The true field. A Siemens "3 T" magnet runs at 123.25 MHz, which is 2.89 T.
    max_grad_mT_m, max_slew_T_m_s
        For each axis.
    vendor
        The name of its `Profile`.
    source
        Of the gradient limits.
    stimulation
        A GE coil, or "example". Siemens does not publish its SAFE constants.
    max_b1_uT
        Always assumed, since it depends on the transmit coil and its load. pge2 gives 25 µT or a little
        less as typical, and the same RF power gives less B1 at a higher field.
    pns_published
        Whether `stimulation` is published for this scanner. Otherwise it is assumed.
    """

    field_T: float
    max_grad_mT_m: float
    max_slew_T_m_s: float
    vendor: str
    source: str
    stimulation: str = "example"
    max_b1_uT: float = 20
    pns_published: bool = False

    @property
    def pns(self) -> PNSModel:
        """The PNS model, whose `source` says whether it is published or assumed."""
        model = GE_COILS.get(self.stimulation) or example_model()
        return (
            model if self.pns_published else replace(model, source=f"{model.source} (assumed by the preset)")
        )


_MRIBUILDER = "the scanner list of MRIBuilder.jl"
_PGE2 = "opts.m of HarmonizedMRI/pge2"

PRESETS = {
    "generic-22": Preset(
        1.5, 22, 120, "siemens", "Kingsley 2006; field and slew rate are assumed", max_b1_uT=25
    ),
    "siemens-vision": Preset(2.0, 25, 40, "siemens", "Finsterbusch and Frahm 2000", max_b1_uT=25),
    "siemens-skyra": Preset(2.89, 45, 200, "siemens", "the nominal figures of its XQ gradients"),
    "siemens-prisma": Preset(2.89, 80, 200, "siemens", _MRIBUILDER),
    "siemens-connectom": Preset(2.89, 300, 200, "siemens", _MRIBUILDER),
    "siemens-terra": Preset(6.98, 80, 200, "siemens", _MRIBUILDER, max_b1_uT=15),
    "ge-signa": Preset(
        3.0, 40, 150, "ge", "Hasan, Parker and Alexander 2002; the slew rate is assumed", "zoom"
    ),
    "ge-mr750w": Preset(3.0, 33, 120, "ge", _PGE2, "xrmw", pns_published=True),
    "ge-mr750": Preset(3.0, 50, 200, "ge", _PGE2, "xrm", pns_published=True),
    "ge-premier": Preset(3.0, 70, 200, "ge", _PGE2, "hrmw", pns_published=True),
    "ge-uhp": Preset(3.0, 100, 200, "ge", _PGE2, "hrmbuhp", pns_published=True),
    "ge-magnus": Preset(3.0, 300, 750, "ge", _PGE2, "magnus", pns_published=True),
}
