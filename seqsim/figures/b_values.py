"""True b against nominal b, volume by volume."""

import numpy as np
from matplotlib.figure import Figure

from seqsim.core.arrays import Floats
from seqsim.core.tensors import to_matrix, trace
from seqsim.figures.style import BLUE, VERMILION, new_figure


def b_value_figure(nominal: Floats, directions: Floats, true: Floats) -> Figure:
    """Plot how far each volume's true b-value and principal axis lie from the nominal ones.

    Parameters
    ----------
    nominal
        (volumes,) b-values, s/mm².
    directions
        (volumes, 3) nominal unit directions.
    true
        (volumes, 6) b-matrices, s/mm².
    """
    figure = new_figure(10, 2.8)
    excess, turn = figure.subplots(1, 2)
    volumes, weighted = np.arange(len(nominal)), nominal > 0
    axis = np.linalg.eigh(to_matrix(true))[1][..., 2]
    excess.bar(volumes, trace(true) - nominal, color=BLUE)
    excess.axhline(0, color="black", linewidth=0.6)
    excess.set(xlabel="volume", ylabel="true b − nominal b, s/mm²")
    angle = np.degrees(np.arccos(np.abs((axis * directions).sum(axis=1)).clip(max=1)))
    turn.bar(volumes[weighted], angle[weighted], color=VERMILION)
    turn.set(xlabel="volume", ylabel="true axis from nominal, degrees", xlim=excess.get_xlim())
    for axes in (excess, turn):
        axes.spines[["top", "right"]].set_visible(False)
        axes.locator_params(axis="x", integer=True)
    return figure
