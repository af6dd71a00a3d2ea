"""Write the reference pages that come from the code: `python docs/tools/reference.py`.

Keys are described by the docstrings of their fields, and their defaults and ranges are read from the models.
"""

import ast
import inspect
import json
import math
import re
from itertools import pairwise
from pathlib import Path
from typing import Literal, get_args, get_origin

import seqsim
from seqsim.cli.app import app
from seqsim.formats.flow_keys import FlowKeys
from seqsim.formats.phantom_file import BlobTable, MotionTable, PhantomFile, RegionTable
from seqsim.formats.phantom_maps import MapsTable
from seqsim.formats.protocol_keys import ProtocolFile
from seqsim.formats.scanner_table import EddyTable

FOLDER = Path(__file__).parents[1] / "reference"
_MARK = "<!-- Written by docs/tools/reference.py from the code. Edit the code, then run `make docs`. -->"

_PROTOCOL_TABLES = {
    "scanner": "The limits, and the hardware. [To the scanner](../how-to/export.md) shows how to set them.",
    "geometry": "The slices and the pixels. See also [planes](../how-to/planes.md).",
    "diffusion": "The volumes and their waveform. See also [lists of shells](inputs.md#shells), "
    "[schemes](../how-to/schemes.md) and [optimized waveforms](../how-to/waveforms.md).",
    "readout": "See also [multiband](../how-to/multiband.md), [spirals](../how-to/spiral.md) and "
    "[line scans](../how-to/line-scan.md).",
    "pulses": "[Pulses](../explanation/pulses.md) explains these choices.",
    "timing": "A time that is given is kept, or the protocol is refused.",
    "tissue": "What the protocol is meant for. The defaults are white matter at 3 T. It is not the phantom.",
    "imperfections": "Errors of the gradients. They change only the simulation, and act in both engines. "
    "`simulate --scanner FILE` takes them too.",
}
_PHANTOM_TABLES = [
    ("[[region]]", RegionTable, "One shape that is filled with one tissue. Later regions lie on top."),
    (
        "[maps]",
        MapsTable,
        "Each property of the tissue is a number or a NIfTI file. Several `[[maps]]` tables are several "
        "compartments. See also [maps as a phantom](inputs.md#maps-as-a-phantom).",
    ),
    ("[[blob]]", BlobTable, "A Gaussian bump in the field offset and in the transmit field."),
    ("[motion]", MotionTable, "The motion of the whole phantom."),
]
_API = {
    "Design": "design Design Waveforms Viewer inspect Inspection",
    "Simulate, reconstruct and fit": "run Run simulate Simulation recon Images fit Fit",
    "Plan": "scheme Scheme optimize Optimum compare Comparison",
    "Parts of your own": "Excitation PulseGroup Encoding Window Readout ReadoutBlocks Context Frame",
    "Built-ins and teaching": "list new explore lessons",
    "Errors and warnings": "SeqsimError InputError InfeasibleError SeqsimWarning",
}


def keys_page():
    parts = [
        "# Keys",
        "Every key of a protocol and of a phantom. A key's name ends in its unit. Where a list is expected, "
        "one value stands for all. A value outside its range is refused. [Input files](inputs.md) has more.",
        "## Protocol",
        _table(ProtocolFile),
    ]
    for name, words in _PROTOCOL_TABLES.items():
        parts += [f"### [{name}]", words, _table(ProtocolFile.model_fields[name].annotation)]
    parts += ["### [[imperfections.eddy]]", "One table for each eddy current.", _table(EddyTable)]
    parts += ["## Phantom", "A phantom has `[[region]]` tables or `[maps]`.", _table(PhantomFile)]
    for title, model, words in _PHANTOM_TABLES:
        parts += [f"### {title}", words, _table(model, without=FlowKeys.model_fields)]
    flow = "Regions, maps and `[motion]` also take these keys, for [motion](../how-to/phantoms.md) that is "
    return [*parts, "### Flow", flow + "the same in every shot. They cannot be maps.", _table(FlowKeys)]


def api_page():
    parts = [
        "# Python API",
        "These names of `seqsim` keep working from release to release, and so do their members without a "
        "leading underscore. `seqsim.__version__` is the release. Anything in a subpackage may change. "
        "The site that `make docs` builds shows each docstring here, as `help()` does.",
    ]
    for title, names in _API.items():
        parts.append(f"## {title}")
        for name in names.split():
            member = getattr(seqsim, name)
            path = f"{member.__module__}.{member.__name__}"
            parts.append(f"::: {path}\n    options: {{heading: seqsim.{name}, toc_label: {name}}}")
    return parts


