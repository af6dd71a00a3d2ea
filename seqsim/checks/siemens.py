"""Rules of the Siemens Pulseq interpreter that a timing check misses."""

from collections.abc import Iterator, Sequence

from seqsim.checks.findings import Fault
from seqsim.hardware.scanner import Profile
from seqsim.timeline import Block, Timeline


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
