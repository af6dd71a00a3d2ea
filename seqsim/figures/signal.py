"""A plot of the start of a raw signal."""

import numpy as np
from matplotlib.figure import Figure

from seqsim.core.signal import Signal
from seqsim.figures.style import BLUE, new_figure

_SHOWN = 30_000


def signal_figure(signal: Signal) -> Figure:
    """Plot the magnitude of the first samples, as the root sum of squares over the coils."""
    figure = new_figure(8, 3)
    axes = figure.subplots()
    axes.plot(np.linalg.norm(signal.read(0, min(signal.samples, _SHOWN)), axis=0), color=BLUE, linewidth=0.7)
    axes.set(xlabel=f"sample, of {signal.samples:,}", ylabel="|signal|, mm³")
    return figure
