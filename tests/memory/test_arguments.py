"""A wrong type is an InputError that says what is taken, and every usual form of a right one works."""

import inspect
import pickle
from collections.abc import Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Protocol

import numpy as np
import pypulseq as pp
import pytest
from samples import phantom, protocol

import seqsim
from seqsim.api.arguments import checked
from seqsim.formats.protocol_file import ProtocolSource, load_protocol

if TYPE_CHECKING:
    import pypulseq
    from matplotlib.figure import Figure

NESTED = {"t1_ms": 900, "t2_ms": 80, "tensor_mm2_s": np.full((16, 16, 2, 6), 1e-3).tolist()}


@pytest.fixture(scope="module")
def calls():
    """Each function, with arguments that work."""
    run = seqsim.run(protocol(), phantom())
    mask = np.ones(run.images.data.shape[:3])
    found = seqsim.inspect(run.design)
    return {
        **{name: (getattr(seqsim, name), {"protocol": protocol()}) for name in ("design", "run", "optimize")},
        "explore": (seqsim.explore, {}),
        "inspect": (seqsim.inspect, {"sequence": run.design}),
        "Design.figure": (run.design.figure, {}),
        "Design.waveforms": (run.design.waveforms, {}),
        "Design.save": (run.design.save, {"folder": "out"}),
        "Run.save": (run.save, {"folder": "out"}),
        "Inspection.figure": (found.figure, {}),
        "Inspection.waveforms": (found.waveforms, {}),
        "Inspection.save_figure": (found.save_figure, {"path": "a.png"}),
        "new": (seqsim.new, {"name": "water"}),
        "scheme": (seqsim.scheme, {"source": "6v"}),
        "simulate": (seqsim.simulate, {"sequence": run.design, "phantom": phantom()}),
        "recon": (seqsim.recon, {"raw": run.simulation}),
        "fit": (seqsim.fit, {"images": run.images}),
        "Scheme.save": (seqsim.scheme("6v").save, {"path": "a.b"}),
        "Simulation.save": (run.simulation.save, {"folder": "out"}),
        "Images.save": (run.images.save, {"folder": "out"}),
        "Fit.save": (run.fit.save, {"folder": "out"}),
        "Fit.write": (run.fit.write, {"folder": "."}),
        "Fit": (run.fit.__getitem__, {"name": "fa"}),
        "Fit.contrast_to_noise": (run.fit.contrast_to_noise, {"name": "fa", "first": mask, "second": mask}),
    }


@pytest.mark.parametrize("wrong", [object(), 1j, [[1, 2], [None]], ThreadPoolExecutor, np.array([{}, {}])])
def test_every_parameter_refuses_what_none_takes(calls, wrong):
    for title, (function, arguments) in calls.items():
        for name in inspect.signature(function).parameters:
            with pytest.raises(seqsim.InputError, match=rf"^{title}: {name} must be \S.*, not \S"):
                function(**arguments | {name: wrong})


@pytest.mark.parametrize(
    ("title", "keys", "message"),
    [
        ("new", {"name": None}, "name must be a string, not None"),
        ("scheme", {"source": 30}, "a string, a path or an array of real numbers, not the int 30"),
        ("scheme", {"b_s_mm2": "high"}, "b_s_mm2 must be a number, an array"),
        ("scheme", {"b_s_mm2": [[500, 1000]]}, "a number or a list of numbers"),
        ("scheme", {"b0_volumes": 1.5}, "a whole number, not the float 1.5"),
        ("scheme", {"rotate": "no"}, "True or False, not the str 'no'"),
        ("simulate", {"sequence": protocol()}, "a seqsim.Design, not a dict"),
        (
            "simulate",
            {"phantom": np.ones((2, 3))},
            r"a mapping, not an array of float64 with the shape \(2, 3\)",
        ),
        ("simulate", {"engine": 1}, "must be 'analytic' or 'bloch', not the int 1"),
        ("simulate", {"engine": "blooch"}, "There is no engine 'blooch'. Did you mean 'bloch'"),
        ("simulate", {"snr": "20"}, "a number or None, not the str '20'"),
        ("simulate", {"seed": np.nan}, "a whole number"),
        ("simulate", {"executor": 4}, "a concurrent.futures executor or None"),
        ("recon", {"raw": np.ones(3)}, "a string, a path or a seqsim.Simulation"),
        (
            "fit",
            {"images": None},
            "a NiBabel image, an object with data, affine and b_matrices_s_mm2 or an array",
        ),
        (
            "fit",
            {"images": SimpleNamespace(data=None, affine=1, b_matrices_s_mm2=2)},
            "data must be an array",
        ),
        ("fit", {"exclude": np.arange(7) == 5}, r"each item an index\), not an array of bool"),
        ("fit", {"exclude": [False, True]}, "each item an index"),
        ("fit", {"exclude": False}, "not the bool False"),
        ("simulate", {"phantom": {"maps": NESTED}}, "tensor_mm2_s: .*not nested lists"),
        ("fit", {"bvec": [1j]}, "an array of real numbers"),
        ("fit", {"maps": ["fa", 2]}, r"a sequence \(each item a string\), not the list \['fa', 2\]"),
        ("fit", {"bootstrap": True}, "'wild', 'repetition' or None"),
        ("fit", {"bootstrap": "wild", "seed": None}, "needs whole numbers"),
    ],
)
def test_the_message_says_what_is_taken(calls, title, keys, message):
    function, arguments = calls[title]
    with pytest.raises(seqsim.InputError, match=message):
        function(**arguments | keys)


