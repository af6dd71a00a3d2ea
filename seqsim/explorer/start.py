"""`seqsim.explore`: the interactive timing page."""

import sys
import threading
import warnings
import webbrowser
from contextlib import suppress

from seqsim.api.arguments import checked
from seqsim.core.errors import InputError, SeqsimWarning
from seqsim.explorer.server import PageServer
from seqsim.explorer.session import Session
from seqsim.formats.overrides import Overrides
from seqsim.formats.protocol_file import ProtocolSource, load_protocol


@checked
def explore(
    protocol: ProtocolSource = "brain-dti",
    *,
    overrides: Overrides | None = None,
    port: int | None = None,
    browser: bool = True,
) -> None:
    """Serve the timing page to this computer alone, until interrupted. Its address goes to stderr.

    Parameters
    ----------
    protocol
        Where the controls start: a built-in's name, a TOML file, or a mapping with the keys of such a file.
    overrides
        Keys that replace the protocol's, as for `design`.
    port
        The TCP port. By default 8642, or any free one if that is taken.
    browser
        Open the page in the default browser.
    """
    source = load_protocol(protocol, overrides)
    if source.parts:
        raise InputError("The explorer has controls for the built-in parts only. Leave out 'parts'.")
    name = source.protocol.name  # Reads the tables that the file names, so that a bad one stops us here.
    session = Session(source)
    with (
        PageServer(session, port) as server,
        suppress(KeyboardInterrupt),
        warnings.catch_warnings(action="ignore", category=SeqsimWarning),  # the page shows them
    ):
        print(f"Exploring {name} at {server.address} (Ctrl+C stops it)", file=sys.stderr, flush=True)
        # The first shot is solved while the browser starts. Some browsers return only when they are closed.
        threading.Thread(target=session.answer, args=("shot", {}), daemon=True).start()
        if browser:
            threading.Thread(target=webbrowser.open, args=(server.address,), daemon=True).start()
        server.serve_forever()
