"""The part of `bloch_speed` that runs on version 1 too."""

import time
import warnings

import seqsim

SPINS = 2**17


def simulated(sequence: str, phantom: str, seed: int) -> tuple[float, float, list[list[float]]]:
    """After a warm-up: the seconds, the stated error, and the real and imaginary parts of the signal."""
    with warnings.catch_warnings(record=True):  # so few spins leave false echoes
        seqsim.simulate(sequence, phantom, engine="bloch", spins=64)
    start = time.perf_counter()
    result = seqsim.simulate(sequence, phantom, engine="bloch", spins=SPINS, seed=seed)
    seconds, signal = time.perf_counter() - start, result.signal[0]
    return seconds, result.to_dict()["monte_carlo_error"], [signal.real.tolist(), signal.imag.tolist()]
