"""Optimize a gradient waveform between pulses. It knows windows and limits, and nothing of a shot.

Amplitudes are shares of the gradient limit, and times are seconds. docs/how-to/waveforms.md has the method.
"""
