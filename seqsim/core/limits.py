"""Sizes past which input is refused at once. Each lies well above real use."""

import psutil

from seqsim.core.errors import InputError

MAX_TEXT_BYTES = 1_000_000_000
"""In a `.seq` file, which is the largest text that is read."""
MAX_TOML_BYTES = 5_000_000
MAX_JSON_BYTES = 20_000_000
MAX_ASC_BYTES = 5_000_000
MAX_ASC_INCLUDES = 32
MAX_HEADER_BYTES = 50_000_000
"""What a NIfTI file holds beside its voxels, an ISMRMRD file's XML, or a Siemens measurement's protocol."""
MAX_RAW_COILS = 1024
MAX_MEASUREMENTS = 1000
"""In one ISMRMRD file."""
MAX_REQUEST_BYTES = 20_000
"""In one question to the explorer."""
MAX_BLOCKS = 20_000_000
MAX_SHAPE_SAMPLES = 10_000_000
"""In one shape."""
MAX_ALL_SHAPE_SAMPLES = 50_000_000
MAX_ADC_SAMPLES = 10_000_000
"""In one ADC event, or between two RF pulses."""
MAX_SAMPLES = 4_000_000_000
"""In one simulation, over all coils."""
MAX_VOXELS = 100_000_000
MAX_VOLUMES = 10_000
MAX_WAVEFORM_BYTES = 5_000_000
MAX_WAVEFORM_SAMPLES = 100_000
"""In one waveform file."""
MAX_STATES = 10_000
"""Pathway states alive at one instant."""
MAX_GRAPH_NODES = 16_000_000
"""Pathway states in one graph, which covers a part of a long sequence."""


def require_within(count: float, limit: int, what: str, remedy: str = "") -> None:
    """Refuse `count` of `what` above `limit`. `what` starts with the place, if there is one."""
    if count > limit:
        raise InputError(f"{what}: {count:,.0f} is more than the limit of {limit:,}. {remedy}".strip())


def available_memory() -> int:
    """Bytes that this process may still take: free memory, or less under an address-space cap."""
    free = int(psutil.virtual_memory().available)
    process = psutil.Process()
    if hasattr(process, "rlimit"):
        cap = process.rlimit(psutil.RLIMIT_AS)[0]
        if cap != psutil.RLIM_INFINITY:
            free = min(free, cap - process.memory_info().vms)
    return free


def require_memory(needed: float, job: str, remedy: str) -> None:
    """Refuse a job that needs more bytes than the machine has, and say what would shrink it."""
    free = available_memory()
    if needed > free:
        raise InputError(
            f"{job} needs about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free. {remedy}"
        )
