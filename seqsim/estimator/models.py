"""The models by name, and which of them a scan can give."""

from seqsim.core.arrays import Floats
from seqsim.core.errors import InputError
from seqsim.estimator.adc import ADCModel
from seqsim.estimator.ivim import IVIMModel
from seqsim.estimator.kurtosis import KurtosisModel
from seqsim.estimator.model import Model
from seqsim.estimator.qti import QTIModel
from seqsim.estimator.shapes import shape_names, shapes_of
from seqsim.estimator.tensor_model import TensorModel
from seqsim.estimator.voxels import mean_b

MODELS: dict[str, type[Model]] = {
    model.name: model for model in (TensorModel, ADCModel, IVIMModel, KurtosisModel, QTIModel)
}


def require_method(name: str, method: str) -> None:
    """Raise an InputError unless the model of that name can be fitted by `method`."""
    if method not in (methods := MODELS[name].methods):
        raise InputError(f"Method '{method}' does not apply to the model '{name}'. Use {', '.join(methods)}.")


def model_for(name: str, b: Floats, place: str, fault: str | None = None) -> Model:
    """Return a model for some b-matrices, or raise an InputError that names the models which they do give.

    Parameters
    ----------
    name
        A key of `MODELS`.
    b
        (..., N, 6) in s/m².
    place
        The message starts with it, unless it is empty.
    fault
        A reason against the model that is known already.
    """
    model = MODELS[name](b)
    if not (fault := fault or model.fault()):
        return model
    others = [f"'{other}'" for other, kind in MODELS.items() if other != name and not kind(b).fault()]
    nearest = f" As they are, the volumes give the model {' or '.join(others)}." if others else ""
    raise InputError(f"{place}: {fault}{nearest}" if place else fault[0].upper() + fault[1:] + nearest)


def caveats(model: Model) -> list[str]:
    """Say what the b-matrices of a model leave open, and whether it ignores that their shapes differ."""
    said, shapes = [model.caveat()], shapes_of(mean_b(model.b))
    if len(shapes) > 1 and not isinstance(model, QTIModel):
        instead = "Keep one shape with `fit --exclude`" + ", or use the model 'qti'" * (
            not QTIModel(model.b).fault()
        )
        said.append(
            f"the b-tensors are {shape_names(shapes)}. The model '{model.name}' is right "
            "for them only where a voxel holds one tensor. Elsewhere each shape gives another signal, and "
            f"the maps are a blend. {instead}."
        )
    return [sentence for sentence in said if sentence]
