"""Lesson 8: nerve stimulation and TE."""

import marimo

__generated_with = "0.26.1"
app = marimo.App(width="medium")

with app.setup:
    import marimo as mo
    import matplotlib.pyplot as plt
    import numpy as np

    import seqsim

    plt.style.use("tableau-colorblind10")
    CHRONAXIE_MS, RHEOBASE_T_S, LENGTH_M = 0.334, 23.4, 0.333  # the gradient coil of GE's MR750
    LIMIT = 0.8  # of the threshold


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    # 8. Nerve stimulation and TE

    A changing gradient induces an electric field in the body, which can make nerves fire. This is peripheral
    nerve stimulation (PNS). On a modern scanner it often limits the slew rate before the amplifier does.

    A nerve responds to $dB/dt$, which is the slew rate times an effective length $L$ of the coil. The least
    $dB/dt$ that ever stimulates is the *rheobase* $r$. A brief ramp needs more: twice as much if it lasts
    for the *chronaxie* $c$. So one ramp of duration $T$ up to the amplitude $G$ reaches this share of the
    threshold:

    $$P = \frac{L}{r}\,\frac{G}{T + c}$$

    Any waveform is a sum of ramps. If the slew rate changes by $\Delta s_j$ at the times $t_j$, then

    $$P(t) = \frac{L}{r} \sum_{t_j < t} \Delta s_j\,\frac{t - t_j}{t - t_j + c}$$

    on each axis, and the three axes add as a root sum of squares. The usual limit is 80%.
    """)


@app.function
def stimulation(time_ms, gradient_mT_m):
    """P on each axis (n, 3), for straight lines between the points. 1 mT/m/ms is 1 T/m/s."""
    slew = np.diff(gradient_mT_m, axis=0) / np.diff(time_ms)[:, None]
    change = np.diff(slew, axis=0, prepend=0)
    corners = abs(change).max(axis=1) > 0.01
    since = (time_ms[:, None] - time_ms[:-1][corners]).clip(0)
    return LENGTH_M / RHEOBASE_T_S * (since / (since + CHRONAXIE_MS)) @ change[corners]


@app.function
def designed(slew_T_m_s, limited):
    model = {
        "chronaxie_us": 1000 * CHRONAXIE_MS,
        "rheobase_T_s": RHEOBASE_T_S,
        "coil_length_m": LENGTH_M,
        "max_stimulation_percent": 100 * LIMIT,
    }
    scanner = {"field_T": 3, "max_grad_mT_m": 50, "max_slew_T_m_s": slew_T_m_s}
    protocol = {
        "kind": "se-epi",
        "scanner": scanner | model if limited else scanner,
        "geometry": {"fov_mm": 240, "matrix": 64, "slice_thickness_mm": 5},
        "diffusion": {"b_s_mm2": [1000], "directions": np.eye(3).tolist()},
        "readout": {"fat_saturation": False},
        "timing": {"tr_ms": 10_000},
    }
    return seqsim.design(protocol)


@app.cell
def _():
    slews = [40, 60, 90, 140, 200]  # T/m/s
    free, held = ([designed(slew, limited) for slew in slews] for limited in (False, True))

    shots, panels = plt.subplots(2, 2, figsize=(10, 5), sharex=True, sharey="row", layout="constrained")
    for (top, bottom), design, name in zip(panels.T, (free[-1], held[-1]), ("No", "With the"), strict=True):
        shot = design.waveforms(2)  # Volume 2 is weighted along y.
        level = np.linalg.norm(stimulation(shot.time_ms, shot.gradient_mT_m), axis=1)
        top.plot(shot.time_ms, shot.gradient_mT_m, linewidth=0.8, label=["x", "y", "z"])
        top.set(ylabel="gradient, mT/m", title=f"{name} limit on PNS: TE {design.te_ms:.1f} ms")
        bottom.plot(shot.time_ms, 100 * level, color="black", linewidth=0.6)
        bottom.axhline(100 * LIMIT, color="firebrick", linestyle="--")
        bottom.set(xlabel="time, ms", ylabel="PNS, % of the threshold")
    shots.legend(*top.get_legend_handles_labels(), loc="outside right upper", frameon=False)
    mo.as_html(shots)
    return free, held, slews


@app.cell(hide_code=True)
def _():
    mo.md("""
    Both shots are for the same amplifier, of 200 T/m/s. A plateau does not stimulate, however high it is.
    Each ramp does, and the echo train is nearly all ramps. To stay under the dashed line, the design slows
    the train and the ramps of the lobes. The centre of k-space then comes later, and TE grows.

    So what does a faster amplifier buy?
    """)


@app.cell
def _(free, held, slews):
    te_free, te_held = (np.array([design.te_ms for design in designs]) for designs in (free, held))
    figure, axes = plt.subplots(figsize=(7, 3.6), layout="constrained")
    axes.plot(slews, te_held, "o-", label="with the limit on PNS")
    axes.plot(slews, te_free, "s--", label="without it")
    axes.set(xlabel="the amplifier's slew rate, T/m/s", ylabel="shortest TE, ms")
    axes.legend()
    mo.as_html(figure)
    return te_free, te_held


@app.cell(hide_code=True)
def _():
    mo.md(r"""
    At first the two curves agree. Then the nerves set the pace, and a faster amplifier gains almost nothing.
    The longer TE costs signal, by the factor $e^{-\Delta TE / T_2}$.

    This is a model with published constants. It does not say that a sequence is safe for people.

    **Try it.** Halve `LENGTH_M`, as in a small coil for the head alone. Where do the curves part now?

    **Check.** At the top of the first lobe's ramp, the shot reaches the $P$ of a single ramp. The design
    with the limit uses nearly all of it in its worst volume, and no more.
    """)


@app.cell
def _(free, held, te_free, te_held):
    def peak(design):
        levels = [stimulation(w.time_ms, w.gradient_mT_m) for w in map(design.waveforms, range(4))]
        return np.linalg.norm(np.concatenate(levels), axis=1).max()

    facts, first = free[-1].to_dict(), free[-1].waveforms(2)
    amplitude = abs(facts["volumes"][2]["gradient_mT_m"][1])
    one_ramp = LENGTH_M / RHEOBASE_T_S * amplitude / (facts["ramp_ms"] + CHRONAXIE_MS)
    on_top = np.argmax(abs(first.gradient_mT_m[:, 1]) > amplitude - 1e-3)
    reached = abs(stimulation(first.time_ms, first.gradient_mT_m)[on_top, 1])
    cost, peak_free, peak_held = te_held[-1] - te_free[-1], peak(free[-1]), peak(held[-1])

    print(f"The first ramp reaches {reached:.1%} of the threshold. The formula gives {one_ramp:.1%}.")
    print(f"The whole shot reaches {peak_free:.1%} without the limit, and {peak_held:.1%} with it.")
    print(f"That costs {cost:.1f} ms of TE, and {1 - np.exp(-cost / 80):.0%} of the signal at a T2 of 80 ms.")
    assert abs(reached / one_ramp - 1) < 0.005
    assert 0.95 * LIMIT < peak_held <= LIMIT < peak_free
    assert np.all(te_held >= te_free)


if __name__ == "__main__":
    app.run()
