"""Results as plain lines of text."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

_MOST_ROWS = 12
_WEIGHTED = 50  # s/mm²
_SHELL_GAP = 1.15
"""In a file, a true b that is this many times the next lower one starts a shell."""


def check_lines(checks: Sequence[Mapping[str, Any]]) -> list[str]:
    """Format the "checks" of a result's `to_dict()`: a line for each, and its first three faults."""
    lines = []
    for check in checks:
        lines.append(f"  {check['name']:<19} {check['status']:<12} {check['detail']}")
        lines += [f"      {fault['message']}" for fault in check["faults"][:3]]
        if check["fault_count"] > 3:
            lines.append(f"      and {check['fault_count'] - 3} more")
    return lines


def times_line(facts: Mapping[str, Any]) -> str:
    """Format the times that a design or a run has."""
    times = "  ".join(
        f"{name} {facts[key]:g} ms"
        for name, key in (("TE", "te_ms"), ("δ", "small_delta_ms"), ("Δ", "big_delta_ms"), ("TR", "tr_ms"))
        if facts.get(key) is not None
    )
    return f"{times}  scan {facts['duration_s']:.5g} s"


def design_lines(design: Mapping[str, Any], with_files: bool = True) -> list[str]:
    """Format `Design.to_dict()`: the timing, its explanation, and the range of true b in each shell."""
    lines = [times_line(design), design["explanation"]]
    slice_, rf = design["slice"], design["rf"]
    lines += [
        f"  slice {slice_['width_mm']:.3g} mm wide, signal {slice_['signal']:.0%} of an ideal one, "
        f"cross-talk {slice_['crosstalk']:.1%}",
        f"  RF peak {rf['peak_b1_uT']:.3g} µT, RMS {rf['b1_rms_uT']:.3g} µT, "
        f"{rf['energy_per_shot_uT2_ms']:.4g} µT²·ms a shot",
    ]
    lines += _layout_lines(design)
    played = {n: number for number, each in enumerate(design["waveform_files"]) for n in each["volumes"]}
    shells: dict[tuple[int, float, int], list[Mapping[str, Any]]] = {}
    for number, volume in enumerate(design["volumes"]):
        shape = 1 if volume["b_delta_nominal"] is None else round(volume["b_delta_nominal"], 2)
        shells.setdefault((round(volume["b_nominal"]), -shape, played.get(number, 0)), []).append(volume)
    keys, tensors = sorted(shells), any(shape != -1 for _, shape, _ in shells)
    paired = design["waveform"] == "trapezoid" and design["preparation"] != "twice-refocused"
    for b, shape, number in keys if len(keys) <= _MOST_ROWS else (keys[0], keys[-1]):
        shell, named = shells[b, shape, number], f", b-delta {-shape:z.2f}" * (tensors and b > 0)
        true = [volume["b_true"] for volume in shell]
        lines.append(
            f"  {len(true):>3} × nominal b {b} s/mm²{named}: true b {min(true):.1f} to {max(true):.1f}"
        )
        if b and not paired and all(each["b_delta"] is not None for each in shell):
            lines += _measure_lines(shell)
    for waveform in design["waveform_files"] if with_files else ():
        stem, ends = zip(*(name.rsplit("_", 1) for name in waveform["files"]), strict=True)
        lines.append(f"  b-delta {waveform['b_delta']:z.2f} as FWF text: {stem[0]}_{', _'.join(ends)}")
    return lines


def _layout_lines(design: Mapping[str, Any]) -> list[str]:
    """A line each for bands, orientation, inner volume and trigger, where a design has them."""
    lines, slice_, axes = [], design["slice"], design["orientation"]
    if "bands" in slice_:
        shift = design["readout"].get("caipi_shift", 1)
        caipi = f"CAIPI shift FOV/{shift}" if shift > 1 else "no CAIPI shift"
        lines.append(f"  {slice_['bands']} bands {slice_['band_distance_mm']:.4g} mm apart, {caipi}")
    if axes["any_angle"] or (axes["normal"][2], axes["phase"][1]) != (1, 1):
        normal, phase = (", ".join(f"{x:z.2f}" for x in axes[key]) for key in ("normal", "phase"))
        turnable = "; the limits hold at any angle" * axes["any_angle"]
        lines.append(f"  slice normal ({normal}), phase along ({phase}){turnable}")
    if inner := design.get("inner_volume"):
        lines.append(
            f"  inner volume: flat over {inner['flat_width_mm']:.3g} mm, {inner['folded']:.1%} folds in, "
            f"its inversions leave {inner['signal']:.0%} of the signal"
        )
    if trigger := design.get("trigger"):
        shots = trigger["shots_per_trigger"]
        lines += [
            f"  {trigger['triggers']} {trigger['signal']} triggers ({trigger['channel']}), each followed by "
            f"{trigger['delay_ms']:g} ms of delay and {shots} shot{'s' * (shots > 1)}: "
            f"{trigger['interval_ms']:.5g} ms in all",
            "  TR and scan time leave out the waits for them, so the real ones are longer",
        ]
    return lines


