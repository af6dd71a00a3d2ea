"""Results still work after a pickle or a deep copy."""

import copy
import gc
import pickle

import numpy as np
import pytest
from samples import phantom, protocol

import seqsim
from seqsim.core.signal import Signal
from seqsim.formats.json_text import to_json


def pickled(value):
    return pickle.loads(pickle.dumps(value))


@pytest.fixture(scope="module")
def results():
    run = seqsim.run(protocol(scanner={"coils": 2}), phantom(), snr=30)
    return {
        "design": run.design,
        "simulation": run.simulation,
        "images": run.images,
        "fit": run.fit,
        "run": run,
        "scheme": seqsim.scheme("6v", b_s_mm2=900),
        "comparison": seqsim.compare(protocol(), protocol("line-scan"), phantom=phantom()),
        "optimum": seqsim.optimize(protocol(), time_s=60),
    }


@pytest.mark.parametrize(
    "name", ["design", "simulation", "images", "fit", "run", "scheme", "comparison", "optimum"]
)
@pytest.mark.slow
def test_a_result_keeps_its_content(results, name):
    result = results[name]
    before = pickled(result)
    expected = to_json(result.to_dict())  # which fills caches that must travel too
    for twin in (before, pickled(result), copy.deepcopy(result)):
        assert repr(twin) == repr(result)
        assert to_json(twin.to_dict()) == expected


@pytest.mark.parametrize("name", ["simulation", "images", "fit", "scheme"])
@pytest.mark.slow
def test_a_twin_saves_the_same_files(results, name, tmp_path):
    def files(result, folder):
        result.save(folder / "a.png" if name == "scheme" else folder)
        return {path.name: path.read_bytes() for path in folder.iterdir()}

    expected = files(results[name], tmp_path / "one")
    assert files(copy.deepcopy(pickled(results[name])), tmp_path / "two") == expected


def test_the_next_stage_takes_a_twin(results):
    images = pickled(seqsim.recon(pickled(results["simulation"])))
    assert np.array_equal(seqsim.fit(images)["tensor"], results["fit"]["tensor"])


@pytest.mark.parametrize("duplicate", [pickled, copy.deepcopy])
def test_a_signal_on_disk_is_copied_in_pieces_and_outlives_its_source(monkeypatch, duplicate):
    monkeypatch.setattr("seqsim.core.signal._IN_MEMORY", 1000)
    data = np.random.default_rng(0).standard_normal((3, 202), np.float32).view(np.complex64)
    signal = Signal(3, 101)
    signal.write(0, data)
    twin = duplicate(signal)
    signal.add(0, data)
    del signal
    gc.collect()
    assert np.array_equal(twin.read(), data)


@pytest.mark.parametrize(
    "call",
    [lambda: seqsim.new("nothing"), lambda: seqsim.design(protocol(timing={"te_ms": 10}))],
    ids=["input", "infeasible"],
)
def test_errors(call):
    with pytest.raises(seqsim.SeqsimError) as caught:
        call()
    for twin in (pickled(caught.value), copy.deepcopy(caught.value)):
        assert (type(twin), str(twin)) == (caught.type, str(caught.value))
