"""Lesson 5: stimulated echoes, and line scan against EPI."""

import marimo

__generated_with = "0.26.1"
app = marimo.App(width="medium")

with app.setup:
    import marimo as mo
    import matplotlib.pyplot as plt
    import numpy as np

    import seqsim

    plt.style.use("tableau-colorblind10")
    T1_MS, T2_MS = 900, 80


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    # 5. Stimulated echoes, and line scan against EPI

    Split the 180° pulse into two of 90°. Between them, for the mixing time $TM$, the magnetisation lies
    along the main field and decays with $T_1$, while diffusion goes on. Only one of its two transverse
    components can be stored, so half the signal is lost:

    $$\frac{S_{\text{stimulated}}}{S_{\text{spin echo}}} = \tfrac{1}{2}\, e^{-TM/T_1}$$

    at the same TE. That pays when $T_2$ is short and a long diffusion time is wanted.
    """)


@app.function
def scan(changes, size_mm, b0_hz=0):
    """The design and an image of a box, in 5 mm pixels. D is 0, so the lobes cost no signal."""
    protocol = {
        "kind": "se-epi",
        "scanner": {"field_T": 2, "max_grad_mT_m": 25, "max_slew_T_m_s": 40},
        "geometry": {"fov_mm": [160, 160], "matrix": [32, 32], "slice_thickness_mm": 10},
        "diffusion": {"b_s_mm2": [100], "scheme": "6p"},
        "timing": {"tr_ms": 10_000},
    }
    design = seqsim.design(protocol | changes)
    box = {"shape": "box", "size_mm": size_mm, "t1_ms": T1_MS, "t2_ms": T2_MS, "tensor_mm2_s": 0}
    images = seqsim.recon(seqsim.simulate(design, {"region": [box], "b0_hz": b0_hz}))
    y = images.affine[1, 3] + images.affine[1, 1] * np.arange(32)
    return design, y, images.data[:, :, 0, 1]


@app.cell
def _():
    def strength(preparation, **timing):
        """A sheet of 0.5 mm in the middle of the slice feels the nominal flip angles."""
        changes = {
            "diffusion": {"b_s_mm2": [100], "scheme": "6p", "preparation": preparation},
            "timing": {"te_ms": 60, "tr_ms": 10_000, **timing},
        }
        return scan(changes, [60, 60, 0.5])[2][14:18, 14:18].mean()

    mixing = np.array([20, 300, 900])
    ratio = np.array([strength("stimulated-echo", mixing_ms=int(ms)) for ms in mixing]) / strength(
        "spin-echo"
    )

    fine = np.linspace(0, 1000)
    decay, axes = plt.subplots(figsize=(7, 3.2), layout="constrained")
    axes.plot(fine, np.exp(-fine / T1_MS) / 2, label="½ exp(−TM / T₁)")
    axes.plot(mixing, ratio, "o", label="simulated")
    axes.set(xlabel="mixing time TM, ms", ylabel="stimulated echo / spin echo", ylim=(0, 0.55))
    axes.legend()
    mo.as_html(decay)
    return mixing, ratio


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    A line scan (Finsterbusch and Frahm 2000) stores the whole weighted slice, and recalls it line by line
    as stimulated echoes. It needs no phase encoding. EPI does, and mistakes a field offset $\Delta f$
    for a shift of

    $$\Delta y = \Delta f \cdot \text{echo spacing} \cdot \text{FOV}$$

    The line scan pays in signal. Half is lost in the stimulated echo, each line of the image comes from one
    echo and not from all of them, and later lines have decayed for longer with $T_1$. To lower the noise,
    it reads each echo slowly, for a time $T$. So its image moves too, but along the readout, by
    $\Delta f \cdot T$ pixels. A shorter $T$ trades signal-to-noise ratio for a smaller shift, while EPI's
    echo spacing is already as short as the gradients allow.
    """)


@app.cell
def _():
    offset_hz = 100
    pictures, panels = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    shifts, designs = {}, {}
    for panel, kind in zip(panels, ("se-epi", "line-scan"), strict=True):
        centres = []
        for b0_hz in (0, offset_hz):
            designs[kind], y, image = scan({"kind": kind}, [60, 60, 30], b0_hz)
            weights = image**2 / (image**2).sum()
            centres.append(np.array([weights.sum(axis=1) @ y, weights.sum(axis=0) @ y]))
        shifts[kind] = abs(centres[1] - centres[0])
        title = "{}: moved {:.1f} mm in x, {:.1f} mm in y".format(kind, *shifts[kind])
        shown = panel.pcolormesh(y, y, image.T, cmap="gray", vmin=0)
        panel.add_patch(plt.Rectangle((-30, -30), 60, 60, fill=False, color="orange", linestyle="--"))
        panel.set(xlabel="x, mm", ylabel="y, mm", aspect=1, title=title)
        pictures.colorbar(shown, label="signal, M₀", shrink=0.8)
    pictures.suptitle(f"At a field offset of {offset_hz} Hz. The dashed square is the object.")
    mo.as_html(pictures)
    return designs, offset_hz, shifts


@app.cell(hide_code=True)
def _():
    mo.md("""
    **Try it.** Raise the slew rate to 200 T/m/s. Which shift shrinks?

    **Check.** The stimulated echo follows its formula, and so do both shifts. Across its lines, the line
    scan moves by less than a tenth of a pixel.
    """)


@app.cell
def _(designs, mixing, offset_hz, ratio, shifts):
    epi, line = (designs[kind].to_dict()["readout"] for kind in ("se-epi", "line-scan"))
    expected = offset_hz * 1e-3 * np.array([epi["echo_spacing_ms"] * 160, line["readout_ms"] * 5])
    found = np.array([shifts["se-epi"][1], shifts["line-scan"][0]])
    print(f"Stimulated echo / spin echo: {ratio.round(3)} at TM {mixing} ms.")
    print(f"EPI in y and the line scan in x move by {found.round(2)} mm, and should by {expected.round(2)}.")
    assert np.allclose(ratio, np.exp(-mixing / T1_MS) / 2, rtol=0.01)
    assert np.allclose(found, expected, rtol=0.02)
    assert shifts["line-scan"][1] < 0.1 * 5


if __name__ == "__main__":
    app.run()
