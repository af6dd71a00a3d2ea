"""All checks, in one list."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from seqsim.checks import acoustics, blocks, load, vendor
from seqsim.checks.findings import Check, Fault, bounded, judged
from seqsim.checks.pns import stimulation_check
from seqsim.core.units import GAMMA_BAR, TICK
from seqsim.hardware.scanner import Scanner
from seqsim.timeline import Timeline

_NO_SCANNER = "no scanner is given"


def check_sequence(timeline: Timeline, scanner: Scanner | None) -> tuple[Check, ...]:
    """Without a scanner, peaks are measured and only continuity is judged."""
    firsts = blocks.first_played(timeline)

    def each(find: Callable[..., Iterable[Fault]], limit: Any) -> list[Fault]:
        return [fault for number, block in firsts for fault in find(number, block, limit)]

    def limit(name: str) -> float | None:
        return getattr(scanner, name, None)

    step = scanner.max_slew * GAMMA_BAR * scanner.profile.raster * TICK if scanner else None
    if scanner:
        profile = scanner.profile
        rules = (
            vendor.ge_faults(timeline)
            if profile.segment_gap
            else vendor.siemens_faults(timeline, firsts, profile)
        )
        timing = [
            judged("raster", each(blocks.raster_faults, profile), f"{profile.vendor} profile"),
            judged("dead times", each(blocks.dead_time_faults, profile), f"{profile.vendor} profile"),
            judged("interpreter rules", rules, f"{profile.vendor} profile"),
        ]
    else:
        timing = [
            Check(name, "not checked", _NO_SCANNER) for name in ("raster", "dead times", "interpreter rules")
        ]
    b1 = bounded("peak B1", each(blocks.b1_peaks, limit("max_b1")), "max_b1_uT")
    assumed = bool(scanner and scanner.max_b1 and "max_b1" in scanner.preset_limits)
    return (
        *timing,
        bounded("gradient amplitude", each(blocks.gradient_peaks, limit("max_grad")), "max_grad_mT_m"),
        bounded("slew rate", each(blocks.slew_peaks, limit("max_slew")), "max_slew_T_m_s"),
        judged("continuity", blocks.continuity_faults(timeline, step), "gradients at the joints of blocks"),
        replace(b1, detail=b1.detail + " (assumed by the preset)" * assumed),
        bounded("B1 RMS", load.b1_rms(timeline, limit("max_b1_rms")), "max_b1_rms_uT"),
        bounded("gradient load", load.gradient_rms(timeline, limit("max_grad_rms")), "max_grad_rms_mT_m"),
        _banded("acoustic bands", acoustics.band_faults, timeline, scanner and scanner.acoustic_bands),
        _banded("echo spacing", acoustics.spacing_faults, timeline, scanner and scanner.forbidden_spacings),
        stimulation_check(timeline, scanner),
        Check("SAR", "not checked", "it needs the subject and the coil; only the scanner can judge it"),
    )


def _banded(name: str, find: Callable[..., Iterable[Fault]], timeline: Timeline, bands: Any) -> Check:
    if not bands:
        return Check(name, "not checked", "no forbidden bands are given")
    return judged(name, find(timeline, bands), f"forbidden bands: {len(bands)}")
