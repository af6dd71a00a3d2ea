import time
from collections.abc import Callable

Rows = list[tuple[str, float, str]]
"""What was measured, its value, and its target such as ">= 10", or "" for none."""


def best_of[Result](work: Callable[[], Result], repeats: int = 3, warm: bool = False) -> tuple[float, Result]:
    """The shortest wall time, in seconds, and the last result. If `warm`, a first run is not timed."""
    if warm:
        work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result
