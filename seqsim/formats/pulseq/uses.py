"""Role tags for the RF pulses of files that have none, as all files before format 1.5."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

from seqsim.pathways import Pathway
from seqsim.pathways.transfer import REFOCUS
from seqsim.timeline import RF, Timeline


def with_rf_uses(timeline: Timeline, pathways: Iterable[Pathway]) -> Timeline:
    """Tag the untagged pulses that only excite, or only refocus, the given pathways.

    PyPulseq takes every untagged pulse for an excitation, so without this its `calculate_kspace` would be
    wrong for a spin echo. The tags change nothing that is played.

    Parameters
    ----------
    timeline
        The sequence.
    pathways
        The main pathway of each echo.

    Returns
    -------
    Timeline
        The same sequence with those tags.
    """
    roles: dict[RF, set[str]] = defaultdict(set)
    for pathway in pathways:
        (first, _), *later = pathway.route
        roles[timeline.rf_events[first]].add("excitation")
        for pulse, kind in later:
            if kind == REFOCUS:
                roles[timeline.rf_events[pulse]].add("refocusing")
    tagged = {
        rf: replace(rf, use=found.pop())
        for rf, found in roles.items()
        if rf.use == "undefined" and len(found) == 1
    }
    blocks = (
        replace(block, rf=tagged[block.rf]) if block.rf in tagged else block for block in timeline.blocks
    )
    return replace(timeline, blocks=tuple(blocks))
