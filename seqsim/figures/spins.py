"""An animation of isochromats that dephase, diffuse and refocus, beside the sequence that drives them."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from seqsim.core.arrays import Complexes, Floats
from seqsim.core.errors import InputError
from seqsim.core.limits import require_within
from seqsim.core.units import GAMMA_BAR, MM2_S, MS, MT_M, TICK
from seqsim.engines.bloch import Trace, trace_spins
from seqsim.engines.job import Job
from seqsim.figures.style import BLUE, GREY, ORANGE, SERIES, VERMILION, new_figure
from seqsim.phantom.voxels import PROPERTIES, Conditions, Voxels
from seqsim.timeline import Timeline, Waveform

_SPINS, _SHOWN, _TRAILS = 4096, 256, 4
_LARGEST_BOX = 1e-3  # m
_CYCLES_ACROSS = 2
_MOST_PULSES_BACK = 5
_MOST_BLOCKS, _MOST_FRAMES = 20_000, 1000
_MICRO = 1e-6
_FRAME_MS, _LAST_FRAME_MS = 80, 1500

_Painter = Callable[[int], list[Artist]]
"""Sets a panel to a frame, and returns what moves in it."""


def animate_spins(
    timeline: Timeline,
    path: Path,
    window: tuple[float, float] | None = None,
    diffusivity: float = 1e-9,
    frames: int = 100,
) -> None:
    """Write a GIF of a small box of isochromats in the excited slice, which diffuse freely and do not relax.

    Parameters
    ----------
    timeline
        The sequence.
    path
        The file to write, ending in .gif.
    window
        The start and end, s from the Timeline's start. The isochromats start in equilibrium. By default it is
        `weighted_shot`.
    diffusivity
        Isotropic, m²/s.
    frames
        The number of pictures.
    """
    if path.suffix.lower() != ".gif":
        raise InputError(f"{path.name}: an animation's name must end in .gif.")
    if not (2 <= frames <= _MOST_FRAMES and 0 <= diffusivity < np.inf):
        raise InputError(f"An animation needs 2 to {_MOST_FRAMES} frames and a diffusivity of 0 or more.")
    times = np.linspace(*_checked(timeline, window or weighted_shot(timeline)), frames)
    moment = _strongest_moment(timeline, times)
    walking, still = (_follow(timeline, times, _edge(moment), d) for d in (diffusivity, 0.0))
    figure = new_figure(10, 6)
    columns = figure.add_gridspec(1, 2, width_ratios=(2, 1))
    rf, gradients, signal = figure.add_subfigure(columns[0]).subplots(3, sharex=True, height_ratios=(2, 4, 3))
    space, plane = figure.add_subfigure(columns[1]).subplots(2)
    figure.suptitle(f"Spins with D = {diffusivity / MM2_S * 1e3:g} × 10⁻³ mm²/s, without relaxation")
    _draw_sequence(rf, gradients, timeline, times)
    painters = [
        _signal(signal, times, walking, still),
        _cursor([rf, gradients, signal], times),
        _space(space, walking, moment),
        _plane(plane, walking),
    ]
    _write_gif(FigureCanvasAgg(figure), painters, frames, path)


class SpinCourse(NamedTuple):
    """A small box of isochromats at n times.

    Attributes
    ----------
    places
        (n, spins, 2) in m from the box's centre: along the gradient, and across it.
    m
        (n, spins): their transverse magnetisation over M₀.
    mean, still
        (n,): the mean of many more, and the same without diffusion.
    """

    places: Floats
    m: Complexes
    mean: Complexes
    still: Complexes


def follow_spins(
    timeline: Timeline, times: Floats, moment: Floats, diffusivity: float, count: int, spoiled: float | None
) -> SpinCourse:
    """Follow isochromats in the excited slice, which diffuse freely and do not relax.

    Parameters
    ----------
    timeline
        The sequence.
    times
        (n,) in s from its start. The isochromats are in equilibrium until the first.
    moment
        (3,) in cycles/m: the strongest dephasing. The box is two of its cycles wide.
    diffusivity
        Isotropic, m²/s.
    count
        The number of isochromats to return.
    spoiled
        A time in s at which a spoiler plays between two pulses, if the echo needs one.
    """
    walking, still = (_spoiled(timeline, times, _edge(moment), d, spoiled) for d in (diffusivity, 0.0))
    places, m = _sample(walking, moment, count)
    return SpinCourse(places, m, _transverse(walking).mean(axis=1), _transverse(still).mean(axis=1))


def weighted_shot(timeline: Timeline) -> tuple[float, float]:
    """Find the first shot with strong diffusion gradients.

    Parameters
    ----------
    timeline
        The sequence.

    Returns
    -------
    start
        The start of the excitation's block, s. That is the latest pulse from which isochromats in equilibrium
        give a strong signal in the readout.
    stop
        The end of the readout that follows the first strong gradient lobe, s.
    """
    pulses, adcs = timeline.pulse_positions, timeline.adcs
    if not (len(pulses) and len(adcs.span) and adcs.span[-1]):
        raise InputError("The sequence has no readout after an RF pulse, so give a time window.")
    weights = timeline.per_block(
        lambda b: sum(g.area**2 * (g.end - g.delay) for g in b.gradients if g), float
    )
    weights = weights[pulses[0] : adcs.position[-1] + 1]
    span = adcs.span[np.searchsorted(adcs.position, pulses[0] + np.argmax(weights >= weights.max() / 4))]
    positions = adcs.position[adcs.span == span]
    opens, end = timeline.starts[[positions[0], positions[-1] + 1]] * TICK
    starts = timeline.starts[pulses[max(span - _MOST_PULSES_BACK, 0) : span]][::-1] * TICK
    traces = (
        _follow(timeline, np.r_[start, np.linspace(opens, end, 64)], _LARGEST_BOX, 0.0) for start in starts
    )
    echoes = np.array([np.abs(_transverse(trace).mean(axis=1)).max() for trace in traces])
    return float(starts[np.argmax(echoes >= echoes.max() / 2)]), float(end)


def _checked(timeline: Timeline, window: tuple[float, float]) -> tuple[float, float]:
    start, stop = max(window[0], 0.0), min(window[1], timeline.duration)
    if not start < stop:
        raise InputError(f"The time window holds none of the sequence, which lasts {timeline.duration:g} s.")
    blocks = _blocks(timeline, np.array([start, stop]))
    require_within(len(blocks), _MOST_BLOCKS, "Blocks in the animation", "Give a shorter time window.")
    return start, stop


def _blocks(timeline: Timeline, times: Floats) -> range:
    inner = timeline.starts[1:-1]
    first = np.searchsorted(inner, round(times[0] / TICK), side="right")
    return range(first, max(first, np.searchsorted(inner, round(times[-1] / TICK))) + 1)


def _gradients(timeline: Timeline, times: Floats) -> Waveform:
    blocks = _blocks(timeline, times)
    return Waveform.of(timeline.played(blocks.start, blocks.stop), -int(timeline.starts[blocks.start]))


def _strongest_moment(timeline: Timeline, times: Floats) -> Floats:
    """(3,): the largest area of any block in the window, cycles/m."""
    blocks = _blocks(timeline, times)
    areas = [[g.area if g else 0.0 for g in b.gradients] for b in timeline.played(blocks.start, blocks.stop)]
    return np.array(max(areas, key=np.linalg.norm))


def _edge(moment: Floats) -> float:
    return float(_CYCLES_ACROSS / max(np.abs(moment).max(), _CYCLES_ACROSS / _LARGEST_BOX))


def _sample(trace: Trace, moment: Floats, count: int) -> tuple[Floats, Complexes]:
    """The places and magnetisation of some isochromats, as in `SpinCourse`."""
    along = moment / np.linalg.norm(moment) if moment.any() else np.array([1.0, 0, 0])
    across = np.cross(along, np.eye(3)[np.argmin(np.abs(along))])
    basis = np.c_[along, across / np.linalg.norm(across)]
    shown = np.random.default_rng(0).choice(_SPINS, count, replace=False)
    places = (trace.homes - trace.homes.mean(axis=0) + trace.walked)[:, shown] @ basis
    return places, _transverse(trace)[:, shown]


def _follow(timeline: Timeline, times: Floats, edge: float, diffusivity: float) -> Trace:
    """Simulate a cube of isochromats, `edge` m wide, where the window's first two selected slices meet."""
    first, last = np.searchsorted(timeline.span_edges[1:-1] * TICK, times[[0, -1]])
    pulses = (timeline.pulses.items[n] for n in timeline.pulses.ids[first:last])
    planes = [np.r_[p.gradients.at(np.array([p.shape.centre * TICK]))[0], p.frequency] for p in pulses]
    slices = np.array([*[plane for plane in planes if plane[:3].any()][:2], np.zeros(4)])
    centre = np.linalg.lstsq(slices[:, :3], slices[:, 3], rcond=1e-3)[0]
    tissue = {name: np.array([float(name in ("pd", "b1"))]) for name in PROPERTIES}
    tissue["tensor"] = diffusivity * np.array([[1, 1, 1, 0, 0, 0]])
    box = Voxels(centre, np.full(3, edge), np.zeros((1, 3), int), conditions=Conditions(), **tissue)
    return trace_spins(Job(timeline, box), times, _SPINS)


