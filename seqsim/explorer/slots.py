"""The places on the page. Slow ones are filled from a thread, so that the timing view never waits."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress

import marimo as mo

from seqsim.core.errors import SeqsimError
from seqsim.core.progress import listening
from seqsim.explorer.panels import refusal
from seqsim.explorer.view import PageState

Panel = Callable[[PageState], mo.Html]

_ONE_AT_A_TIME = threading.Lock()
"""Slow panels catch warnings, which is not safe in two threads at once."""


class _OutdatedError(Exception):
    """A control has moved since this work began."""


class Slot:
    """Shows a panel as the output of the calling cell. Until there is a new one, the last stays, faded."""

    def __init__(self, name: str, panel: Panel, title: str = "") -> None:
        self._name, self._panel, self._title = name, panel, title and f"<h3>{title}</h3>"
        self._last = mo.Html("")

    def show(self, view: PageState | SeqsimError) -> None:
        """Draw the panel for a view now. After an error, the last panel stays, faded."""
        if isinstance(view, SeqsimError):
            self._put("faded")
            return
        try:
            self._last = self._panel(view)
        except SeqsimError as error:
            self._last = refusal(error, "Not with these settings.")
        self._put("current")

    def show_later(self, view: PageState | SeqsimError, rest_s: float) -> None:
        """Draw the panel from a thread, once the controls have rested for `rest_s` seconds."""
        self._put("faded")
        if isinstance(view, PageState):
            mo.Thread(target=self._work, args=(view, rest_s), daemon=True).start()

    def _work(self, view: PageState, rest_s: float) -> None:
        time.sleep(rest_s)
        with _ONE_AT_A_TIME, suppress(_OutdatedError), listening(_stop_if_outdated):
            _stop_if_outdated()
            self.show(view)

    def _put(self, state: str) -> None:
        if isinstance(threading.current_thread(), mo.Thread):
            _stop_if_outdated()
        content = self._title + self._last.text
        mo.output.replace(mo.Html(f'<section class="slot {self._name} {state}">{content}</section>'))


def _stop_if_outdated(*_: object) -> None:
    if mo.current_thread().should_exit:
        raise _OutdatedError
