"""The first lines of a report: the checks, the warnings, and how far the fit is from the truth.

They state figures. No threshold calls a fit good, since that depends on what the scan is for.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from seqsim.core.arrays import Bools
from seqsim.estimator.agreement import DIFFUSIVITIES, difference_key, label
from seqsim.estimator.models import MODELS
from seqsim.report.panels import ShownMaps


class RunVerdict(NamedTuple):
    """What the macro `verdict` of the templates says of one run.

    Attributes
    ----------
    checks
        Those of `design.json`.
    warnings
        The text of each that the run gave.
    designed_before
        Whether the run was given a finished design, whose own warnings it has not heard.
    medians, bounds
        In words: the median errors in the whole object, and the sizes that 95% of them stay within.
    coverage
        Sentences on the voxels that the errors stand for.
    """

    checks: Sequence[Mapping[str, Any]]
    warnings: Sequence[str]
    designed_before: bool
    medians: str
    bounds: str
    coverage: Sequence[str]


def error_words(errors: Mapping[str, Any], model: str, which: Literal["median", "95"] = "median") -> str:
    """Put one figure of each map in a `summary` into words. They are empty if no voxel has a value."""
    parts, sign = [], "+" * (which == "median")
    for name in MODELS[model].judged:
        if (value := errors[f"{difference_key(name)}_{which}"]) is not None:
            form, unit = (f"{sign}.2f", "%") if name in DIFFUSIVITIES else (f"{sign}.4f", "")
            parts.append(f"{label(name)} " + (f"{value:.2f}°" if name == "v1" else f"{value:{form}}{unit}"))
    return ", ".join(parts)


def coverage(shown: ShownMaps, whole: Bools, seen: Bools, uniform: Bools) -> list[str]:
    """Say how much of the object is judged, and how much of that is uniform.

    The masks are (x, y, z): the true object, what the images show, and the truth's uniform regions.
    """
    judged, sentences = whole & seen, []
    if dark := int((whole & ~seen).sum()):
        sentences.append(
            f"{dark:,} of the object's {whole.sum():,} voxels ({_share(dark / whole.sum())}) are dark in the "
            "images, and no error counts them."
        )
    if not (uniform & seen).any() or not judged.any():
        return [*sentences, "No uniform region is left to judge."]
    share = (uniform & judged).sum() / judged.sum()
    if share >= 0.5:
        return [*sentences, f"The uniform regions are {_share(share)} of the object."]
    there, everywhere = (
        " and ".join(
            f"{label(name)} {np.median(np.nan_to_num(image[mask])):.2f}"
            + " × 10⁻³ mm²/s" * (name in DIFFUSIVITIES)
            for name, image in list(shown.true.items())[:2]
        )
        for mask in (uniform & seen, judged)
    )
    return [
        *sentences,
        f"The uniform regions are {_share(share)} of the object, so they may leave out the tissue that "
        f"matters. Their median truth is {there}; that of the whole object is {everywhere}.",
    ]


def _share(share: float) -> str:
    return "under 1%" if 0 < share < 0.01 else f"{share:.0%}"
