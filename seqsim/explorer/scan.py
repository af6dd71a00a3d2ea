"""The slow work behind the page: the whole scan with its checks, and a simulated image."""

import warnings
from typing import NamedTuple

from seqsim.api.design import Design, designed
from seqsim.api.recon import Images, recon
from seqsim.api.sequences import load_sequence
from seqsim.api.simulate import Options, simulated
from seqsim.core.errors import InfeasibleError, SeqsimWarning
from seqsim.core.units import MS, S_MM2, TICK
from seqsim.designer.repetition import solve_scan
from seqsim.explorer.settings import one_direction, shell_keys
from seqsim.explorer.view import PageState
from seqsim.formats.builtins import builtins
from seqsim.formats.phantom_file import load_phantom
from seqsim.formats.protocol_file import LoadedProtocol


class Preview(NamedTuple):
    """Simulated images, with the SNR of the unweighted one, or None without noise."""

    images: Images
    snr: float | None


def whole_scan(view: PageState) -> tuple[Design, list[str]]:
    """Design the whole scan as `seqsim design` does. Return it with the texts of its warnings."""
    with warnings.catch_warnings(record=True, action="always", category=SeqsimWarning) as caught:
        design = designed(view.source.changed({}))  # a fresh one, whose tables warn again
    return design, [str(entry.message) for entry in caught if entry.category is SeqsimWarning]


def picture(view: PageState) -> Preview:
    """Simulate an unweighted volume and the shown one from the exported file, with the scanner's noise."""
    chosen = view.settings["phantom"]
    size = 0.7 * min(view.source.file.geometry.fov_mm)
    named = builtins("phantom").get(chosen, view.source.phantom)
    phantom = view.tissue.disc(size) if chosen == "disc" else load_phantom(named)
    # The warnings that matter are those of the whole scan.
    with warnings.catch_warnings(action="ignore", category=SeqsimWarning):
        source = _one_slice(view)
        try:
            design = designed(source)
        except InfeasibleError:  # for one volume, the search of slew rates may end a raster step higher
            design = designed(source.changed({"timing": {"te_ms": None}}))
        sequence = load_sequence(design, None)
        simulation = simulated(*sequence, phantom, Options(noise_density=view.source.scanner.noise_density))
        return Preview(recon(simulation), simulation.to_dict()["snr"])


def _one_slice(view: PageState) -> LoadedProtocol:
    """With the pulses, TE and TR of the whole scan."""
    solution, timing = view.solution, view.source.file.timing
    tr_ms = timing.tr_ms or (view.tr or solve_scan(solution).tr) * TICK / MS
    # The shown volume gives the same TE by itself, unless another stimulates more or bands slow the pulses.
    held = solution.search.pns_limited or solution.protocol.geometry.bands > 1
    te_ms = solution.timing.te * TICK / MS if held else timing.te_ms
    return view.source.changed(
        {
            "geometry": {"slices": 1},
            "diffusion": one_direction(view.direction.tolist(), view.b / S_MM2)
            | shell_keys(view.source, view.volume),
            "readout": {"reversed_b0": None, "multiband": None, "caipi_shift": None},
            "pulses": {"selective": solution.protocol.selective},
            "timing": {"te_ms": te_ms, "tr_ms": tr_ms},
        }
    )
