"""A design as the mapping that `design.json` holds."""

from copy import deepcopy
from typing import TYPE_CHECKING, Any

from seqsim.api.findings import check_dicts
from seqsim.core.arrays import Floats
from seqsim.core.tensors import to_matrix, trace
from seqsim.core.units import GAMMA_BAR, MM, MS, MT_M, S_MM2, TICK
from seqsim.designer import explain, slice_profile
from seqsim.designer.inner_volume import inner_volume
from seqsim.designer.scan import shot_length, shots_per_tr, triggers
from seqsim.estimator.shapes import b_delta

if TYPE_CHECKING:
    from seqsim.api.design import Design


def ticks_in_ms(ticks: float) -> float:
    """Return a time in ms, without the error of rounding."""
    return round(ticks * TICK / MS, 6)


def ms_or_none(ticks: int | None) -> float | None:
    """As `ticks_in_ms`, for a time that may be absent."""
    return None if ticks is None else ticks_in_ms(ticks)


def design_facts(design: Design) -> dict[str, Any]:
    """Return all of `design.json`."""
    solution, protocol = design._solution, design._solution.protocol
    timing, intervals = solution.timing, solution.shot.preparation.intervals
    closed_form = solution.search.closed_form_te
    return {
        "kind": protocol.readout.name,
        "preparation": protocol.excitation.name,
        "waveform": protocol.encoding.name,
        "te_ms": design.te_ms,
        "tr_ms": design.tr_ms,
        "small_delta_ms": design.small_delta_ms,
        "big_delta_ms": design.big_delta_ms,
        "ramp_ms": ms_or_none(timing.ramp),
        "mixing_ms": ticks_in_ms(timing.pulses.mixing),
        "shot_ms": ticks_in_ms(shot_length(solution.shot, timing)),
        "duration_s": design.duration_s,
        "dummy_scans": design._scan.dummy_scans.number,
        "limited_by": design.limited_by,
        "tr_limited_by": design._scan.tr_limited_by,
        "explanation": explain.explanation(solution, design._costs),
        "te_costs": [cost._asdict() for cost in design._costs],
        "timing_case": intervals.case,
        "intervals_ms": {name: time / MS for name, time in intervals._asdict().items()},
        "te_closed_form_ms": closed_form and closed_form / MS,
        "slice": _slice(design),
        "orientation": _orientation(design),
        **_inner_volume(design),
        **_trigger(design),
        "rf": _rf(design),
        "readout": dict(solution.shot.readout.facts),
        "waveform_files": [deepcopy(waveform.facts) for waveform in design._exported],
        "checks": check_dicts(design.checks),
        "volumes": design.volumes,
    }


def _slice(design: Design) -> dict[str, float]:
    solution, tr = design._solution, design._scan.tr
    profile, others = slice_profile.slice_profile(solution), slice_profile.other_slices(solution, tr)
    geometry = solution.protocol.geometry
    bands = {"bands": geometry.bands, "band_distance_mm": geometry.band_distance / MM}
    return {
        **(bands if geometry.bands > 1 else {}),
        "thickness_mm": profile.thickness / MM,
        "width_mm": profile.width / MM,
        "signal": profile.signal,
        "crosstalk": profile.crosstalk(others, tr * TICK, solution.protocol.target.t1),
    }


def _orientation(design: Design) -> dict[str, Any]:
    protocol = design._solution.protocol
    read, phase, normal = protocol.frame._axes.T
    return {
        "read": read,
        "phase": protocol.geometry.phase_sign * phase + 0.0,
        "normal": normal,
        "any_angle": protocol.geometry.any_angle,
    }


def _inner_volume(design: Design) -> dict[str, dict[str, float]]:
    if not design._solution.protocol.geometry.inner_volume:
        return {}
    signal, width, folded = inner_volume(design._solution, design._scan.tr)
    return {"inner_volume": {"signal": signal, "flat_width_mm": width / MM, "folded": folded}}


def _trigger(design: Design) -> dict[str, dict[str, Any]]:
    solution, tr = design._solution, design._scan.tr
    if not (plan := triggers(solution.shot, solution.timing, tr)).per_tr:
        return {}
    starts = plan.starts(shots_per_tr(solution.protocol), tr)
    return {
        "trigger": {
            "signal": solution.protocol.timing.trigger,
            "channel": plan.blocks[0].triggers[0].name,
            "delay_ms": ticks_in_ms(plan.delay),
            "shots_per_trigger": plan.shots,
            "triggers_per_tr": plan.per_tr,
            "triggers": int(design.timeline.per_block(lambda block: len(block.triggers)).sum()),
            "interval_ms": ticks_in_ms(float(starts[plan.shots])),
        }
    }


def _rf(design: Design) -> dict[str, float]:
    energy, events = slice_profile.rf_energy(design._solution), design._solution.volume_timeline(0).rf_events
    scan = design.timeline.per_block(lambda b: b.rf.amplitude**2 * b.rf.shape.energy if b.rf else 0, float)
    return {
        "peak_b1_uT": max(abs(rf.amplitude) * rf.shape.peak for rf in events) / GAMMA_BAR * 1e6,
        "energy_per_shot_uT2_ms": energy * 1e12 / MS,
        "energy_per_shot_in_1_ms_180s": energy / slice_profile.REFERENCE_ENERGY,
        "b1_rms_uT": float(scan.sum() / design.duration_s) ** 0.5 / GAMMA_BAR * 1e6,
    }


def volume_facts(design: Design, number: int, nominal: Floats) -> dict[str, Any]:
    """Describe one volume, whose nominal b-matrix is (6,) in s/m²."""
    terms, protocol = design._solution.b_matrices, design._solution.protocol
    lines = terms.total[number] / S_MM2
    middle = len(lines) // 2
    volume = {
        "b_nominal": float(design.b_nominal[number]),
        "b_true": float(trace(lines[middle])),
        "direction": protocol.diffusion.directions[number],
        "gradient_mT_m": design._solution.gradient(number) / GAMMA_BAR / MT_M,
        "b_matrix": to_matrix(lines[middle]),
        **{
            f"b_matrix_{name}": to_matrix(part[number, middle]) / S_MM2
            for name, part in terms._asdict().items()
        },
        "b_delta_nominal": float(b_delta(nominal)) if nominal.any() else None,
        **design._measures[number].to_dict(),
    }
    if len(lines) > 1 or protocol.readout._scans_lines:
        volume["line_b_matrices"] = to_matrix(lines)
    if protocol.diffusion.reversed_b0:
        volume["reversed"] = protocol.diffusion.is_reversed(number)
    return volume
