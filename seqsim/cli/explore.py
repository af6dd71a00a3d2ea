"""`seqsim explore`."""

from typing import Annotated

from seqsim.cli.assignments import SetOption, overrides_of
from seqsim.cli.options import WHOLE


def explore(
    protocol: str = "brain-dti",
    /,
    *,
    set_: SetOption = None,
    port: Annotated[int | None, WHOLE] = None,
    no_browser: bool = False,
) -> None:
    """Open a local page on which sliders show why TE is what it is.

    Parameters
    ----------
    protocol
        Where the controls start: a built-in's name or a TOML file.
    port
        By default 8642, or any free one if that is taken.
    no_browser
        Only print the page's address.
    """
    from seqsim.explorer.start import explore as serve

    serve(protocol, overrides=overrides_of(set_), port=port, browser=not no_browser)
