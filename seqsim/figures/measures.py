"""The timing diagram of one echo, with what its gradients encode drawn below it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seqsim.core.units import GAMMA_BAR, MS, MT_M, S_MM2
from seqsim.figures.diagram import AXIS_COLOURS, draw_diagram
from seqsim.figures.marks import Mark
from seqsim.figures.style import GREY, new_figure
from seqsim.pathways.measures import M1_UNIT, M2_UNIT, MAXWELL_UNIT, EffectiveGradient, EncodingSpectrum
from seqsim.timeline import Timeline

_DASHES = ("-", "--", ":")
_POINTS = 600
_SHOWN_POWER = 0.995
"""The spectrum is drawn as far as it holds this share of b."""


def caption(facts: Mapping[str, Any]) -> str:
    """Return a line for the title of a diagram, from the measures of its echo, or "" if it is unweighted."""
    if facts["b_delta"] is None:
        return ""
    m1, m2 = (np.linalg.norm(facts[key]) for key in ("m1_mT_ms2_per_m", "m2_mT_ms3_per_m"))
    return (
        f"\nb-delta {facts['b_delta']:z.2f}, |M1| {m1:,.0f} mT/m·ms², |M2| {m2:,.0f} mT/m·ms³, Maxwell index "
        f"{facts['maxwell_index_mT2_ms_per_m2']:,.0f} (mT/m)²·ms before readout"
    )


def measures_figure(
    timeline: Timeline,
    window: tuple[float, float],
    marks: Sequence[Mark],
    origin: float,
    title: str,
    gradient: EffectiveGradient,
) -> Figure:
    """Draw the timing diagram, the moments and the concomitant integral up to the echo, and the spectrum.

    Parameters
    ----------
    timeline, window, marks, origin, title
        As for `diagram_figure`. The origin is the centre of the excitation.
    gradient
        Along the echo's pathway.
    """
    figure = new_figure(10, 10.6 + 0.3 * len({mark.row for mark in marks}))
    *_, m0, m1, m2, maxwell, last = draw_diagram(figure, timeline, window, marks, origin, (1, 1, 1, 1.2, 1.4))
    times = np.union1d(np.linspace(0, gradient.times[-1], _POINTS), gradient.times)
    sums = gradient.integrals(times)
    for axes, values, label in (
        (m0, gradient.areas(times) / (GAMMA_BAR * MT_M * MS), "M0\nmT/m·ms"),
        (m1, sums.m1 / M1_UNIT, "M1\nmT/m·ms²"),
        (m2, sums.m2 / M2_UNIT, "M2\nmT/m·ms³"),
        (maxwell, sums.maxwell.diagonal(axis1=1, axis2=2) / MAXWELL_UNIT, "concomitant\n(mT/m)²·ms"),
    ):
        axes.axhline(0, color=GREY, linewidth=0.5)
        for column, name, colour, dashes in zip(values.T, "xyz", AXIS_COLOURS, _DASHES, strict=True):
            axes.plot(times / MS, column, dashes, color=colour, label=name * (1 + (axes is maxwell)))
        axes.set_ylabel(label, rotation=0, ha="right", va="center")
        axes.locator_params(axis="y", nbins=3)
        axes.yaxis.set_major_formatter("{x:,.7g}")
    index = np.linalg.norm(sums.maxwell, axis=(1, 2)) / MAXWELL_UNIT
    maxwell.plot(times / MS, index, color="black", linewidth=1, label="index")
    for axes in (m0, maxwell):
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=9, frameon=False, labelspacing=0.1)
    maxwell.tick_params(labelbottom=True)
    maxwell.set_xlabel("time from the excitation, ms")
    place = last.get_subplotspec()
    assert place
    last.remove()
    _draw_spectrum(figure.add_subplot(place), gradient.spectrum(), gradient.diffusion_time)
    figure.suptitle(title, fontsize=11, parse_math=False)
    return figure


def _draw_spectrum(axes: Axes, spectrum: EncodingSpectrum, diffusion_time: float) -> None:
    frequencies, power = spectrum.frequencies, spectrum.power / S_MM2
    reach = 1.3 * frequencies[np.searchsorted(power.cumsum(), _SHOWN_POWER * power.sum())]
    shown = frequencies <= max(reach, 2 * spectrum.centroid, 50)
    axes.fill_between(frequencies[shown], power[shown], color=GREY, alpha=0.2, linewidth=0)
    axes.plot(frequencies[shown], power[shown], color="black", linewidth=1)
    axes.axvline(spectrum.centroid, color="black", linewidth=0.7, linestyle=":")
    words = (
        f"peak {spectrum.peak:.1f} Hz\ncentroid {spectrum.centroid:.1f} Hz\n"
        f"effective diffusion time {diffusion_time / MS:.3g} ms"
    )
    axes.text(1, 1, words, transform=axes.transAxes, ha="right", va="top", fontsize=9)
    axes.set(xlabel="frequency, Hz", xlim=(0, frequencies[shown][-1]), ylim=(0, None))
    axes.set_ylabel("spectrum\ns/mm² per Hz", rotation=0, ha="right", va="center")
    axes.locator_params(axis="y", nbins=3)
    axes.spines[["top", "right"]].set_visible(False)
