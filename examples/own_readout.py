"""A readout of your own: flyback EPI, which reads every line in one direction and so has no Nyquist ghost.

Run it with `python own_readout.py`. It writes the sequence to seqsim-flyback/.
"""

import math

import numpy as np
import pypulseq as pp

import seqsim


class Flyback(seqsim.Readout):
    def blocks(self, context):
        system, (samples, lines), (fov_x, fov_y) = context.system, context.matrix, context.fov
        dwell = 10e-6
        read = pp.make_trapezoid("x", flat_area=samples / fov_x, flat_time=samples * dwell, system=system)
        adc = pp.make_adc(samples, dwell=dwell, delay=read.rise_time, system=system)
        rewinder = pp.make_trapezoid("x", area=-read.area, system=system)
        blip = pp.make_trapezoid("y", area=1 / fov_y, system=system)

        train = pp.Sequence(system)
        train.add_block(
            pp.make_trapezoid("x", area=-read.area / 2, system=system),
            pp.make_trapezoid("y", area=-(lines // 2) / fov_y, system=system),
        )
        for line in range(lines):
            if line == lines // 2:
                time_to_echo = train.duration()[0] + pp.calc_duration(read) / 2
            train.add_block(read, adc, pp.make_label("LIN", "SET", line))
            train.add_block(rewinder, blip)
        spacing = pp.calc_duration(read) + pp.calc_duration(rewinder, blip)
        return seqsim.ReadoutBlocks([train], time_to_echo, facts={"echo_spacing_ms": 1e3 * spacing})


protocol = {
    "kind": "se-epi",
    "scanner": {"preset": "siemens-prisma"},
    "geometry": {"fov_mm": 160, "matrix": 40, "slice_thickness_mm": 4},
    "diffusion": {"b_s_mm2": 1000, "scheme": "6v"},
    "timing": {"tr_ms": 6000},
    "imperfections": {"gradient_delay_us": [3, 0, 0]},
}
usual = seqsim.design(protocol, overrides={"readout.reference_lines": False})
flyback = seqsim.design(protocol, readout=Flyback())
flyback.save("seqsim-flyback")
print(f"TE is {usual.te_ms} ms with EPI, and {flyback.te_ms} ms with flyback.")

tensor = [1.1e-3, 0.7e-3, 0.5e-3, 0.4e-3, -0.25e-3, -0.15e-3]
box = {"shape": "box", "size_mm": [100, 48, 40], "t1_ms": 900, "t2_ms": 80, "tensor_mm2_s": tensor}
runs = [seqsim.run(design, {"region": [box]}, snr=math.inf) for design in (usual, flyback)]

# The gradient delay puts a ghost half a field of view away, in row 0, unless all lines run one way.
images = [seqsim.recon(run.simulation, ghost_correction=False).data for run in runs]
ghosts = [image[:, 0, 0, 0].max() / image[20, 20, 0, 0] for image in images]
print(f"The ghost is {ghosts[0]:.1%} with uncorrected EPI, and {ghosts[1]:.1%} with flyback.")
assert ghosts[1] < 0.01 < 0.1 < ghosts[0]
assert np.allclose(runs[1].fit["tensor"][20, 20, 0], tensor, rtol=0, atol=5e-6)
