"""Lesson 2: the shortest echo time is the root of a cubic."""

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


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    # 2. The shortest TE is the root of a cubic

    The 180° pulse sits at TE/2. The first half loses $t_{RF1}$ to the excitation and $SSLC$ to the
    refocusing pulse. The second loses $SSRC$ to that pulse and $t_{EPI}$ to the readout before the echo.
    These four names are Kingsley's. The lobes are equal, so the half with less free time sets their length
    $\delta$. The spare time in the other half lets them move apart, which raises $\Delta$:

    $$\delta = \frac{TE}{2} - t_A, \qquad \Delta = \frac{TE}{2} - t_B$$

    | tighter half | $t_A$ | $t_B$ |
    |---|---|---|
    | second | $SSRC + t_{EPI}$ | $t_{RF1} - SSRC$ |
    | first | $t_{RF1} + SSLC$ | $t_{EPI} - SSLC$ |

    With rectangular lobes, $b = \gamma^2 G^2 \delta^2 (\Delta - \delta/3)$ becomes a cubic in $\delta$:

    $$\tfrac{2}{3}\,\delta^3 + (t_A - t_B)\,\delta^2 = \frac{b}{\gamma^2 G^2}$$

    If the lobes could fill all of TE, then $TE = (12\,b / \gamma^2 G^2)^{1/3}$ (Kingsley 2006, Eq. 161).
    """)


@app.function
def te_min(b_s_mm2, gradient_mT_m, t_a_ms=0.0, t_b_ms=0.0):
    """In ms. Without the two times it is the approximation."""
    need = b_s_mm2 * 1e6 / (GAMMA * gradient_mT_m * 1e-3) ** 2 * 1e9  # ms³
    small_delta = np.roots([2 / 3, t_a_ms - t_b_ms, 0, -need]).real.max()
    return 2 * (small_delta + t_a_ms)


@app.function
def solved(b_s_mm2, slew_T_m_s):
    """The real solver at 22 mT/m. Limits are per axis, and 6x has directions along single axes."""
    protocol = {
        "kind": "se-epi",
        "scanner": {"field_T": 1.5, "max_grad_mT_m": 22, "max_slew_T_m_s": slew_T_m_s},
        "geometry": {"fov_mm": [240, 240], "matrix": [64, 64], "slice_thickness_mm": 5},
        "diffusion": {"b_s_mm2": [b_s_mm2], "scheme": "6x"},
        "timing": {"tr_ms": 6000},
    }
    return seqsim.design(protocol)


@app.cell
def _():
    slew = 120  # T/m/s
    b = np.array([50, 200, 500, 1000, 2000, 3000])
    designs = [solved(float(value), slew) for value in b]
    te = np.array([design.te_ms for design in designs])

    times = designs[0].to_dict()["intervals_ms"]
    t_a, t_b = max(
        (times["ssrc"] + times["t_epi"], times["t_rf1"] - times["ssrc"]),
        (times["t_rf1"] + times["sslc"], times["t_epi"] - times["sslc"]),
    )
    mo.vstack([designs[3].figure(), designs[3].to_dict()["explanation"]])
    return b, slew, t_a, t_b, te


@app.cell
def _(b, t_a, t_b, te):
    fine = np.linspace(1, b.max(), 300)
    figure, axes = plt.subplots(figsize=(7, 3.8), layout="constrained")
    axes.plot(fine, [te_min(value, 22, t_a, t_b) for value in fine], label="the cubic")
    axes.plot(fine, [te_min(value, 22) for value in fine], "--", label="lobes that fill TE")
    axes.plot(b, te, "ko", label="the solver")
    axes.set(xlabel="b, s/mm²", ylabel="shortest TE, ms", ylim=(0, None))
    axes.legend(loc="lower right")
    mo.as_html(figure)


@app.cell(hide_code=True)
def _():
    mo.md("""
    **Try it.** Add `"readout": {"partial_fourier": 0.625}`. Which of the four intervals shrinks?

    **Check.** The cubic gives Kingsley's example of 22 mT/m, $t_A$ = 30 ms and $t_B$ = 2 ms. Real lobes
    have ramps, so the solver is never quicker. A ramp adds its length to each half of TE, and the raster
    adds at most 0.04 ms.
    """)


@app.cell
def _(b, slew, t_a, t_b, te):
    excess = te - [te_min(value, 22, t_a, t_b) for value in b]
    ramp = 22 / slew  # ms
    print(
        f"The solver is {excess.min():.2f} to {excess.max():.2f} ms above the cubic. A ramp is {ramp:.2f} ms."
    )
    example = [te_min(value, 22, 30, 2) for value in (1, 350, 1000, 2000)]
    assert np.allclose(example, [62.007, 92.290, 110.711, 127.603], rtol=0, atol=0.001)
    assert np.allclose([te_min(350, 22), te_min(2000, 22)], [49.495, 88.488], rtol=0, atol=0.001)
    assert np.all((excess > 0) & (excess < 2 * ramp + 0.04))


if __name__ == "__main__":
    app.run()
