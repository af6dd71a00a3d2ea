"""Lesson 9: motion compensation."""

import marimo

__generated_with = "0.26.1"
app = marimo.App(width="medium")

with app.setup:
    import marimo as mo
    import matplotlib.pyplot as plt
    import numpy as np

    import seqsim

    plt.style.use("tableau-colorblind10")
    GAMMA = 2.6752218708e8  # rad/s/T
    B_S_MM2, D_MM2_S = 500, 1e-3
    SPEED_MM_S, ACCELERATION_MM_S2, SPREAD_MM_S = 0.4, 15, 0.3


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    # 9. Motion compensation

    Diffusion lobes measure steps of a few micrometres, so they notice any other motion too. A spin at
    $x(t) = x_0 + v\,t + a\,t^2/2$ ends with the phase

    $$\varphi = \gamma \left(x_0 M_0 + v\,M_1 + \frac{a}{2} M_2\right), \qquad M_n = \int G(t)\,t^n\,dt$$

    The $M_n$ are the *moments* of the gradient, whose sign we flip at the 180° pulse. Every echo has
    $M_0 = 0$. Two plain lobes, whose centres lie at the times $t_1$ and $t_2$, leave

    $$|M_1| = G\,\delta\,\Delta, \qquad |M_2| = G\,\delta\,\Delta\,(t_1 + t_2)$$

    A phase that the whole voxel shares does not change its magnitude. But in a beating heart, or in
    capillaries, one voxel holds many velocities. If they have a Gaussian spread $\sigma$, the signal falls by

    $$e^{-(\gamma\,\sigma M_1)^2 / 2}$$

    and that looks like faster diffusion. The cure is a waveform with $M_1 = 0$, or with $M_1 = M_2 = 0$.
    """)


@app.function
def designed(null_moments):
    diffusion = {"b_s_mm2": [B_S_MM2], "directions": np.eye(3).tolist()}
    if null_moments:
        diffusion |= {"waveform": "optimized", "null_moments": null_moments}
    protocol = {
        "kind": "se-epi",
        "scanner": {"field_T": 3, "max_grad_mT_m": 60, "max_slew_T_m_s": 150},
        "geometry": {"fov_mm": 240, "matrix": 32, "slice_thickness_mm": 8},
        "diffusion": diffusion,
        "timing": {"tr_ms": 10_000},
    }
    return seqsim.design(protocol)


@app.cell
def _():
    designs = {"plain lobes": designed(0), "M₁ = 0": designed(1), "M₁ = M₂ = 0": designed(2)}
    curves, panels = plt.subplots(3, 3, figsize=(10, 5.6), sharex=True, sharey="row", layout="constrained")
    for column, (name, design) in zip(panels.T, designs.items(), strict=True):
        shot = design.waveforms(1)  # Volume 1 is weighted along x.
        rows = {
            "G as played, mT/m": shot.gradient_mT_m,
            "M₁, mT·s²/m": shot.m1_mT_ms2_per_m * 1e-6,
            "M₂, mT·s³/m": shot.m2_mT_ms3_per_m * 1e-9,
        }
        for panel, (label, values) in zip(column, rows.items(), strict=True):
            panel.axhline(0, color="grey", linewidth=0.5)
            panel.plot(shot.time_ms, values[:, 0], linewidth=1)
            panel.axvline(design.te_ms / 2, color="grey", linestyle=":")
            panel.axvline(design.te_ms, color="black", linestyle="--")
            panel.set(ylabel=label)
            panel.label_outer()
        column[0].set(title=f"{name}: TE {design.te_ms:.1f} ms")
        column[-1].set(xlabel="time, ms")
    mo.as_html(curves)
    return (designs,)


@app.cell(hide_code=True)
def _():
    mo.md("""
    The dotted line is the 180° pulse, and the dashed one the echo, where the moments count. Each moment that
    is nulled takes more lobes, which partly undo each other. The same b then needs a longer TE.

    Now we scan four discs with the same D. One is still, one moves steadily, one accelerates, and one has a
    spread of velocities.
    """)


@app.function
def weighted_over_unweighted(design):
    """The complex ratio of the two images in each disc, for weighting along x."""
    tissue = {"shape": "cylinder", "size_mm": [90, 90, 40], "t1_ms": 900, "t2_ms": 80}
    motions = {
        (-60, -60): {},
        (-60, 60): {"velocity_mm_s": [SPEED_MM_S, 0, 0]},
        (60, -60): {"acceleration_mm_s2": [ACCELERATION_MM_S2, 0, 0]},
        (60, 60): {"velocity_spread_mm_s": SPREAD_MM_S},
    }
    discs = [
        tissue | motion | {"center_mm": [x, y, 0], "tensor_mm2_s": D_MM2_S}
        for (x, y), motion in motions.items()
    ]
    images = seqsim.recon(seqsim.simulate(design, {"region": discs}), complex=True)
    centres = images.data[8::16, 8::16, 0].reshape(4, -1)
    return centres[:, 1] / centres[:, 0]


@app.cell
def _(designs):
    ratios = np.array([weighted_over_unweighted(design) for design in designs.values()])
    phase, apparent = abs(np.angle(ratios)), -np.log(abs(ratios)) / B_S_MM2

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
    for number, waveform in enumerate(designs):
        places = np.arange(4) + 0.27 * (number - 1)
        left.bar_label(left.bar(places, phase[number], 0.27, label=waveform), fmt="%.1f")
        right.bar_label(right.bar(places, apparent[number] * 1e3, 0.27), fmt="%.1f")
    for chart, quantity in ((left, "phase, rad"), (right, "apparent D, 10⁻³ mm²/s")):
        chart.set_xticks(range(4), ["still", "steady", "accelerating", "spread"])
        chart.set(ylabel=quantity, ymargin=0.12)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    mo.as_html(figure)
    return apparent, phase


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    Nulling $M_1$ removes the phase of steady motion and the false diffusion. The accelerating disc keeps a
    phase until $M_2$ is nulled too, which is why scans of the heart null both.

    **Try it.** Double `SPREAD_MM_S`. The excess of the apparent D over the true one should grow fourfold.

    **Check.** With plain lobes, both phases and the apparent D follow the formulas. Each nulled moment
    removes its own effect.
    """)


