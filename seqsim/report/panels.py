"""Which pictures the reports show, and on which colour scales."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from seqsim.core.arrays import Array, Bools, Floats
from seqsim.core.units import MM2_S
from seqsim.estimator.agreement import DIFFUSIVITIES, difference_key, label
from seqsim.estimator.model import Maps
from seqsim.reconstruction.grid import Grid
from seqsim.report.shells import shells_of, volume_caption
from seqsim.report.slices import ColourScale, SlicePanel, slice_view

BUDGET_MB = {"images": 4, "maps": 4, "comparison": 6, "other": 1}
"""The most that one view adds to a page."""
_OUTLINE = 0.4
"""The share of the highest proton density at which the object's edge is drawn."""


class ShownMaps(NamedTuple):
    """What is drawn of a run. All arrays are (x, y, z).

    Attributes
    ----------
    unweighted
        The image of least b.
    pd
        The phantom's proton density.
    fitted, true
        The maps by name, as `for_display` gives them.
    start
        In m along the normal: the slice to show first.
    """

    grid: Grid
    unweighted: Floats
    pd: Floats
    fitted: dict[str, Floats]
    true: dict[str, Floats]
    start: float


def for_display(maps: Maps, names: Sequence[str], where: Bools) -> dict[str, Floats]:
    """Take maps from SI units to the page's, with NaN outside `where`. "v1" becomes colour-coded FA."""

    def shown(name: str) -> Floats:
        image = maps["color_fa" if name == "v1" else name] / (1e-3 * MM2_S if name in DIFFUSIVITIES else 1)
        return np.where(where.T, image.T, np.nan).T.astype(np.float32)

    return {name: shown(name) for name in names}


