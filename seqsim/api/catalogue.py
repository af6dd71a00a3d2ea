"""`seqsim.list` and `seqsim.new`: the built-ins, and copies of them to edit."""

import tomllib
from collections.abc import Mapping
from typing import Any

from seqsim.api.arguments import checked
from seqsim.core.errors import InputError, suggest
from seqsim.formats.builtins import builtins
from seqsim.hardware.pns import GE_COILS
from seqsim.hardware.presets import PRESETS, Preset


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

    scanners = {name: _described_preset(preset) for name, preset in PRESETS.items()}
    return {"protocols": described("protocol"), "phantoms": described("phantom"), "scanners": scanners}


def _described_preset(preset: Preset) -> str:
    model = f"coil {preset.stimulation}" if preset.stimulation in GE_COILS else "the example SAFE model"
    return (
        f"{preset.field_T:g} T, {preset.max_grad_mT_m:g} mT/m, {preset.max_slew_T_m_s:g} T/m/s, "
        f"{preset.vendor} profile. PNS to {preset.pns.usual_limit:.0%} of {model} "
        f"({'published' if preset.pns_published else 'assumed'}), B1 to {preset.max_b1_uT:g} µT (assumed). "
        f"Gradients from {preset.source}"
    )


@checked
def new(name: str, *, overrides: Mapping[str, Any] | None = None) -> str:
    """Return a built-in protocol or phantom as commented TOML, to save and edit.

    Parameters
    ----------
    name
        A protocol or phantom that `seqsim.list` names, in any letter case.
    overrides
        Keys that replace a protocol's, as for `design`. The copy then has no comments.

    Returns
    -------
    str
        The text of its file.
    """
    known = builtins("protocol") | builtins("phantom")
    if name.lower() not in known:
        raise InputError(f"There is no built-in '{name}'. {suggest(name, known)}")
    if overrides:
        from seqsim.formats.protocol_file import load_protocol

        if name.lower() not in builtins("protocol"):
            raise InputError(f"{name} is a phantom, and --set (overrides) changes only a protocol's keys.")
        return load_protocol(known[name.lower()], overrides).toml()
    return known[name.lower()].read_text("utf-8")
