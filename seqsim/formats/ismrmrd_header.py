"""What an ISMRMRD file says about its samples: the XML header, and the header of each acquisition.

ISMRMRD counts in the patient's left, posterior and superior. The gradient axes x, y and z are written as
right, anterior and superior, which is how the NIfTI files have them.
"""

from typing import Any

import numpy as np

from seqsim.core.arrays import Array, Floats, Ints
from seqsim.core.tensors import outer, trace
from seqsim.core.units import GAMMA_BAR, MM, MS, S_MM2, TICK, US
from seqsim.estimator.shapes import b_delta, is_linear, is_spherical
from seqsim.estimator.voxels import mean_b
from seqsim.formats.packed_headers import importing_packed_headers
from seqsim.reconstruction.log import Log
from seqsim.reconstruction.sorting import ImageLayout
from seqsim.reconstruction.weighting import VolumeTable, repetition_time, weighting
from seqsim.timeline import Timeline

with importing_packed_headers():
    import ismrmrd

ACQUISITION = ismrmrd.hdf5.acquisition_dtype
_LONGEST = 65_535
"""ISMRMRD counts the samples of an acquisition in 16 bits. A longer ADC event is stored as several."""
_TIME_STAMP = 2.5 * MS
"""The unit of time stamps, as in Siemens raw data."""
_TO_LPS = np.array([-1.0, -1.0, 1.0])
_COUNTERS = {
    "LIN": "kspace_encode_step_1",
    "PAR": "kspace_encode_step_2",
    "AVG": "average",
    "SLC": "slice",
    "ECO": "contrast",
    "PHS": "phase",
    "REP": "repetition",
    "SET": "set",
    "SEG": "segment",
}


