"""The names of the maps that `seqsim.fit` gives for each model, and their units."""

import math
from collections.abc import Sequence

from seqsim.api.fit_input import FitInput
from seqsim.core.errors import InputError, suggest
from seqsim.core.units import MM2_S
from seqsim.estimator.model import Model
from seqsim.estimator.models import MODELS

_OF_NEIGHBOURS = ("li", "dsra", "dfa", "li_2d", "dsra_2d", "dfa_2d")
_UNITS = {"md_direct": MM2_S, "covariance": MM2_S**2, "cone": math.radians(1)}


def unit_of(name: str, model: type[Model]) -> float:
    """Return the user's unit of a map, in SI units."""
    return _UNITS.get(name) or MM2_S ** model.powers.get(name.removesuffix("_sd"), 0)


def known(name: str, names: Sequence[str], what: str = "map") -> str:
    """Return a name in lower case, or raise an InputError that offers the nearest of `names`."""
    if name.lower() not in names:
        raise InputError(f"There is no {what} '{name}'. {suggest(name, names)}")
    return name.lower()


def known_map(name: str, model: type[Model], also: Sequence[str] = ()) -> str:
    """Do as `known` for the maps of a model and `also`. A map of another model is refused as such."""
    names = (*_names(model), *also)
    if name.lower() not in names and (others := [n for n, m in MODELS.items() if name.lower() in _names(m)]):
        raise InputError(
            f"The map '{name}' belongs to the model {' or '.join(map(repr, others))}, and this fit is of "
            f"'{model.name}'. Its maps include {', '.join(model.saved)}."
        )
    return known(name, names)


def asked_maps(maps: str | Sequence[str], model: type[Model], bootstrapped: bool) -> list[str]:
    """Check the `maps` of `fit` before any image is read, and return them one by one."""
    words = (maps if isinstance(maps, str) else " ".join(maps)).replace(",", " ").split()
    asked = [known_map(word, model, (*_pictures(model), "all")) for word in words]
    require_available(asked, model, bootstrapped)
    return asked


def saved_maps(asked: list[str], chosen: Model, bootstrapped: bool, scan: FitInput) -> tuple[str, ...]:
    """Return the usual maps that the scan determines, those that were asked for, and those of a bootstrap."""
    model = type(chosen)
    require_determined(asked, chosen)
    require_available(asked, model, bootstrapped, scan)
    lacking = {*chosen.withheld(), *(_OF_NEIGHBOURS if len(scan.shape) < 2 else ())}
    return tuple(name for name in _expanded(asked, model, bootstrapped) if name not in lacking)


def fit_files(model: str, maps: Sequence[str] = (), bootstrapped: bool = False) -> list[str]:
    """Name the files that a fit with these settings writes, before any image is read."""
    names = _expanded(asked_maps(maps, MODELS[model], bootstrapped), MODELS[model], bootstrapped)
    return [
        *(name + (".png" if name == "ellipsoids" else ".nii.gz") for name in names),
        "maps.png",
        "fit.json",
    ]


def _expanded(asked: list[str], model: type[Model], bootstrapped: bool) -> list[str]:
    if "all" in asked:
        possible = [*model.powers, *["isotropic"] * ("isotropic" in model.of_signal)]
        asked = [*possible, *_pictures(model), *(name for name in asked if name != "all")]
    return list(dict.fromkeys([*model.saved, *asked, *(model.errors if bootstrapped else ())]))


def require_determined(names: Sequence[str], model: Model) -> None:
    """Refuse maps that the model's b-matrices do not determine."""
    for name, why in model.withheld().items():
        if name in names:
            raise InputError(f"There is no map '{name}': {why}")


def require_available(
    names: Sequence[str], model: type[Model], bootstrapped: bool, scan: FitInput | None = None
) -> None:
    """Refuse maps that need a bootstrap, or more spatial axes than `scan` has."""
    for name in names:
        if name in model.errors and not bootstrapped:
            raise InputError(f"The map '{name}' needs a bootstrap: 'wild' or 'repetition'.")
        if name in _OF_NEIGHBOURS and scan and len(scan.shape) < 2:
            raise InputError(
                f"The map '{name}' compares neighbours in a slice, so it needs two spatial axes."
            )


def _names(model: type[Model]) -> tuple[str, ...]:
    return (*model.powers, "s0", "flags", "residuals", "noise", *model.of_signal, *model.errors)


def _pictures(model: type[Model]) -> tuple[str, ...]:
    return ("ellipsoids",) if "tensor" in model.powers else ()
