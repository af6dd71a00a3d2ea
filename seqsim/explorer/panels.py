"""The parts of the page, as JSON. Text within `html` is escaped here, and all other text by the page.

The slow parts import what they need when they are first asked for, so that the first numbers come sooner.
"""

import base64
import math
import re
from collections.abc import Callable
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.errors import SeqsimError
from seqsim.core.tensors import to_matrix, trace
from seqsim.core.units import GAMMA_BAR, MM2_S, MS, MT_M, S_MM2, TICK
from seqsim.designer import explain
from seqsim.designer.scan import turns
from seqsim.explorer.view import PageState
from seqsim.pathways import history
from seqsim.viewer import designed_shot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Panel = dict[str, Any]

_INTERVALS = {
    "tRF1": "the rest of the excitation",
    "SSLC": "the first half of the refocusing pulse with its crusher",
    "SSRC": "its second half",
    "tEPI": "the readout before the echo",
}
_SPINS, _FRAMES = 96, 150
_MICRO = 1e-6


def shot(view: PageState, provisional: bool = False) -> Panel:
    """Return what is redrawn at once: the numbers, the viewer's shot, and an exact shot's b-matrix."""
    return {
        "facts": _facts(view),
        "shot": designed_shot(view.solution, view.volume, view.tissue.shown),
        "caution": view.caution,
        "matrices": None if provisional else _matrices(view),
    }


def _facts(view: PageState) -> list[dict[str, Any]]:
    """Each has a name, a value or None, a unit, and the decimals that are shown."""
    times, pathway = view.solution.timing, view.shot.pathway
    shares = pathway.flip_factor, view.tissue.relaxation(pathway), view.tissue.attenuation(pathway)
    ticks = {"TE": times.te, "δ": times.small_delta, "Δ": times.big_delta}
    facts = [
        *((name, time and time * TICK / MS, "ms", 2) for name, time in ticks.items()),
        ("gradient", np.abs(view.solution.gradient(view.volume)).max() / GAMMA_BAR / MT_M, "mT/m", 1),
        ("true b", trace(pathway.b) / S_MM2, "s/mm²", 0),
        ("signal", 100 * math.prod(shares), "%", 1),
    ]
    rows = [
        {"name": name, "value": value and round(float(value), 6), "unit": unit, "decimals": decimals}
        for name, value, unit, decimals in facts
    ]
    causes = zip(("pulses", "relaxation", "diffusion"), shares, strict=True)
    rows[-1]["detail"] = " × ".join(f"{cause} {share:.0%}" for cause, share in causes)
    return rows


def _matrices(view: PageState) -> str:
    along = re.sub(r"-(?=\d)", "−", view.solution.direction_words(view.volume))
    line = ", and its first line" * (len(view.solution.shot.readout._echoes) > 1)
    split, names = (
        view.b_matrix,
        ("diffusion lobes", "+ imaging gradients", "+ cross terms", "= all gradients"),
    )
    lengths = zip(_INTERVALS.items(), view.solution.shot.preparation.intervals, strict=True)
    intervals = "; ".join(f"{name} = {time / MS:.3g} ms, {words}" for (name, words), time in lengths if time)
    return (
        f'<div class="matrices">{"".join(map(_matrix, names, (*split, split.total), strict=True))}</div>'
        f'<p class="note">Shown: volume {view.volume}, at nominal b {view.b / S_MM2:g} s/mm² {along}'
        f"{line}. A 180° pulse turns k into −k, and b grows as (2πk)². "
        f"No lobe can play in these intervals: {intervals}.</p>"
    )


def limit(view: PageState) -> Panel:
    """Say what limits TE, and what relaxing each limit would gain."""
    costs = explain.te_costs(view.solution, view.source.protocol)
    gains = "; ".join(f"{cost.relaxed}: {cost.te_gain_ms:g} ms" for cost in costs)
    note = f'<p class="note">Gain in TE with {escape(gains)}.</p>' if costs else ""
    return {"html": f"<p>{escape(explain.explanation(view.solution, costs))}</p>{note}"}


