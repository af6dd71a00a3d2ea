"""Small protocols and phantoms as mappings, in the keys of their files."""

import copy

import numpy as np
import tomli_w
from pypulseq.utils.safe_pns_prediction import safe_example_hw

OBLIQUE = [1.1e-3, 0.7e-3, 0.5e-3, 0.4e-3, -0.25e-3, -0.15e-3]

_BASES = {
    "se-epi": {
        "scanner": {"field_T": 3.0, "max_grad_mT_m": 80, "max_slew_T_m_s": 200},
        "geometry": {"fov_mm": [128, 128], "matrix": [32, 32], "slice_thickness_mm": 4, "slices": 1},
        "diffusion": {"b_s_mm2": [1000], "scheme": "6v", "b0_volumes": 1},
        "timing": {"tr_ms": 6000},
    },
    "line-scan": {
        "scanner": {"preset": "siemens-vision"},
        "geometry": {"fov_mm": [96, 48], "matrix": [32, 16], "slice_thickness_mm": 6},
        "diffusion": {"b_s_mm2": [1000], "scheme": "6p"},
        "readout": {"readout_ms": 7.3},
        "timing": {"tr_ms": 6000},
    },
}


def protocol(kind="se-epi", **tables):
    """Each keyword changes keys of that table. None removes a key."""
    content = {"kind": kind, **copy.deepcopy(_BASES[kind])}
    for name, keys in tables.items():
        merged = content.get(name, {}) | keys
        content[name] = {key: value for key, value in merged.items() if value is not None}
    return content


def region(size=(64, 64, 60), shape="box", **keys):
    return {"shape": shape, "size_mm": list(size), "t1_ms": 900, "t2_ms": 80, "tensor_mm2_s": OBLIQUE} | keys


def phantom(*size, **keys):
    return {"region": [region(*size, **keys)]}


def write(path, content):
    path.write_text(tomli_w.dumps(content), encoding="utf-8")
    return path


def asc_text():
    """A gradient system's file with PyPulseq's example values, and one acoustic resonance."""
    lines = ["### ASCCONV BEGIN ###"]
    for name in "XYZ":
        axis = getattr(safe_example_hw(), name.lower())
        lines += [
            f"GradPatSup.Phys.PNS.flGSWDTau{name}[{n}] = {getattr(axis, f'tau{n + 1}')}" for n in range(3)
        ]
        lines += [f"GradPatSup.Phys.PNS.flGSWDA{name}[{n}] = {getattr(axis, f'a{n + 1}')}" for n in range(3)]
        lines += [f"GradPatSup.Phys.PNS.flGSWDStimulationLimit{name} = {axis.stim_limit}  # T/s"]
        lines += [f"GradPatSup.Phys.PNS.flGSWDStimulationThreshold{name} = {axis.stim_thresh}"]
        lines += [f"asGPAParameters[0].sGCParameters.flGScaleFactor{name} = {axis.g_scale}"]
    lines += ["aflGCAcousticResonanceFrequency[0] = 1020", "aflGCAcousticResonanceBandwidth[0] = 100"]
    return "\n".join(lines) + "\n"


def matrix(six):
    return np.asarray(six)[..., [[0, 3, 4], [3, 1, 5], [4, 5, 2]]]


def centroid(image, affine):
    """Of the energy of an (x, y) slice, in mm. Unlike the magnitude's, it follows shifts under a pixel."""
    weights = image.astype(float) ** 2
    index = np.tensordot(np.indices(image.shape), weights, 2) / weights.sum()
    return affine[:2, :2] @ index + affine[:2, 3]


def assert_recovers(run, six=OBLIQUE, where=None):
    """MD within 1%, FA within 0.01 and direction within 1°, in every uniform voxel."""
    inside = run.truth["uniform"] > 0 if where is None else where
    assert inside.sum() >= 9
    values, vectors = np.linalg.eigh(matrix(six))
    fa = np.sqrt(1.5 * ((values - values.mean()) ** 2).sum() / (values**2).sum())
    assert np.abs(run.fit["md"][inside] / values.mean() - 1).max() < 0.01
    assert np.abs(run.fit["fa"][inside] - fa).max() < 0.01
    assert np.abs(run.fit["v1"][inside] @ vectors[:, 2]).min() > np.cos(np.radians(1))
