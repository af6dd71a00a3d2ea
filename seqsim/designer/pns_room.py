"""How much of the PNS limit a shot leaves to an optimized waveform, from moment to moment.

The optimizer holds the level of a few filters on one axis. The true level adds three axes with their own
filters, the imaging gradients, and every direction. So the true level is worked out for the latest waveform,
and the optimizer's limit at each node is moved by what is left of the true limit there, or what is over.
"""

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.units import GAMMA_BAR, TICK
from seqsim.hardware.pns import FilterBank
from seqsim.hardware.scanner import Scanner
from seqsim.optimizer.nodes import Shape
from seqsim.optimizer.problem import NerveFilters
from seqsim.timeline import Waveform

_MERGED_FILTERS = 3
"""The optimizer takes so many in place of the ten of a chronaxie model."""
_FAINT, _FAINT_IN_PAUSE = 0.05, 0.002
"""Below these levels, the true level is taken to change just as the optimizer's does."""
_UNLIMITED = 10.0


def nerve_filters(scanner: Scanner, strongest: Floats) -> NerveFilters | None:
    """Return the filters of the axis that stimulates most, given each axis's share of the gradient limit."""
    if scanner.pns is None:
        return None
    bank, options = scanner.pns_banks[0], []
    scales = strongest * scanner.grad_limit / GAMMA_BAR / (bank.limit * scanner.pns.design_share)
    for times, weights in zip(
        scanner.profile.raster * TICK / bank.rates, bank.weights * scales[:, None], strict=True
    ):
        if bank.rectified:
            first, second, third = zip(times.tolist(), weights.tolist(), strict=True)
            options.append(NerveFilters(((first,), (third,)), (second,)))
        else:
            parts = np.array_split(np.c_[np.log(times), bank.weights[0], weights], _MERGED_FILTERS)
            merged = (
                (float(np.exp(np.average(p[:, 0], weights=p[:, 1]))), float(p[:, 2].sum())) for p in parts
            )
            options.append(NerveFilters((tuple(merged),)))
    ramp = np.array(2 * scanner.max_grad / scanner.max_slew)
    return max(options, key=lambda filters: float(filters.after_ramp(ramp)))


def corner_levels(
    imaging: Waveform, lobes: Waveform, matrices: Floats, bank: FilterBank, raster: int, start: Floats
) -> tuple[Floats, Floats]:
    """Find the stimulation at every corner of a shot. Between two corners, each filter moves one way.

    Parameters
    ----------
    imaging
        x, y and z in Hz/m.
    lobes, matrices
        A waveform of c channels, and (n, 3, c) that turn it into Hz/m. Each result is added to `imaging`.
    bank, raster
        The filters, and their step in ticks.
    start
        (2, axis, filter) in T/m/s: the lowest and the highest outputs that the filters may have at time 0.

    Returns
    -------
    times
        (corners,) in s.
    levels
        (corners, n), where 1 is the model's threshold.
    """
    step = raster * TICK
    corners = np.r_[imaging.times, lobes.times] / step
    times = np.unique(np.r_[corners, corners + bank.length].round(3)) * step
    times = times[times <= imaging.times[-1]]
    lengths = np.diff(times)

    def slews(lag: float) -> Floats:
        """(pieces, n, 3, 1) in T/m/s."""
        turned = np.einsum("nac,tc->tna", matrices, lobes.at(times - lag))
        gradients = (imaging.at(times - lag)[:, None] + turned)[..., None] / GAMMA_BAR
        return np.asarray(np.diff(gradients, axis=0) / lengths[:, None, None, None])

    faded = np.exp(-bank.rates * bank.length) * (bank.length > 0)
    outputs = slews(0) - faded * slews(bank.length * step)
    if bank.rectified:
        outputs[..., 1] = np.abs(outputs[..., 1])
    state = np.zeros(outputs.shape[1:])
    for output, decay in zip(outputs, np.exp(-bank.rates * lengths[:, None, None] / step), strict=True):
        output += (state - output) * decay
        state = output
    fading = np.exp(-bank.rates * times[1:, None, None, None] / step)
    low, high = (bank.weights * (outputs + fading * each) for each in start)
    axes = np.maximum(-low.sum(axis=-1), (np.maximum(high, -low) if bank.rectified else high).sum(axis=-1))
    return times[1:], np.linalg.norm(axes, axis=-1)


def pns_room(
    shape: Shape, filters: NerveFilters, times: Floats, bare: Floats, loads: Floats
) -> tuple[float, Floats]:
    """Turn the true PNS of a waveform into limits for the optimizer.

    Parameters
    ----------
    shape, filters
        The waveform, and the optimizer's filters.
    times
        (n,) in s from the excitation.
    bare, loads
        (n,): the true level over its limit, without the waveform and with it.

    Returns
    -------
    scale
        A factor with which the waveform keeps the limit. The level is convex, so its chord gives one.
    most
        (nodes,): the level of `filters` at which the true level would be at its limit.
    """
    grid, added = shape.grid, (loads - bare).clip(0)
    over = (loads > 1) & (bare < 1)
    nearest = np.searchsorted(grid.times[1:] - grid.lengths / 2, times)
    playing = np.convolve(np.abs(grid.signs), [1, 1])[nearest] > 0
    own, faint = shape.pns(filters)[nearest], np.where(playing, _FAINT, _FAINT_IN_PAUSE)
    allowed = own + (1 - loads) * (own + faint) / (added + faint)
    most, counts = np.full(len(grid.times), _UNLIMITED), playing | over | (added > faint)
    np.minimum.at(most, nearest[counts], np.maximum(allowed, own / 2)[counts])
    return float(((1 - bare[over]) / added[over]).min(initial=1)), most
