"""Checks the arguments of the public functions against their annotations.

Only types are judged here. Values, such as the name of an engine, are left to the function.
"""

import ast
import functools
import inspect
import re
import reprlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from os import PathLike
from types import NoneType
from typing import (
    Annotated,
    Any,
    ForwardRef,
    Literal,
    NamedTuple,
    TypeAliasType,
    Union,
    get_args,
    get_origin,
)

import numpy as np

import seqsim
from seqsim.core.arrays import Array
from seqsim.core.errors import InputError

Index = Annotated[int, "index"]
"""A whole number for which True and False do not stand, since they would be meant as a mask."""

_REFUSED = object()
_WORDS = {
    NoneType: "None",
    str: "a string",
    PathLike: "a path",
    Mapping: "a mapping",
    Callable: "a function",
}
_PROTOCOL_PARAMETERS = ("protocol", "protocols")
"""These also take the internal `LoadedProtocol`, which public signatures do not show."""


class _Accepted(NamedTuple):
    """One member of an annotation's union."""

    words: str
    """What a message calls it. Empty for a type that users cannot name."""
    convert: Callable[[Any], Any]
    """Returns the value that the function is given, or `_REFUSED`."""


def checked[**Parameters, Result](function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Make a function or method raise `InputError` for an argument of the wrong type.

    The members of a union are tried in order. Each takes what a Python user expects it to:

    - `int` and `float` take NumPy's numbers, and `int` takes a whole float such as 1e5.
    - An array takes nested lists. A `Sequence` takes any iterable but text, and its items are checked.
    - `Literal` takes any value of its values' type, so that the function can suggest the nearest name.
    - `Executor` and a `Protocol` take any object with their members. Messages list those, unless the
      protocol's docstring starts by naming the class that it stands for, as in "A `pypulseq.Sequence`".
    - In an annotation that is a string, a class that is imported for type checking only is known by its
      name. So it must not be imported under another one.

    Annotations are read at the first call. The signature, the docstring and pickling stay as they were.
    """
    signature = inspect.signature(function)
    title = function.__qualname__.removesuffix(".__getitem__")

    @functools.cache
    def accepted(name: str) -> list[_Accepted]:
        namespace = inspect.unwrap(function).__globals__
        members = _members(signature.parameters[name].annotation, namespace)
        return [*members, _by_name("LoadedProtocol", "")] if name in _PROTOCOL_PARAMETERS else members

    def check(name: str, value: Any) -> Any:
        if (result := _first_match(accepted(name), value)) is _REFUSED:
            raise InputError(f"{title}: {name} must be {_listed(accepted(name))}, not {_shown(value)}.")
        return result

    @functools.wraps(function)
    def wrapper(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        try:
            bound = signature.bind(*args, **kwargs)
        except TypeError:
            bound = None
        if bound is None:  # a missing or unknown argument, for which Python has its own message
            return function(*args, **kwargs)
        for name, value in bound.arguments.items():
            kind = signature.parameters[name].kind
            if kind is inspect.Parameter.VAR_POSITIONAL:
                bound.arguments[name] = tuple(check(name, item) for item in value)
            elif kind is inspect.Parameter.VAR_KEYWORD:
                bound.arguments[name] = {key: check(name, item) for key, item in value.items()}
            else:
                bound.arguments[name] = check(name, value)
        return function(*bound.args, **bound.kwargs)

    return wrapper


def as_array(value: Any, name: str, real: bool = True) -> Array:
    """Convert a value that no annotation covers to an array of numbers, or raise `InputError`."""
    if (array := _array(value, real)) is _REFUSED:
        raise InputError(f"{name} must be an array of {'real ' * real}numbers, not {_shown(value)}.")
    return np.asarray(array)


def _members(annotation: Any, namespace: dict[str, Any]) -> list[_Accepted]:
    """Flatten an annotation into the types that it accepts."""
    if isinstance(annotation, str | ForwardRef):
        text = annotation if isinstance(annotation, str) else annotation.__forward_arg__
        return _from_text(ast.parse(text.strip(), mode="eval").body, namespace)
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Union:
        return [member for argument in arguments for member in _members(argument, namespace)]
    if annotation == Index:
        return [_Accepted("an index", _index)]
    if origin is Annotated:
        return _members(arguments[0], namespace)
    if origin is Literal:
        return [_instance(type(value), repr(value)) for value in arguments]
    kind = NoneType if annotation is None else origin or annotation
    if isinstance(kind, TypeAliasType):  # such as NumPy's NDArray
        value = kind.__value__[arguments] if arguments else kind.__value__
        return _members(value, namespace)
    if kind in (Sequence, Iterable, list, tuple):
        items = [m for item in arguments or [Any] if item is not ... for m in _members(item, namespace)]
        words = f"a sequence (each item {_listed(items)})" if _listed(items) else "a sequence"
        return [_Accepted(words, functools.partial(_sequence, items))]
    if kind is np.ndarray:
        real = np.dtype[np.floating[Any]] in arguments
        return [_Accepted(f"an array of {'real ' * real}numbers", functools.partial(_array, real=real))]
    return [_single(kind)]


def _from_text(node: ast.expr, namespace: dict[str, Any]) -> list[_Accepted]:
    """Evaluate each member of a union alone, so that one unknown name leaves the others usable."""
    if isinstance(node, ast.BinOp):
        return _from_text(node.left, namespace) + _from_text(node.right, namespace)
    text = ast.unparse(node)
    try:
        annotation = eval(text, namespace)  # source code of this package, as in `typing.get_type_hints`
    except NameError:
        if isinstance(node, ast.Subscript):
            return _from_text(node.value, namespace)
        known = {kind.__name__: kind for kind in (PathLike, Mapping, Sequence, Executor)}
        if text in known:
            return _members(known[text], namespace)
        return [_by_name(text.rpartition(".")[2], _with_article(text))]
    return _members(annotation, namespace)


def _single(kind: Any) -> _Accepted:
    if kind in (Any, inspect.Parameter.empty):
        return _Accepted("", lambda value: value)
    if not isinstance(kind, type):  # to let it pass would leave lists unconverted
        raise TypeError(f"arguments cannot be checked against {kind!r}")
    if kind is bool:
        return _Accepted("True or False", _truth_value)
    if kind is int:
        return _Accepted("a whole number", _whole_number)
    if kind is float:
        return _Accepted("a number", _number)
    if kind is bytes:
        return _Accepted("bytes", lambda v: bytes(v) if isinstance(v, bytes | bytearray) else _REFUSED)
    if kind is Executor:
        return _with_members(["submit"], "a concurrent.futures executor")
    if getattr(kind, "_is_protocol", False):
        names = [name for name in [*vars(kind), *inspect.get_annotations(kind)] if not name.startswith("_")]
        named = re.match(r"An? `([\w.]+)`", kind.__doc__ or "")
        words = _with_article(named[1]) if named else f"an object with {_joined(names, 'and')}"
        return _with_members(names, words)
    kind = Mapping if kind is dict else kind
    return _instance(kind, _WORDS.get(kind) or _class_words(kind))


def _class_words(kind: type) -> str:
    package = kind.__module__.partition(".")[0]
    if package == "seqsim":
        return f"a seqsim.{kind.__name__}" if kind.__name__ in seqsim.__all__ else ""
    if package == "nibabel":
        return "a NiBabel image"
    return _with_article(kind.__name__ if package == "builtins" else f"{package}.{kind.__name__}")


def _instance(kind: type, words: str) -> _Accepted:
    return _Accepted(words, lambda value: value if isinstance(value, kind) else _REFUSED)


def _by_name(name: str, words: str) -> _Accepted:
    return _Accepted(words, lambda v: v if any(k.__name__ == name for k in type(v).__mro__) else _REFUSED)


def _with_members(names: list[str], words: str) -> _Accepted:
    def convert(value: Any) -> Any:
        fits = not isinstance(value, type) and all(hasattr(value, name) for name in names)
        return value if fits else _REFUSED

    return _Accepted(words, convert)


def _number(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.item() if value.size == 1 else None
    if isinstance(value, int | float):
        return value
    try:
        return float(value) if hasattr(value, "__float__") else _REFUSED
    except TypeError, ValueError:
        return _REFUSED


def _whole_number(value: Any) -> Any:
    number = _number(value)
    return int(number) if number is not _REFUSED and number % 1 == 0 else _REFUSED


def _index(value: Any) -> Any:
    number = _number(value)
    return _REFUSED if isinstance(number, bool) else _whole_number(number)


def _truth_value(value: Any) -> Any:
    """Text is refused, because "no" would count as true."""
    return bool(value) if value is None or _number(value) is not _REFUSED else _REFUSED


def _array(value: Any, real: bool) -> Any:
    """An array keeps its type and is not copied, unless it has masked values, which become NaN.

    Text is read as NumPy reads it.
    """
    try:
        if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
            value = np.where(value.mask, np.nan, value.data)
        array = np.asarray(value)
        if array.dtype.kind in "OU":
            array = array.astype(float)
    except TypeError, ValueError:
        return _REFUSED
    fits = array.dtype.kind in ("biuf" if real else "biufc") and (array.ndim or isinstance(value, str))
    return array if fits else _REFUSED


def _sequence(items: list[_Accepted], value: Any) -> Any:
    if isinstance(value, str | bytes) or not isinstance(value, Iterable) or not np.iterable(value):
        return _REFUSED
    converted = [_first_match(items, item) for item in value]
    if any(item is _REFUSED for item in converted):
        return _REFUSED
    return converted if isinstance(value, list) else tuple(converted)


def _first_match(members: list[_Accepted], value: Any) -> Any:
    """None stays None where it is allowed. A truth value before it would take it for False."""
    if value is None and any(member.convert(None) is None for member in members):
        return None
    return next((result for m in members if (result := m.convert(value)) is not _REFUSED), _REFUSED)


def _listed(members: list[_Accepted]) -> str:
    return _joined(list(dict.fromkeys(member.words for member in members if member.words)), "or")


def _joined(words: list[str], conjunction: str) -> str:
    return f"{', '.join(words[:-1])} {conjunction} {words[-1]}" if len(words) > 1 else "".join(words)


def _with_article(noun: str) -> str:
    return f"{'an' if noun[0].lower() in 'aeiou' else 'a'} {noun}"


def _shown(value: Any) -> str:
    """Describe a refused value in a few words, however large it is."""
    if value is None:
        return "None"
    if isinstance(value, type):
        return f"the class {value.__name__}"
    if isinstance(value, np.ndarray):
        return f"an array of {value.dtype} with the shape {value.shape}"
    if isinstance(value, str | bytes | int | float | complex | list | tuple):
        return f"the {type(value).__name__} {reprlib.repr(value)}"
    return _with_article(type(value).__name__)