def images_view(data: Array, shown: ShownMaps, volumes: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Set any volume of `data`, (x, y, z, volumes), beside the least weighted. A shell has one scale.

    `volumes` are those of `design.json`. Those beyond the fitted ones have reversed blips.
    """
    shells, scales = shells_of(volumes), dict[int, ColourScale]()
    for shell in shells:
        scale = _signal_scale([data[..., n] for n in shell[:: -(-len(shell) // 8)]])
        scales |= dict.fromkeys(shell, scale)
    least = int(np.argmin([volume["b_nominal"] for volume in volumes]))
    row = [
        SlicePanel(f"Least weighted: volume {least}", shown.grid, shown.unweighted, [scales[least]]),
        SlicePanel("The chosen volume", shown.grid, data, [scales[n] for n in range(len(volumes))]),
    ]
    captions = [volume_caption(n, volume) for n, volume in enumerate(volumes)]
    return slice_view([row], BUDGET_MB["images"], shown.start, captions, [shell[0] for shell in shells])


def maps_view(shown: ShownMaps, errors: Mapping[str, Floats], where: Bools) -> dict[str, Any]:
    """Give each map a row: the truth, the fit, and their `differences` within `where`."""
    rows = []
    for name, fitted in shown.fitted.items():
        scale = [_map_scale(name, [shown.true[name]], [fitted])]
        true = SlicePanel(f"True {label(name)}", shown.grid, shown.true[name], scale)
        error = _difference(name, "fitted − true", errors, where, shown.grid)
        rows.append([true, SlicePanel(f"Fitted {label(name)}", shown.grid, fitted, scale), error])
    return slice_view(rows, BUDGET_MB["maps"], shown.start)


def bias_view(shown: ShownMaps, bias: Mapping[str, Floats], where: Bools) -> dict[str, Any]:
    """Show the `differences` that come from fitting with nominal b."""
    return _other([_difference(n, "nominal − true b", bias, where, shown.grid) for n in shown.fitted], shown)


def weighted_view(shown: ShownMaps, images: Mapping[str, Floats]) -> dict[str, Any]:
    """Show images that the fit has made, by their titles."""
    return _other([SlicePanel(t, shown.grid, i, [_signal_scale([i])]) for t, i in images.items()], shown)


def g_factor_view(shown: ShownMaps, g_factor: Floats, where: Bools) -> dict[str, Any]:
    """Show the g-factor within `where`."""
    image = np.where(where, g_factor, np.nan)
    scale = ColourScale(1, max(_top([image], 99.5), 1.1), "", "viridis")
    return _other([SlicePanel("g-factor", shown.grid, image, [scale])], shown)


def comparison_view(names: Sequence[str], runs: Sequence[ShownMaps]) -> dict[str, Any]:
    """Give the truth and each protocol a column, and each map a row with one scale. ADC shares that of MD."""
    outlines = [run.pd > _OUTLINE * run.pd.max() for run in runs]
    scale = [_signal_scale([run.unweighted for run in runs])]
    density = [ColourScale(0, _top([runs[0].pd], 100))]
    rows: list[list[SlicePanel | None]] = [
        [SlicePanel("True proton density", runs[0].grid, runs[0].pd, density)]
    ]
    for name, run, outline in zip(names, runs, outlines, strict=True):
        rows[0].append(SlicePanel(f"{name}: least weighted", run.grid, run.unweighted, scale, outline))
    keys = [{"md" if key == "adc" else key: key for key in run.fitted} for run in runs]
    for kind in dict.fromkeys(kind for own in keys for kind in own):
        have = [(run, own[kind]) for run, own in zip(runs, keys, strict=True) if kind in own]
        scale = [_map_scale(kind, [run.true[k] for run, k in have], [run.fitted[k] for run, k in have])]
        first, key = have[0]
        rows.append([SlicePanel(f"True {label(kind)}", first.grid, first.true[key], scale)])
        for name, run, own, outline in zip(names, runs, keys, outlines, strict=True):
            rows[-1].append(
                SlicePanel(f"{name}: {label(own[kind])}", run.grid, run.fitted[own[kind]], scale, outline)
                if kind in own
                else None
            )
    return slice_view(rows, BUDGET_MB["comparison"], runs[0].start)


def _other(panels: Sequence[SlicePanel], shown: ShownMaps) -> dict[str, Any]:
    cells = [*panels, None, None]
    return slice_view([cells[n : n + 3] for n in range(0, len(panels), 3)], BUDGET_MB["other"], shown.start)


def _top(images: Sequence[Array], percentile: float) -> float:
    """A percentile of the finite magnitudes, rounded up to two digits. It is 0 if there are none."""
    values = np.abs(np.hstack([image[np.isfinite(image)] for image in images]))
    if not len(values) or not (top := float(np.percentile(values, percentile))):
        return 0.0
    step = 10 ** (np.floor(np.log10(top)) - 1)
    return float(f"{np.ceil(top / step - 1e-4) * step:.2g}")


def _signal_scale(images: Sequence[Array]) -> ColourScale:
    return ColourScale(0, max(_top([image], 99.9) or _top([image], 100) for image in images) or 1, "M₀")


def _map_scale(name: str, true: Sequence[Floats], fitted: Sequence[Floats]) -> ColourScale:
    """It holds the truth, and leaves room for most of the fit, which in places may be of any size."""
    if name in ("v1", "fa", "ufa"):
        return ColourScale(0, 1, "", "rgb" if name == "v1" else "gray")
    top = max(_top([1.1 * image for image in true], 99.5), _top(fitted, 75), 0.1)
    return ColourScale(0, top, "10⁻³ mm²/s" * (name in DIFFUSIVITIES))


def _difference(name: str, words: str, errors: Mapping[str, Floats], where: Bools, grid: Grid) -> SlicePanel:
    image = np.where(where, errors[difference_key(name)], np.nan)
    top = max(_top([1.5 * image], 90), 1e-4)
    if name == "v1":
        title = f"Angle, {words.replace('−', 'to')}"
        return SlicePanel(title, grid, image, [ColourScale(0, top, "degrees", "viridis")])
    scale = ColourScale(-top, top, "%" * (name in DIFFUSIVITIES), "RdBu_r")
    return SlicePanel(f"{label(name)}, {words}", grid, image, [scale])
