"""A field of view away from the isocentre: where the object appears, and the phase of the pulses."""

import numpy as np
import peer
import pypulseq as pp
import pytest
from samples import centroid, phantom, protocol

import seqsim

each_kind = pytest.mark.parametrize("kind", ["se-epi", "line-scan"])
CENTRE = np.array([9.0, -7.0, 12.7])  # mm; no whole number of pixels, or of cycles during a pulse


@each_kind
def test_an_object_appears_where_it_lies(kind):
    place = CENTRE + np.array([-14, 5, 0])
    design = seqsim.design(protocol(kind, geometry={"center_mm": CENTRE}))
    images = seqsim.recon(seqsim.simulate(design, phantom((30, 18, 40), center_mm=place, t1_ms=1e4)))
    assert centroid(images.data[:, :, 0, 0], images.affine) == pytest.approx(place[:2], abs=0.3)
    assert images.affine[2, 3] == pytest.approx(place[2])


@each_kind
def test_an_offset_pulse_keeps_its_phase_at_its_centre(kind, tmp_path):
    """In Pulseq a frequency offset f adds the phase 2π f t, with t from the start of the pulse's shape."""
    tables = {"geometry": {"center_mm": CENTRE * [0, 0, 1], "slices": 3}, "readout": {"fat_saturation": True}}
    tables["pulses"] = {"selective": True}
    (tmp_path / "a.seq").write_bytes(seqsim.design(protocol(kind, **tables)).seq)
    sequence = peer.read(tmp_path / "a.seq")
    numbers = {events[1]: number for number, events in sequence.block_events.items() if events[1]}
    pulses = [sequence.get_block(number).rf for number in numbers.values()]
    assert {rf.use for rf in pulses if rf.freq_offset or rf.freq_ppm} >= {
        "excitation",
        "refocusing",
        "saturation",
    }
    for rf in pulses:
        larmor = 42.577478 * float(sequence.definitions["B0"])  # MHz
        frequency = rf.freq_offset + rf.freq_ppm * larmor
        phase = rf.phase_offset + rf.phase_ppm * larmor + 2 * np.pi * frequency * pp.calc_rf_center(rf)[0]
        assert np.exp(1j * phase) == pytest.approx(1j if rf.use == "refocusing" else 1, abs=2e-3)


def test_moving_slice_and_object_together_keeps_the_complex_signal():
    def signal(z):
        design = seqsim.design(protocol(geometry={"center_mm": [0, 0, z]}))
        return seqsim.simulate(design, phantom((40, 32, 20), center_mm=[6, -4, z])).signal

    centred = signal(0)
    assert np.abs(signal(CENTRE[2]) - centred).max() < 0.01 * np.abs(centred).max()
