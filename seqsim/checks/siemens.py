"""Rules of the Siemens Pulseq interpreter that a timing check misses."""

from collections.abc import Iterator, Sequence

from seqsim.checks.findings import Fault
from seqsim.hardware.scanner import Profile
from seqsim.timeline import ADC, Block, Timeline


def sample_count_faults(firsts: Sequence[tuple[int, Block]], profile: Profile) -> Iterator[Fault]:
    """Find ADC events whose length differs from the first one's, or is no multiple of the profile's divisor.

    `firsts` holds the distinct blocks with their numbers, from `first_played`.
    """
    counts = [(number, block.adc.count) for number, block in firsts if block.adc]
    for number, count in counts:
        if count % profile.sample_divisor:
            nearest = count + -count % profile.sample_divisor
            yield Fault(
                number, f"the sample count (a multiple of {profile.sample_divisor})", count, nearest, ""
            )
        if count != counts[0][1]:
            yield Fault(number, "the sample count (one for all ADC events)", count, counts[0][1], "")


def segment_faults(firsts: Sequence[tuple[int, Block]], profile: Profile) -> Iterator[Fault]:
    """Find ADC events that are too long for one segment, and cannot be cut into equal ones."""
    for number, block in firsts:
        if block.adc and _needs_segments(block.adc, profile) and not _segment_lengths(block.adc, profile):
            what = (
                f"the sample count (no cut into up to {profile.most_segments} equal segments gives a "
                f"multiple of {profile.sample_divisor} samples on the gradient raster)"
            )
            yield Fault(number, what, block.adc.count, profile.segment_samples, "")


def segment_length_faults(
    timeline: Timeline, firsts: Sequence[tuple[int, Block]], profile: Profile
) -> Iterator[Fault]:
    """Find ADC events that need segments, whose length the definition MaxAdcSegmentLength does not give.

    It must then be set at the console.
    """
    stated = timeline.numbers("MaxAdcSegmentLength")
    length = float(stated[0]) if stated is not None and len(stated) else 0
    for number, block in firsts:
        if block.adc and _needs_segments(block.adc, profile):
            lengths = _segment_lengths(block.adc, profile)
            if lengths and length not in lengths:
                what = f"the definition MaxAdcSegmentLength (for {block.adc.count} samples)"
                yield Fault(number, what, length, lengths[0], "")


def _needs_segments(adc: ADC, profile: Profile) -> bool:
    return 0 < profile.segment_samples < adc.count


def _segment_lengths(adc: ADC, profile: Profile) -> list[int]:
    """Those that can be played, the longest first."""
    lengths = (adc.count // n for n in range(1, profile.most_segments + 1) if not adc.count % n)
    return [
        n
        for n in lengths
        if n <= profile.segment_samples and not (n % profile.sample_divisor or n * adc.dwell % profile.raster)
    ]


def workaround_faults(timeline: Timeline) -> Iterator[Fault]:
    """Find a definition named TE or TR, and labels that are not set before the first ADC event.

    Both are legal Pulseq. Some versions of the interpreter have stumbled over them (reports 82 and 104 in the
    repository pulseq/pulseq).
    """
    for name in {"TE", "TR"} & timeline.definitions.keys():
        yield Fault(1, f"the number of definitions named {name}", 1, 0, "")
    if not len(timeline.adcs.position):
        return
    first_adc = int(timeline.adcs.position[0])
    ready = {
        label.name for b in timeline.played(0, first_adc + 1) for label in b.labels if not label.increment
    }
    for name in {label.name for block in timeline.blocks for label in block.labels} - ready:
        yield Fault(first_adc + 1, f"the number of times that {name} is set before the first ADC", 0, 1, "")
