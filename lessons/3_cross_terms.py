"""Lesson 3: cross terms between the diffusion lobes and the imaging gradients."""

import marimo

__generated_with = "0.26.1"
app = marimo.App(width="medium")

with app.setup:
    import marimo as mo
    import matplotlib.pyplot as plt
    import numpy as np

    import seqsim

    plt.style.use("tableau-colorblind10")


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    # 3. Cross terms

    Spins do not know which gradient was meant for diffusion. With $\mathbf{k} = \mathbf{k}_d + \mathbf{k}_i$
    from the lobes and the imaging gradients, $B = (2\pi)^2 \int \mathbf{k}\,\mathbf{k}^T dt$ has three parts:

    $$B = B_{dd} + B_{ii} + B_{di}$$

    The imaging part is small, and the unweighted image has it too. The cross term is *linear* in the lobes,
    so at a fixed timing it grows as $\sqrt{b}$, and it changes sign with them. In an isotropic medium,
    opposite directions give

    $$\ln\frac{S_0}{S_\pm} = D\,(b \pm c), \qquad c = \operatorname{tr} B_{di}$$

    and their geometric mean $\sqrt{S_+ S_-}$ is free of $c$. The cross term is largest for thin slices.
    They need strong crusher gradients along z, beside the 180° pulse, just when $\mathbf{k}_d$ is largest.
    """)


@app.function
def designed(cross_terms):
    """Six directions, each followed by its opposite."""
    protocol = {
        "kind": "se-epi",
        "scanner": {"field_T": 3, "max_grad_mT_m": 40, "max_slew_T_m_s": 150},
        "geometry": {"fov_mm": [240, 240], "matrix": [32, 32], "slice_thickness_mm": 1.5},
        "diffusion": {"b_s_mm2": [500], "scheme": "6v", "opposite_pairs": True, "cross_terms": cross_terms},
        "timing": {"tr_ms": 10_000},
    }
    return seqsim.design(protocol)


@app.cell
def _():
    design = designed("report")
    cross = np.array([np.trace(volume["b_matrix_cross"]) for volume in design.to_dict()["volumes"][1:]])
    mo.as_html(design.figure(volume=1 + int(cross.argmax())))
    return cross, design


@app.function
def apparent_over_true(design, diffusivity=1e-3):
    """Scan an isotropic disc, and work out D in each direction from the nominal b."""
    disc = {"shape": "cylinder", "size_mm": [120, 120, 20], "t1_ms": 900, "t2_ms": 80}
    images = seqsim.recon(seqsim.simulate(design, {"region": [disc | {"tensor_mm2_s": diffusivity}]}))
    signal = images.data[14:18, 14:18, 0].mean(axis=(0, 1))
    return np.log(signal[0] / signal[1:]) / design.b_nominal[1:] / diffusivity


@app.cell
def _(cross, design):
    single = apparent_over_true(design)
    paired = single.reshape(-1, 2).mean(axis=1)  # The mean of logarithms is the geometric mean.
    adjusted = apparent_over_true(designed("adjust"))
    predicted = 1 + cross / design.b_nominal[1:]

    z = design.directions[1:, 2]
    figure, axes = plt.subplots(figsize=(7, 3.8), layout="constrained")
    axes.plot(np.sort(z), 100 * (predicted[np.argsort(z)] - 1), color="grey", label="c / b")
    axes.plot(z, 100 * (single - 1), "o", label="each direction by itself")
    axes.plot(z, 100 * (paired.repeat(2) - 1), "s", markersize=10, fillstyle="none", label="opposite pairs")
    axes.plot(z, 100 * (adjusted - 1), "kx", label='cross_terms = "adjust"')
    axes.set(xlabel="z component of the unit direction", ylabel="error in D, %")
    axes.legend()
    mo.as_html(figure)
    return adjusted, paired, predicted, single


@app.cell(hide_code=True)
def _():
    mo.md("""
    A fit with the nominal b would find anisotropy in plain water. `seqsim.fit` uses the true b-matrices.

    **Try it.** Make b four times as large. The error falls to less than half, since the lobes also last
    longer.

    **Check.** The simulated error is c / b. Opposite pairs remove it. So does `"adjust"`, which changes the
    lobes until the true b is the nominal one. A small error then remains, because the imaging gradients
    also weight the unweighted image a little.
    """)


@app.cell
def _(adjusted, paired, predicted, single):
    worst = [np.abs(ratio - 1).max() for ratio in (single, paired, adjusted)]
    print("Worst error in D: {:.2%} alone, {:.2%} in pairs, {:.2%} adjusted.".format(*worst))
    assert worst[0] > 0.03
    assert np.allclose(single, predicted, rtol=0, atol=0.002)
    assert worst[1] < 0.002
    assert worst[2] < 0.01


if __name__ == "__main__":
    app.run()
