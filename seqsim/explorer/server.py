"""Serve the page and its questions to this computer alone."""

import json
import os
import sys
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from socketserver import ThreadingTCPServer
from typing import Any

from seqsim.core.errors import InputError
from seqsim.core.limits import MAX_REQUEST_BYTES
from seqsim.explorer.panels import PANELS
from seqsim.explorer.session import Session
from seqsim.viewer import scripts

HOST = "127.0.0.1"
USUAL_PORT = 8642
"""The same on every computer where it is free, so that a link from another one works as it is."""
_STATIC = {"/": "page.html", "/page.css": "page.css", "/page.js": "page.js", "/spins.js": "spins.js"}
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}


class PageServer(ThreadingTCPServer):
    """Listens as soon as it is made. A port of None is the usual one, or else any that is free."""

    daemon_threads = True
    allow_reuse_address = os.name != "nt"  # on Windows, that would share a port that is in use
    request_queue_size = 32

    def __init__(self, session: Session, port: int | None) -> None:
        if port is not None and not 1 <= port <= 65535:
            raise InputError(f"--port must lie from 1 to 65535, not {port}.")
        self.session = session
        for tried in (port,) if port else (USUAL_PORT, 0):
            try:
                return super().__init__((HOST, tried), _Handler)
            except OSError as error:
                cause = os.strerror(error.errno) if error.errno else error
        raise InputError(f"Port {port} cannot be used: {cause}. Leave out --port for a free one.")

    @property
    def address(self) -> str:
        """Of the page."""
        return f"http://{HOST}:{self.server_address[1]}"

    def handle_error(self, request: Any, client_address: Any) -> None:
        """Say nothing of a browser that has hung up."""
        if not isinstance(sys.exception(), ConnectionError):
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: PageServer
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        if not self._from_the_page():
            return
        if path == "/opening":
            self._send(json.dumps(self.server.session.opening()))
        elif name := _STATIC.get(path):
            text = (files(__package__) / "static" / name).read_text("utf-8")
            text = text.replace("<!-- viewer -->", scripts()) if path == "/" else text
            self._send(text, _TYPES[name.partition(".")[2]])
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def do_POST(self) -> None:
        if not self._from_the_page():
            return
        if (question := self.path[1:]) not in ("quick", "shot", *PANELS):
            self.send_error(HTTPStatus.NOT_FOUND)
        elif self.headers.get_content_type() != "application/json":  # another site's form cannot send that
            self.send_error(HTTPStatus.UNSUPPORTED_MEDIA_TYPE)
        elif not (asked := self._asked()):
            wanted = f"JSON with settings, page and turn, of up to {MAX_REQUEST_BYTES:,} bytes"
            self.send_error(HTTPStatus.BAD_REQUEST, f"A question must be {wanted}")
        else:
            self._send(json.dumps(self.server.session.answer(question, *asked), allow_nan=False))

    def _asked(self) -> tuple[dict[str, str], str, int] | None:
        with suppress(ValueError, RecursionError):
            if 0 < (length := int(self.headers.get("Content-Length", 0))) <= MAX_REQUEST_BYTES:
                match json.loads(self.rfile.read(length)):
                    case {"settings": dict(settings), "page": str(page), "turn": int(turn)}:
                        return {key: str(value) for key, value in settings.items()}, page, turn
        return None

    def _from_the_page(self) -> bool:
        """Refuse another site, even one whose name leads here. A tunnel may change the port."""
        host = self.headers.get("Host", "")
        local = host.partition(":")[0] in (HOST, "localhost")
        if local and self.headers.get("Origin", f"http://{host}") == f"http://{host}":
            return True
        self.send_error(HTTPStatus.FORBIDDEN, explain="The explorer answers only its own page")
        return False

    def _send(self, text: str, kind: str = "application/json") -> None:
        body = text.encode()
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Keep requests off the terminal."""
