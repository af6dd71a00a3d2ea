"""Serve the page from a marimo process that only this computer can reach."""

import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from seqsim.core.errors import InputError, SeqsimError
from seqsim.formats.protocol_file import LoadedProtocol, load_protocol
from seqsim.formats.protocol_keys import ProtocolFile

_HOST = "127.0.0.1"
_HANDOVER = "SEQSIM_EXPLORER_PROTOCOL"
"""Names the file in which the page's process finds the protocol."""


def serve(source: LoadedProtocol, port: int | None, announce: Callable[[str], None]) -> None:
    """Serve the page until interrupted. `announce` is given the address once the page answers."""
    port = _free_port(port)
    with tempfile.TemporaryDirectory(prefix="seqsim-") as folder:
        handover = Path(folder) / "protocol.json"
        handover.write_text(
            json.dumps([source.name, str(source.folder.resolve()), source.content()]), "utf-8"
        )
        server = _start(port, handover)
        try:
            if _came_up(server, port):
                announce(f"http://{_HOST}:{port}")
            raise SeqsimError(f"The page's server stopped by itself, with status {server.wait()}.")
        except KeyboardInterrupt:
            return
        finally:
            server.kill()
            server.wait()


def served_protocol() -> LoadedProtocol:
    """Return the protocol that `serve` handed over, or the default if marimo opened the page itself."""
    if _HANDOVER not in os.environ:
        return load_protocol("brain-dti")
    name, folder, content = json.loads(Path(os.environ[_HANDOVER]).read_text("utf-8"))
    return LoadedProtocol(name, Path(folder), ProtocolFile.model_validate(content))


def _free_port(wanted: int | None) -> int:
    if wanted is not None and not 1 <= wanted <= 65535:
        raise InputError(f"--port must lie from 1 to 65535, not {wanted}.")
    try:
        with socket.create_server((_HOST, wanted or 0)) as probe:
            return int(probe.getsockname()[1])
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise InputError(f"Port {wanted} cannot be used: {cause}. Leave out --port for a free one.") from None


def _start(port: int, handover: Path) -> subprocess.Popen[bytes]:
    """In a session of its own, so that Ctrl+C comes here. It ends by itself if this process is killed."""
    # `marimo run`, unlike `marimo edit`, never looks for updates.
    # -P keeps the Python files of the working folder from standing in for modules.
    command = [
        sys.executable,
        "-P",
        "-m",
        "marimo",
        "--quiet",
        "run",
        str(Path(__file__).with_name("page.py")),
    ]
    options = ["--host", _HOST, "--port", str(port), "--headless", "--no-token"]
    environment = {_HANDOVER: str(handover), "MARIMO_ANCESTOR_PID": str(os.getpid())}
    return subprocess.Popen(
        command + options, env=os.environ | environment, stdin=subprocess.DEVNULL, start_new_session=True
    )


def _came_up(server: subprocess.Popen[bytes], port: int) -> bool:
    while server.poll() is None:
        with socket.socket() as probe:
            if probe.connect_ex((_HOST, port)) == 0:
                return True
        time.sleep(0.05)
    return False
