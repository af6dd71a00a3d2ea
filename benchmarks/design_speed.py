"""Solving, checking and writing a whole brain, beside PyPulseq on the same file."""

import copy
import tempfile
import tomllib
import warnings
from pathlib import Path

import pypulseq as pp

import seqsim
from benchmarks.released import fresh
from benchmarks.timing import Rows, best_of


def measure() -> Rows:
    # Not at the top, since version 1 loads this module too.
    from seqsim.formats.pulseq.write import seq_bytes
    from seqsim.hardware.opts import pulseq_opts

    solving, design = best_of(lambda: seqsim.design("whole-brain"))
    scanner = design._source.scanner
    writing, text = best_of(lambda: seq_bytes(design.timeline, scanner))
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        Path(folder, "ours.seq").write_bytes(text)
        read = pp.Sequence(pulseq_opts(scanner))
        read.read(str(Path(folder, "ours.seq")))
        checking, (passed, _) = best_of(read.check_timing, 1)
        events = _events(read)
        building, _ = best_of(lambda: _build_and_write(events, read.system, Path(folder, "theirs.seq")), 1)
    if not passed:
        raise RuntimeError("PyPulseq finds timing faults in the file.")
    return [
        ("Solving and checking 60 slices × 65 volumes: s", solving, ""),
        ("PyPulseq's check_timing / our solving and checking", checking / solving, ">= 10"),
        ("PyPulseq's build and write / our write", building / writing, ">= 1"),
        *(_limited_by_pns(name) for name in ("whole-brain", "brain-dti")),
    ]


def _limited_by_pns(name: str) -> tuple[str, float, str]:
    free = fresh(designing, name, False, version_1=True)
    ratio = fresh(designing, name, True) / free
    return f"Designing `{name}` under its PNS limit / version 1's time without one", ratio, "<= 2"


def designing(name: str, limited: bool) -> float:
    """The best time of `seqsim.design` in s, after a first call that loads and compiles what it needs."""
    protocol = tomllib.loads(seqsim.new(name))
    if not limited:
        protocol["scanner"].pop("stimulation", None)  # version 1's presets have no model of their own
    checks = {check["name"]: check["status"] for check in seqsim.design(protocol).to_dict()["checks"]}
    if (checks["nerve stimulation"] == "passed") != limited:
        raise RuntimeError(f"{name} should {'' if limited else 'not '}have a PNS model here.")
    return best_of(lambda: seqsim.design(protocol))[0]


def _events(sequence: pp.Sequence) -> list[list[object]]:
    """The events of every block, made beforehand, so that only `add_block` and `write` are timed."""
    known, blocks = {}, []
    for number, row in sequence.block_events.items():
        if (key := (*row.tolist(), sequence.block_durations[number])) not in known:
            block = copy.copy(sequence.get_block(number))
            found = [
                event for event in (block.rf, block.gx, block.gy, block.gz, block.adc) if event is not None
            ]
            known[key] = [*found, *(block.label or {}).values(), pp.make_delay(block.block_duration)]
        blocks.append(known[key])
    return blocks


def _build_and_write(events: list[list[object]], system: pp.Opts, path: Path) -> None:
    sequence = pp.Sequence(system)
    for block in events:
        sequence.add_block(*block)
    sequence.write(str(path), check_timing=False)
