"""A Timeline as a signed `.seq` file, or as a `pypulseq.Sequence`. PyPulseq writes all but [BLOCKS]."""

import hashlib
import re
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pypulseq as pp

from seqsim.core.errors import InputError, warn
from seqsim.core.units import GAMMA_BAR, TICK
from seqsim.formats.pulseq.format_141 import require_format_141
from seqsim.formats.pulseq.libraries import PYPULSEQ_LABELS, EventLibraries
from seqsim.formats.pulseq.objects import written_bytes
from seqsim.formats.pulseq.rasters import RASTER_KEYS, Rasters, choose_rasters
from seqsim.hardware.opts import pulseq_opts
from seqsim.hardware.scanner import Scanner
from seqsim.timeline import Label, Timeline

_RECOMPUTED = {key.lower() for key in (*RASTER_KEYS, "TotalDuration", "RequiredExtensions")}
"""Definitions that are not copied. No extension stays required, as rotations are part of the gradients."""


def seq_bytes(timeline: Timeline, scanner: Scanner | None = None) -> bytes:
    """Write a sequence as a signed Pulseq file.

    No event is moved or refused for the sake of a scanner's limits or dead times. Amplitudes, frequencies
    and phases keep six digits.

    Parameters
    ----------
    timeline
        The sequence. It is written in format 1.4.1 if that is its `version`, and else in 1.5.0.
    scanner
        Gives the rasters that the timeline's definitions do not.

    Returns
    -------
    bytes
        The file.

    Raises
    ------
    InputError
        If the format cannot hold a block.
    """
    sequence, rows, foreign_labels = _build(timeline, scanner, for_file=True)
    # PyPulseq would format every played block anew. It gets the last one, whose gradients it checks.
    sequence.block_events = {len(timeline.order): rows[int(timeline.order[-1])]}
    data = written_bytes(sequence, format_141=timeline.version == "1.4.1")
    body, mark, signature = data.rpartition(b"\n[SIGNATURE]")
    head, title, rest = body.rpartition(b"\n[BLOCKS]\n")
    blocks = _block_lines(timeline, rows, sequence.block_duration_raster)
    body = head + title + blocks + _with_label_names(rest.partition(b"\n")[2], foreign_labels)
    digest = hashlib.md5(body, usedforsecurity=False).hexdigest()
    return body + mark + re.sub(rb"Hash \w+", f"Hash {digest}".encode(), signature)


def to_pypulseq(timeline: Timeline, scanner: Scanner | None = None) -> Any:
    """Convert a sequence to a PyPulseq object that can be plotted, edited, extended and written.

    PyPulseq 1.5.0 cannot work with oversampled gradients, so these become extended trapezoids with a
    corner at every sample. Labels that it does not know are left out, with a warning.

    Parameters
    ----------
    timeline
        The sequence.
    scanner
        Becomes the `system`. Without it, the system has the sequence's own rasters and field strength, no
        dead times, and PyPulseq's default gradient limits.

    Returns
    -------
    pypulseq.Sequence
        A new object. Its block cache is off, because PyPulseq's `set_block` leaves old blocks in it.
    """
    sequence, rows, foreign_labels = _build(timeline, scanner, for_file=False)
    if foreign_labels:
        names = ", ".join(sorted({label.name for label in foreign_labels}))
        warn(f"PyPulseq does not know these labels, so they are left out: {names}.")
    # PyPulseq changes rows in place, so each block needs its own.
    played = np.array([rows[index] for index in timeline.order.tolist()], dtype=np.int32)
    sequence.block_events = OrderedDict(enumerate(played, start=1))
    sequence.next_free_block_ID = len(played) + 1
    for key, value in sequence.definitions.items():
        if isinstance(value, str) and (numbers := timeline.numbers(key)) is not None and key != "Name":
            sequence.definitions[key] = numbers if len(numbers) > 1 else float(numbers[0])
    sequence.definitions["TotalDuration"] = timeline.duration
    return sequence