def _spoiled(timeline: Timeline, times: Floats, edge: float, diffusivity: float, at: float | None) -> Trace:
    """As `_follow`. The box is too small for a spoiler to dephase it, so half of it turns by 180° `at` that.

    Turning the isochromats is the same as turning all later pulses, and then the result.
    """
    trace = _follow(timeline, times, edge, diffusivity)
    if at is None:
        return trace
    blocks = tuple(
        replace(block, rf=replace(block.rf, phase=block.rf.phase + np.pi))
        if block.rf and start * TICK > at
        else block
        for block, start in zip(timeline.played(0, len(timeline.order)), timeline.starts, strict=False)
    )
    other = _follow(replace(timeline, blocks=blocks, order=np.arange(len(blocks))), times, edge, diffusivity)
    other.m[times > at, :, :2] *= -1
    half = np.random.default_rng(1).permutation(_SPINS) % 2 == 1
    return trace._replace(m=np.where(half[:, None], other.m, trace.m))


def _transverse(trace: Trace) -> Complexes:
    return np.asarray(trace.m[..., 0] + 1j * trace.m[..., 1])


def _draw_sequence(rf_axes: Axes, gradient_axes: Axes, timeline: Timeline, times: Floats) -> None:
    pulses, windows = [np.zeros((2, 0))], []
    for position in _blocks(timeline, times):
        block, start = timeline.blocks[timeline.order[position]], timeline.starts[position]
        if rf := block.rf:
            edges = start + rf.delay + rf.shape.dwell * np.arange(len(rf.shape.samples) + 1)
            pulses.append(
                np.array([edges.repeat(2), np.pad(abs(rf.amplitude * rf.shape.samples).repeat(2), 1)])
            )
        if adc := block.adc:
            windows.append(np.array([start + adc.delay, adc.end - adc.delay]) * TICK / MS)
    ticks, hertz = np.concatenate(pulses, axis=1)
    rf_axes.fill_between(ticks * TICK / MS, hertz / GAMMA_BAR / _MICRO, color=GREY, label="RF")
    rf_axes.broken_barh(windows, (0, 0.2), transform=rf_axes.get_xaxis_transform(), color=ORANGE, label="ADC")
    rf_axes.set(ylabel="|B₁| (µT)", ylim=(0, None))
    wave = _gradients(timeline, times)
    for values, name, colour in zip(wave.values.T, "xyz", SERIES, strict=False):
        gradient_axes.plot(wave.times / MS, values / GAMMA_BAR / MT_M, color=colour, lw=1, label=f"G{name}")
    gradient_axes.set(ylabel="Gradient (mT/m)")