class Heads:
    """Makes the acquisition headers in batches, since all together would take too much memory.

    Counters and flags come from the sequence's labels. Those that it lacks come from its `layout`, if any.

    Attributes
    ----------
    starts
        The sample at which each acquisition starts, and the last one ends.
    counters
        By ISMRMRD's name, the value at each ADC event.
    """

    def __init__(self, timeline: Timeline, coils: int, layout: ImageLayout | None) -> None:
        offsets, self._timeline, self._coils = timeline.adcs.offsets, timeline, coils
        too_long = np.flatnonzero(np.diff(offsets) > _LONGEST)
        extra = [np.arange(offsets[n], offsets[n + 1], _LONGEST) for n in too_long]
        self.starts = np.unique(np.concatenate([offsets, *extra]))
        labels = {name: timeline.label(name) for name in (*_COUNTERS, "REV", "NAV", "REF", "IMA", "NOISE")}
        self._centres, self._z = np.diff(offsets) // 2, np.zeros(len(offsets) - 1)
        self._axes: Floats = layout.grid.axes if layout else np.eye(3)
        self._in_plane: Floats = layout.grid.centre if layout else np.zeros(2)
        bounds = {} if layout is None else self._from_layout(layout, labels)
        self.counters = {
            name: labels[label].clip(0, _LONGEST).astype(np.uint16) for label, name in _COUNTERS.items()
        }
        flags = bounds | {
            ismrmrd.ACQ_IS_REVERSE: labels["REV"],
            ismrmrd.ACQ_IS_PHASECORR_DATA: labels["NAV"],
            ismrmrd.ACQ_IS_PARALLEL_CALIBRATION: labels["REF"] * (labels["IMA"] == 0),
            ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING: labels["REF"] * labels["IMA"],
            ismrmrd.ACQ_IS_NOISE_MEASUREMENT: labels["NOISE"],
        }
        self._flags = np.sum(
            [(values != 0).astype(np.int64) << (flag - 1) for flag, values in flags.items()], axis=0
        )
        self._dwells = timeline.per_block(lambda block: block.adc.dwell if block.adc else 0)

    def __len__(self) -> int:
        return len(self.starts) - 1

    def _from_layout(self, layout: ImageLayout, labels: dict[str, Ints]) -> dict[int, Ints]:
        """Fill the slices' places and the missing `labels`, and return the flags of each image's ends."""
        grid, timeline = layout.grid, self._timeline
        found = {
            name: np.zeros(len(self._z), int) for name in ("SLC", "REP", "AVG", "SEG", "LIN", "REV", "NAV")
        }
        first, last = np.zeros((2, len(self._z)), int)
        for group, volumes in layout.images.items():
            images = [(v, a, image) for v, averages in enumerate(volumes) for a, image in enumerate(averages)]
            for references in (layout.references, layout.opposite_references):
                images += [(0, 0, references[slice_]) for slice_ in group if slice_ in references]
            for volume, average, image in images[::-1]:
                for segment, shot in enumerate(image):
                    helpers = [lines for lines in (shot.ghost_reference, shot.navigator) if lines]
                    events = np.concatenate([lines.event for lines in (shot.lines, *helpers)])
                    self._z[events] = grid.slices[list(group)].mean()
                    for name, value in (("SLC", group[0]), ("REP", volume), ("AVG", average)):
                        found[name][events] = value
                    found["LIN"][shot.lines.event], found["NAV"][events[shot.lines.size :]] = shot.rows, 1
                    found["SEG"][events] = segment * (shot.lines.size > 1)
                    for lines in (shot.lines, *helpers) if layout.kind != "non-cartesian" else ():
                        found["REV"][lines.event] = lines.polarity < 0
                        centres = np.array([np.abs(kx).argmin() for kx in lines.trajectories])[
                            lines.trajectory
                        ]
                        self._centres[lines.event] = (
                            lines.first_sample - timeline.adcs.offsets[lines.event] + centres
                        )
                first[image[0].lines.event[0]] = last[image[-1].lines.event[-1]] = 1
        given = {label.name for block in timeline.blocks for label in block.labels}
        labels |= {name: values for name, values in found.items() if name not in given}
        return {ismrmrd.ACQ_FIRST_IN_SLICE: first, ismrmrd.ACQ_LAST_IN_SLICE: last}

    def between(self, low: int, high: int) -> Array:
        """Return the headers of the acquisitions from `low` up to `high`."""
        timeline, coils, counts = self._timeline, self._coils, np.diff(self.starts[low : high + 1])
        event = np.searchsorted(timeline.adcs.offsets, self.starts[low:high], side="right") - 1
        position = timeline.adcs.position[event]
        heads = np.zeros(len(event), ismrmrd.hdf5.acquisition_header_dtype)
        heads["version"], heads["trajectory_dimensions"] = 1, 3
        heads["scan_counter"], heads["number_of_samples"] = np.arange(low, high), counts
        heads["center_sample"] = np.minimum(self._centres[event], counts - 1)
        heads["active_channels"] = heads["available_channels"] = coils
        heads["channel_mask"][:, : -(-coils // 64)] = [
            2 ** min(coils - n, 64) - 1 for n in range(0, coils, 64)
        ]
        heads["acquisition_time_stamp"] = timeline.starts[position] * TICK / _TIME_STAMP
        heads["sample_time_us"] = self._dwells[position] * TICK / US
        heads["read_dir"], heads["phase_dir"], heads["slice_dir"] = self._axes.T * _TO_LPS + 0.0
        centres = self._axes[:, :2] @ self._in_plane + np.outer(self._z[event], self._axes[:, 2])
        heads["position"] = centres * _TO_LPS / MM + 0.0
        for counter, values in self.counters.items():
            heads["idx"][counter] = values[event]
        heads["flags"] = self._flags[event]
        heads["flags"][-1:] |= np.uint64((high == len(self)) << (ismrmrd.ACQ_LAST_IN_MEASUREMENT - 1))
        return heads


def xml_header(timeline: Timeline, heads: Heads, coils: int, layout: ImageLayout | None) -> str:
    """Return the header of a scan. Without a `layout` it describes no image."""
    xsd = ismrmrd.xsd
    rows = int(layout.grid.matrix[1]) if layout and layout.kind != "non-cartesian" else 1
    limits = {
        counter.replace("encode", "encoding"): xsd.limitType(
            minimum=0, maximum=int(heads.counters[counter].max()), center=rows // 2 * (label == "LIN")
        )
        for label, counter in _COUNTERS.items()
    }
    plain = _space([int(np.diff(heads.starts).max()), 1], np.zeros(3))
    encoding = {"encodedSpace": plain, "reconSpace": plain, "trajectory": xsd.trajectoryType.OTHER}
    description = xsd.trajectoryDescriptionType(
        identifier="pulseq",
        comment="kx, ky and kz in cycles/m on the gradient axes, stored with each acquisition",
    )
    header = xsd.ismrmrdHeader(
        acquisitionSystemInformation=xsd.acquisitionSystemInformationType(
            systemVendor="seqsim",
            systemFieldStrength_T=float(timeline.field_strength),
            receiverChannels=coils,
        ),
        experimentalConditions=xsd.experimentalConditionsType(
            H1resonanceFrequency_Hz=round(GAMMA_BAR * timeline.field_strength)
        ),
        encoding=[
            xsd.encodingType(
                encodingLimits=xsd.encodingLimitsType(**limits),
                trajectoryDescription=description,
                **encoding | (_encoding(layout) if layout else {}),
            )
        ],
    )
    if layout:
        found = weighting(timeline, layout, Log())
        header.sequenceParameters = _parameters(timeline, layout, heads, found)
        header.userParameters = _b_tensors(mean_b(found.b))
    return str(xsd.ToXML(header))


def _space(matrix: list[int], fov: Floats) -> Any:
    x, y, z = (fov / MM).round(6).tolist()
    size = ismrmrd.xsd.matrixSizeType(x=matrix[0], y=matrix[1], z=1)
    return ismrmrd.xsd.encodingSpaceType(
        matrixSize=size, fieldOfView_mm=ismrmrd.xsd.fieldOfViewMm(x=x, y=y, z=z)
    )


def _encoding(layout: ImageLayout) -> dict[str, Any]:
    """The encoded space has the samples of a line, and the field of view that their widest step gives."""
    xsd, grid, image = ismrmrd.xsd, layout.grid, layout.volumes(0)[0][0]
    lines, fov = image[0].lines, np.r_[grid.fov, grid.thickness]
    found = {
        "reconSpace": _space(list(grid.shape[:2]), fov),
        "encodedSpace": _space(grid.matrix.tolist(), fov),
    }
    if layout.kind != "non-cartesian":
        fov[0] = 1 / np.abs(np.diff(lines.k(0))).max()
        found["encodedSpace"] = _space([len(lines.k(0)), int(grid.matrix[1])], fov)
    if layout.kind != "cartesian":
        return found
    found["trajectory"] = xsd.trajectoryType.EPI if np.ptp(lines.polarity) else xsd.trajectoryType.CARTESIAN
    factor = xsd.accelerationFactorType(
        kspace_encoding_step_1=round(layout.cover(image).acceleration), kspace_encoding_step_2=1
    )
    modes = xsd.calibrationModeType
    mode = (
        modes.EMBEDDED if layout.cover(image).filled else modes.SEPARATE if layout.references else modes.OTHER
    )
    parallel = xsd.parallelImagingType(
        accelerationFactor=factor,
        calibrationMode=None if layout.cover(image).full else mode,
        multiband=_multiband(layout),
    )
    return found | {"echoTrainLength": lines.size, "parallelImaging": parallel}


def _multiband(layout: ImageLayout) -> Any:
    """The schema names no units. The bands' distance is in mm, and the step of kz in cycles/m."""
    xsd, (group, volumes) = ismrmrd.xsd, max(layout.images.items(), key=lambda item: len(item[0]))
    if len(group) == 1:
        return None
    steps = np.diff(np.unique(np.concatenate([shot.lines.kz for shot in volumes[0][0]])))
    distances = np.diff(layout.grid.slices[list(group)]) / MM
    return xsd.multibandType(
        spacing=[xsd.multibandSpacingType(dZ=distances.round(6).tolist())],
        deltaKz=round(float(steps.max(initial=0)), 3),
        multiband_factor=len(group),
        calibration=xsd.multibandCalibrationType("separable2D" if layout.references else "other"),
        calibration_encoding=0,
    )


def _parameters(timeline: Timeline, layout: ImageLayout, heads: Heads, found: VolumeTable) -> Any:
    """The diffusion table has the true b of each volume, in the order of the counter that numbers them.

    A spherical b-tensor has no direction.
    """
    xsd, volumes = ismrmrd.xsd, layout.volumes(0)
    tr, lines = repetition_time(timeline, layout), volumes[0][0][0].lines
    directions = found.directions * ~is_spherical(mean_b(found.b))[:, None]
    b = trace(found.b).reshape(-1, len(volumes)).mean(axis=0) / S_MM2
    events = [averages[0][0].lines.event[0] for averages in volumes]
    numbering = [
        n
        for n in ("repetition", "set", "phase", "contrast")
        if heads.counters[n][events].tolist() == [*range(len(b))]
    ]
    table = [
        xsd.diffusionType(gradientDirection=xsd.gradientDirectionType(rl=rl, ap=ap, fh=fh), bvalue=value)
        for (rl, ap, fh), value in zip(
            (directions * _TO_LPS + 0.0).round(6).tolist(), b.round(3).tolist(), strict=True
        )
    ]
    weighted = bool(found.directions.any())
    return xsd.sequenceParametersType(
        TR=[round(tr / MS, 6)] if tr else [],
        TE=list(dict.fromkeys((found.echo_time / MS).round(3).tolist())),
        sequence_type=timeline.definitions.get("Name"),
        echo_spacing=[round(float(np.diff(lines.times).mean()) / MS, 6)] if lines.size > 1 else [],
        diffusionDimension=xsd.diffusionDimensionType(numbering[0]) if numbering and weighted else None,
        diffusion=table if weighted else [],
    )


def _b_tensors(b: Floats) -> Any:
    """The diffusion table cannot hold (volumes, 6) b-tensors that are not linear, so user parameters do."""
    if is_linear(b).all():
        return None
    numbers = {"b_delta": b_delta(b), "b_matrices_lps_xx_yy_zz_xy_xz_yz_s_mm2": b * outer(_TO_LPS) / S_MM2}
    texts = {name: " ".join(f"{value:z.4f}" for value in values.flat) for name, values in numbers.items()}
    strings = [ismrmrd.xsd.userParameterStringType(name=name, value=text) for name, text in texts.items()]
    return ismrmrd.xsd.userParametersType(userParameterString=strings)