def commands_page():
    parts = [
        "# Commands",
        "`seqsim COMMAND --help` prints the same. [Call seqsim from a script](../how-to/scripts.md) "
        "explains `--set`, `--json` and the exit status.",
    ]
    for name in (name for name in app if not name.startswith("-")):
        command, rows = app[name], []
        for argument in command.assemble_argument_collection(
            default_parameter=app.default_parameter, parse_docstring=True
        ):
            names = ", ".join(f"`{each}`" for each in argument.names)
            default = argument.field_info.default
            unset = default is False or default in (None, (), inspect.Parameter.empty)
            shown = "needed" if argument.required else "" if unset else f"`{default}`"
            rows.append([names, shown, " ".join([argument.parameter.help or "", _choices(argument.hint)])])
        summary = inspect.getdoc(command.default_command).partition("\n\nParameters\n")[0]
        parts += [
            f"## seqsim {name}",
            summary,
            *[_markdown(["argument", "default", "meaning"], rows)] * bool(rows),
        ]
    return parts


def pages():
    """Return the text of each page, by its path."""
    made = {"keys": keys_page(), "api": api_page(), "commands": commands_page()}
    return {FOLDER / f"{name}.md": "\n\n".join([_MARK, *parts]) + "\n" for name, parts in made.items()}


def _table(model, without=()):
    docs, rows = _docstrings(model), []
    for name in (name for name in docs if name not in without):
        field = model.model_fields[name]
        choices = _choices(field.annotation)
        named = all(choice in docs[name] for choice in re.findall('".*?"', choices))
        meaning = f"{docs[name]} {'' if named else choices}"
        rows.append([f"`{name}`", _default(field), _range([field.annotation, *field.metadata]), meaning])
    tables = {name for name, field in model.model_fields.items() if _holds_table(field.annotation)}
    if missing := model.model_fields.keys() - docs.keys() - tables:
        raise ValueError(f"{model.__name__}: no docstring describes {', '.join(sorted(missing))}.")
    return _markdown(["key", "default", "range", "meaning"], rows)


def _docstrings(model):
    """Those that follow a field, in the class or in its bases."""
    docs = {}
    for kind in (kind for kind in model.__mro__ if kind.__module__.startswith("seqsim")):
        for field, after in pairwise(ast.parse(inspect.getsource(kind)).body[0].body):
            if isinstance(field, ast.AnnAssign) and isinstance(after, ast.Expr):
                docs.setdefault(field.target.id, " ".join(after.value.value.split()))
    return docs


def _holds_table(kind):
    return hasattr(kind, "model_fields") or any(map(_holds_table, get_args(kind)))


def _default(field):
    if field.is_required():
        return "needed"
    if (value := field.default) in (None, "", [], math.inf):
        return ""
    value = value[0] if isinstance(value, list) and all(item == value[0] for item in value) else value
    value = 0 if value == [0, 0, 0] else value
    return f"`{value:g}`" if isinstance(value, float) else f"`{json.dumps(value)}`"


def _range(kinds):
    """The first bounds in an annotation: those of `plausible`, or of a whole number."""
    low = None
    for kind in kinds:
        known = (
            inspect.getclosurevars(kind.func).nonlocals
            if inspect.isfunction(getattr(kind, "func", 0))
            else {}
        )
        low, high = known.get("low", getattr(kind, "ge", low)), known.get("high", getattr(kind, "le", None))
        if low is not None and high is not None:
            return f"{low:g} to {high:g}".replace("-", "−").replace("e+0", "e").replace("inf", "∞")
        if inner := _range([*get_args(kind), *getattr(kind, "metadata", ())]):
            return inner
    return ""


def _choices(kind):
    if get_origin(kind) is Literal and len(get_args(kind)) > 1:
        *others, last = map(json.dumps, get_args(kind))
        return f"It is {', '.join(others)} or {last}."
    return next(filter(None, map(_choices, get_args(kind))), "")


def _markdown(head, rows):
    lines = [head, ["---"] * len(head), *rows]
    cells = ([" ".join(cell.split()).replace("|", "\\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