def _signal(axes: Axes, times: Floats, walking: Trace, still: Trace) -> _Painter:
    signal, reference = (np.abs(_transverse(trace).mean(axis=1)) for trace in (walking, still))
    axes.plot(times / MS, reference, color=GREY, ls="--", lw=1, label="still spins")
    (line,) = axes.plot([], [], color=VERMILION, lw=2, label="diffusing spins")
    axes.set(xlabel="Time (ms)", ylabel="Signal (M₀)", ylim=(0, 1.05))

    def paint(frame: int) -> list[Artist]:
        line.set_data(times[: frame + 1] / MS, signal[: frame + 1])
        return [line]

    return paint


def _cursor(panels: list[Axes], times: Floats) -> _Painter:
    lines = [axes.axvline(times[0] / MS, color="black", lw=1) for axes in panels]
    for axes in panels:
        axes.set_xlim(times[0] / MS, times[-1] / MS)
        axes.legend(
            loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderaxespad=0, borderpad=0
        )

    def paint(frame: int) -> list[Artist]:
        for line in lines:
            line.set_xdata([times[frame] / MS] * 2)
        return [*lines]

    return paint


def _space(axes: Axes, trace: Trace, moment: Floats) -> _Painter:
    """Draw each isochromat at its position, as an arrow of its transverse magnetisation."""
    metres, m = _sample(trace, moment, _SHOWN)
    places = metres / _MICRO
    reach = 1.1 * np.quantile(np.abs(places), 0.995)
    trails = axes.plot(np.zeros((0, _TRAILS)), color="black", lw=0.6)
    arrows = axes.quiver(
        *places[0].T, m[0].real, m[0].imag, color=BLUE, scale=16, width=0.005, pivot="middle"
    )
    axes.set(
        xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal", title="Places, phases and four paths"
    )
    axes.set(xlabel="Along the gradient (µm)", ylabel="Across it (µm)")

    def paint(frame: int) -> list[Artist]:
        arrows.set_offsets(places[frame])
        arrows.set_UVC(m[frame].real, m[frame].imag)
        for spin, trail in enumerate(trails):
            trail.set_data(*places[: frame + 1, spin].T)
        return [arrows, *trails]

    return paint


