"""The waveform keys: each volume keeps its shell's waveform, and no key is ignored."""

import json
from collections import Counter

import numpy as np
import pytest
from own_parts import Monopolar
from samples import protocol

import seqsim
from seqsim.formats.protocol_file import load_protocol

QTI = {
    "waveform": "optimized",
    "b_s_mm2": [500, 2000, 2000, 2000],
    "b_delta": [1, 1, 0, -0.5],
    "scheme": [{"directions": np.random.default_rng(n).normal(size=(n, 3))} for n in (6, 10, 7, 8)],
    "repeats": [1, 2, 3, 1],
}


def loaded(diffusion, **tables):
    return load_protocol(protocol(**tables) | {"diffusion": diffusion})


def played(source):
    """The b in s/mm² and the b-delta of each volume. Unweighted ones have None."""
    volumes, b_deltas = source.protocol.diffusion, source.protocol.encoding.b_deltas
    pairs = zip(volumes.b, volumes.shapes, strict=True)
    return [(round(b / 1e6), b_deltas[shape] if b else None) for b, shape in pairs]


@pytest.mark.parametrize("order", ["given", "uniform", "load"])
def test_the_shape_follows_each_volume(order):
    more = {"order": order, "opposite_pairs": True, "b0_volumes": 3, "b0_position": "spread"}
    source, plain = loaded(QTI | more, readout={"reversed_b0": 2}), loaded(QTI)
    expected = {(0, None): 5, (500, 1): 12, (2000, 1): 40, (2000, 0): 42, (2000, -0.5): 16}
    assert Counter(played(source)) == expected

    def axes(each):
        squares = (each.protocol.diffusion.directions**2).round(9)
        return {(*kind, *square) for kind, square in zip(played(each), squares, strict=True)}

    assert axes(source) == axes(plain)


def test_an_interrupted_scan_holds_every_shape():
    first = played(loaded(QTI | {"order": "uniform", "repeats": 1, "b0_volumes": 0}))[:16]
    assert Counter(first) == {(500, 1): 3, (2000, 1): 5, (2000, 0): 4, (2000, -0.5): 4}


def test_a_list_may_leave_out_unweighted_shells():
    keys = {"waveform": "optimized", "b_s_mm2": [0, 900, 900], "directions": [[1, 2, 3]]}
    for b_delta in [0.5, 0], [1, 0.5, 0]:
        source = loaded(keys | {"b_delta": b_delta})
        assert played(source) == [(0, None), (900, 0.5), (900, 0)]
        assert source.protocol.encoding.b_deltas == (0.5, 0)


def test_tables_with_their_own_b():
    table = {"directions": [[1, 0, 0], [0, 0, 0], [0, 1, 2]], "b_s_mm2": [2000, 0, 700]}
    keys = {"waveform": "optimized", "b_delta": [1, 0]}
    assert played(loaded(keys | {"scheme": table})) == [(2000, 0), (0, None), (700, 1)]
    twice = played(loaded(keys | {"scheme": [table, table]}))
    assert twice == [(2000, 1), (0, None), (700, 1), (2000, 0), (0, None), (700, 0)]
    with pytest.raises(seqsim.InputError, match="Name a table in scheme for each shell"):
        played(loaded(keys | {"scheme": table, "b_s_mm2": [2000, 2000]}))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"null_moments": 2}, "null_moments = 2 needs waveform = 'optimized'"),
        ({"b_delta": [1, 0]}, "b_delta.* needs waveform = 'optimized'"),
        ({"null_eddy_ms": 60}, "null_eddy_ms needs waveform = 'optimized'"),
        ({"null_concomitant": True, "preparation": "twice-refocused"}, "null_concomitant.* needs waveform"),
        ({"frequency_Hz": 50}, "goes only with waveform = 'oscillating'"),
        ({"waveform": "optimized", "b_delta": -1}, "-1 is outside -0.5 to 1"),
        ({"waveform": "optimized", "b_delta": [1, 0, 0]}, r"each shell \(500, 1000 s/mm²\), not 3"),
        ({"waveform": "optimized", "null_eddy_ms": 0.06}, "Is it in seconds"),
        ({"waveform": "optimized", "null_moments": True}, "a number is needed"),
        ({"waveform": ["optimized", "trapezoid"]}, "holds for all shells"),
    ],
)
def test_a_key_that_cannot_be_honoured_is_refused(keys, message):
    with pytest.raises(seqsim.InputError, match=message):
        _ = loaded({"b_s_mm2": [500, 1000], "directions": [[1, 2, 3]]} | keys).protocol


@pytest.mark.parametrize("keys", [QTI | {"null_eddy_ms": 60}, {"b_s_mm2": 900, "scheme": "6v"}])
def test_the_filled_protocol_goes_back_in(keys):
    source = loaded(keys)
    again = load_protocol(json.loads(json.dumps(source.with_defaults())))
    assert again.protocol.encoding == source.protocol.encoding
    assert np.array_equal(again.protocol.diffusion.shapes, source.protocol.diffusion.shapes)


def test_keys_of_a_replaced_encoding_are_named():
    source = load_protocol(protocol() | {"diffusion": QTI}, parts={"encoding": Monopolar()})
    with pytest.warns(seqsim.SeqsimWarning, match="does not use diffusion.b_delta, diffusion.waveform"):
        source.warn_of_unused_keys()
    assert not source.protocol.diffusion.shapes.any()
