"""A time that is not played as given is named, with the time that the file holds."""

import re

import numpy as np
import pytest
from samples import protocol

import seqsim


def measured(design, key):
    """In ms, from the blocks."""
    timeline = design.timeline
    pulses = {rf.use: rf.shape.duration for rf in timeline.rf_events[:3]}
    reads = timeline.adcs.position
    adc = timeline.blocks[timeline.order[reads[-1]]].adc
    excitations = timeline.span_edges[1:-1][[rf.use == "excitation" for rf in timeline.rf_events]]
    ticks = {
        "tr_ms": np.diff(excitations)[-1],
        "echo_spacing_ms": np.diff(timeline.starts[reads])[-1],
        "line_spacing_ms": np.diff(timeline.starts[reads])[-1],
        "readout_ms": adc.count * adc.dwell,
        "excitation_ms": pulses["excitation"],
        "refocusing_ms": pulses["refocusing"],
        "line_ms": timeline.rf_events[-1].shape.duration,
        "te_ms": design.te_ms * 1e6,
    }
    return ticks[key] / 1e6


@pytest.mark.parametrize(
    ("kind", "table", "key", "value"),
    [
        ("se-epi", "timing", "te_ms", 120.013),
        ("se-epi", "timing", "tr_ms", 300.004),
        ("se-epi", "readout", "echo_spacing_ms", 0.713),
        ("se-epi", "pulses", "excitation_ms", 4.005),
        ("se-epi", "pulses", "refocusing_ms", 8.013),
        ("line-scan", "readout", "line_spacing_ms", 14.013),
        ("line-scan", "readout", "readout_ms", 2.9),
        ("line-scan", "pulses", "line_ms", 2.507),
    ],
)
@pytest.mark.slow
def test_a_rounded_time_is_named(kind, table, key, value):
    vendor = "ge" if key == "readout_ms" else "siemens"
    content = protocol(kind, scanner={"vendor": vendor}, **{table: {key: value}})
    with pytest.warns(seqsim.SeqsimWarning) as caught:
        design = seqsim.design(content)
    (message,) = (str(warning.message) for warning in caught if "raster" in str(warning.message))
    played = re.fullmatch(rf"{key} = {value} is not on the scanner's raster. Playing (.*) ms.", message)[1]
    assert float(played) == pytest.approx(measured(design, key), abs=1e-9)
    assert float(played) != value


def test_a_negligible_change_passes_in_silence():
    assert seqsim.design(protocol(timing={"tr_ms": 6000.004})).tr_ms == 6000
