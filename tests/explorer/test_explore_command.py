"""What stops `seqsim explore` before it serves."""

import socket

import pytest

import seqsim


def test_a_taken_port(cli):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        result = cli("explore", "--port", port, "--no-browser")
    assert result.status == 2
    assert f"Port {port} cannot be used" in result.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["--port", 70000], "from 1 to 65535"), (["brain-dit"], "Did you mean 'brain-dti'?")],
)
def test_unusable_arguments(cli, arguments, message):
    result = cli("explore", *arguments, "--no-browser")
    assert result.status == 2
    assert message in result.err


def test_a_protocol_whose_table_is_missing(cli, tmp_path):
    (tmp_path / "mine.toml").write_text(seqsim.new("brain-dti").replace("energy-30", "lost.bvec"), "utf-8")
    result = cli("explore", "mine.toml", "--no-browser")
    assert result.status == 2
    assert "lost.bvec" in result.err
