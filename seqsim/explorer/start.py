"""`seqsim.explore`: the interactive timing page."""

import sys
import webbrowser
from importlib.util import find_spec

from seqsim.api.arguments import checked
from seqsim.core.errors import InputError
from seqsim.explorer.server import serve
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
        The TCP port. By default any free one.
    browser
        Open the page in the default browser.
    """
    if find_spec("marimo") is None:
        raise InputError("The explorer needs marimo. Install seqsim with its extra 'explore'.")
    source = load_protocol(protocol, overrides)
    if source.parts:
        raise InputError("The explorer has controls for the built-in parts only. Leave out 'parts'.")
    name = source.protocol.name  # Reads the tables that the file names, so that a bad one stops us here.

    def announce(address: str) -> None:
        print(f"Exploring {name} at {address} (Ctrl+C stops it)", file=sys.stderr, flush=True)
        if browser:
            webbrowser.open(address)

    serve(source, port, announce)
