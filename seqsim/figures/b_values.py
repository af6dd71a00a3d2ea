"""True b against nominal b, volume by volume."""

import numpy as np
from matplotlib.figure import Figure

from seqsim.core.arrays import Floats
from seqsim.core.tensors import trace
from seqsim.core.units import S_MM2
from seqsim.estimator.shapes import b_delta, is_linear, is_spherical, symmetry_axis
from seqsim.figures.style import BLUE, VERMILION, new_figure


def b_value_figure(nominal: Floats, true: Floats) -> Figure:
    """Plot how far each true b-matrix lies from the nominal one. Both are (volumes, 6) in s/mm².

    A spherical b-tensor has no axis to compare. Unless all are linear, their b-deltas are plotted too.
    """
    figure = new_figure(10, 2.8)
    panels = figure.subplots(1, 2 if is_linear(nominal * S_MM2).all() else 3)
    excess, turn = panels[:2]
    volumes, weighted = np.arange(len(nominal)), trace(nominal) > 0
    axis, directions = symmetry_axis(true), symmetry_axis(nominal)
    directed = weighted & ~is_spherical(nominal)
    excess.bar(volumes, trace(true - nominal), color=BLUE)
    excess.axhline(0, color="black", linewidth=0.6)
    excess.set(xlabel="volume", ylabel="true b − nominal b, s/mm²")
    angle = np.degrees(np.arccos(np.abs((axis * directions).sum(axis=1)).clip(max=1)))
    turn.bar(volumes[directed], angle[directed], color=VERMILION)
    turn.set(xlabel="volume", ylabel="true axis from nominal, degrees", xlim=excess.get_xlim())
    for shape in panels[2:]:
        shape.plot(volumes[weighted], b_delta(nominal[weighted]), "_", color="black", label="nominal")
        shape.plot(volumes[weighted], b_delta(true[weighted]), ".", color=BLUE, markersize=3, label="true")
        shape.set(xlabel="volume", ylabel="b-delta", xlim=excess.get_xlim(), ylim=(-0.6, 1.35))
        shape.legend(frameon=False, ncols=2, loc="upper center", borderaxespad=0)
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.locator_params(axis="x", integer=True)
    return figure
