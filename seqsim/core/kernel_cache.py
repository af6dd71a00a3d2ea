"""Numba's cache of compiled kernels, made safe against folders that cannot be written and damaged files.

A cache only saves time. So whatever goes wrong with it is said once, and the kernel is compiled instead.
"""

import hashlib
import inspect
import logging
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba.core import caching, config

from seqsim.core.scratch import private_folder
from seqsim.core.version import __version__

_said: set[str] = set()


def _say_once(topic: str, message: str) -> None:
    """Log a line, which by default goes to stderr. A filter could turn a warning into an error."""
    if topic not in _said:
        _said.add(topic)
        logging.getLogger("seqsim").warning("%s NUMBA_CACHE_DIR chooses the place.", message)


class _HomeLocator(caching.UserWideCacheLocator):  # type: ignore[misc]
    def ensure_cache_path(self) -> None:
        if not Path(self.get_cache_path()).is_absolute():  # Numba would make a folder called ~ here
            raise FileNotFoundError("the user has no home")
        super().ensure_cache_path()


class _TemporaryLocator(caching.InTreeCacheLocator):  # type: ignore[misc]
    """The last resort, which is taken even if it cannot be used. `fault` then says why not."""

    fault: OSError | None = None

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> _TemporaryLocator:
        locator = cls(function, file)
        try:
            locator._cache_path = str(private_folder() / cls.get_suitable_cache_subpath(file))
            locator.ensure_cache_path()
        except OSError as error:
            locator.fault = error
        return locator


class _Places(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (
        caching.UserProvidedCacheLocator,
        caching.InTreeCacheLocator,
        _HomeLocator,
        _TemporaryLocator,
    )


class _CheckedFiles(caching.IndexDataCacheFile):  # type: ignore[misc]
    """A kernel's files, each with a checksum and a label of what was compiled.

    Damaged machine code would load, and then crash or compute something else. And Numba writes its index
    first, so after a failed save the index may point to the code of an older source.
    """

    def save(self, key: object, data: object) -> None:
        content = self._dump(data)
        super().save(key, (self._label(key), hashlib.sha256(content).digest(), content))

    def load(self, key: object) -> Any:
        if (entry := super().load(key)) is None:
            return None
        label, checksum, content = entry
        if checksum != hashlib.sha256(content).digest():
            raise ValueError("wrong checksum")
        return pickle.loads(content) if label == self._label(key) else None

    def _label(self, key: object) -> object:
        """Numba watches only the kernel's own file. A new seqsim may change what is inlined from another."""
        return __version__, self._version, self._source_stamp, key


class KernelCache(caching.FunctionCache):  # type: ignore[misc]
    """The cache of one kernel.

    It is in the first place that can be written: NUMBA_CACHE_DIR, the install, the home, or a private
    temporary folder. What was compiled into an install before it became read-only is still read.
    """

    _impl_class = _Places

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        locator = self._impl.locator
        name, stamp = f"{self._impl.filename_base}.checked", locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, name, stamp)
        self._installed = None
        if isinstance(locator, _HomeLocator | _TemporaryLocator):
            self._installed = _CheckedFiles(
                Path(inspect.getfile(function)).with_name("__pycache__"), name, stamp
            )
        if getattr(locator, "fault", None):
            self.disable()

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the compiled kernel, or None if it must be compiled."""
        if (kernel := self._load_installed(signature, context)) is not None:
            return kernel
        self._name_the_place()
        try:
            return super().load_overload(signature, context)
        except Exception:  # a damaged pickle can raise anything
            _say_once("load", f"Compiled code in {self.cache_path} cannot be read, and is compiled again.")
            try:
                self.flush()
            except OSError:
                self.disable()
            return None

    def save_overload(self, signature: Any, kernel: Any) -> None:
        """Keep a compiled kernel for later processes, if that can be done."""
        try:
            super().save_overload(signature, kernel)
        except Exception as error:  # it also reads the index
            cause = getattr(error, "strerror", None) or error
            _say_once(
                "save",
                f"Compiled code cannot be kept in {self.cache_path} ({cause}), so later runs compile too.",
            )

    def _load_installed(self, signature: Any, context: Any) -> Any:
        if self._installed is None:
            return None
        context.refresh()
        try:
            data = self._installed.load(self._index_key(signature, context.codegen()))
            return None if data is None else self._impl.rebuild(context, data)
        except Exception:  # it cannot be mended, and the usual cache takes over
            return None

    def _name_the_place(self) -> None:
        """Say where the cache is, if the user would look for it elsewhere."""
        locator = self._impl.locator
        if config.CACHE_DIR and not isinstance(locator, caching.UserProvidedCacheLocator):
            cause = f"{config.CACHE_DIR} cannot be written"
        elif isinstance(locator, _TemporaryLocator):
            cause = "Neither the install nor the home can be written"
        else:
            return
        if fault := getattr(locator, "fault", None):
            outcome = f"and the temporary folder cannot be used ({fault}), so every run compiles again"
        elif isinstance(locator, caching.InTreeCacheLocator) and not isinstance(locator, _TemporaryLocator):
            outcome = "so compiled code is kept in the install"
        else:
            outcome = f"so compiled code is kept in {Path(self.cache_path).parent}"
        _say_once("place", f"{cause}, {outcome}.")
