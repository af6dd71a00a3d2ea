"""The fits of the tensor and of other models, and their maps, for simulated and real images alike."""

from seqsim.estimator.bootstrap import BOOTSTRAPS, bootstrap_errors
from seqsim.estimator.direct import direct_maps
from seqsim.estimator.fit import METHODS, Flag, TensorFit, fit_tensor
from seqsim.estimator.maps import MAPS, TensorMaps, contrast_to_noise, tensor_map
from seqsim.estimator.uncertainty import estimated_covariance, predicted_covariance

__all__ = [
    "BOOTSTRAPS",
    "MAPS",
    "METHODS",
    "Flag",
    "TensorFit",
    "TensorMaps",
    "bootstrap_errors",
    "contrast_to_noise",
    "direct_maps",
    "estimated_covariance",
    "fit_tensor",
    "predicted_covariance",
    "tensor_map",
]