@pytest.mark.parametrize(
    "b", [900, np.float32(900), np.array(900), (900,), np.array([900]), range(900, 901), "900"]
)
def test_the_usual_forms_of_numbers(b):
    rows = seqsim.scheme("6v").directions.tolist()
    made = seqsim.scheme(rows, b_s_mm2=b, b0_volumes=np.int8(1), opposites=np.False_, balance=0, rotate=None)
    assert made.b_s_mm2.tolist() == [0, *[900] * 6]


@pytest.mark.parametrize("kind", [float, np.int32])
def test_a_masked_sample_is_not_fitted(kind):
    table = seqsim.scheme("21c", b_s_mm2=1000, b0_volumes=3)
    b, vectors = table.b_s_mm2, table.directions
    signal = 1e8 * np.exp(-b * (vectors**2 @ [1.7e-3, 0.4e-3, 0.3e-3]))
    signal[5] = 20
    masked = np.ma.masked_equal(signal.astype(kind), 20)
    result = seqsim.fit(masked, bval=b, bvec=vectors)
    assert result["tensor"] == pytest.approx([1.7e-3, 0.4e-3, 0.3e-3, 0, 0, 0], abs=1e-9)
    assert result["flags"] == 1 and masked.data[5] == 20


def test_duck_types_and_any_letter_case(calls, tmp_path):
    function, arguments = calls["simulate"]
    with ThreadPoolExecutor(1) as pool:
        executor = SimpleNamespace(submit=pool.submit)
        simulation = function(**arguments, snr=np.int64(20), seed=np.uint8(3), executor=executor)
    assert simulation.to_dict()["snr"] == pytest.approx(20)
    images = seqsim.recon(simulation, taper=0)
    duck = SimpleNamespace(
        data=images.data, affine=images.affine.tolist(), b_matrices_s_mm2=images.b_matrices_s_mm2
    )
    result = seqsim.fit(duck, maps=(name for name in ("CL", "ra")), samples=None, seed=None)
    assert result.names[-2:] == ("cl", "ra")
    assert np.array_equal(result["FA"], seqsim.fit(images, maps={"cl"})["fa"])


@checked
def annotated(
    sequence: "str | bytes | pypulseq.Sequence | Figure",
    *protocols: ProtocolSource,
    overrides: "Mapping[str, Figure] | None" = None,
    executor: "Executor | None" = None,
    spins: "int" = 1,
):
    return sequence, protocols, spins


def test_annotations_that_are_strings_and_name_what_is_not_imported():
    seq, loaded = pp.Sequence(), load_protocol(protocol())
    assert annotated(seq, "a", Path("b"), {}, loaded, overrides={}) == (seq, ("a", Path("b"), {}, loaded), 1)
    assert repr(annotated(bytearray(b"x"), spins=1e3)) == "(b'x', (), 1000)"
    with pytest.raises(
        seqsim.InputError, match=r"a string, bytes, a pypulseq\.Sequence or a Figure, not the list"
    ):
        annotated([1])
    with pytest.raises(
        seqsim.InputError, match="protocols must be a string, a path or a mapping, not the int 2"
    ):
        annotated("a", "b", 2)
    with pytest.raises(seqsim.InputError, match="overrides must be a mapping or None"):
        annotated("a", overrides="te_ms=80")


def test_a_protocol_is_called_by_the_class_that_it_stands_for():
    class Blocks(Protocol):
        """A `pypulseq.Sequence`."""

        block_events: dict

    @checked
    def count(sequence: Blocks):
        return len(sequence.block_events)

    assert count(pp.Sequence()) == 0
    with pytest.raises(seqsim.InputError, match=r"must be a pypulseq\.Sequence, not the str"):
        count("a.seq")


def test_a_checked_function_looks_as_before():
    assert pickle.loads(pickle.dumps(seqsim.fit)) is seqsim.fit
    assert list(inspect.signature(seqsim.recon).parameters)[:4] == ["raw", "seq", "taper", "complex"]
    assert seqsim.recon.__doc__.startswith("Reconstruct")
    with pytest.raises(TypeError, match=r"recon\(\) got an unexpected keyword argument 'tapir'"):
        seqsim.recon("raw.h5", tapir=1)
    with pytest.warns(seqsim.SeqsimWarning, match="cannot give a tensor") as caught:
        seqsim.scheme(np.eye(3))
    assert caught[0].filename == __file__
