"""Lesson 6: seven images against regression, under noise."""

import marimo

__generated_with = "0.26.1"
app = marimo.App(width="medium")

with app.setup:
    from types import SimpleNamespace

    import marimo as mo
    import matplotlib.pyplot as plt
    import numpy as np

    import seqsim

    plt.style.use("tableau-colorblind10")
    D, SNR = 0.8e-3, 40  # mm²/s of an isotropic tissue, and of its unweighted image


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    # 6. Seven images against regression

    A tensor and $S_0$ are seven unknowns, so seven images fix them exactly (Basser and Pierpaoli 1998).
    With the six directions of 6p, the mean diffusivity needs no matrix at all:

    $$MD = \frac{1}{6b} \sum_{i=1}^{6} \ln\frac{S_0}{S_i}$$

    Here $b$ is the trace of the b-matrix, which is twice what the paper calls $b$. With no image to spare,
    all the noise goes into the result. For noise of size $\sigma$, each $\ln S$ scatters by $\sigma / S$, so

    $$\operatorname{SD}(MD) = \frac{1}{b \cdot SNR} \sqrt{1 + \frac{e^{2bD}}{6}}$$

    The paper also takes 25 images: the six directions at four b-values, and one unweighted image. A
    regression then fits $\ln S = X\beta$, where $\beta$ holds the seven unknowns, and each row of $X$ holds
    an image's b-matrix and a 1. With the weights $W = \operatorname{diag}(S^2 / \sigma^2)$, the covariance
    of $\beta$ is $(X^T W X)^{-1}$.
    """)


@app.function
def noisy_images(shells):
    """10,000 voxels of the tissue with Rician noise, in the form that `seqsim.fit` takes."""
    scheme = seqsim.scheme("6p", b_s_mm2=shells, b0_volumes=1)
    b, (x, y, z) = scheme.b_s_mm2, scheme.directions.T
    real, imaginary = np.random.default_rng(0).normal(scale=1 / SNR, size=(2, 100, 100, 1, len(b)))
    return SimpleNamespace(
        data=np.hypot(np.exp(-b * D) + real, imaginary),
        affine=np.eye(4),
        b_matrices_s_mm2=b[:, None] * np.column_stack([x * x, y * y, z * z, x * y, x * z, y * z]),
    )


@app.cell
def _():
    shells = [228.82, 461.402, 692.79, 915.3]  # s/mm², as in the paper
    few, many = noisy_images(shells[-1:]), noisy_images(shells)
    seven, regression = seqsim.fit(few, method="seven"), seqsim.fit(many, method="wls")

    by_hand = np.log(few.data[..., :1] / few.data[..., 1:]).mean(axis=-1) / shells[-1]
    seven_sd = np.sqrt(1 + np.exp(2 * shells[-1] * D) / 6) / (shells[-1] * SNR)

    b_matrices = many.b_matrices_s_mm2
    rows = np.column_stack([-b_matrices * [1, 1, 1, 2, 2, 2], np.ones(len(b_matrices))])
    weights = (SNR * np.exp(-b_matrices[:, :3].sum(axis=1) * D)) ** 2
    regression_sd = np.sqrt(np.linalg.inv(rows.T * weights @ rows)[:3, :3].sum()) / 3
    return by_hand, regression, regression_sd, seven, seven_sd


@app.cell
def _(regression, seven):
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for fit, label, dashes in ((seven, "7 images", "--"), (regression, "25 images, regression", "-")):
        style = {"histtype": "step", "linewidth": 1.8, "linestyle": dashes}
        left.hist(fit["md"].ravel() * 1e3, 40, range=(D * 800, D * 1200), label=label, **style)
        right.hist(fit["fa"].ravel(), 40, range=(0, 0.4), **style)
    left.axvline(D * 1e3, color="black", linewidth=1, label="truth")
    right.axvline(0, color="black", linewidth=1)
    left.set(xlabel="MD, 10⁻³ mm²/s", ylabel="voxels", title="MD scatters about the truth")
    right.set(xlabel="FA", ylabel="voxels", title="Noise can only raise an FA of 0")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    mo.as_html(figure)


@app.cell(hide_code=True)
def _():
    mo.md("""
    The 25 images take 3.6 times as long, and averaging the seven for that time would divide their scatter by
    1.9. The regression gains less, since its low b-values say little about D. But it has 18 images to spare.
    How far they lie from the fit gives error bars, and shows a spoilt image.

    **Try it.** Set the SNR to 5. Where do the formulas fail, and why?

    **Check.** The fit of seven images is the formula. Both scatters are as predicted, within 3%.
    Regression lowers the false anisotropy.
    """)


@app.cell
def _(by_hand, regression, regression_sd, seven, seven_sd):
    for name, result, sd in (("Seven images", seven, seven_sd), ("Regression", regression, regression_sd)):
        print(f"{name}: SD of MD {result['md'].std():.3g} mm²/s, predicted {sd:.3g}.")
        print(f"  False anisotropy: mean FA {result['fa'].mean():.3f}.")
    assert np.allclose(seven["md"], by_hand, rtol=1e-4, atol=0)
    assert abs(seven["md"].std() / seven_sd - 1) < 0.03
    assert abs(regression["md"].std() / regression_sd - 1) < 0.03
    assert regression["fa"].mean() < 0.8 * seven["fa"].mean()


if __name__ == "__main__":
    app.run()
