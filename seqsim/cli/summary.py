"""Results as plain lines of text."""

from collections.abc import Mapping, Sequence
from typing import Any

_MOST_ROWS = 12


def check_lines(checks: Sequence[Mapping[str, Any]]) -> list[str]:
    """Format the "checks" of a result's `to_dict()`: a line for each, and its first three faults."""
    lines = []
    for check in checks:
        lines.append(f"  {check['name']:<19} {check['status']:<12} {check['detail']}")
        lines += [f"      {fault['message']}" for fault in check["faults"][:3]]
        if check["fault_count"] > 3:
            lines.append(f"      and {check['fault_count'] - 3} more")
    return lines


def design_lines(design: Mapping[str, Any]) -> list[str]:
    """Format `Design.to_dict()`: the timing, its explanation, and the range of true b in each shell."""
    times = "  ".join(
        f"{name} {design[key]:g} ms"
        for name, key in (("TE", "te_ms"), ("δ", "small_delta_ms"), ("Δ", "big_delta_ms"), ("TR", "tr_ms"))
    )
    lines = [f"{times}  scan {design['duration_s']:.5g} s", design["explanation"]]
    slice_, rf = design["slice"], design["rf"]
    lines += [
        f"  slice {slice_['width_mm']:.3g} mm wide, signal {slice_['signal']:.0%} of an ideal one, "
        f"cross-talk {slice_['crosstalk']:.1%}",
        f"  RF peak {rf['peak_b1_uT']:.3g} µT, RMS {rf['b1_rms_uT']:.3g} µT, "
        f"{rf['energy_per_shot_uT2_ms']:.4g} µT²·ms a shot",
    ]
    lines += _layout_lines(design)
    shells = sorted({round(volume["b_nominal"]) for volume in design["volumes"]})
    for shell in shells if len(shells) <= _MOST_ROWS else (shells[0], shells[-1]):
        true = [volume["b_true"] for volume in design["volumes"] if round(volume["b_nominal"]) == shell]
        lines.append(f"  {len(true):>3} × nominal b {shell} s/mm²: true b {min(true):.1f} to {max(true):.1f}")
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
    return [*lines, "", *check_lines(found["checks"])]
