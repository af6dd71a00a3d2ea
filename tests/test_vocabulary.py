"""One name means one thing, and `help()` explains everything that is public."""

import ast
import inspect
import re
from collections import Counter
from functools import cached_property
from pathlib import Path

import pytest

import seqsim

PUBLIC = [name for name in seqsim.__all__ if not name.startswith("_")]


def test_no_class_name_is_used_twice():
    trees = (ast.parse(path.read_text("utf-8")) for path in Path(seqsim.__file__).parent.rglob("*.py"))
    names = Counter(n.name.lstrip("_") for tree in trees for n in tree.body if isinstance(n, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def undocumented(function):
    """The arguments that the docstring does not list, and the result if it says nothing of one."""
    text, signature = inspect.getdoc(function) or "", inspect.signature(function)
    listed = set(re.findall(r"\w+", " ".join(re.findall(r"(?m)^\*?[\w, ]+$", text))))
    missing = [name for name in signature.parameters if name not in {*listed, "self"}]
    silent = signature.return_annotation is not None and not re.search(r"\bReturns?\b", text)
    return missing + ["its result"] * silent + ["everything"] * (not text)


@pytest.mark.parametrize("name", PUBLIC)
def test_help_explains_it(name):
    thing = getattr(seqsim, name)
    if not inspect.isclass(thing):
        assert undocumented(thing) == []
        return
    text = thing.__doc__ or ""
    assert text and not text.startswith(f"{name}(")
    fields = [field for field in inspect.get_annotations(thing) if not field.startswith("_")]
    assert [field for field in fields if not re.search(rf"\b{field}\b", text)] == []
    for member, value in vars(thing).items():
        if not member.startswith("_") and isinstance(value, property | cached_property):
            assert value.__doc__, member
        elif not member.startswith("_") and inspect.isfunction(value):
            assert undocumented(value) == [], member
