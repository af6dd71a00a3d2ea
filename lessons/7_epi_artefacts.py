"""Lesson 7: the artefacts of EPI."""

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
    FOV_MM, MATRIX, FIELD_T, FAT_PPM = 240, 48, 3, -3.4
    WATER = {"shape": "cylinder", "size_mm": [90, 90, 40], "t1_ms": 900, "t2_ms": 80, "tensor_mm2_s": 1e-3}


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    # 7. The artefacts of EPI

    EPI reads all lines of k-space after one excitation, one line in each echo spacing $t_{esp}$. A spin that
    is off resonance by $\Delta f$ gains a little phase from each line to the next. So does a spin that lies
    farther along y, and the image cannot tell the two apart. The spin appears moved by

    $$\Delta y = \Delta f \cdot t_{esp} \cdot \text{FOV}$$

    **Distortion.** Near air, as above the sinuses, the field changes from place to place. Each part of the
    object moves by its own amount, so the signal piles up in one place and thins out in another.

    **Fat shift.** Fat resonates 3.4 ppm below water, which is 434 Hz at 3 T. It moves as a whole, and far.
    That is why EPI nearly always saturates the fat first.

    **Nyquist ghost.** Every other line is read backwards. If the read gradient $G$ comes late by a time
    $\tau$, odd and even lines shift in opposite directions. An error that repeats every second line puts a
    copy of the object half a field of view away. At a distance $x$ from the centre,

    $$\frac{\text{ghost}}{\text{object}} = \left|\tan(\gamma\,G\,\tau\,x)\right|$$
    """)


@app.function
def designed(delay_us=0, **readout):
    """Samples lie on the flat top of the read gradient, so that G has one value."""
    protocol = {
        "kind": "se-epi",
        "scanner": {"field_T": FIELD_T, "max_grad_mT_m": 40, "max_slew_T_m_s": 150},
        "geometry": {"fov_mm": FOV_MM, "matrix": MATRIX, "slice_thickness_mm": 8},
        "diffusion": {"b_s_mm2": [1000], "directions": np.eye(3).tolist()},
        "readout": {"ramp_sampling": False, "fat_saturation": False, **readout},
        "timing": {"tr_ms": 10_000},
        "imperfections": {"gradient_delay_us": delay_us},
    }
    return seqsim.design(protocol)


@app.function
def scan(design, phantom):
    """The pixels' places in mm, which are the same along x and y, and the unweighted image."""
    images = seqsim.recon(seqsim.simulate(design, phantom), ghost_correction=False)
    return images.affine[1, 3] + images.affine[1, 1] * np.arange(MATRIX), images.data[:, :, 0, 0]


@app.function
def shift_mm(design, **offset):
    """How far the centre of a disc at y = 0 moves when it is off resonance."""
    y, image = scan(design, {"region": [WATER | offset]})
    return abs((image**2).sum(axis=0) @ y / (image**2).sum())


