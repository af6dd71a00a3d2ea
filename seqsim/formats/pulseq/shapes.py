"""The [SHAPES] section: samples, stored plain or as a run-length coded derivative."""

import re
from collections.abc import Iterator

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.limits import MAX_ALL_SHAPE_SAMPLES, MAX_SHAPE_SAMPLES, require_within
from seqsim.formats.pulseq.sections import Row, Section


def read_shapes(section: Section, always_packed: bool) -> dict[int, Floats]:
    """Read and decompress the shapes of a file.

    Parameters
    ----------
    section
        Its [SHAPES].
    always_packed
        True before format 1.4. From then on, a shape with as many values as samples is not compressed.

    Returns
    -------
    dict
        The samples (n,) of each shape, by id.
    """
    found: dict[int, tuple[Row, int, list[float]]] = {}
    rows, total = _rows(section), 0
    values: list[float] | None = None
    for row in rows:
        if row.fields[0].lower() == "shape_id":
            size = next(rows, row)
            if size.fields[0].lower() != "num_samples":
                raise size.lacking("'num_samples' must follow 'shape_id'.")
            count = size.whole(1, "num_samples", least=1)
            total += count
            require_within(count, MAX_SHAPE_SAMPLES, f"{size.place}: samples in one shape")
            require_within(total, MAX_ALL_SHAPE_SAMPLES, f"{size.place}: samples in all shapes")
            if (key := row.whole(1, "shape_id", least=1)) in found:
                raise row.error(f"shape {key} is defined twice.")
            values = []
            found[key] = row._replace(ends_file=size.ends_file), count, values
        elif values is None:
            raise row.error("a shape must begin with 'shape_id'.")
        elif len(row.fields) > 1:
            raise row.error(f"a shape has one sample on each line, and this line has {len(row.fields)}.")
        else:
            values.append(row.number(0, "a shape's sample"))
        if row.ends_file:
            found[key] = found[key][0]._replace(ends_file=True), *found[key][1:]
    return {
        key: np.array(stored) if len(stored) == count and not always_packed else _unpack(stored, count, row)
        for key, (row, count, stored) in found.items()
    }


def _rows(section: Section) -> Iterator[Row]:
    """A sample stands alone on its line, so a comma within it is a decimal comma."""
    for number, line in section.lines():
        row = section.row(number, line)
        if "," in line and re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", line):
            yield row._replace(fields=[line.replace(",", ".")])
        elif row.fields:
            yield row


def _unpack(packed: list[float], count: int, row: Row) -> Floats:
    """Sum the stored differences. One that stands twice is followed by its number of further repeats."""
    steps, repeats, position = [], [], 0
    while position < len(packed):
        steps.append(packed[position])
        if position + 2 < len(packed) and packed[position + 1] == packed[position]:
            repeats.append(packed[position + 2] + 2)
            position += 3
        else:
            repeats.append(1)
            position += 1
    if sum(repeats) == count and all(repeat == int(repeat) and repeat > 0 for repeat in repeats):
        return np.cumsum(np.repeat(steps, np.array(repeats, dtype=int)))
    if len(packed) == count:
        return np.array(packed)
    cause = f"shape {row.fields[1]} declares {count} samples and holds {sum(repeats):g}."
    raise row.lacking(cause) if sum(repeats) < count else row.error(cause)
