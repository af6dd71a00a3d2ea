"""What the solver is given for a design that must hold however the scanner turns it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from seqsim.checks.any_angle import pns_bounds
from seqsim.core.arrays import Floats
from seqsim.core.units import MS
from seqsim.designer.encoding import Candidates, Encoding, FixedTimes, Request, Window
from seqsim.designer.excitation import Preparation, PulseTiming
from seqsim.designer.lobes import vector_peaks
from seqsim.designer.protocol import Protocol
from seqsim.designer.search import TESearch
from seqsim.hardware.pns import FilterBank, SAFEModel
from seqsim.hardware.scanner import Scanner
from seqsim.timeline import Timeline

_TYPICAL_RAMP = 0.3 * MS
_MARGIN = 0.997


def for_any_angle(protocol: Protocol) -> Protocol:
    """Return the protocol with lobes that are limited by their length, and PNS as on the worst axis."""
    # Fixed times may give up a preset's PNS limit, but not here, where it is asked for.
    scanner = replace(protocol.scanner, preset_limits=protocol.scanner.preset_limits - {"pns"})
    if isinstance(model := scanner.pns, SAFEModel):
        worst = _WorstAxisModel(model.source, model.time_constants, model.weights, model.cardiac)
        scanner = replace(scanner, pns=worst)
    return replace(protocol, scanner=scanner, encoding=ByLength(protocol.encoding))


def with_lower_pns(protocol: Protocol, timeline: Timeline, scanner: Scanner) -> Protocol | None:
    """Return the protocol with the PNS limit that its next design needs, or None if `timeline` holds.

    Gradients that follow each other along different directions can stimulate a little more at some angle than
    the solver's model says. `scanner` has the true model and limit.
    """
    if not (protocol.geometry.any_angle and protocol.scanner.pns):
        return None
    if (excess := max(fault.value / fault.limit for fault in pns_bounds(timeline, scanner))) <= 1:
        return None
    lower = protocol.scanner.max_pns * _MARGIN / excess
    return replace(protocol, scanner=replace(protocol.scanner, max_pns=lower))


class _WorstAxisModel(SAFEModel):
    """Each axis's constants in turn, on all three axes."""

    def banks(self, step: float, limit: float) -> list[FilterBank]:
        """Give those filters. The first responds most to a usual ramp, since the solver starts with it."""
        each = [
            bank._replace(rates=bank.rates[[axis] * 3], weights=bank.weights[[axis] * 3])
            for bank in super().banks(step, limit)
            for axis in range(3)
        ]
        return sorted(
            each, key=lambda b: b.weights[0] @ np.expm1(-b.rates[0] * _TYPICAL_RAMP / step) / b.limit
        )


@dataclass(frozen=True)
class ByLength(Encoding):
    """An encoding that is asked for every volume as if it played along one axis."""

    own: Encoding

    @property
    def name(self) -> str:
        return self.own.name

    def waveform(self, windows: Sequence[Window], system: Any) -> tuple[ArrayLike, ArrayLike] | None:
        return self.own.waveform(windows, system)

    def _candidates(self, pulses: PulseTiming, request: Request) -> Candidates:
        request = _along_x(request)
        found = self.own._candidates(pulses, request)
        best = found.at(int(found.efficiency.argmax())) if found.efficiency.any() else None
        if best is None or best.channels == len(best.shapes):
            return found
        timings, weights = map(found.at, range(len(found.efficiency))), request.weights.clip(1e-30)
        amplitude, slew = np.array(
            [vector_peaks(each.lobes, each.matrices(weights, request.shapes)) for each in timings]
        ).T
        return found._replace(rise_times=amplitude / slew, demand=amplitude**2)

    def _own_search(self, protocol: Protocol, weights: Floats, fixed: FixedTimes) -> TESearch | None:
        return self.own._own_search(protocol, weights, fixed)

    def _closed_form_te(self, preparation: Preparation, request: Request) -> float | None:
        return self.own._closed_form_te(preparation, _along_x(request))

    def _require_suited(self, protocol: Protocol, preparation: Preparation) -> None:
        self.own._require_suited(protocol, preparation)


def _along_x(request: Request) -> Request:
    return request._replace(weights=np.outer(np.linalg.norm(request.weights, axis=1), [1, 0, 0]))
