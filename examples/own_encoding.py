"""An encoding of your own: a bipolar pair on each side of the 180° pulse, which steady motion cannot dephase.

Run it with `python own_encoding.py`. It writes the sequence to seqsim-bipolar/.
"""

import math

import numpy as np

import seqsim


class Bipolar(seqsim.Encoding):
    """Nulls the first gradient moment M1."""

    def waveform(self, windows, system):
        raster = system.grad_raster_time
        ramp = math.ceil(system.max_grad / system.max_slew / raster) * raster
        lobe = min(window.stop - window.start for window in windows) // (2 * raster) * raster
        if lobe < 2 * ramp:
            return None  # the solver then tries a longer TE
        corners = np.array([0, ramp, lobe - ramp, lobe + ramp, 2 * lobe - ramp, 2 * lobe])
        shape = [0, 1, 1, -1, -1, 0]
        # The same pair twice. The 180° pulse inverts the second one, so that their M1 cancel.
        return np.concatenate([window.start + corners for window in windows]), shape * len(windows)


protocol = {
    "kind": "se-epi",
    "scanner": {"preset": "siemens-prisma"},
    "geometry": {"fov_mm": 160, "matrix": 40, "slice_thickness_mm": 4},
    "diffusion": {"b_s_mm2": 500, "scheme": "6v"},
    "timing": {"tr_ms": 6000},
}
usual, bipolar = seqsim.design(protocol), seqsim.design(protocol, encoding=Bipolar())
bipolar.save("seqsim-bipolar")
print(f"TE is {usual.te_ms} ms with trapezoids, and {bipolar.te_ms} ms with bipolar lobes.")


def velocity_sensitivity(design):
    """The phase in cycles that 1 mm/s gives, less that of the imaging gradients. It is ±∫ k dt."""
    integrals = []
    for shot in design.waveforms(1), design.waveforms(0):
        sign = np.sign(shot.time_ms - design.te_ms / 2) * (shot.time_ms <= design.te_ms)
        integrals.append(np.trapezoid(sign[:, None] * shot.k_per_m, shot.time_ms, axis=0) * 1e-6)
    return np.linalg.norm(integrals[0] - integrals[1])


print(f"1 mm/s gives {velocity_sensitivity(usual):.3f} and {velocity_sensitivity(bipolar):.5f} cycles.")
assert velocity_sensitivity(bipolar) < 0.01 * velocity_sensitivity(usual)

# The exported file, simulated, reconstructed and fitted, gives the tensor of the phantom.
tensor = [1.1e-3, 0.7e-3, 0.5e-3, 0.4e-3, -0.25e-3, -0.15e-3]
box = {"shape": "box", "size_mm": [80, 60, 40], "t1_ms": 900, "t2_ms": 80, "tensor_mm2_s": tensor}
signal = seqsim.simulate("seqsim-bipolar/sequence.seq", {"region": [box]})
fitted = seqsim.fit(seqsim.recon(signal))["tensor"][20, 20, 0]
print("Fitted tensor, mm²/s:", fitted)
assert np.allclose(fitted, tensor, rtol=0, atol=5e-6)
