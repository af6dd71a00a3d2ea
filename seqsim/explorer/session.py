"""What the page can ask, and which of its questions are still worth an answer."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from seqsim.core.errors import InputError, SeqsimError, suggest
from seqsim.core.progress import listening
from seqsim.designer.checkpoint import checking
from seqsim.designer.shot import Tuning
from seqsim.explorer import panels
from seqsim.explorer.controls import CONTROLS, as_text, read_settings
from seqsim.explorer.settings import Applied, applied, values_of
from seqsim.explorer.view import PageState, solve, solve_provisionally
from seqsim.formats.builtins import builtins
from seqsim.formats.protocol_file import LoadedProtocol, load_protocol

Address = Mapping[str, str]
"""The texts of the controls that have moved, by key, and the name of the `protocol`."""
Answer = dict[str, Any]

_KEPT = 16
_SHAPING = ("protocol", "kind", "preparation", "scanner")
"""Shots that agree in these are alike enough for one to start from the other's slew rates."""


class _OutdatedError(Exception):
    """A control has moved since this work began."""


class Session:
    """Answers any number of pages, each from its own thread. They start from the protocol `source`."""

    def __init__(self, source: LoadedProtocol) -> None:
        self.name = Path(source.name).name
        if self.name in builtins("protocol") and source.content() != _builtin(self.name).content():
            self.name += " (changed)"  # a link must not mistake it for the built-in
        self._source = source
        self._turns: dict[str, int] = {}
        self._tunings: dict[tuple[str | None, ...], Tuning] = {}
        self._solved: OrderedDict[frozenset[tuple[str, str]], PageState | SeqsimError] = OrderedDict()
        self._solving = threading.Lock()
        self._drawing = threading.Lock()
        """Panels catch warnings, which is not safe in two threads at once."""

    def opening(self) -> Answer:
        """Return the controls, the protocols on offer, and the one to start from."""
        controls = {
            key: control._asdict()
            | {"options": list(control.options.items()), "steps": list(map(as_text, control.steps))}
            for key, control in CONTROLS.items()
        }
        return {"controls": controls, "protocol": self.name, "protocols": self._protocols}

    def answer(self, question: str, address: Address, page: str = "", turn: int = 0) -> Answer:
        """Answer one question about some settings.

        Parameters
        ----------
        question
            "quick" for the shot at once, which may be provisional or missing; "shot" for the shot of
            `seqsim.design`; or the name of a panel.
        address
            The settings.
        page, turn
            Who asks, and how often its controls have moved. A later turn ends the work for an earlier one.

        Returns
        -------
        What was asked for, or else a `refusal`, or `outdated`.
        """
        self._turns[page] = max(turn, self._turns.get(page, 0))

        def check(*_: object) -> None:
            if self._turns[page] > turn:
                raise _OutdatedError

        answer: Answer = {}
        try:
            with checking(check), listening(check):
                if question in panels.PANELS:
                    view = self._exact(address, self._applied(address), check)
                    with self._drawing:
                        check()
                        return panels.PANELS[question](view)
                answer["values"] = self._values(address)
                chosen = self._applied(address)
                answer |= {"values": {k: as_text(v) for k, v in chosen.values.items()}, "notes": chosen.notes}
                if question == "shot" or self._key(address) in self._solved:
                    return answer | panels.shot(self._exact(address, chosen, check))
                tuning = self._tunings.get(self._shape(address))
                found = tuning and solve_provisionally(chosen, tuning)
                return (
                    answer | (panels.shot(found, provisional=True) if found else {}) | {"provisional": True}
                )
        except SeqsimError as error:
            return answer | {"refusal": str(error)}
        except _OutdatedError:
            return {"outdated": True}

    @property
    def _protocols(self) -> list[str]:
        return list(dict.fromkeys([self.name, *builtins("protocol")]))

    def _opened(self, address: Address) -> LoadedProtocol:
        """The protocol is one of those on offer, and never a file that the address names."""
        name = address.get("protocol", self.name)
        if name not in self._protocols:
            raise InputError(
                f"The address is for the protocol '{name[:80]}', which is no built-in. If it is a file, "
                f"start `seqsim explore` with that file. {suggest(name[:80], self._protocols)}"
            )
        return self._source if name == self.name else _builtin(name)

    def _applied(self, address: Address) -> Applied:
        settings = read_settings({key: text for key, text in address.items() if key != "protocol"})
        return applied(self._opened(address), settings)

    def _values(self, address: Address) -> dict[str, str]:
        """What the controls show if the settings are refused, so that the one at fault can be moved back."""
        source = self._opened(address)
        values = dict(values_of(source))
        with suppress(SeqsimError):
            choices = {key: address[key] for key in ("scanner", "kind", "waveform") if key in address}
            values = dict(applied(source, read_settings(choices)).values) if choices else values
        for key in address.keys() & CONTROLS.keys():
            with suppress(SeqsimError):
                values |= read_settings({key: address[key]})
        return {key: as_text(value) for key, value in values.items()}

    def _key(self, address: Address) -> frozenset[tuple[str, str]]:
        return frozenset({"protocol": self.name, **address}.items())

    def _shape(self, address: Address) -> tuple[str | None, ...]:
        return tuple(map(dict(self._key(address)).get, _SHAPING))

    def _exact(self, address: Address, chosen: Applied, check: Callable[[], None]) -> PageState:
        if (found := self._solved.get(key := self._key(address))) is None:
            with self._solving:
                check()
                found = self._solved[key] = self._solved.get(key) or solve(chosen)
                if len(self._solved) > _KEPT:
                    self._solved.popitem(last=False)
        if isinstance(found, SeqsimError):
            raise SeqsimError(str(found))
        self._tunings[self._shape(address)] = found.solution.shot.tuning
        return found


@cache
def _builtin(name: str) -> LoadedProtocol:
    return replace(load_protocol(builtins("protocol")[name]), name=name)
