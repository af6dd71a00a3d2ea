"""What each reader makes of a file, as plain values that can be compared."""

import numpy as np

from seqsim.formats.asc import read_asc
from seqsim.formats.phantom_file import load_phantom
from seqsim.formats.protocol_file import load_protocol
from seqsim.formats.pulseq.read import read_seq


def _protocol(path):
    protocol = load_protocol(path).protocol
    diffusion = protocol.diffusion
    return repr(
        [protocol.scanner.max_grad, protocol.geometry, protocol.readout, protocol.timing, diffusion.b]
    )


def _phantom(path):
    return repr(load_phantom(path).regions)


def _sequence(path):
    timeline = read_seq(path).timeline
    blocks = [timeline.blocks[number] for number in timeline.order]
    pulses = [(b.rf.amplitude, b.rf.phase, b.rf.use, np.sum(b.rf.shape.samples)) for b in blocks if b.rf]
    return repr([pulses, [(b.duration, b.corners(), b.adc, b.labels, b.triggers) for b in blocks]])


def _asc(path):
    model, bands = read_asc(path)
    return repr([model.time_constants, model.weights, bands])


READERS = {"protocol.toml": _protocol, "phantom.toml": _phantom, "sequence.seq": _sequence, "coil.asc": _asc}