def inspection_lines(found: Mapping[str, Any]) -> list[str]:
    """Format `Inspection.to_dict()`. Echoes with the same kind, TE and b-matrix share a line."""
    echoes = found["echoes"]
    lines = [
        f"Pulseq {found['version']}, signature {found['signature']}: {found['duration_s']:g} s, "
        f"{found['blocks']:,} blocks, {len(echoes):,} echoes, {len(found['navigators']):,} navigators"
    ]
    for trigger in found["triggers"]:
        waits = "triggers, whose waits no time here includes," if trigger["waits"] else "output pulses"
        lines.append(f"  {trigger['count']:,} {waits} on {trigger['channel']}")
    alike: dict[str, list[int]] = {}
    for number, echo in enumerate(echoes):
        (xx, xy, xz), (_, yy, yz), (*_, zz) = echo["b_matrix"]
        numbers = "".join(
            f"{round(value, 1) + 0.0:9.1f}" for value in (echo["b_true"], xx, yy, zz, xy, xz, yz)
        )
        kind = "sum of pathways" if echo["effective"] else echo["pathways"][0]["kind"]
        alike.setdefault(f"{kind:<16}{echo['te_ms']:8.2f}{numbers}", []).append(number)
    if alike:
        names = "".join(f"{name:>9}" for name in ("true b", "xx", "yy", "zz", "xy", "xz", "yz"))
        lines += ["", f"  first  count  {'pathway':<16}  TE, ms{names}  (s/mm²)"]
        lines += [f"  {ns[0]:>5}  {len(ns):>5}  {row}" for row, ns in list(alike.items())[:_MOST_ROWS]]
    if len(alike) > _MOST_ROWS:
        lines.append(f"  and {len(alike) - _MOST_ROWS} more. --json lists every echo and pathway.")
    if sums := [echo["b_true"] for echo in echoes if echo["effective"]]:
        tissue = found["tissue"]
        lines.append(
            f"  A sum of pathways has an effective b, here for D = {tissue['md_mm2_s']:g} mm²/s, "
            f"T1 {tissue['t1_ms']:g} ms and T2 {tissue['t2_ms']:g} ms (--md, --t1, --t2):\n"
            f"  {min(sums):.4g} to {max(sums):.4g} s/mm² in {len(sums):,} echoes, "
            f"and {sums[-1]:.4g} in the last."
        )
        if min(sums) < 0:
            lines.append("  It is below 0 where diffusion weakens pathways that cancel part of the signal.")
    return [*lines, *_shell_lines(echoes), "", *check_lines(found["checks"])]


def _shell_lines(echoes: Sequence[Mapping[str, Any]]) -> list[str]:
    """The measures of the weighted echoes, gathered by b, b-delta and half octaves of frequency."""
    shells: dict[tuple[float, int, int], list[Mapping[str, Any]]] = {}
    start = last = 0.0
    for echo in sorted((e for e in echoes if e["b_true"] >= _WEIGHTED), key=lambda echo: echo["b_true"]):
        start, last = echo["b_true"] if echo["b_true"] > _SHELL_GAP * last else start, echo["b_true"]
        octave = round(math.log2(max(echo["spectrum_centroid_Hz"], 12.5) / 12.5) * 2)
        shells.setdefault((start, -round(4 * echo["b_delta"]), octave), []).append(echo)
    lines = [""] if shells else []
    if len(shells) > _MOST_ROWS:
        lines.append(f"  The {_MOST_ROWS} strongest of {len(shells)} shells:")
    for _, own in sorted(shells.items())[-_MOST_ROWS:]:
        lines += [f"  {len(own):>3} × true b {_range(own, 'b_true', '.0f')} s/mm²", *_measure_lines(own)]
    return lines


def _measure_lines(shell: Sequence[Mapping[str, Any]]) -> list[str]:
    """For volumes or echoes: ranges of the shape and the spectrum, and the highest moments and residue."""
    m1, m2 = (max(math.hypot(*each[key]) for each in shell) for key in ("m1_mT_ms2_per_m", "m2_mT_ms3_per_m"))
    before, at_echo = (
        max(each[f"maxwell_index{end}_mT2_ms_per_m2"] for each in shell) for end in ("", "_at_echo")
    )
    lines = [
        f"        b-delta {_range(shell, 'b_delta', 'z.2f')}, diffusion time "
        f"{_range(shell, 'diffusion_time_ms', '.1f')} ms, spectrum's peak "
        f"{_range(shell, 'spectrum_peak_Hz', '.0f')} Hz, "
        f"centroid {_range(shell, 'spectrum_centroid_Hz', '.0f')} Hz",
        f"        |M1| ≤ {m1:,.0f} mT/m·ms², |M2| ≤ {m2:,.0f} mT/m·ms³",
        f"        Maxwell index ≤ {before:,.0f} (mT/m)²·ms before the readout, {at_echo:,.0f} at the echo",
    ]
    if sliced := [each for each in shell if each["concomitant_loss"] is not None]:
        here, away = (max(each[f"concomitant_loss{end}"] for each in sliced) for end in ("", "_at_60_mm"))
        lines.append(
            f"        it takes up to {here:.1%} of the signal in these slices, and {away:.1%} at 60 mm from "
            "the isocentre"
        )
    return lines


def _range(shell: Sequence[Mapping[str, Any]], key: str, form: str) -> str:
    values = [each[key] for each in shell]
    return " to ".join(dict.fromkeys(format(end(values), form) for end in (min, max)))
