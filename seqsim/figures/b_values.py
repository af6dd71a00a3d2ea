"""True b against nominal b, volume by volume."""

import numpy as np
from matplotlib.figure import Figure

from seqsim.core.arrays import Floats
from seqsim.core.tensors import to_matrix, trace
from seqsim.figures.style import BLUE, VERMILION, new_figure


def b_value_figure(nominal: Floats, true: Floats) -> Figure:
    """Plot how far each true b-matrix lies from the nominal one. Both are (volumes, 6) in s/mm²."""
    figure = new_figure(10, 2.8)
    excess, turn = figure.subplots(1, 2)
    volumes, weighted = np.arange(len(nominal)), trace(nominal) > 0
    axis, directions = _symmetry_axes(true), _symmetry_axes(nominal)
    excess.bar(volumes, trace(true - nominal), color=BLUE)
    excess.axhline(0, color="black", linewidth=0.6)
    excess.set(xlabel="volume", ylabel="true b − nominal b, s/mm²")
    angle = np.degrees(np.arccos(np.abs((axis * directions).sum(axis=1)).clip(max=1)))
    turn.bar(volumes[weighted], angle[weighted], color=VERMILION)
    turn.set(xlabel="volume", ylabel="true axis from nominal, degrees", xlim=excess.get_xlim())
    for axes in (excess, turn):
        axes.spines[["top", "right"]].set_visible(False)
        axes.locator_params(axis="x", integer=True)
    return figure


def _symmetry_axes(b: Floats) -> Floats:
    """The eigenvector whose eigenvalue lies farthest from the others: the normal of a planar encoding."""
    values, vectors = np.linalg.eigh(to_matrix(b))
    return np.where(values[:, 1:2] <= values.mean(axis=1, keepdims=True), vectors[..., 2], vectors[..., 0])
