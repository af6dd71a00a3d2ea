"""The search for the bands, acceleration and partial Fourier that serve a goal best."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor

from seqsim.core.parallel import map_units

Settings = dict[str, float]

VALUES: dict[str, tuple[float, ...]] = {
    "multiband": (1, 2, 3, 4, 5, 6, 7, 8),
    "acceleration": (1, 2, 3, 4),
    "partial_fourier": (1.0, 0.875, 0.75),
}
"""Below 6/8, the phase that motion gives a weighted image too easily moves its echo off the lines read."""
_WORTH_A_CHANGE = 0.98
"""A change must lower the deviation to this share, since it has costs that noise does not tell."""


def best_readout(
    given: Mapping[str, float],
    keys: Sequence[str],
    deviation: Callable[[Settings], float],
    executor: Executor | None,
) -> tuple[Settings, list[tuple[Settings, float]]]:
    """Set one key after another to its best value, until none changes.

    Parameters
    ----------
    given
        The protocol's value of each of `VALUES`.
    keys
        Those that may change.
    deviation
        Estimates the goal's standard deviation, and is infinite for settings that do not work.
    executor
        Where the estimates run.

    Returns
    -------
    best
        The settings.
    tried
        All that were estimated, each with its deviation.
    """
    best, known = dict(given), dict[tuple[float, ...], float]()
    while True:
        before = best
        for key in keys:
            rivals = [best, *(best | {key: value} for value in VALUES[key] if value != best[key])]
            if new := [rival for rival in rivals if tuple(rival.values()) not in known]:
                found = map_units(deviation, new, len(new), f"Choosing {key}", executor)
                known |= zip((tuple(rival.values()) for rival in new), found, strict=True)
            scores = [known[tuple(rival.values())] for rival in rivals]
            if min(scores) < _WORTH_A_CHANGE * scores[0]:
                best = rivals[scores.index(min(scores))]
        if best is before:
            return best, [(dict(zip(given, values, strict=True)), score) for values, score in known.items()]
