"""A `.seq` file of format 1.2 to 1.5.1 as a Timeline."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from seqsim.core.errors import InputError, warn
from seqsim.core.limits import MAX_TEXT_BYTES, require_memory, require_within
from seqsim.core.units import GAMMA_BAR, TICK, ticks
from seqsim.formats.pulseq.events import EventReader, Record, record
from seqsim.formats.pulseq.extensions import KNOWN, Extensions, read_extensions
from seqsim.formats.pulseq.rasters import DEFAULT_RASTERS, RASTER_KEYS
from seqsim.formats.pulseq.sections import Row, Sections, check_signature, split_sections
from seqsim.formats.pulseq.shapes import read_shapes
from seqsim.formats.text import decode, filled, read_bytes
from seqsim.timeline import ADC, RF, Block, Gradient, Timeline
from seqsim.timeline.events import BlockRotation

_DEFAULT_FIELD = 3.0  # T
_LONGEST_SEQUENCE = 1e7  # s
_COPIES_OF_TEXT = 4


class SeqFile(NamedTuple):
    """A Pulseq file that has been read.

    Attributes
    ----------
    name
        What messages call it: usually its path.
    data
        Its bytes, unchanged.
    timeline
        What it plays.
    signature
        "valid", "broken" or "absent".
    omitted
        In words, what the file holds and `timeline` does not, such as soft delays.
    """

    name: str
    data: bytes
    timeline: Timeline
    signature: str
    omitted: tuple[str, ...] = ()


def read_seq(path: Path, field_strength: float | None = None) -> SeqFile:
    """Read the Pulseq file at `path`. `field_strength` is as for `parse_seq`."""
    if path.suffix.lower() == ".toml":
        raise InputError(f"{path} is not a Pulseq file. `seqsim design` makes one from a protocol.")
    return parse_seq(read_bytes(path, MAX_TEXT_BYTES, "a Pulseq file"), str(path), field_strength)


def parse_seq(data: bytes, name: str, field_strength: float | None = None) -> SeqFile:
    """Read a Pulseq file from its bytes.

    Parameters
    ----------
    data
        The file, in any everyday encoding.
    name
        What messages call it.
    field_strength
        In T. It converts offsets in ppm to Hz. By default the file's definition B0, else 3.

    Returns
    -------
    SeqFile
        The file with its Timeline, in which rotations have been applied to the gradients.
    """
    require_within(len(data), MAX_TEXT_BYTES, f"{name}: bytes in a Pulseq file")
    require_memory(_COPIES_OF_TEXT * len(data), f"Reading {name}", "Use a shorter sequence.")
    sections = split_sections(filled(decode(data, name), name), name)
    minor, version = _version(sections)
    definitions = {row.fields[0].lower(): row for row in sections["DEFINITIONS"].rows()}
    rf_raster, gradient_raster, block_raster = (
        _raster(definitions, key, default)
        for key, default in zip(RASTER_KEYS[:3], DEFAULT_RASTERS, strict=False)
    )
    if field_strength is None:
        field_strength = _field_strength(definitions)
    extensions = read_extensions(sections["EXTENSIONS"])
    _require_playable(sections, extensions, definitions.get("requiredextensions"))
    shapes = read_shapes(sections["SHAPES"], always_packed=minor < 4)
    events = EventReader(
        sections, minor, shapes, rf_raster, gradient_raster, GAMMA_BAR * field_strength / 1e6
    )
    tables = _Tables(
        events,
        events.table({"RF": events.rf}),
        events.table({"GRADIENTS": events.gradient, "TRAP": events.trapezoid}),
        events.table({"ADC": events.adc}),
        events.table({"DELAYS": lambda entry: entry.time("delay")}),
        extensions,
        block_raster,
    )
    blocks, order = _blocks(sections, tables)
    texts = {row.fields[0]: " ".join(row.fields[1:]) for row in definitions.values()}
    timeline = Timeline(tuple(blocks), np.array(order, dtype=np.int32), field_strength, texts, version)
    seconds = timeline.per_block(lambda block: block.duration * TICK, float).sum()
    require_within(seconds, int(_LONGEST_SEQUENCE), f"{name}: seconds of sequence")
    _compare_duration(timeline, name)
    extensions.warn_of_unplayed(name)
    omitted = sorted(extensions.omitted)
    if events.used_ppm:
        omitted.append(f"its offsets in ppm (they are fixed at their values for {field_strength:g} T)")
    return SeqFile(name, data, timeline, check_signature(data, sections), tuple(omitted))


def _version(sections: Sections) -> tuple[int, str]:
    rows = {row.fields[0].lower(): row for row in sections["VERSION"].rows()}
    if not {"major", "minor"} <= rows.keys():
        raise InputError(f"{sections.name}: [VERSION] must give 'major' and 'minor'.")
    major, minor = rows["major"].whole(1, "'major'"), rows["minor"].whole(1, "'minor'")
    version = f"{major}.{minor}.{rows['revision'].fields[-1] if 'revision' in rows else 0}"
    if major != 1 or not 2 <= minor <= 5:
        raise rows["minor"].error(f"format {version} is not supported. seqsim reads 1.2 to 1.5.1.")
    return minor, version


def _raster(definitions: dict[str, Row], key: str, default: int) -> int:
    if (row := definitions.get(key.lower())) is None:
        return default
    if not 0.999 * TICK <= (seconds := row.number(1, key)) <= 1e-2:
        raise row.error(f"{key} is in seconds and must lie from 1e-9 to 1e-2, not {seconds:g}.")
    return ticks(seconds)


def _field_strength(definitions: dict[str, Row]) -> float:
    if (row := definitions.get("b0")) is None:
        return _DEFAULT_FIELD
    if not 0 < (tesla := row.number(1, "B0")) <= 30:
        raise row.error(f"B0 is in tesla and must lie above 0 and up to 30, not {tesla:g}.")
    return tesla


def _require_playable(sections: Sections, extensions: Extensions, required: Row | None) -> None:
    for extension in required.fields[1:] if required else ():
        if required and extension.upper() not in KNOWN:
            raise required.error(f"the file requires the extension '{extension}', which is unknown.")
    if extensions.unknown and not any(sections["RF"].lines()):
        raise InputError(
            f"{sections.name}: it has no RF events, so its pulses must be in the unknown extension "
            f"'{extensions.unknown[0]}', which is no part of Pulseq. Export it again with ordinary RF pulses."
        )


def _compare_duration(timeline: Timeline, name: str) -> None:
    stated = timeline.numbers("TotalDuration")
    if stated is not None and abs(stated[0] - timeline.duration) > 1e-3 * stated[0] + 1e-3:
        warn(
            f"{name}: its blocks last {timeline.duration:g} s, and TotalDuration says {stated[0]:g} s. "
            "Are blocks missing?"
        )


@dataclass
class _Tables:
    """The events of a file by id, from which its blocks are put together."""

    reader: EventReader
    rf: dict[int, RF]
    gradients: dict[int, Gradient]
    adc: dict[int, ADC]
    delays: dict[int, int]
    extensions: Extensions
    block_raster: int

    def block(self, entry: Record) -> Block:
        """Read a row of [BLOCKS]."""
        rf = entry.find("rf", self.rf, "[RF]") if entry.whole("rf") else None
        adc = entry.find("adc", self.adc, "[ADC]") if entry.whole("adc") else None
        gx, gy, gz = (
            entry.find(axis, self.gradients, "[GRADIENTS] and [TRAP]") if entry.whole(axis) else None
            for axis in ("gx", "gy", "gz")
        )
        needed = max((event.end for event in (rf, gx, gy, gz, adc) if event), default=0)
        if "duration" in entry.columns:
            duration = entry.time("duration", self.block_raster * TICK)
            if needed > duration:
                raise entry.row.error(
                    f"the block lasts {duration / 1e3:g} µs, and its events need {needed / 1e3:g} µs."
                )
        else:
            duration = max(
                needed, entry.find("delay", self.delays, "[DELAYS]") if entry.whole("delay") else 0
            )
        if rf and adc and adc.delay < rf.centre < adc.end:
            raise entry.row.error("its ADC is open at the centre of its RF pulse, which cannot be simulated.")
        labels, rotation, triggers = self.extensions.extras(entry.whole("ext"), entry.row)
        block = Block(duration, rf, gx, gy, gz, adc, labels, triggers=triggers)
        if rotation is None or not any(block.gradients):
            return block
        self.reader.count_samples(block.corners()[1].size, entry.row)
        if np.array_equal(rotation, np.eye(3)):
            return block
        stored = BlockRotation(tuple(rotation.ravel().tolist()), block.gradients)
        return replace(block.rotated(rotation), rotation=stored)


def _blocks(sections: Sections, tables: _Tables) -> tuple[list[Block], list[int]]:
    """The distinct blocks and their order. Rows that differ only in their id are parsed once."""
    section = sections["BLOCKS"]
    blocks: list[Block] = []
    known: dict[str, int] = {}
    order = []
    for number, line in section.lines():
        key = line.lstrip("0123456789")
        if key not in known:
            known[key] = len(blocks)
            blocks.append(tables.block(record(section.row(number, line), "BLOCKS", tables.reader.minor)))
        order.append(known[key])
    if not order:
        raise section.row(section.first_line, "").lacking("[BLOCKS] is empty.")
    return blocks, order