@app.cell
def _():
    plain, delay_us = designed(), 2
    ring = {"shape": "arc", "size_mm": [110, 110, 40], "width_mm": 8, "angles_deg": [0, 360]}
    fat = WATER | ring | {"shift_ppm": FAT_PPM}
    sinus = {"center_mm": [0, 35, 0], "width_mm": 50, "b0_hz": -150}
    place, ghosted = scan(designed(delay_us), {"region": [WATER]})
    cases = {
        "A disc of water": scan(plain, {"region": [WATER]})[1],
        "A bump of 150 Hz at its top": scan(plain, {"region": [WATER], "blob": [sinus]})[1],
        "A ring of fat around it": scan(plain, {"region": [WATER, fat]})[1],
        f"A gradient delay of {delay_us} µs": ghosted,
    }
    pictures, panels = plt.subplots(1, 4, figsize=(11, 3.2), layout="constrained")
    for panel, (title, image) in zip(panels, cases.items(), strict=True):
        panel.pcolormesh(place, place, image.T, cmap="gray", vmin=0, vmax=1.5 * ghosted.max())
        panel.add_patch(plt.Circle((0, 0), 45, fill=False, color="orange", linestyle="--"))
        panel.set(xlabel="x (read), mm", ylabel="y (phase), mm", aspect=1, title=title)
    mo.as_html(pictures)
    return delay_us, ghosted, place, plain


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    The dashed circle is where the water really is. The ghost has a dark stripe at $x = 0$, as its formula
    says. We left it in on purpose: `seqsim.recon` usually measures the delay in three lines without phase
    encoding, and removes it.

    ## What shortens the train

    Partial Fourier leaves out the first lines. The centre of k-space comes sooner and TE falls, but the
    remaining lines are as far apart in time as before, so the shift stays. Acceleration reads every second
    line and lets the coils fill in the rest. Two shots each read every second line. Both cross k-space twice
    as fast, which halves the *effective* echo spacing, and that is the $t_{esp}$ of the formula.
    """)


@app.cell
def _(plain):
    offset_hz = 100
    trains = {
        "all lines": plain,
        "partial Fourier 0.75": designed(partial_fourier=0.75),
        "acceleration 2": designed(acceleration=2),
        "two shots": designed(shots=2),
    }
    readouts = [design.to_dict()["readout"] for design in trains.values()]
    spacings_s = np.array([readout["effective_echo_spacing_ms"] for readout in readouts]) * 1e-3
    shifts = np.array([shift_mm(design, b0_hz=offset_hz) for design in trains.values()])
    columns = {
        "echo train, ms": [readout["echoes_per_shot"] * readout["echo_spacing_ms"] for readout in readouts],
        "TE, ms": [design.te_ms for design in trains.values()],
        f"simulated shift at {offset_hz} Hz, mm": shifts,
    }
    bars, charts = plt.subplots(1, 3, figsize=(10, 2.6), sharey=True, layout="constrained")
    for chart, (label, values) in zip(charts, columns.items(), strict=True):
        chart.bar_label(chart.barh(list(trains), values), fmt="%.1f", padding=-32, color="white")
        chart.set(xlabel=label, ylim=(3.6, -0.6))
    charts[0].set(ylabel="readout")
    mo.as_html(bars)
    return offset_hz, shifts, spacings_s, trains


@app.cell(hide_code=True)
def _():
    mo.md("""
    **Try it.** Set `FIELD_T` to 1.5. Which of the three artefacts shrinks? In a real head the bump would
    shrink too, since it grows with the field.

    **Check.** The shifts of water and fat, and the strength of the ghost, follow their formulas.
    """)


@app.cell
def _(delay_us, ghosted, offset_hz, place, plain, shifts, spacings_s, trains):
    fat_hz = abs(FAT_PPM) * 1e-6 * GAMMA / (2 * np.pi) * FIELD_T
    found = np.append(shifts, shift_mm(plain, shift_ppm=FAT_PPM))
    expected = np.append(offset_hz * spacings_s, fat_hz * spacings_s[0]) * FOV_MM

    shot, inside = plain.waveforms(0), abs(place) < 30
    read_T_m = abs(shot.gradient_mT_m[shot.adc, 0]).max() * 1e-3
    ghost = ghosted[inside, 0] / ghosted[inside, MATRIX // 2]
    formula = abs(np.tan(GAMMA * read_T_m * delay_us * 1e-6 * place[inside] * 1e-3))

    for name, simulated, predicted in zip([*trains, "fat"], found, expected, strict=True):
        print(f"{name}: a shift of {simulated:.2f} mm. The formula gives {predicted:.2f} mm.")
    print(
        f"Within 30 mm of x = 0 the ghost reaches {ghost.max():.1%}. The formula gives {formula.max():.1%}."
    )
    assert np.allclose(found, expected, rtol=0.02)
    assert np.allclose(ghost, formula, rtol=0, atol=0.005)


if __name__ == "__main__":
    app.run()
