"""Pictures of sequences and their timing. Protocols and parts are read from the pages that show them."""

import contextlib
import io
import math
import re
import tempfile
import tomllib
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import seqsim

DOCS = Path(__file__).parents[1]
COLOURS = VERMILION, GREEN, BLUE = "#D55E00", "#009E73", "#0072B2"
GREY = "#666666"
TIME = "time from the excitation, ms"


def _examples(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", (DOCS / f"{page}.md").read_text(encoding="utf-8"))


def _toml(page, name):
    return next(tomllib.loads(text) for text in _examples(page, "toml") if text.split()[1] == name)


def _tutorial(name):
    return _toml("tutorial/first-scan", name)


def _first_example(page):
    """Run a page's first Python example, and return the `design` that it makes."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        with contextlib.redirect_stdout(io.StringIO()):
            exec(_examples(page, "python")[0], names := {})
        return names["design"]


def _figure(height, rows=1, columns=1, **keys):
    figure = Figure(figsize=(8, height), layout="constrained")
    axes = figure.subplots(rows, columns, **keys)
    for each in figure.axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _gradients(axes, shot, title, te=None):
    for name, values, colour in zip("xyz", shot.gradient_mT_m.T, COLOURS, strict=True):
        axes.plot(shot.time_ms, values, color=colour, linewidth=0.9, label=f"G{name}")
    if te:
        axes.axvline(te, color="black", linestyle="--", linewidth=1)
    axes.set_ylabel("mT/m")
    axes.set_title(title, loc="left", fontsize=10)


def _legend(figure, axes):
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper", frameon=False)


def _shots(designs, volume=None):
    """One row of gradients for each design, on one time axis, with a dashed line at TE."""
    figure, rows = _figure(0.7 + 1.4 * len(designs), len(designs), sharex=True, sharey=True, squeeze=False)
    for axes, (title, design) in zip(rows.flat, designs.items(), strict=True):
        _gradients(axes, design.waveforms(volume), f"{title}: TE {design.te_ms:.1f} ms", design.te_ms)
    axes.set(xlabel=TIME, xlim=(-3, None))
    _legend(figure, axes)
    return figure


def _image(axes, values, title, **keys):
    shown = axes.imshow(np.swapaxes(values, 0, 1), origin="lower", interpolation="nearest", **keys)
    axes.set_title(title, fontsize=10)
    axes.set_axis_off()
    return shown


def first_shot():
    return seqsim.design(_tutorial("my.toml")).figure()


def first_maps():
    run = seqsim.run(_tutorial("my.toml"), "tubes")
    images = run.images.data[:, :, 0]
    inside = images[..., 0] > 0.3 * images.max()
    figure, (b0, weighted, md, fa) = _figure(2.3, 1, 4)
    _image(b0, images[..., 0], "b = 0", cmap="gray", vmin=0)
    _image(weighted, images[..., 7], "b = 1000, nearly along y", cmap="gray", vmin=0, vmax=images.max())
    shown = _image(md, inside * run.fit["md"][:, :, 0] * 1e3, "MD, 10⁻³ mm²/s", cmap="gray", vmin=0, vmax=2.2)
    figure.colorbar(shown, shrink=0.7)
    colour = run.fit["fa"][:, :, 0, None] * np.abs(run.fit["v1"][:, :, 0])
    _image(fa, np.clip(np.nan_to_num(inside[..., None] * colour), 0, 1), "colour FA")
    return figure


def first_comparison():
    phantom, (figure, columns) = _tutorial("fibre.toml"), _figure(3.3, 1, 2, sharex=True, sharey=True)
    angle = np.linspace(0, 2 * np.pi, 200)
    for axes, name, title in zip(columns, ("my.toml", "lines.toml"), ("EPI", "line scan"), strict=True):
        images = seqsim.recon(seqsim.simulate(seqsim.design(_tutorial(name)), phantom))
        x, y = images.data.shape[:2]
        corners = images.affine[:2] @ [[-0.5, x - 0.5], [-0.5, y - 0.5], [0, 0], [1, 1]]
        axes.imshow(images.data[:, :, 0, 0].T, origin="lower", extent=corners.ravel(), cmap="gray")
        axes.plot(50 * np.cos(angle), 50 * np.sin(angle), color=VERMILION)
        axes.set(title=title, xlabel="x, mm", xlim=(-90, 90), ylim=(-62, 62))
    columns[0].set_ylabel("y, mm")
    return figure


def shorter_te():
    protocol = _toml("how-to/shorten-te", "slow.toml")
    partial = {"readout.partial_fourier": 0.75}
    steps = {
        "as given": {},
        "partial Fourier 0.75": partial,
        "and acceleration 2": partial | {"readout.acceleration": 2},
    }
    return _shots({title: seqsim.design(protocol, overrides=keys) for title, keys in steps.items()})


def site_limits():
    protocol = _toml("how-to/export", "site.toml")
    lifted = {"scanner.stimulation": "none", "scanner.forbidden_echo_spacing_ms": None}
    return _shots(
        {
            "amplitude and slew rate only": seqsim.design(protocol, overrides=lifted),
            "with PNS and forbidden echo spacings": seqsim.design(protocol),
        },
        volume=1,
    )


def multiband_pulse():
    design = seqsim.design(_toml("how-to/multiband", "multiband.toml"))
    shot, (figure, (pulse, blips)) = design.waveforms(0), _figure(2.6, 1, 2)
    during = np.abs(shot.time_ms) < 0.9
    pulse.plot(shot.time_ms[during], np.abs(shot.rf_uT[during]), color=BLUE, linewidth=0.6)
    pulse.set(
        title="main lobe of the excitation pulse", xlabel=TIME, ylabel="|B1|, µT", xticks=[-0.5, 0, 0.5]
    )
    _, ky, kz = shot.k_per_m[shot.adc & (np.abs(shot.time_ms - design.te_ms) < 5)].T
    blips.plot(ky, kz, "o-", color=GREEN, linewidth=0.5)
    blips.set(title="lines near the echo, seen along kx", xlabel="ky, 1/m", ylabel="kz, 1/m")
    return figure


def spiral_shot():
    design = seqsim.design("spiral-dti")
    shot, (figure, (gradients, k)) = design.waveforms(), _figure(2.8, 1, 2, width_ratios=[2.2, 1])
    _gradients(gradients, shot, f"TE {design.te_ms:.1f} ms", design.te_ms)
    gradients.set(xlabel=TIME, xlim=(-3, None))
    gradients.legend(ncols=3, frameon=False, loc="lower left")
    k.plot(*shot.k_per_m[shot.adc, :2].T, color=GREY, linewidth=0.7)
    k.set(xlabel="kx, 1/m", ylabel="ky, 1/m", aspect="equal")
    return figure


def line_scan_shot():
    shot = seqsim.design(_tutorial("lines.toml")).waveforms(1)
    figure, (rf, gradients) = _figure(3.4, 2, sharex=True, height_ratios=[1, 2])
    rf.plot(shot.time_ms, np.abs(shot.rf_uT), color=GREY, linewidth=0.9)
    rf.set_ylabel("|B1|, µT")
    _gradients(gradients, shot, "")
    gradients.set(xlabel=TIME, xlim=(-3, 110))
    _legend(figure, gradients)
    return figure


def inner_volume():
    figure, columns = _figure(2.2, 1, 2)
    for axes, inner in zip(columns, (False, True), strict=True):
        keys = {"readout.inner_volume": inner}
        design = seqsim.design(_toml("how-to/planes", "inner.toml"), overrides=keys)
        images = seqsim.recon(seqsim.simulate(design, "tubes", snr=math.inf))
        _image(axes, images.data[:, :, 0, 0], f"inner_volume = {str(inner).lower()}", cmap="gray")
    return figure


def velocity_compensation():
    protocol = _toml("how-to/waveforms", "liver.toml")
    plain = {"diffusion.waveform": None, "diffusion.null_moments": None}
    designs = {"trapezoids": seqsim.design(protocol, overrides=plain), "optimized": seqsim.design(protocol)}
    figure, (*rows, moment) = _figure(4.8, 3, sharex=True)
    for axes, (title, design), style in zip(rows, designs.items(), (":", "-"), strict=True):
        shot = design.waveforms(1)
        _gradients(axes, shot, f"{title}: TE {design.te_ms:.1f} ms", design.te_ms)
        early = shot.time_ms <= design.te_ms
        m1 = np.linalg.norm(shot.m1_mT_ms2_per_m[early], axis=1)
        moment.plot(shot.time_ms[early], m1, style, color="black", label=title)
    moment.set(xlabel=TIME, ylabel="|M1|, mT/m·ms²", xlim=(-3, None))
    moment.legend(frameon=False, loc="upper right")
    _legend(figure, axes)
    return figure


def oscillating_spectra():
    design = _first_example("how-to/oscillating")
    figure, rows = _figure(4.2, 3, 2, sharex="col", sharey="col", width_ratios=[2, 1])
    weighted = np.flatnonzero(design.b_nominal).reshape(3, -1)[:, 0]
    for (gradients, spectrum), volume, frequency in zip(rows, weighted, (0, 25, 50), strict=True):
        shot = design.waveforms(int(volume))
        _gradients(gradients, shot, f"{frequency} Hz", design.te_ms)
        spectrum.plot(shot.frequency_Hz, shot.spectrum_s_mm2_per_Hz, color=GREY)
        spectrum.set_ylabel("s/mm² per Hz")
    gradients.set(xlabel=TIME, xlim=(-3, None))
    spectrum.set(xlabel="frequency, Hz", xlim=(0, 80))
    return figure


def waveform_from_a_file():
    return _shots({"own.txt": _first_example("how-to/waveform-files")})


def own_encoding():
    return _shots({"Sine": _first_example("how-to/parts")})


def shot_arrays():
    design = seqsim.design("epi-2t")
    shot, (figure, (b, k)) = design.waveforms(1), _figure(2.6, 1, 2)
    b.plot(shot.time_ms, shot.b_s_mm2, color=BLUE)
    b.set(xlabel=TIME, ylabel="b, s/mm²")
    k.plot(*shot.k_per_m[shot.adc, :2].T, ".", color=GREY, markersize=1)
    k.set(xlabel="kx, 1/m", ylabel="ky, 1/m", aspect="equal")
    return figure
