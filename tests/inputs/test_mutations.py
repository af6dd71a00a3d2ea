"""Valid input with a few changes gives a result or one of our errors. Anything else fails the test."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from inputs.readers import READERS
from samples import phantom

import seqsim

pytestmark = pytest.mark.filterwarnings("ignore::seqsim.SeqsimWarning")

WORDS = ["", "0", "1", "2", "-1", "7", "0.5", "1e-9", "1e9", "1e308", "99999999999999999999", "nan", "inf"]
WORDS += ["x", "true", "[]", "[[1]]", "{}", '""', '"\\u0000"', ",", "[", "#", "\n", "é"]


def mutated(text, random):
    lines = text.split("\n")
    # Rows of a single number are most of a .seq file, and all alike.
    weights = np.array([0 if line[:1] in "#" else 1 if " " in line.strip() else 0.02 for line in lines])
    for number in random.choice(len(lines), random.integers(1, 4), p=weights / weights.sum()):
        words = list(re.finditer(r"[\w.+-]+", lines[number].partition("#")[0]))
        if words and random.random() < 0.8:
            word = words[max(random.integers(len(words), size=2))]
            lines[number] = lines[number][: word.start()] + random.choice(WORDS) + lines[number][word.end() :]
        else:
            lines[number] = random.choice(["", lines[random.integers(len(lines))]])
    return "\n".join(lines)


def result_or_message(action, path, text, seed):
    path.write_text(mutated(text, np.random.default_rng(seed)), encoding="utf-8")
    try:
        assert action(path) is not None
    except seqsim.InputError as error:
        assert path.name in str(error) or "memory" in str(error) or "limit" in str(error)
    except seqsim.InfeasibleError as error:
        assert len(str(error)) > 30


@pytest.mark.parametrize("name", READERS)
@pytest.mark.slow
@settings(max_examples=150)
@given(seed=st.integers(0, 2**32))
def test_each_reader(texts, tmp_path_factory, name, seed):
    result_or_message(READERS[name], tmp_path_factory.getbasetemp() / name, texts[name], seed)


@pytest.mark.slow
@settings(max_examples=80)
@given(seed=st.integers(0, 2**32))
def test_what_reads_can_be_inspected_and_simulated(texts, tmp_path_factory, seed):
    def both(path):
        seqsim.inspect(path).to_dict()
        signal = seqsim.simulate(path, phantom() | {"voxel_mm": 16}).signal
        assert np.isfinite(signal).all()
        return signal

    result_or_message(both, tmp_path_factory.getbasetemp() / "a.seq", texts["sequence.seq"], seed)


@pytest.mark.slow
@settings(max_examples=60)
@given(seed=st.integers(0, 2**32))
def test_what_reads_can_be_designed(texts, tmp_path_factory, seed):
    result_or_message(seqsim.design, tmp_path_factory.getbasetemp() / "p.toml", texts["protocol.toml"], seed)
