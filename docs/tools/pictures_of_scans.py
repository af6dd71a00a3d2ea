"""Pictures of simulated images, fits and schemes."""

import math
import re
import tomllib
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.special import erf

import seqsim
from seqsim.figures.style import BLUE, GREY, VERMILION, new_figure

DOCS = Path(__file__).parents[1]
SEVEN_VOLUMES = {"diffusion.scheme": "6v"}


def _example(page, name):
    """A TOML file as a page prints it, so that the picture shows what the reader gets."""
    text = (DOCS / f"{page}.md").read_text(encoding="utf-8")
    return tomllib.loads(re.search(rf"(?s)```toml\n# {re.escape(name)}\n(.*?)```", text)[1])


def _protocol():
    return _example("tutorial/first-scan", "my.toml")


def _row(*panels: tuple[str, np.ndarray, float]) -> Figure:
    """Slices side by side, each given with its title and the value that is white."""
    figure = new_figure(2.3 * len(panels), 2.6)
    for axes, (title, image, white) in zip(figure.subplots(1, len(panels)), panels, strict=True):
        shown = np.clip(image.swapaxes(0, 1) / white, 0, 1)
        axes.imshow(shown, cmap="gray", vmin=0, vmax=1, origin="lower", interpolation="nearest")
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    return figure


def _unweighted(images):
    return images.data[:, :, 0, 0]


def _maps(run):
    """S0, MD, FA and colour FA, with air masked out."""
    s0, md, fa, colour = (run.fit[name][:, :, 0] for name in ("s0", "md", "fa", "color_fa"))
    unweighted = _unweighted(run.images)
    inside = unweighted > 0.4 * unweighted.max()
    return _row(
        ("S0", s0 * inside, unweighted.max()),
        ("MD, 0 to 2 µm²/ms", md * inside, 2e-3),
        ("FA, 0 to 1", fa * inside, 1),
        ("colour FA", colour * inside[..., None], 1),
    )


def fitted_maps():
    return _maps(seqsim.run(_protocol(), "tubes"))


def own_phantom():
    return _maps(seqsim.run(_protocol(), _example("how-to/phantoms", "crossing.toml")))


def two_shells():
    return seqsim.scheme("energy-12+30", b_s_mm2=[1000, 2500]).figure()


def best_b():
    return seqsim.optimize(_protocol(), time_s=240).figure()


def nyquist_ghost():
    delayed = SEVEN_VOLUMES | {"imperfections.gradient_delay_us": 1}
    raw = seqsim.simulate(seqsim.design(_protocol(), overrides=delayed), "tubes", snr=150)
    with warnings.catch_warnings(action="ignore", category=seqsim.SeqsimWarning):
        left = _unweighted(seqsim.recon(raw, ghost_correction=False))
    white = left.max()
    return _row(("--no-ghost-correction", left, white), ("default", _unweighted(seqsim.recon(raw)), white))


def field_map():
    design = seqsim.design(_protocol(), overrides=SEVEN_VOLUMES)
    blob = {"center_mm": [10, 35, 0], "width_mm": 70, "b0_hz": 150}
    run = seqsim.run(design, {"based_on": "tubes", "blob": [blob]}, snr=math.inf)
    even = _unweighted(seqsim.recon(seqsim.simulate(design, "tubes")))
    x, y = (np.indices(even.shape).T @ run.images.affine[:2, :2].T + run.images.affine[:2, 3]).T
    hz = blob["b0_hz"] * 0.5 ** (((x - 10) ** 2 + (y - 35) ** 2) / (blob["width_mm"] / 2) ** 2)
    mended, white = _unweighted(seqsim.recon(run.simulation, fieldmap=hz[..., None])), 1.5 * even.max()
    return _row(
        ("in a uniform field", even, white),
        ("field map, 0 to 150 Hz", hz, blob["b0_hz"]),
        ("in that field", _unweighted(run.images), white),
        ("with --fieldmap", mended, white),
    )


def _one_image():
    return seqsim.design(_example("how-to/simulating", "quick.toml"))


def two_engines():
    design = _one_image()
    analytic = seqsim.simulate(design, "small-tubes")
    bloch = seqsim.simulate(design, "small-tubes", engine="bloch", spins=100_000)
    figure = new_figure(9, 2.9)
    axes = figure.subplots()
    first = 200  # past the lines that measure the Nyquist ghost
    peak = first + int(np.abs(analytic.signal[0, first:1500]).argmax())
    near = np.arange(peak - 110, peak + 110)
    axes.plot(near, np.abs(analytic.signal[0, near]), color=BLUE, label="analytic")
    axes.plot(near, np.abs(bloch.signal[0, near]), ".", color=VERMILION, markersize=4, label="Bloch")
    axes.set(xlabel="sample", ylabel="magnitude of the signal, mm³")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    return figure


def isochromats():
    design = _one_image()
    exact = _unweighted(seqsim.recon(seqsim.simulate(design, "small-tubes")))
    panels = []
    for spins in (3_000, 30_000, 300_000):
        with warnings.catch_warnings(action="ignore", category=seqsim.SeqsimWarning):  # too few, on purpose
            raw = seqsim.simulate(design, "small-tubes", engine="bloch", spins=spins)
        panels.append((f"{spins:,} isochromats", _unweighted(seqsim.recon(raw)), 1.3 * exact.max()))
    return _row(*panels, ("analytic engine", exact, 1.3 * exact.max()))


def true_b():
    figure = new_figure(9, 2.9)
    axes = figure.subplots()
    for choice, colour, marker in (("report", VERMILION, "o"), ("refocus", BLUE, "s"), ("adjust", GREY, "x")):
        overrides = {"diffusion.cross_terms": choice, "geometry.slice_thickness_mm": 2}
        design = seqsim.design(_protocol(), overrides=overrides)
        b = np.trace(design.b_matrices, axis1=1, axis2=2)[1:]
        axes.plot(
            design.directions[1:, 2], b, marker, color=colour, mfc="none", label=f'cross_terms = "{choice}"'
        )
    axes.set(xlabel="component of the direction along the slice axis", ylabel="true b, s/mm²")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def microscopic_anisotropy():
    """Closed forms for two tissues with one MD and, under linear encoding, one kurtosis."""
    b, md = np.linspace(1, 2500), 0.8e-3
    sticks = math.sqrt(math.pi) / 2 * erf(np.sqrt(3 * b * md)) / np.sqrt(3 * b * md)
    spread = (1 + 0.8 * b * md) ** (-1 / 0.8)
    tissues = {
        "sticks in all directions": (sticks, np.exp(-b * md)),
        "isotropic, with a spread of diffusivities": (spread, spread),
    }
    figure = new_figure(9, 3)
    for axes, (title, (linear, spherical)) in zip(
        figure.subplots(1, 2, sharey=True), tissues.items(), strict=True
    ):
        axes.plot(b, np.log(linear), color=BLUE, label="linear encoding")
        axes.plot(b, np.log(spherical), "--", color=VERMILION, label="spherical encoding")
        axes.set(title=title, xlabel="b, s/mm²", ylabel="ln(S / S0)")
        axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    return figure
