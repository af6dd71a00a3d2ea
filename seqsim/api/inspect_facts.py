"""Echoes, pathways and triggers as `inspect --json` lists them."""

from collections import Counter
from typing import Any

import numpy as np

from seqsim.core.tensors import to_matrix, trace
from seqsim.core.units import MM, MS, S_MM2
from seqsim.pathways import Echo, Pathway
from seqsim.pathways.survey import OUTSIDE
from seqsim.timeline import Timeline


def echo_facts(timeline: Timeline, echo: Echo, measures: dict[str, Any]) -> dict[str, Any]:
    """Describe an echo and its pathways, with the measures of its encoding."""
    varied = (echo.summed.varied / S_MM2).tolist() if echo.summed else None
    return {
        **_pathway(echo.main, brief=True),
        "b_true": float(trace(echo.b)) / S_MM2,
        "b_matrix": (to_matrix(echo.b) / S_MM2).tolist(),
        "effective": echo.effective,
        "b_varied": dict(zip(("md", "t1", "t2"), varied, strict=True)) if varied else None,
        **measures,
        "block": int(timeline.adcs.position[echo.adcs[0]]) + 1,
        "adc_events": len(echo.adcs),
        "pathways": [_pathway(pathway) for pathway in echo.pathways],
    }


def _pathway(pathway: Pathway, brief: bool = False) -> dict[str, Any]:
    elapsed = pathway.echo - pathway.excitation
    timing = {
        "excitation_s": pathway.excitation,
        "echo_s": pathway.echo,
        "te_ms": elapsed / MS,
        "stored_ms": pathway.stored / MS,
        "b_true": float(trace(pathway.b)) / S_MM2,
        "b_matrix": (to_matrix(pathway.b) / S_MM2).tolist(),
    }
    return (
        timing
        if brief
        else {
            "kind": pathway.kind,
            "pulses": [pulse + 1 for pulse, _ in pathway.route],
            "amplitude": pathway.amplitude,
            "flip_factor": pathway.flip_factor,
            "position_mm": [None if value == OUTSIDE else value / MM for value in pathway.position.tolist()],
            "unwanted": pathway.unwanted,
            **timing,
        }
    )


def trigger_facts(timeline: Timeline) -> list[dict[str, Any]]:
    """Count the triggers and output pulses of each channel."""
    counts = Counter[tuple[str, bool]]()
    for block, times in zip(timeline.blocks, np.bincount(timeline.order).tolist(), strict=False):
        for trigger in block.triggers:
            counts[trigger.name, trigger.waits] += times
    return [{"channel": name, "waits": waits, "count": n} for (name, waits), n in sorted(counts.items())]