def _plane(axes: Axes, trace: Trace) -> _Painter:
    """Draw the isochromats' magnetisation in the transverse plane, and its mean."""
    m = _transverse(trace)
    (spins,) = axes.plot([], [], color=BLUE, lw=0.6, alpha=0.35)
    (mean,) = axes.plot([], [], color=VERMILION, lw=3, marker="o", markevery=[1])
    axes.set(xlim=(-1.1, 1.1), ylim=(-1.1, 1.1), aspect="equal", title="Spins and their mean")
    axes.set(xlabel="Mx (M₀)", ylabel="My (M₀)", xticks=(-1, 0, 1), yticks=(-1, 0, 1))

    def paint(frame: int) -> list[Artist]:
        for line, tips in (spins, m[frame, :: _SPINS // _SHOWN]), (mean, m[frame].mean()):
            spokes = np.outer(tips, (0, 1)).ravel()
            line.set_data(spokes.real, spokes.imag)
        return [spins, mean]

    return paint


def _write_gif(canvas: FigureCanvasAgg, painters: list[_Painter], frames: int, path: Path) -> None:
    """Write the frames. The background is drawn once, and only what moves is drawn over it each time."""
    for paint in painters:
        for artist in paint(0):
            artist.set_animated(True)
    canvas.draw()
    background = canvas.copy_from_bbox(canvas.figure.bbox)

    def picture(frame: int) -> Image.Image:
        canvas.restore_region(background)
        for paint in painters:
            for artist in paint(frame):
                canvas.figure.draw_artist(artist)
        return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")

    palette = picture(frames // 2).quantize(128)
    first, *rest = (picture(n).quantize(palette=palette, dither=Image.Dither.NONE) for n in range(frames))
    durations = [*[_FRAME_MS] * len(rest), _LAST_FRAME_MS]
    first.save(path, "GIF", save_all=True, append_images=rest, duration=durations, loop=0)
