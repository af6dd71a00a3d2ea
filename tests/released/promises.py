"""Describes what the importable seqsim offers, through its public names alone.

`make.py` stores these descriptions for a release, and the tests compare them with today's.
"""

import contextlib
import inspect
import io
import json
import os
import re
import shlex
from collections.abc import Mapping
from pathlib import Path
from unittest import mock

import numpy as np

import seqsim
from seqsim.cli import main

STRIDE = 5
"""Of a phantom's signal, one sample in this many is stored."""


def signature(function):
    """Each argument's name, kind and, if it has one, the repr of its default, in order."""
    return [
        {"name": p.name, "kind": p.kind.name} | ({} if p.default is p.empty else {"default": repr(p.default)})
        for p in inspect.signature(function).parameters.values()
    ]


def members(kind):
    """The signature of each public method, and None for each other public member."""
    names = {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}
    inherited = {*dir(Exception), *dir(tuple)}
    public = {name for name in names - inherited if not name.startswith("_")}
    return {
        name: signature(member) if inspect.isfunction(member := getattr(kind, name, None)) else None
        for name in sorted(public)
    }


def python_names():
    """The functions and classes of `seqsim.__all__`."""
    found = {name: getattr(seqsim, name) for name in seqsim.__all__}
    classes = {name: kind for name, kind in found.items() if inspect.isclass(kind)}
    return {
        "names": sorted(found),
        "functions": {name: signature(one) for name, one in found.items() if inspect.isfunction(one)},
        "classes": {name: members(kind) for name, kind in classes.items()},
        "bases": {
            name: [base.__name__ for base in kind.__mro__]
            for name, kind in classes.items()
            if issubclass(kind, Exception)
        },
    }


def printed(line):
    """Run one command line, which must succeed, and return its stdout."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main(shlex.split(line))
    assert status == 0, f"seqsim {line}: {err.getvalue()}"
    return out.getvalue()


def _help_rows(command):
    with mock.patch.dict(os.environ, COLUMNS="1000"):
        text = re.sub(r"\x1b\[[\d;]*m", "", printed(f"{command} --help"))
    return [row.strip("│ *") for row in text.splitlines() if row.startswith("│")]


def command_line():
    """By command, each flag in --help with its choices and default, and the positional ones by number."""
    commands = {}
    for command in ["", *(row.split()[0] for row in _help_rows("") if not row.startswith("-"))]:
        options, positions = commands.setdefault(f"seqsim {command}".strip(), {}), 0
        for row in _help_rows(command):
            notes = dict(re.findall(r"\[(choices|default): ([^]]*)\]", row))
            facts = {"required": "[required]" in row, "default": notes.get("default")}
            facts["choices"] = notes["choices"].split(", ") if "choices" in notes else None
            if flags := re.match(r"(\(?--?[\w-]+\)?,? +)+", row):
                options |= dict.fromkeys(re.findall(r"--?[\w-]+", flags[0]), facts)
            elif command:
                positions += 1
                options[f"argument {positions}"] = facts
    return commands


def key_types(value, path=""):
    """The set of "path: type" within nested mappings and lists. The items of a list share the path `[]`."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {f"{path}: table"}.union(*(key_types(item, f"{path}/{key}") for key, item in value.items()))
    if isinstance(value, list | tuple):
        return {f"{path}: list"}.union(*(key_types(item, f"{path}[]") for item in value))
    kinds = {type(None): "null", bool: "bool", int: "number", float: "number", str: "text"}
    return {f"{path}: {kinds[type(value)]}"}


def used_keys(value, path=""):
    """The paths of the keys in a TOML file's content, and "path = value" for each value."""
    if isinstance(value, dict):
        return {path}.union(*(used_keys(item, f"{path}/{key}") for key, item in value.items()))
    if isinstance(value, list):
        return {path}.union(*(used_keys(item, path) for item in value))
    return {path, f"{path} = {value}"}


def play(lines):
    """Run command lines in the working folder. `> name` keeps what one prints."""
    for line in lines:
        command, _, target = line.partition(" > ")
        text = printed(command)
        if target:
            Path(target).write_text(text, encoding="utf-8")


def outputs():
    """Each file that `play` wrote, with its keys if it is JSON."""
    files = sorted(path for path in Path().rglob("*") if path.is_file() and path.parts[0] != "inputs")
    return {
        path.as_posix(): sorted(key_types(json.loads(path.read_bytes()))) if path.suffix == ".json" else []
        for path in files
    }


def results():
    """The keys of each result's `to_dict()` and other mappings, and the members of what `checks` holds."""
    epi, line, block = "inputs/protocols/epi.toml", "inputs/protocols/line.toml", "inputs/phantoms/block.toml"
    found = {"list": seqsim.list(), "Scheme.merits": seqsim.scheme("6v").merits}
    objects = {"Scheme": seqsim.scheme("6v", b_s_mm2=[500, 1000], b0_volumes=1)}
    for name, protocol in (("EPI", epi), ("line scan", line)):
        run = seqsim.run(protocol, block, snr=100)
        parts = run, run.design, run.simulation, run.images, run.fit, seqsim.inspect(run.design)
        objects |= {f"{type(part).__name__} of {name}": part for part in parts}
        found[f"Run.truth of {name}"] = dict.fromkeys(run.truth)
    weak = {"scanner": {"field_T": 3, "max_grad_mT_m": 10, "max_slew_T_m_s": 20}}
    objects["Inspection that fails"] = failed = seqsim.inspect(run.design, scanner=weak)
    check = next(check for check in failed.checks if check.faults)
    found |= {
        "a check": dict.fromkeys(members(type(check))),
        "a fault": dict.fromkeys(members(type(check.faults[0]))),
    }
    objects["Optimum"] = optimum = seqsim.optimize(epi, time_s=120)
    found["Optimum.protocol"] = dict.fromkeys(optimum.protocol)
    objects["Comparison"] = seqsim.compare(epi, line, phantom=block)
    found |= {name: result.to_dict() for name, result in objects.items()}
    return {name: sorted(key_types(content)) for name, content in found.items()}