def spins(view: PageState) -> Panel:
    """Follow spins from the excitation to its echo. They diffuse as fast as the encoding finds the tissue to.

    Times are in ms from the excitation, and places in µm.
    """
    from seqsim.figures.spins import follow_spins

    timeline, pathway = view.shot
    k = history(timeline, pathway).k
    diffusivity = -math.log(max(view.tissue.attenuation(pathway), 1e-300)) / float(trace(pathway.b))
    after = np.linspace(0, view.solution.timing.pulses.echo * TICK, _FRAMES)
    times = np.r_[0, pathway.excitation + after[1:]]
    pulses, strongest, spoiled = view.solution.timing.pulses, k[np.linalg.norm(k, axis=1).argmax()], None
    if pulses.storage is not None:  # just before the pulse that recalls the echo, and so after its spoiler
        recall = pathway.excitation + pulses.centres[pulses.storage + 1] * TICK
        spoiled = float(timeline.starts[np.searchsorted(timeline.starts * TICK, recall) - 1] - 1) * TICK
    course = follow_spins(timeline, times, strongest, diffusivity, _SPINS, spoiled)
    turn = np.exp(1j * (np.pi / 2 - np.angle(course.still[-1])))  # so that the echo points up
    m, mean = course.m * turn, course.mean * turn
    return {
        "times": ((times - pathway.excitation) / MS).round(3).tolist(),
        "places": (course.places / _MICRO).round(1).tolist(),
        "m": np.stack([m.real, m.imag], axis=-1).round(2).tolist(),
        "mean": np.c_[mean.real, mean.imag].round(3).tolist(),
        "diffusivity": round(diffusivity / MM2_S * 1e3, 2),
    }


def te_curve(view: PageState) -> Panel:
    """Show the shortest TE against b."""
    from seqsim.explorer.plots import te_figure

    note = '<p class="note">With TE, δ and Δ free. Only the solver knows of ramps and rasters.</p>'
    return {"html": _image(te_figure(view), "Shortest TE against b") + note}


def image(view: PageState) -> Panel:
    """Show simulated images of one slice."""
    from seqsim.explorer.scan import picture

    images, snr = picture(view)
    noise = "without noise" if snr is None else f"with the scanner's noise: SNR {snr:.0f} unweighted"
    bands = " and without multiband" * (view.solution.protocol.geometry.bands > 1)
    note = f'<p class="note">One slice by itself{bands}, {noise}.</p>'
    return {"html": _image(images.figure(), "Simulated images") + note}


def downloads(view: PageState) -> Panel:
    """Offer the protocol, and its Pulseq file if the whole scan passes its checks."""
    from seqsim.explorer.scan import whole_scan

    data = base64.b64encode(view.source.toml().encode()).decode()
    protocol = f'<a download="protocol.toml" href="data:application/toml;base64,{data}">protocol.toml</a>'
    try:
        design, notes = whole_scan(view)
    except SeqsimError as error:
        refusal = f"<b>The shot works, but the whole scan does not.</b> {escape(str(error))}"
        return {"html": f'{protocol}<p class="refusal">{refusal}</p>'}
    slices = view.solution.protocol.geometry.slices
    in_turn = f" of {slices} slices in turn" * (turns(view.solution.protocol) > 1)
    facts = (
        f"{len(design.b_nominal)} volumes{in_turn} at TR {design.tr_ms:g} ms take {design.duration_s:.5g} s."
    )
    note = f'<p class="note">{escape(" ".join([facts, *notes]))}</p>'
    return {"html": f'{protocol} <button id="sequence">sequence.seq</button>{note}'}


def sequence(view: PageState) -> Panel:
    """Return the `text` of the whole scan's Pulseq file."""
    from seqsim.explorer.scan import whole_scan

    return {"text": whole_scan(view)[0].seq.decode()}


PANELS: dict[str, Callable[[PageState], Panel]] = {
    panel.__name__: panel for panel in (limit, spins, te_curve, image, downloads, sequence)
}
"""The parts that follow when the controls rest."""


def _image(figure: Figure, name: str) -> str:
    from seqsim.figures.style import data_url

    return f'<img src="{data_url(figure, dpi=105)}" alt="{name}">'


def _matrix(name: str, six: Floats) -> str:
    rows = "".join(
        f"<tr><th>{axis}</th>{''.join(f'<td>{value:z.1f}</td>' for value in row)}</tr>"
        for axis, row in zip("xyz", to_matrix(six) / S_MM2, strict=True)
    )
    caption = f"<caption>{name}<br>trace {trace(six) / S_MM2:z.1f}</caption>"
    return f"<table>{caption}<tr><th></th><th>x</th><th>y</th><th>z</th></tr>{rows}</table>".replace("-", "−")
