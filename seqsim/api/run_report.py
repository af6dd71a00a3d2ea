"""The report of a run, and the parts of it that a comparison shows too."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from seqsim.api.findings import check_dicts
from seqsim.core.tensors import to_six, trace
from seqsim.core.units import S_MM2
from seqsim.estimator.agreement import difference_key, label
from seqsim.estimator.voxels import mean_b
from seqsim.figures.b_values import b_value_figure
from seqsim.reconstruction.grid import middle_slice
from seqsim.report import panels, render
from seqsim.report.panels import ShownMaps, for_display
from seqsim.report.shells import measured_volumes, shell_rows
from seqsim.report.timing import TimingView, timing_view
from seqsim.report.verdict import RunVerdict, coverage, error_words
from seqsim.viewer import fragment

if TYPE_CHECKING:
    from seqsim.api.run import Run

_MADE_IMAGES = {"trace_weighted": "Trace-weighted", "computed_dwi": "Computed"}


def run_page(run: Run, later_warnings: Sequence[str] = ()) -> str:
    """Return the report. `later_warnings` are those of writing the files."""
    shown, fit, inside = run._shown, run.fit, run._inside
    series, g_factor = run.images._series, run.images.g_factor
    facts = run.design.to_dict() if run.design else None
    listed = facts["volumes"] if facts else measured_volumes(series.weighting)
    volumes = [v | {"reversed": bool(r)} for v, r in zip(listed, series.reversed, strict=True)]
    views = {
        "images": panels.images_view(series.data, shown, volumes),
        "maps": panels.maps_view(shown, run._errors, inside & run._truth.mean.tensor.any(axis=-1)),
    }
    figures, of_sequence = {}, dict[str, Any](shells=[])
    if design := run.design:
        views["bias"] = panels.bias_view(shown, run._bias, inside)
        figures["b_values"] = b_value_figure(design._solution.nominal_b / S_MM2, to_six(design.b_matrices))
        of_sequence = {
            "timing": timing_view(design._solution, volumes),
            "protocol": design._source.portable().toml(),
            "shells": shell_rows(volumes),
        }
    elif run.inspection:
        of_sequence["timing"] = TimingView(fragment(run.inspection.viewer()._shots), "")
    if made := [name for name in fit._model.shown if name in _MADE_IMAGES]:
        images = {f"{_MADE_IMAGES[n]}, b {fit._settings[f'{n}_b_s_mm2']:.0f} s/mm²": fit[n] for n in made}
        views["weighted"] = panels.weighted_view(shown, {"S0": fit["s0"] * inside, **images})
    if g_factor is not None:
        views["g_factor"] = panels.g_factor_view(shown, g_factor, inside)
    return render(
        "run.html",
        figures,
        verdict=verdict_of(run, later_warnings),
        views=views,
        run=run.to_dict(),
        design=facts,
        **of_sequence,
        line_scan=series.layout.kind == "line scan",
        simulation=run.simulation.to_dict(),
        image_notes=run.images.notes,
        shape=run.images.data.shape,
        axes=(shown.grid.axes.T.round(3) + 0.0).tolist(),
        judged={difference_key(name): label(name) for name in fit._model.judged},
        g_factor=None if g_factor is None else np.percentile(g_factor[inside], [50, 99]),
    )


def shown_maps(run: Run) -> ShownMaps:
    """Gather what is drawn of a run, without holding on to its images."""
    grid, truth, names = run.images._series.layout.grid, run._truth, run.fit._model.judged
    series = run.images._series
    b = (
        run.design.b_nominal
        if run.design
        else np.where(series.reversed, np.inf, trace(mean_b(series.weighting.b)))
    )
    unweighted = series.data[..., b.argmin()].copy()
    return ShownMaps(
        grid,
        unweighted,
        truth.mean.pd,
        for_display(run.fit._fit.maps, names, run._inside),
        for_display(truth.maps, names, np.asarray(truth.mean.tensor.any(axis=-1))),
        float(grid.slices[middle_slice(unweighted * run._inside)]),
    )


def verdict_of(run: Run, later_warnings: Sequence[str] = ()) -> RunVerdict:
    """Gather the first lines of a run's report."""
    errors, model = run._facts["error_in_object"], run.fit._model.name
    return RunVerdict(
        check_dicts(run._checks),
        [*run._warnings, *later_warnings],
        run._designed_before,
        error_words(errors, model),
        error_words(errors, model, "95"),
        coverage(run._shown, run._object, run._inside, run._truth.uniform),
    )
