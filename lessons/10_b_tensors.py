"""Lesson 10: b-tensors."""

import marimo

__generated_with = "0.26.1"
app = marimo.App(width="medium")

with app.setup:
    import math

    import marimo as mo
    import matplotlib.pyplot as plt
    import numpy as np

    import seqsim

    plt.style.use("tableau-colorblind10")
    MD = 0.8e-3  # mm²/s, in all three tissues
    SPREAD = 0.9  # the standard deviation of the mixture's diffusivities, over their mean


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    # 10. b-tensors

    Two lobes weight one direction. A gradient that turns while it plays weights several in one shot. The
    b-matrix, also called the b-tensor, says how much each direction gets:

    $$B = (2\pi)^2 \int \mathbf{k}\,\mathbf{k}^T dt, \qquad S = S_0\,e^{-\operatorname{tr}(B\,D)}$$

    Its trace is $b$. A *linear* b-tensor puts all of $b$ on one axis. A *spherical* one puts $b/3$ on each,
    so it sees only the mean diffusivity $MD$ of a compartment, whichever way that points.

    Take three tissues with the same $MD$. None has a preferred direction, so DTI finds an FA of 0 in all.

    | tissue | $S/S_0$, linear | $S/S_0$, spherical |
    |---|---|---|
    | one isotropic compartment | $e^{-b\,MD}$ | $e^{-b\,MD}$ |
    | thin fibres in all directions | $\sqrt{\pi}\,\operatorname{erf}(u) / (2u)$ | $e^{-b\,MD}$ |
    | a mixture of isotropic compartments | $(1 + s^2\,b\,MD)^{-1/s^2}$ | $(1 + s^2\,b\,MD)^{-1/s^2}$ |

    Here $u^2 = 3\,b\,MD$, since water moves only along a thin fibre, with the diffusivity $3\,MD$. The
    mixture's diffusivities have a gamma distribution with the standard deviation $s \cdot MD$.
    """)


@app.cell
def _():
    shells = [500, 1000, 2000]  # s/mm²
    design = seqsim.design(
        {
            "kind": "se-epi",
            "scanner": {"field_T": 3, "max_grad_mT_m": 80, "max_slew_T_m_s": 150},
            "geometry": {"fov_mm": [240, 120], "matrix": [32, 16], "slice_thickness_mm": 8},
            "diffusion": {
                "waveform": "optimized",
                "b_s_mm2": shells * 2,
                "b_delta": [1, 1, 1, 0, 0, 0],  # 1 is linear, and 0 spherical
                "directions": [[1, 0, 0]],
            },
            "timing": {"tr_ms": 10_000},
        }
    )
    shapes = {"linear": [1, 2, 3], "spherical": [4, 5, 6]}  # their volumes

    waves, panels = plt.subplots(2, 2, figsize=(10, 4.8), sharex=True, sharey="row", layout="constrained")
    for (top, bottom), (name, volumes) in zip(panels.T, shapes.items(), strict=True):
        shot = design.waveforms(volumes[-1])
        diagonal = "{:.0f}, {:.0f}, {:.0f}".format(*design.b_matrices[volumes[-1]].diagonal())
        top.plot(shot.time_ms, shot.gradient_mT_m, linewidth=1, label=["x", "y", "z"])
        top.set(ylabel="G as played, mT/m", title=f"{name}: B has {diagonal} s/mm² on x, y, z")
        bottom.plot(shot.time_ms, shot.k_per_m / 1000)
        bottom.set(xlabel="time, ms", ylabel="k, cycles/mm")
    waves.legend(*top.get_legend_handles_labels(), loc="outside right upper", frameon=False)
    mo.as_html(waves)
    return design, shapes, shells


@app.cell(hide_code=True)
def _():
    mo.md("""
    The 180° pulse flips the sign of k in the middle. The spherical waveform has to build up k three times,
    in three different patterns, so it is the one that sets TE. Now we scan a disc of each tissue.
    """)


@app.function
def formulas(b):
    """The table above, as (tissue, shape, b)."""
    u = np.sqrt(3 * b * MD)
    single, mixture = np.exp(-b * MD), (1 + SPREAD**2 * b * MD) ** (-1 / SPREAD**2)
    fibres = np.sqrt(np.pi) * np.vectorize(math.erf)(u) / (2 * u)
    return np.array([[single, single], [fibres, single], [mixture, mixture]])


@app.cell
def _(design, shapes, shells):
    tissues = {
        "One compartment": {"tensor_mm2_s": MD},
        "Fibres in all directions": {"fibre_mm2_s": [3 * MD, 0], "dispersion": 1},
        "A mixture of diffusivities": {"tensor_mm2_s": MD, "diffusivity_spread": SPREAD},
    }
    disc = {"shape": "cylinder", "size_mm": [60, 60, 40], "t1_ms": 900, "t2_ms": 80}
    discs = [
        disc | tissue | {"center_mm": [x, 0, 0]}
        for x, tissue in zip((-75, 0, 75), tissues.values(), strict=True)
    ]
    centres = seqsim.recon(seqsim.simulate(design, {"region": discs})).data[[6, 16, 26], 8, 0]
    signal = (centres / centres[:, :1])[:, list(shapes.values())]

    fine = np.linspace(1, 2100)
    figure, charts = plt.subplots(1, 3, figsize=(10, 3.5), sharey=True, layout="constrained")
    for chart, title, lines, dots in zip(charts, tissues, formulas(fine), signal, strict=True):
        chart.plot(fine, lines[0], "C0-", label="linear: formula")
        chart.plot(shells, dots[0], "C0o", label="linear: simulated")
        chart.plot(fine, lines[1], "C1--", label="spherical: formula")
        chart.plot(shells, dots[1], "C1s", markersize=10, fillstyle="none", label="spherical: simulated")
        chart.set(xlabel="b, s/mm²", yscale="log", title=title)
        chart.set_yticks([0.2, 0.3, 0.5, 1], ["0.2", "0.3", "0.5", "1"])
        chart.minorticks_off()
    charts[0].set(ylabel="S / S₀")
    figure.legend(*chart.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    mo.as_html(figure)
    return (signal,)


@app.cell(hide_code=True)
def _():
    mo.md("""
    With linear weighting alone, the fibres and the mixture look much alike: both curves bend upwards. The
    spherical b-tensor tells them apart. A gap between the two shapes means that the compartments are
    anisotropic, even where the voxel as a whole is not. Microscopic FA (µFA) measures that gap, and
    `seqsim.fit` maps it with `model="qti"`.

    **Try it.** Give the fibres `"dispersion": 0.1` and `"direction": [1, 0, 0]`, so that they form a bundle.
    Which of their two sets of points stays on its curve?

    **Check.** All 18 simulated signals follow the table.
    """)


@app.cell
def _(shells, signal):
    expected = formulas(np.array(shells))
    print(f"At b = {shells[-1]} s/mm², linear over spherical signal in the three tissues:")
    for source, values in (("simulated", signal), ("formulas", expected)):
        print(f"  {source}: " + ", ".join(f"{ratio:.2f}" for ratio in values[:, 0, -1] / values[:, 1, -1]))
    assert np.allclose(signal, expected, rtol=0.01)


if __name__ == "__main__":
    app.run()
