"""All checks, in one list."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

from seqsim.checks import acoustics, blocks, ge, load, siemens
from seqsim.checks.findings import Check, Fault, as_warning, bounded, judged
from seqsim.checks.pns import stimulation_check
from seqsim.core.units import GAMMA_BAR, TICK
from seqsim.hardware.scanner import Profile, Scanner
from seqsim.timeline import Block, Timeline

_NO_SCANNER = "no scanner is given"
_INTERPRETER_CHECKS = ("raster", "dead times", "interpreter rules", "interpreter advice")


def check_sequence(timeline: Timeline, scanner: Scanner | None) -> tuple[Check, ...]:
    """Check a sequence against a scanner's limits and its interpreter's rules.

    Parameters
    ----------
    timeline
        The sequence.
    scanner
        Without one, peaks are measured and only continuity is judged.

    Returns
    -------
    tuple[Check, ...]
        Always the same checks, in the same order.
    """
    firsts = blocks.first_played(timeline)

    def each(find: Callable[..., Iterable[Fault]], limit: Any) -> list[Fault]:
        return [fault for number, block in firsts for fault in find(number, block, limit)]

    def limit(name: str) -> float | None:
        return getattr(scanner, name, None)

    step, timing = None, [Check(name, "not checked", _NO_SCANNER) for name in _INTERPRETER_CHECKS]
    if scanner:
        step = scanner.max_slew * GAMMA_BAR * scanner.profile.raster * TICK
        timing = _interpreter(timeline, firsts, scanner.profile, step)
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


def _interpreter(
    timeline: Timeline, firsts: Sequence[tuple[int, Block]], profile: Profile, step: float
) -> list[Check]:
    """The checks against a vendor's profile. `step` is the largest jump of a gradient, in Hz/m."""
    raster = (fault for first in firsts for fault in blocks.raster_faults(*first, profile))
    dead_times: Iterable[Fault]
    details = [f"{profile.vendor} profile"] * len(_INTERPRETER_CHECKS)
    if profile.segment_gap:
        segments = ge.Segments(timeline, profile)
        dead_times, rules = segments.dead_time_faults(), segments.rule_faults(step)
        advice = segments.advice_faults()
        details[2] += f"; {segments.memory}"
    else:
        dead_times = (fault for first in firsts for fault in blocks.dead_time_faults(*first, profile))
        rules = chain(siemens.sample_count_faults(firsts, profile), siemens.segment_faults(firsts, profile))
        advice = chain(
            siemens.workaround_faults(timeline), siemens.segment_length_faults(timeline, firsts, profile)
        )
    faults = raster, dead_times, rules, advice
    *binding, advisory = map(judged, _INTERPRETER_CHECKS, faults, details, strict=True)
    return [*binding, as_warning(advisory)]


def _banded(name: str, find: Callable[..., Iterable[Fault]], timeline: Timeline, bands: Any) -> Check:
    if not bands:
        return Check(name, "not checked", "no forbidden bands are given")
    return judged(name, find(timeline, bands), f"forbidden bands: {len(bands)}")
