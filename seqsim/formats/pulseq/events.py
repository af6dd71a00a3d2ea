"""The event tables of a `.seq` file, whose columns depend on its version."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from seqsim.core.arrays import Complexes, Floats
from seqsim.core.limits import MAX_ADC_SAMPLES, MAX_ALL_SHAPE_SAMPLES, MAX_SHAPE_SAMPLES, require_within
from seqsim.core.units import US, ticks
from seqsim.formats.pulseq.sections import Row, Sections
from seqsim.timeline import ADC, RF, Gradient, GradientShape, RFShape

# The columns of each table, from the given minor version on.
_COLUMNS = {
    "BLOCKS": {
        2: "id delay rf gx gy gz adc",
        3: "id delay rf gx gy gz adc ext",
        4: "id duration rf gx gy gz adc ext",
    },
    "RF": {
        2: "id amplitude mag_id phase_id delay freq phase",
        4: "id amplitude mag_id phase_id time_id delay freq phase",
        5: "id amplitude mag_id phase_id time_id center delay freq_ppm phase_ppm freq phase use",
    },
    "GRADIENTS": {
        2: "id amplitude shape_id delay",
        4: "id amplitude shape_id time_id delay",
        5: "id amplitude first last shape_id time_id delay",
    },
    "TRAP": {2: "id amplitude rise flat fall delay"},
    "ADC": {
        2: "id num dwell delay freq phase",
        5: "id num dwell delay freq_ppm phase_ppm freq phase phase_id",
    },
    "DELAYS": {2: "id delay"},
}
_USES = {
    use[0]: use for use in ("excitation", "refocusing", "inversion", "saturation", "preparation", "other")
}
OVERSAMPLED = -1
"""The `time_id` of a gradient with a sample at every half raster step."""
_LONGEST = 1e5  # s, for one event


@dataclass(frozen=True)
class Record:
    """A row whose columns have names. A column that its version lacks reads as 0."""

    row: Row
    columns: list[str]

    def number(self, name: str) -> float:
        """Return the column `name` as a number."""
        return self.row.number(self.columns.index(name), f"'{name}'") if name in self.columns else 0.0

    def whole(self, name: str, least: int = 0) -> int:
        """Return the column `name` as a whole number, which must be `least` or more."""
        return self.row.whole(self.columns.index(name), f"'{name}'", least) if name in self.columns else 0

    def time(self, name: str, unit: float = US) -> int:
        """Return the column `name` in ticks. The file gives it in units of `unit` seconds."""
        if not 0 <= (seconds := self.number(name) * unit) <= _LONGEST:
            raise self.row.error(f"'{name}' is {seconds:g} s. It must lie from 0 to {_LONGEST:g} s.")
        return ticks(seconds)

    def find[Event](self, name: str, table: Mapping[int, Event], where: str) -> Event:
        """Return the entry of `table` whose id is in the column `name`. Messages call the table `where`."""
        if (key := self.whole(name)) not in table:
            raise self.row.dangling(f"'{name}' refers to {key}, which is missing from {where}.", key, table)
        return table[key]


def record(row: Row, title: str, minor: int) -> Record:
    """Name the columns of a row of the section `title` in format 1.`minor`, and check their number."""
    layouts = _COLUMNS[title]
    columns = layouts[max(since for since in layouts if since <= minor)].split()
    if len(row.fields) != len(columns):
        fitting = [f"1.{since}" for since, text in layouts.items() if len(text.split()) == len(row.fields)]
        short = len(row.fields) < len(columns)
        cause = (
            f"[{title}] of format 1.{minor} has {len(columns)} columns ({' '.join(columns)}), "
            f"and this row has {len(row.fields)}: too {'few' if short else 'many'} columns."
        )
        if fitting:
            cause += f" That fits format {fitting[0]}: is [VERSION] right?"
        raise row.lacking(cause) if short else row.error(cause)
    return Record(row, columns)


@dataclass
class EventReader:
    """Turns the rows of a file's event tables into events, which share their shapes.

    Attributes
    ----------
    sections
        The file's text.
    minor
        The minor version of its format.
    shapes
        The samples of each shape, by id.
    rf_raster, gradient_raster
        In ticks.
    larmor_mhz
        The Larmor frequency in MHz, which converts offsets in ppm.
    used_ppm
        Whether an event read so far had such an offset.
    """

    sections: Sections
    minor: int
    shapes: dict[int, Floats]
    rf_raster: int
    gradient_raster: int
    larmor_mhz: float
    used_ppm: bool = False
    _rf_shapes: dict[tuple[float, ...], RFShape] = field(default_factory=dict)
    _gradient_shapes: dict[tuple[float, ...], GradientShape] = field(default_factory=dict)
    _samples: int = 0

    def table[Event](self, make: Mapping[str, Callable[[Record], Event]]) -> dict[int, Event]:
        """Read sections that share one range of ids. `make` has the function for the rows of each."""
        events: dict[int, Event] = {}
        for title in make:
            for row in self.sections[title].rows():
                entry = record(row, title, self.minor)
                if (key := entry.whole("id", least=1)) in events:
                    raise row.error(f"event {key} is defined twice.")
                events[key] = make[title](entry)
        return events

    def count_samples(self, count: int, row: Row) -> None:
        """Count samples against the limit. A small file could fill memory by reusing one long shape."""
        self._samples += count
        require_within(self._samples, MAX_ALL_SHAPE_SAMPLES, f"{row.place}: samples in all events")

    def rf(self, entry: Record) -> RF:
        """Read a row of [RF]."""
        key = tuple(entry.number(name) for name in ("mag_id", "phase_id", "time_id", "center"))
        if key not in self._rf_shapes:
            self._rf_shapes[key] = self._rf_shape(entry)
        use = _USES.get(entry.row.fields[-1].lower(), "undefined")
        shape, amplitude, delay = self._rf_shapes[key], entry.number("amplitude"), entry.time("delay")
        return RF(shape, amplitude, delay, *self._offsets(entry), use, entry.number("freq_ppm"))

    def adc(self, entry: Record) -> ADC:
        """Read a row of [ADC]."""
        count, dwell = entry.whole("num", least=1), entry.time("dwell", 1e-9)
        require_within(count, MAX_ADC_SAMPLES, f"{entry.row.place}: samples in one ADC event")
        if not 0 < dwell * count <= ticks(_LONGEST):
            raise entry.row.error(
                f"'dwell' must be 1 ns or more, and the event no longer than {_LONGEST:g} s."
            )
        modulation = tuple(self._shape(entry, "phase_id", count).tolist()) if entry.whole("phase_id") else ()
        return ADC(count, dwell, entry.time("delay"), *self._offsets(entry), modulation)

    def trapezoid(self, entry: Record) -> Gradient:
        """Read a row of [TRAP]. A ramp of no length, as old files have, becomes one tick long."""
        rise, flat, fall, delay = (entry.time(name) for name in ("rise", "flat", "fall", "delay"))
        if rise and fall:
            return Gradient.trapezoid(entry.number("amplitude"), rise, flat, fall, delay)
        times = (
            (0, rise or 1, rise + flat - (not fall), rise + flat + fall)
            if flat > 1
            else (0, 0, 0, rise + fall)
        )
        return Gradient.through(times, (0, flat > 1, flat > 1, 0), entry.number("amplitude"), delay)

    def gradient(self, entry: Record) -> Gradient:
        """Read a row of [GRADIENTS]: a sampled gradient or an extended trapezoid."""
        amplitude = entry.number("amplitude")
        ends = [entry.number(name) / amplitude if amplitude else 0.0 for name in ("first", "last")]
        key = (entry.number("shape_id"), entry.number("time_id"), *ends)
        if key not in self._gradient_shapes:
            self._gradient_shapes[key] = self._gradient_shape(entry, ends)
        return Gradient(self._gradient_shapes[key], amplitude, entry.time("delay"))

    def _offsets(self, entry: Record) -> tuple[float, float]:
        """Frequency and phase, with the parts that are given relative to the Larmor frequency."""
        # A pulse keeps its frequency in ppm, and is written with the phase that belongs to that.
        kept = "use" in entry.columns and entry.number("freq_ppm")
        self.used_ppm |= bool(not kept and (entry.number("freq_ppm") or entry.number("phase_ppm")))
        return (
            entry.number("freq") + entry.number("freq_ppm") * self.larmor_mhz,
            entry.number("phase") + entry.number("phase_ppm") * self.larmor_mhz,
        )

    def _shape(self, entry: Record, name: str, length: int | None = None) -> Floats:
        shape = entry.find(name, self.shapes, "[SHAPES]")
        if length is not None and len(shape) != length:
            raise entry.row.error(f"the shape in '{name}' has {len(shape)} samples, and {length} are needed.")
        self.count_samples(len(shape), entry.row)
        return shape

    def _times(self, entry: Record, length: int, raster: int) -> Floats:
        times = self._shape(entry, "time_id", length) * raster
        if times[0] < 0 or (np.diff(times) < 0).any() or not 0 < times[-1] <= ticks(_LONGEST):
            raise entry.row.error(f"its time shape must rise from 0 or later, to at most {_LONGEST:g} s.")
        return times

    def _rf_shape(self, entry: Record) -> RFShape:
        magnitude = self._shape(entry, "mag_id")
        phase = self._shape(entry, "phase_id", len(magnitude)) if entry.whole("phase_id") else 0.0
        samples, dwell = np.asarray(magnitude * np.exp(2j * np.pi * phase), dtype=complex), self.rf_raster
        if entry.whole("time_id"):
            samples, dwell = self._regular(samples, self._times(entry, len(samples), dwell), entry.row)
        if "center" not in entry.columns:
            return RFShape(samples, dwell, peak_centre(samples, dwell))
        if entry.time("center") > len(samples) * dwell:
            raise entry.row.error("'center' lies after the end of the pulse.")
        return RFShape(samples, dwell, entry.time("center"))

    def _regular(self, samples: Complexes, times: Floats, row: Row) -> tuple[Complexes, int]:
        """Samples at the centres of equal steps, and the step. Others are interpolated to the RF raster."""
        dwell = round(2 * times[0])
        if dwell and np.allclose(times, (np.arange(len(times)) + 0.5) * dwell, rtol=0, atol=1):
            return samples, dwell
        count = max(int(np.ceil(times[-1] / self.rf_raster - 1e-6)), 1)
        require_within(count, MAX_SHAPE_SAMPLES, f"{row.place}: raster steps in one RF pulse")
        self.count_samples(count, row)
        return np.interp((np.arange(count) + 0.5) * self.rf_raster, times, samples, left=0), self.rf_raster

    def _gradient_shape(self, entry: Record, ends: list[float]) -> GradientShape:
        values, raster = self._shape(entry, "shape_id"), self.gradient_raster
        timing = entry.whole("time_id", least=OVERSAMPLED)
        if timing > 0:
            times = np.rint(self._times(entry, len(values), raster)).astype(np.int64)
            if times[0] % raster == 0 and times[-1] % raster == 0:
                if times[0] > 0:
                    times, values = np.r_[0, times[0] - (values[0] != 0), times], np.r_[0, 0, values]
                return GradientShape(times, values)
            end = -(-times[-1] // raster) * raster
        elif timing == OVERSAMPLED:
            times, end = np.arange(1, len(values) + 1) * raster // 2, (len(values) + 1) * raster // 2
        else:
            times, end = (2 * np.arange(len(values)) + 1) * raster // 2, len(values) * raster
        first, last = (
            ends if "first" in entry.columns else (extrapolated_edge(values), extrapolated_edge(values[::-1]))
        )
        return GradientShape(np.r_[0, times, end], np.r_[first, values, last], sampled=True)


def peak_centre(samples: Complexes, dwell: int) -> int:
    """Return the centre of a pulse in a file before format 1.5, which stores none, in ticks from its start.

    As in PyPulseq's `calc_rf_center`, it lies midway between the first and the last sample at the peak.
    """
    peak = np.flatnonzero(np.abs(samples) >= 0.99999 * np.abs(samples).max())
    return round(int(peak[0] + peak[-1] + 1) * dwell / 2)


def extrapolated_edge(values: Floats) -> float:
    """Return a gradient's value half a raster step before `values`, which files before format 1.5 omit.

    The line through the first two samples is extended. A result within one step of 0 is taken as 0.
    """
    step = float(values[1] - values[0]) if len(values) > 1 else 0.0
    edge = float(values[0]) - step / 2
    return 0.0 if abs(edge) <= abs(step) else edge
