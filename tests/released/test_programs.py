"""Programs written for a release keep working: today's names, flags and outputs include that release's."""

import shutil
from pathlib import Path

import pytest
from released import promises
from rich.console import Console

import seqsim
from seqsim.cli.app import app

# A later release may say more about the same input.
pytestmark = pytest.mark.filterwarnings("ignore::seqsim.SeqsimWarning")

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD", "VAR_POSITIONAL")


def broken_calls(old, new):
    """Why a call that fits the signature `old` might fail, or mean something else, under `new`."""
    by_name, reasons = {argument["name"]: argument for argument in new}, []
    for position, was in enumerate(old):
        if was["kind"] in POSITIONAL:
            now = new[position] if position < len(new) else None
        else:
            now = by_name.get(was["name"])
        kinds = {was["kind"]} if was["kind"].startswith("VAR") else {was["kind"], "POSITIONAL_OR_KEYWORD"}
        if now is None or now["kind"] not in kinds:
            reasons.append(f"{was['name']} cannot be given as before")
        elif was["kind"] == "POSITIONAL_OR_KEYWORD" and now["name"] != was["name"]:
            reasons.append(f"{was['name']} has moved or is renamed")
        elif "default" in was and now.get("default") != was["default"]:
            reasons.append(f"{was['name']} has another default")
        if now is not None:
            by_name.pop(now["name"], None)
    added = (now for now in by_name.values() if not now["kind"].startswith("VAR"))
    return reasons + [f"{now['name']} is new and required" for now in added if "default" not in now]


def lost_keys(old, new):
    """A key must keep its type. One that was null may now hold anything."""
    paths = {key.rpartition(": ")[0] for key in new}
    return [key for key in old if key not in new and key.removesuffix(": null") not in paths]


@pytest.mark.parametrize(
    ("today", "breaks"),
    [
        (lambda a, b=1, *, c=2: 0, False),
        (lambda a=0, b=1, c=2, *, d=3: 0, False),
        (lambda a, b=1: 0, True),
        (lambda x, b=1, *, c=2: 0, True),
        (lambda a, d=0, b=1, *, c=2: 0, True),
        (lambda a, *, b=1, c=2: 0, True),
        (lambda a, /, b=1, *, c=2: 0, True),
        (lambda a, b=1, *, c=3: 0, True),
        (lambda a, b=1, *, c=2, d: 0, True),
    ],
)
def test_the_comparison_of_signatures_tells_a_break_from_an_addition(today, breaks):
    released = promises.signature(lambda a, b=1, *, c=2: 0)
    assert bool(broken_calls(released, promises.signature(today))) == breaks


def test_names_and_the_bases_of_errors(promised):
    today = promises.python_names()
    assert set(promised["python"]["names"]) <= set(today["names"])
    for name, bases in promised["python"]["bases"].items():
        assert set(bases) <= set(today["bases"][name])


def test_functions_take_the_same_calls(promised):
    for name, was in promised["python"]["functions"].items():
        assert broken_calls(was, promises.signature(getattr(seqsim, name))) == [], name


def test_classes_keep_their_members(promised):
    for name, members in promised["python"]["classes"].items():
        today = promises.members(getattr(seqsim, name))
        assert set(members) <= set(today), name
        for member, was in members.items():
            assert (was is None) == (today[member] is None), f"{name}.{member}: method or attribute"
            assert broken_calls(was or [], today[member] or []) == [], f"{name}.{member}"


def test_commands_keep_their_flags(promised, monkeypatch):
    # Cyclopts keeps the console of its first message, whose width would wrap the rows of the help.
    monkeypatch.setattr(app, "console", Console(width=1000))
    today = promises.command_line()
    for command, options in promised["command_line"].items():
        assert set(options) <= set(today[command]), command
        for flag, now in today[command].items():
            was, place = options.get(flag, {}), f"{command} {flag}"
            assert was.get("required") or not now["required"], place
            assert was.get("default") in (None, now["default"]), place
            assert now["choices"] is None or set(was.get("choices") or ()) <= set(now["choices"]), place


@pytest.mark.slow
def test_results_keep_their_keys(promised, old):
    today = promises.results()
    lost = {name: lost_keys(keys, today[name]) for name, keys in promised["results"].items()}
    assert {name: keys for name, keys in lost.items() if keys} == {}


@pytest.mark.slow
def test_commands_write_the_same_files_with_the_same_keys(promised, old, monkeypatch):
    shutil.copytree("inputs", "today/inputs")
    monkeypatch.chdir(Path("today"))
    promises.play(promised["commands"])
    today = promises.outputs()
    assert set(promised["outputs"]) <= set(today)
    lost = {name: lost_keys(keys, today[name]) for name, keys in promised["outputs"].items()}
    assert {name: keys for name, keys in lost.items() if keys} == {}