@app.cell
def _(apparent, designs, phase):
    plain = designs["plain lobes"]
    lobes, amplitude = plain.waveforms(1), abs(plain.volumes[1]["gradient_mT_m"][0])
    on_top = lobes.time_ms[abs(lobes.gradient_mT_m[:, 0]) > amplitude - 1e-3]
    m1 = amplitude * plain.small_delta_ms * plain.big_delta_ms * 1e-12  # T·s²/mm
    m2 = m1 * (on_top[0] + on_top[-1]) * 1e-3  # The outer ends of the plateaus add up to t₁ + t₂.
    phases = GAMMA * np.array([SPEED_MM_S * m1, ACCELERATION_MM_S2 * m2 / 2])
    false_d = D_MM2_S + (GAMMA * SPREAD_MM_S * m1) ** 2 / 2 / B_S_MM2

    print(f"Plain lobes give the phases {phase[0, 1]:.2f} and {phase[0, 2]:.2f} rad.")
    print(f"The formulas give {phases[0]:.2f} and {phases[1]:.2f} rad.")
    print(f"The spread makes D look like {apparent[0, 3]:.2e} mm²/s. The formula gives {false_d:.2e}.")
    assert np.allclose(phase[0, 1:3], phases, rtol=0.01)
    assert abs(apparent[0, 3] / false_d - 1) < 0.02
    assert phase[1, 1] < 0.01 < phase[1, 2]
    assert np.all(phase[2] < 0.01)
    assert np.allclose(apparent[1:], D_MM2_S, rtol=0.01, atol=0)


if __name__ == "__main__":
    app.run()
