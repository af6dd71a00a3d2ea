"""The Readout part: the gradients and ADC events that turn the echo into an image."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np

from seqsim.core.errors import InputError
from seqsim.core.units import TICK
from seqsim.designer.context import Context
from seqsim.designer.gradients import duration_of, pause
from seqsim.designer.part import Part, blocks_of
from seqsim.hardware.scanner import Scanner
from seqsim.timeline import Block, Timeline

_LISTS = ("interleaves", "reference", "reversed")


class ReadEcho(NamedTuple):
    """The imaging ADC events between two pulses of a readout."""

    row: int
    """The label LIN of the first."""
    stop: int
    """The number of the block after the last."""
    sampling_time: float  # s


@dataclass(frozen=True, eq=False, repr=False)
class ReadoutBlocks:
    """What a `Readout` plays. Each piece is a `pypulseq.Sequence`, on the logical axes.

    Parameters
    ----------
    interleaves
        One piece for each shot of an image, in the order played. Each starts at the centre of k-space, so it
        holds its own prephaser. seqsim pads them to one length, and adds a spoiler.
    time_to_echo
        Seconds from the start of the central interleave to the spin echo, which is usually where it crosses
        the centre of k-space. It is rounded to the raster.
    central
        The number of the interleave that reads the centre of k-space. Its b-matrix is the one reported.
    reference
        The shots of a coil reference scan. They play once, unweighted and labelled REF, before all volumes.
        For `reversed_b0`, follow them with the same shots reversed. A multiband scan plays them for each
        slice alone, and by default takes the interleaves.
    reversed
        The interleaves with the opposite phase encoding, for the key `reversed_b0`.
    after_excitation
        Plays right after the excitation and must end at the centre of k-space, as the reference lines for
        Nyquist ghost correction do. Label ADC events that are no image lines with NAV.
    facts
        Numbers for `design.json`, under keys that end in their unit.
    """

    interleaves: Sequence[Sequence[Block]]
    time_to_echo: float
    central: int = 0
    reference: Sequence[Sequence[Block]] = ()
    reversed: Sequence[Sequence[Block]] = ()
    after_excitation: Sequence[Block] = ()
    facts: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        lists = {}
        for name in _LISTS:
            if not isinstance(pieces := getattr(self, name), Sequence):
                raise InputError(
                    f"ReadoutBlocks: {name} must be a list of pypulseq.Sequence, one for each shot."
                )
            lists[name] = [blocks_of(piece, f"ReadoutBlocks: each of {name}") for piece in pieces]
        every, count = [piece for pieces in lists.values() for piece in pieces], len(lists["interleaves"])
        if not count or not all(any(block.adc for block in piece) for piece in every):
            raise InputError("ReadoutBlocks: there must be an interleave, and each shot needs an ADC event.")
        longest = max(map(duration_of, every))
        if not (isinstance(self.time_to_echo, Real) and 0 <= self.time_to_echo <= longest * TICK):
            raise InputError(
                f"ReadoutBlocks: time_to_echo must lie within the readout, from 0 to {longest * TICK:g} s, "
                f"not {self.time_to_echo!r}."
            )
        if not (isinstance(self.central, Integral) and 0 <= self.central < count):
            raise InputError(f"ReadoutBlocks: central must be from 0 to {count - 1}, not {self.central!r}.")
        if len(lists["reversed"]) not in (0, count):
            raise InputError(
                f"ReadoutBlocks: reversed must hold one shot for each of the {count} interleaves."
            )
        if not (isinstance(self.facts, Mapping) and all(isinstance(v, Real) for v in self.facts.values())):
            raise InputError("ReadoutBlocks: facts must be a mapping from names to numbers.")
        for name, pieces in lists.items():
            vars(self)[name] = tuple((*piece, *pause(longest - duration_of(piece))) for piece in pieces)
        vars(self)["after_excitation"] = blocks_of(self.after_excitation, "ReadoutBlocks: after_excitation")

    def _mapped(self, change: Callable[[Sequence[Block]], Sequence[Block]]) -> ReadoutBlocks:
        """With `change` applied to every shot."""
        interleaves, reference, reversed_ = (list(map(change, getattr(self, name))) for name in _LISTS)
        return replace(self, interleaves=interleaves, reference=reference, reversed=reversed_)

    @cached_property
    def _echoes(self) -> list[ReadEcho]:
        """Of the central interleave. EPI reads one, and a line scan one for each line."""
        blocks = tuple(self.interleaves[self.central])
        timeline = Timeline(blocks, np.arange(len(blocks)))
        imaging, rows, adcs = timeline.label("NAV") == 0, timeline.label("LIN"), timeline.adcs
        seconds = timeline.per_block(lambda b: b.adc.count * b.adc.dwell * TICK if b.adc else 0, float)
        spans = (np.flatnonzero(imaging & (adcs.span == span)) for span in np.unique(adcs.span[imaging]))
        return [
            ReadEcho(
                int(rows[ns[0]]), int(adcs.position[ns[-1]]) + 1, float(seconds[adcs.position[ns]].sum())
            )
            for ns in spans
        ]


class Readout(Part, ABC):
    """The part that reads the echo: its prephasers, k-space trajectory, ADC events and labels.

    Subclass it, write `blocks`, and give an instance to `seqsim.design` as `readout`. It then works with
    every excitation and encoding.
    """

    _spoiler_signs = (1, -1, 1)
    """Of the spoiler after each shot. They differ from those of the spoilers within it, so none rephases."""
    _scans_lines = False
    """Whether each echo is one row of the image, which a pulse selects through all slices. Such slices are
    scanned in turn."""

    @abstractmethod
    def blocks(self, context: Context) -> ReadoutBlocks:
        """Make the blocks of every shot. The solver may call it many times.

        Parameters
        ----------
        context
            The field of view, the matrix and the limits.

        Returns
        -------
        The blocks, and the time from their start to the echo.
        """

    def _relaxations(self) -> Sequence[tuple[str, Readout]]:
        """Changes that would shorten TE, each with the words that describe it."""
        return ()

    def _definitions(self, scanner: Scanner) -> dict[str, str]:
        """What the Pulseq file must state for `scanner` to play this readout."""
        return {}
