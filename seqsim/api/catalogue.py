"""`seqsim.list` and `seqsim.new`: the built-ins, and copies of them to edit."""

import tomllib

from seqsim.api.arguments import checked
from seqsim.core.errors import InputError, suggest
from seqsim.formats.builtins import builtins
from seqsim.hardware.presets import PRESETS


def list() -> dict[str, dict[str, str]]:
    """List the built-in protocols, phantoms and scanners.

    Returns
    -------
    dict
        Under each of "protocols", "phantoms" and "scanners", a description for each name.
    """

    def described(kind: str) -> dict[str, str]:
        return {
            name: tomllib.loads(path.read_text("utf-8"))["description"]
            for name, path in builtins(kind).items()
        }

    scanners = {
        name: (
            f"{p.field_T:g} T, {p.max_grad_mT_m:g} mT/m, {p.max_slew_T_m_s:g} T/m/s, {p.vendor} profile. "
            f"From {p.source}"
        )
        for name, p in PRESETS.items()
    }
    return {"protocols": described("protocol"), "phantoms": described("phantom"), "scanners": scanners}


@checked
def new(name: str) -> str:
    """Return a built-in protocol or phantom as commented TOML, to save and edit.

    Parameters
    ----------
    name
        A protocol or phantom that `seqsim.list` names, in any letter case.

    Returns
    -------
    str
        The text of its file.
    """
    known = builtins("protocol") | builtins("phantom")
    if name.lower() not in known:
        raise InputError(f"There is no built-in '{name}'. {suggest(name, known)}")
    return known[name.lower()].read_text("utf-8")
