"""What the explorer's server answers, and to whom."""

import http.client
import json
import threading

import pytest

import seqsim
from seqsim.designer.checkpoint import checking
from seqsim.designer.solve import solve_shot
from seqsim.explorer.server import PageServer
from seqsim.explorer.session import Session
from seqsim.formats.protocol_file import load_protocol

JSON = {"Content-Type": "application/json"}


@pytest.fixture
def session():
    return Session(load_protocol("brain-dti"))


@pytest.mark.parametrize(
    ("address", "message"),
    [
        ({"bb": "1000"}, "sets 'bb', which is no control. Did you mean 'b'?"),
        ({"b": "nan"}, "b = 'nan', but it needs a number above 0."),
        ({"te_ms": "-3"}, "needs a number above 0, or 'free'."),
        ({"gradient": "0.04"}, "max_grad_mT_m"),
        ({"matrix": "33.5"}, "integer"),
        ({"multiband": "1e8"}, "slices"),
        ({"kind": "linescan"}, "Did you mean 'line-scan'?"),
        ({"protocol": "brain-dit"}, "Did you mean 'brain-dti'?"),
    ],
)
def test_a_bad_address_is_explained(session, address, message):
    assert message in session.answer("shot", address)["refusal"]


@pytest.mark.parametrize("key", ["protocol", "phantom", "waveform", "scanner"])
def test_an_address_cannot_name_a_file(session, key, tmp_path):
    (tmp_path / "mine.toml").write_text(seqsim.new("epi-2t"), "utf-8")
    refusal = session.answer("shot", {key: str(tmp_path / "mine.toml")})["refusal"]
    assert "no built-in" in refusal or "not on offer" in refusal


def test_a_refused_setting_stays_on_its_control(session):
    assert session.answer("quick", {"kind": "line-scan", "slew": "0.2"})["values"]["slew"] == "0.2"


def test_a_changed_built_in_is_not_offered_under_its_name():
    opening = Session(load_protocol("epi-2t", {"geometry.slices": 2})).opening()
    assert opening["protocol"] == "epi-2t (changed)"
    assert "epi-2t" in opening["protocols"]


def test_a_later_turn_of_the_same_page_ends_the_work(session):
    address = {"pns": "free"}
    session.answer("quick", address, "teacher", 2)
    assert session.answer("shot", address, "teacher", 1) == {"outdated": True}
    assert "shot" in session.answer("shot", address, "student", 1)


def test_a_search_can_be_ended_midway():
    tried = []

    def check():
        tried.append(1)
        if len(tried) == 5:
            raise TimeoutError

    with checking(check), pytest.raises(TimeoutError):
        solve_shot(load_protocol("brain-dti").protocol)


@pytest.mark.slow
def test_the_provisional_shot_is_followed_by_that_of_design(session):
    session.answer("shot", {})
    quick, exact = (session.answer(question, {"b": "1500"}) for question in ("quick", "shot"))
    design = seqsim.design("brain-dti", overrides={"diffusion.b_s_mm2": [1500]})
    assert quick["provisional"] and quick["shot"]
    assert "provisional" not in exact
    times = [fact["value"] for fact in exact["facts"][:3]]
    assert times == [design.te_ms, design.small_delta_ms, design.big_delta_ms]


def test_only_the_page_itself_is_answered(session):
    question = json.dumps({"settings": {"b": "x"}, "page": "one", "turn": 0})

    def status(method, path, body=None, headers=JSON):
        link = http.client.HTTPConnection(*server.server_address)
        try:
            link.request(method, path, body, headers)
            with link.getresponse() as response:
                return response.status
        finally:
            link.close()

    with PageServer(session, None) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            assert status("GET", "/opening") == 200
            assert status("POST", "/quick", question, JSON | {"Origin": server.address}) == 200
            assert status("GET", "/opening", headers={"Host": "other.invalid"}) == 403
            assert status("POST", "/quick", question, JSON | {"Origin": "http://other.invalid"}) == 403
            assert status("POST", "/quick", question, {"Content-Type": "text/plain"}) == 415
            assert status("POST", "/quick", "[1]") == 400
            assert status("POST", "/quick", "", JSON | {"Content-Length": "20001"}) == 400
            assert status("GET", "/../session.py") == 404
        finally:
            server.shutdown()
