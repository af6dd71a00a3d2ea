"""Every benchmark, as ratios from one run: `python -m benchmarks --peers PYTHON`."""

import argparse
import importlib
import platform
from pathlib import Path

from seqsim.core.parallel import cores

NAMES = (
    "analytic_speed",
    "brain_speed",
    "bloch_speed",
    "fit_speed",
    "design_speed",
    "waveform_speed",
    "scale",
    "multiband_scale",
    "line_scan_slices",
    "explorer_speed",
    "start_up",
)
WITH_PEERS = ("analytic_speed", "bloch_speed", "waveform_speed")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; by default all")
    parser.add_argument(
        "--peers", type=Path, default=Path(".venv-peers/bin/python"), help="the peers' Python"
    )
    arguments = parser.parse_args()
    print(f"{cores()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| what | measured | target | |\n|---|---|---|---|")
    missed = 0
    for name in arguments.names or NAMES:
        measure = importlib.import_module(f"benchmarks.{name}").measure
        for what, value, target in measure(arguments.peers.absolute()) if name in WITH_PEERS else measure():
            relation, _, bound = target.partition(" ")
            met = not target or (value >= float(bound) if relation == ">=" else value <= float(bound))
            missed += not met
            print(f"| {what} | {value:.3g} | {target} | {'' if met else 'missed'} |", flush=True)
    return int(missed > 0)


if __name__ == "__main__":
    raise SystemExit(main())
