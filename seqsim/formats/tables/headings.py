"""What the heading of a column, or else its values, say that it holds."""

import re

import numpy as np

from seqsim.core.arrays import Floats

INDEX = "index"
UNNAMED = "unnamed"
"""The heading that pandas and R give to the names of the rows, which are mostly their numbers."""

_VECTOR = r"(?:[bdgnquv]|dir(?:ection)?s?|b?vec(?:tor)?s?|grad(?:ient)?s?)?"
_MEANINGS = {
    rf"{_VECTOR}([xyz]){_VECTOR}": r"\1",
    r"[bg]?(?:mat(?:rix)?)?([xyz]{2})": r"\1",
    r"b(?:val(?:ue)?s?|factors?)?(?:smm[2²]?)?": "b",
    r"bdeltas?": "bdelta",
    r"(?:unnamed[0-9]*)?": UNNAMED,
    r"(?:row|vol(?:ume)?|dir(?:ection)?)?(?:index|idx?|n[or]?|num(?:ber)?)?|i|level0": INDEX,
}
_LATEST_START = 300
"""Row numbers of a part of a table begin below this, and the b-values of a shell mostly above it."""


def meaning(heading: str) -> str:
    """Return "x", "y", "z", "b", "bdelta", an element such as "xy", INDEX, UNNAMED, or else ""."""
    word = re.sub(r"(?<=.)(?:[(\[#].*| in .*)|[\W_]", "", heading.lower()[:100])
    if not word and heading not in ("", "#"):
        return ""
    for pattern, name in _MEANINGS.items():
        if match := re.fullmatch(pattern, word):
            return match.expand(name)
    return ""


def is_quantity(heading: str) -> bool:
    """Tell whether a heading names something that is read from tables."""
    return meaning(heading) not in ("", INDEX, UNNAMED)


def is_whole(values: Floats) -> bool:
    """Tell whether all values are whole numbers, and none is negative."""
    return bool(((values >= 0) & (values == np.round(values))).all())


def counts_rows(values: Floats) -> bool:
    """Tell whether a column, (N,), holds row numbers, perhaps of a filtered, shuffled or joined table.

    Those lie closely together and seldom repeat, whereas b-values repeat or lie far apart.
    """
    if len(values) < 3 or not is_whole(values) or values.min() >= _LATEST_START:
        return False
    distinct = len(np.unique(values)) == len(values)
    return bool((np.diff(values) == 1).mean() >= 0.75 or (distinct and np.ptp(values) < 3 * len(values)))
