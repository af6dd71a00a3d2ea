"""The times from which a phantom's flow is counted, so that every shot sees the same motion."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from seqsim.core.errors import warn
from seqsim.core.units import TICK
from seqsim.engines.job import Job, ShotClock
from seqsim.pathways import Echo, find_echoes
from seqsim.phantom.flow import Flow
from seqsim.timeline import Timeline

_MOST_STRAIN = 0.3


def with_clocks(job: Job) -> Job:
    """Return the job with the times of its shots, which the engines need if any of its voxels flow."""
    flows = [part.conditions.flow for part in job.flowing_parts]
    return replace(job, clocks=shot_clocks(job.timeline, flows)) if any(flows) else job


def shot_clocks(timeline: Timeline, flows: Sequence[Flow]) -> dict[int, ShotClock]:
    """Find the spans from each excitation to its last readout, and warn if `flows` do not suit them.

    Parameters
    ----------
    timeline
        The sequence.
    flows
        Those of the phantom.

    Returns
    -------
    dict[int, ShotClock]
        By span. In the others, such as those of dummy scans, nothing moves.
    """
    shots: dict[int, list[Echo]] = defaultdict(list)
    for echo in sorted(find_echoes(timeline), key=lambda echo: echo.navigator):
        shots[echo.main.route[0][0] + 1].append(echo)
    clocks, edges, linked, longest = dict[int, ShotClock](), timeline.span_edges * TICK, False, 0.0
    for first, echoes in sorted(shots.items()):
        last, own = max(echo.span for echo in echoes), {e.span: e.main.echo for e in reversed(echoes)}
        start, adc = timeline.spans.items[timeline.spans.ids[last]].windows[-1]
        home, stop = echoes[0].main.echo, edges[last] + start * TICK + adc.offsets()[-1]
        linked |= first in clocks or any(echo.effective and echo.main.kind == "FID" for echo in echoes)
        longest = max(longest, stop - edges[first])
        for span in range(first, last + 1):
            times = np.array([edges[first], home, stop, own.get(span, home)]) - edges[span]
            clocks[span] = ShotClock(*times.round(9).tolist())
    if not shots:
        warn("No echo was found from which to count time, so the phantom's flow is left out.")
    if linked:
        warn(
            "The phantom's flow starts anew at each excitation, and these echoes hold signal from earlier "
            "ones, as in a steady state. What flow does to that signal is not simulated correctly."
        )
    strain = max(
        np.abs(np.array(f.velocity) * t + np.array(f.acceleration) * t**2 / 2)[:, :3].max()
        for f in flows
        for t in (longest / 2, longest)
    )
    if strain > _MOST_STRAIN:
        warn(
            f"The phantom's motion deforms it by {strain:.0%} within a shot of {longest * 1e3:.0f} ms. Its "
            "acceleration is taken as constant, and its slices as still, which holds for small strains only."
        )
    return clocks
