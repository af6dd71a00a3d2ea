"""Lesson 4: choosing directions."""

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
    # 4. Choosing directions

    Along a unit vector $\mathbf{g}$ one measures $\mathbf{g}^T D\,\mathbf{g}$, which is linear in the six
    elements of the tensor. Each direction gives one row of the encoding matrix $H$:

    $$(g_x^2,\; g_y^2,\; g_z^2,\; 2 g_x g_y,\; 2 g_x g_z,\; 2 g_y g_z)$$

    The condition number of $H$ bounds how much the inversion magnifies a relative error. A fibre may lie
    any way round, so a good set must also stay good when it is turned.
    """)


@app.function
def condition(directions):
    x, y, z = directions.T
    return np.linalg.cond(np.column_stack([x * x, y * y, z * z, 2 * x * y, 2 * x * z, 2 * y * z]))


@app.function
def turned(directions, degrees):
    """About the axis (1, 2, 3), by Rodrigues' formula."""
    axis, angle = np.array([1, 2, 3]) / np.sqrt(14), np.radians(degrees)
    along = np.outer(directions @ axis, axis)
    return along + (directions - along) * np.cos(angle) + np.cross(axis, directions) * np.sin(angle)


@app.cell
def _():
    labels = {
        "6x": "6x: three axes and three diagonals",
        "6p": "6p: the face diagonals of a cube",
        "6v": "6v: the vertices of an icosahedron",
        "energy-30": "energy-30: thirty repelling charges",
    }
    schemes = {name: seqsim.scheme(name) for name in labels}
    mo.vstack([schemes["6v"].figure(), schemes["energy-30"].figure()])
    return labels, schemes


@app.cell
def _(labels, schemes):
    angles = np.linspace(0, 180, 91)
    curves = {
        name: np.array([condition(turned(scheme.directions, angle)) for angle in angles])
        for name, scheme in schemes.items()
    }
    figure, axes = plt.subplots(figsize=(7, 4.2), layout="constrained")
    for number, (name, curve) in enumerate(curves.items()):
        axes.plot(angles, curve, ("-.", "--", "-", ":")[number % 4], linewidth=2, label=labels[name])
    axes.set(xlabel="turn of the whole set, degrees", ylabel="condition number", ylim=(1, None))
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    mo.as_html(figure)
    return (curves,)


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    The icosahedron's six directions are spread so evenly that its condition number is $\sqrt{5/2}$ however
    it is turned. Thirty directions are no better by this measure. Their gain lies elsewhere: a measurement
    along a fibre has little signal and is noisy, and with many directions that matters equally for every
    fibre. 6p has another advantage. It always drives two gradient axes at once, so it reaches b sooner.

    **Try it.** Add `"21c"` and `"7c"` to the labels. Which of them changes less when it is turned?

    **Check.** The numbers are those of Kingsley 2006, Table 17, and `seqsim.scheme` reports the same. Six
    repelling charges find the icosahedron by themselves (Hasan, Parker and Alexander 2002).
    """)


@app.cell
def _(curves, schemes):
    print("Condition numbers:", ", ".join(f"{name} {curve[0]:.3f}" for name, curve in curves.items()))
    assert np.allclose(
        [curves[name][0] for name in ("6x", "6p", "6v")], [2.618, 2, 1.581], rtol=0, atol=0.001
    )
    assert all(np.isclose(scheme.merits["condition"], curves[name][0]) for name, scheme in schemes.items())
    assert np.ptp(curves["6p"]) > 0.1
    assert np.allclose(curves["6v"], np.sqrt(5 / 2))
    assert abs(condition(seqsim.scheme("energy-6").directions) - np.sqrt(5 / 2)) < 0.001


if __name__ == "__main__":
    app.run()