def _raster_options(rasters: Rasters) -> dict[str, float]:
    """The rasters in seconds, under the names that both `Opts` and `Sequence` have for them."""
    names = ("rf_raster_time", "grad_raster_time", "block_duration_raster", "adc_raster_time")
    return {name: raster / 1e9 for name, raster in zip(names, rasters, strict=True)}


def _empty_sequence(timeline: Timeline, scanner: Scanner | None, rasters: Rasters) -> Any:
    """As after `Sequence.read`, the sequence has the file's rasters even if its system has others."""
    options = _raster_options(rasters)
    no_dead_times = {"rf_dead_time": 0, "rf_ringdown_time": 0, "adc_dead_time": 0}
    system = (
        pulseq_opts(scanner)
        if scanner
        else pp.Opts(gamma=GAMMA_BAR, B0=timeline.field_strength, **no_dead_times, **options)
    )
    sequence = pp.Sequence(system, use_block_cache=False)
    vars(sequence).update(options)
    sequence.definitions = dict(zip(RASTER_KEYS, options.values(), strict=True)) | {
        key: text for key, text in timeline.definitions.items() if key.lower() not in _RECOMPUTED
    }
    return sequence


def _build(
    timeline: Timeline, scanner: Scanner | None, for_file: bool
) -> tuple[Any, dict[int, list[int]], dict[Label, int]]:
    """A PyPulseq sequence that lacks its `block_events`, each block's row, and the foreign labels."""
    rasters = choose_rasters(timeline, scanner)
    sequence = _empty_sequence(timeline, scanner, rasters)
    larmor_mhz = 0.0 if timeline.version == "1.4.1" else GAMMA_BAR * timeline.field_strength / 1e6
    libraries = EventLibraries(sequence, rasters, for_file, larmor_mhz)
    # PyPulseq renumbers shapes when it merges duplicates, but forgets the ADCs. The first ids never change.
    for adc in dict.fromkeys(block.adc for block in timeline.blocks if block.adc and block.adc.modulation):
        libraries.modulation(adc)
    order, rows = timeline.order.tolist(), {}
    for index in sorted(set(order)):
        try:
            if for_file and timeline.version == "1.4.1":
                require_format_141(timeline.blocks[index], rasters.gradient)
            rows[index] = libraries.row(timeline.blocks[index])
        except InputError as error:
            raise InputError(f"Block {order.index(index) + 1} cannot be written: {error}.") from None
    durations = [block.duration * TICK for block in timeline.blocks]
    sequence.block_durations = dict(enumerate(map(durations.__getitem__, order), start=1))
    return sequence, rows, libraries.foreign_labels


def _block_lines(timeline: Timeline, rows: Mapping[int, list[int]], raster: float) -> bytes:
    """The rows of [BLOCKS], in PyPulseq's column widths. `raster` is that of the durations, in s."""
    columns = {}
    for index, row in rows.items():
        steps = timeline.blocks[index].duration * TICK / raster
        assert abs(steps - round(steps)) < 1e-6
        columns[index] = b" %3d %3d %3d %3d %3d %2d %2d\n" % (round(steps), *row[1:])
    line = b"%%%dd%%b" % len(str(len(timeline.order)))
    played = map(columns.__getitem__, timeline.order.tolist())
    return b"".join(map(line.__mod__, enumerate(played, start=1)))


def _with_label_names(body: bytes, foreign_labels: Mapping[Label, int]) -> bytes:
    """Put the real names of the labels that PyPulseq does not know into its text."""
    for label, number in foreign_labels.items():
        table = body.rindex(b"\nextension LABELINC " if label.increment else b"\nextension LABELSET ")
        stand_in, real = (
            f"\n{number} {label.value:d} {name}\n".encode() for name in (PYPULSEQ_LABELS[0], label.name)
        )
        body = body[:table] + body[table:].replace(stand_in, real, 1)
    return body
