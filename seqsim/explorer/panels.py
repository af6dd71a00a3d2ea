"""The parts of the page, as HTML. Text from files and messages is escaped."""

import math
from html import escape

import marimo as mo
import numpy as np
from matplotlib.figure import Figure

from seqsim.core.arrays import Floats
from seqsim.core.errors import SeqsimError
from seqsim.core.tensors import to_matrix, trace
from seqsim.core.units import GAMMA_BAR, MS, MT_M, S_MM2, TICK
from seqsim.designer import explain
from seqsim.designer.scan import turns
from seqsim.explorer import plots, scan
from seqsim.explorer.view import PageState
from seqsim.figures.style import data_url

_INTERVALS = (
    "No lobe can play in tRF1 (the rest of the excitation), SSLC and SSRC (the halves of the refocusing "
    "pulse with their crushers) or tEPI (the readout before the echo). A 180° pulse turns k into −k, "
    "and b grows as (2πk)²."
)


def refusal(error: SeqsimError, lead: str) -> mo.Html:
    """Show an error's message after the words `lead`."""
    text = escape(str(error)).replace("\n", "<br>")
    return mo.Html(f'<div class="refusal" role="alert"><b>{lead}</b> {text}</div>')


def headline(view: PageState) -> mo.Html:
    """Show TE, δ, Δ, the strongest lobe, the true b and the signal that is left."""
    times, pathway = view.solution.timing, view.shot.pathway
    shares = pathway.flip_factor, view.tissue.relaxation(pathway), view.tissue.attenuation(pathway)
    factors = " × ".join(f"{share:.0%}" for share in shares)
    deltas = [time for time in (times.small_delta, times.big_delta) if time]
    strongest = np.abs(view.solution.gradient(view.volume)).max()
    facts = {
        "TE": f"{times.te * TICK / MS:g} ms",
        **({"δ / Δ": " / ".join(f"{time * TICK / MS:.2f}" for time in deltas) + " ms"} if deltas else {}),
        "strongest lobe": f"{strongest / GAMMA_BAR / MT_M:.1f} mT/m",
        "true b": f"{trace(pathway.b) / S_MM2:.1f} s/mm²",
        "signal: pulses × relaxation × diffusion": f"{factors} = {math.prod(shares):.1%}",
    }
    items = "".join(f"<div><dt>{name}</dt><dd>{value}</dd></div>" for name, value in facts.items())
    return mo.Html(f'<dl class="facts">{items}</dl>')


def limit(view: PageState) -> mo.Html:
    """Show what limits TE, and what relaxing each limit would gain."""
    costs = explain.te_costs(view.solution, view.source.protocol)
    gains = "; ".join(f"{cost.relaxed}: {cost.te_gain_ms:g} ms" for cost in costs)
    sentence = escape(explain.explanation(view.solution, costs))
    note = f'<div class="refusal" role="alert">{escape(view.concession)}</div>' if view.concession else ""
    return mo.Html(f'{note}<p>{sentence}</p><p class="note">Gain in TE with {escape(gains)}.</p>')


def timing(view: PageState) -> mo.Html:
    """Show the timing diagram and the b-matrix."""
    direction = ", ".join(f"{value:.2f}" for value in view.direction).replace("-", "−")
    line = ", and its first line" * (len(view.solution.shot.readout._echoes) > 1)
    shown = (
        f"Shown: the volume that sets TE, at nominal b {view.b / S_MM2:g} s/mm² along ({direction}){line}."
    )
    split = view.b_matrix
    names = "diffusion lobes", "+ imaging gradients", "+ cross terms", "= all gradients"
    tables = "".join(map(_matrix, names, (*split, split.total)))
    return mo.Html(
        f'{_image(plots.timing_figure(view), "Timing diagram")}<p class="note">{shown} {_INTERVALS}</p>'
        f'<h3>The b-matrix, s/mm²</h3><div class="matrices">{tables}</div>'
    )


def te_curve(view: PageState) -> mo.Html:
    """Show the shortest TE against b."""
    return mo.Html(
        _image(plots.te_figure(view), "Shortest TE against b")
        + '<p class="note">With TE, δ and Δ free. Only the solver knows of ramps and rasters.</p>'
    )


def image(view: PageState) -> mo.Html:
    """Show simulated images of one slice."""
    images, snr = scan.picture(view)
    noise = "without noise" if snr is None else f"with the scanner's noise: SNR {snr:.0f} unweighted"
    note = f"One slice of {escape(view.settings.phantom)}, {noise}."
    return mo.Html(f'{_image(images.figure(), "Simulated images")}<p class="note">{note}</p>')


def downloads(view: PageState) -> mo.Html:
    """Offer the protocol, and its Pulseq file if the whole scan passes its checks."""
    protocol = mo.download(view.source.toml().encode(), "protocol.toml", label="protocol.toml")
    try:
        design, notes = scan.whole_scan(view)
    except SeqsimError as error:
        return mo.vstack(
            [protocol, refusal(error, "The shot works, but the whole scan does not.")], align="start"
        )
    sequence = mo.download(lambda: design.seq, "sequence.seq", label="sequence.seq")
    slices = view.solution.protocol.geometry.slices
    in_turn = f" of {slices} slices in turn" * (turns(view.solution.protocol) > 1)
    facts = (
        f"{len(design.b_nominal)} volumes{in_turn} at TR {design.tr_ms:g} ms take {design.duration_s:.5g} s."
    )
    text = mo.Html(f'<p class="note">{escape(" ".join([facts, *notes]))}</p>')
    return mo.hstack([protocol, sequence, text], justify="start", align="center")


def _image(figure: Figure, name: str) -> str:
    return f'<img src="{data_url(figure, dpi=105)}" alt="{name}">'


def _matrix(name: str, six: Floats) -> str:
    rows = "".join(
        f"<tr><th>{axis}</th>{''.join(f'<td>{value:z.1f}</td>' for value in row)}</tr>"
        for axis, row in zip("xyz", to_matrix(six) / S_MM2, strict=True)
    )
    caption = f"<caption>{name}: trace {trace(six) / S_MM2:z.1f}</caption>"
    return f"<table>{caption}<tr><th></th><th>x</th><th>y</th><th>z</th></tr>{rows}</table>".replace("-", "−")
