"""The only form of a sequence: immutable blocks of events, with times in whole ticks."""

from seqsim.timeline.events import ADC, RF, Block, Gradient, GradientShape, Label, RFShape, Trigger
from seqsim.timeline.timeline import Pulse, Span, Timeline
from seqsim.timeline.waveform import Moments, Waveform

__all__ = [
    "ADC",
    "RF",
    "Block",
    "Gradient",
    "GradientShape",
    "Label",
    "Moments",
    "Pulse",
    "RFShape",
    "Span",
    "Timeline",
    "Trigger",
    "Waveform",
]
