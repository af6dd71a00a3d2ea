"""The extension RF_SHIMS of format 1.5.1 is read, and said not to be simulated."""

import numpy as np
import peer
import pytest
from samples import phantom

import seqsim


def test_a_file_that_requires_shims_plays_its_nominal_pulses(tmp_path):
    plain = peer.Builder().pulse(60).listen(4).write(tmp_path / "plain.seq")
    text = plain.read_text().partition("\n[SIGNATURE]")[0]
    head, blocks = text.replace("[DEFINITIONS]", "[DEFINITIONS]\nRequiredExtensions RF_SHIMS").split(
        "[BLOCKS]\n"
    )
    first, rest = blocks.split("\n", 1)
    shims = "\n[EXTENSIONS]\n1 4 1 0\nextension RF_SHIMS 4\n1 2 0.7 0 1 1.5708\n"
    (tmp_path / "shimmed.seq").write_text(f"{head}[BLOCKS]\n{first[:-1]}1\n{rest}{shims}")
    with pytest.warns(seqsim.SeqsimWarning, match="RF shims .* are not simulated"):
        signal = seqsim.simulate(tmp_path / "shimmed.seq", phantom((8, 6, 4))).signal
    assert np.array_equal(signal, seqsim.simulate(plain, phantom((8, 6, 4))).signal)
