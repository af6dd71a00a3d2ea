"""The extended phase graph (EPG) of a Timeline: its states, its coherence pathways and their echoes.

The method is that of Hennig 1988, reviewed by Weigel 2015, with anisotropic diffusion as in Weigel et al.
2010. Here a state has continuous coordinates in place of an integer order, so any timing and any gradient
waveform can be followed.
"""

from seqsim.pathways.echoes import Echo, Pathway, find_echoes
from seqsim.pathways.effective import PathwaySum, StatedTissue
from seqsim.pathways.history import History, history
from seqsim.pathways.spread import no_single_b

__all__ = [
    "Echo",
    "History",
    "Pathway",
    "PathwaySum",
    "StatedTissue",
    "find_echoes",
    "history",
    "no_single_b",
]
