"""From a protocol file or mapping to the Protocol that it describes, with its parts."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from seqsim.core.errors import InputError, suggest, warn
from seqsim.core.keys import KeyTable, scaled
from seqsim.core.units import MM, MS, MT_M
from seqsim.designer.any_angle import for_any_angle
from seqsim.designer.encoding import Encoding
from seqsim.designer.excitation import Excitation
from seqsim.designer.frame import Frame
from seqsim.designer.protocol import Diffusion, Geometry, Protocol, Target, Timing
from seqsim.designer.readout import Readout
from seqsim.formats.builtins import builtins, locate
from seqsim.formats.diffusion_table import Volumes, volumes
from seqsim.formats.encodings import Files, encoding_notes, keyed_encoding, load_files
from seqsim.formats.folding import require_inner_volume, require_unfoldable, usual_coils
from seqsim.formats.orientation_keys import slice_orientation
from seqsim.formats.overrides import FilledProtocol, Overrides, merged, overridden
from seqsim.formats.protocol_keys import ProtocolFile, ReadoutTable
from seqsim.formats.scanner_table import ImperfectionsTable, ScannerTable, build_scanner
from seqsim.formats.toml import read_toml, validated
from seqsim.formats.waveform_keys import WAVEFORMS, WaveformKeys
from seqsim.hardware.presets import PRESETS
from seqsim.hardware.scanner import Scanner
from seqsim.parts import EXCITATIONS, READOUTS
from seqsim.parts.keyed import KeyedReadout, PulseKeys
from seqsim.schemes import is_name

ProtocolSource = str | os.PathLike[str] | Mapping[str, Any]

_PARTS = {"excitation": Excitation, "encoding": Encoding, "readout": Readout, "frame": Frame}


@dataclass(frozen=True, eq=False)
class LoadedProtocol:
    """A checked file, and the folder from which its own file names count."""

    name: str
    folder: Path
    file: ProtocolFile
    parts: Mapping[str, Any] = field(default_factory=dict)
    """Objects from Python, by role, which replace the parts that the keys describe."""

    def __post_init__(self) -> None:
        file, usual = self.file, ReadoutTable()
        for key, value in file.readout:
            kinds = [kind for kind, readout in READOUTS.items() if key in readout.table.model_fields]
            if kinds and file.kind not in kinds and value != getattr(usual, key):
                named = " or ".join(map(repr, kinds))
                raise InputError(f"{self.name}: readout.{key} goes only with kind = {named}.")
        if file.pulses.selective is False and self._needs_selection:
            raise InputError(f"{self.name}: pulses.selective = false goes only with a line scan.")
        require_unfoldable(file, self.name)
        require_inner_volume(file, self.name, self.parts)
        if "frame" in self.parts and (file.geometry.normal or file.geometry.phase_direction):
            raise InputError(
                f"{self.name}: geometry.normal and phase_direction turn the slices, and so does the frame. "
                "Leave out the frame, or override those keys with None."
            )
        if file.timing.trigger == "respiratory" and self.scanner.profile.vendor == "ge":
            raise InputError(
                f"{self.name}: timing.trigger: GE's interpreter waits only for a cardiac trigger. "
                "Use trigger = 'cardiac', or none."
            )

    @property
    def phantom(self) -> str:
        """The phantom that `run` takes when none is named."""
        own = self.file.phantom
        return own if own.lower() in builtins("phantom") else str(self.folder / own)

    def content(self) -> dict[str, Any]:
        """The keys that the protocol gives, in their usual spelling."""
        parts = {"parts": dict(self.parts)} if self.parts else {}
        return self.file.model_dump(exclude_unset=True, exclude_none=True) | parts

    def with_defaults(self) -> dict[str, Any]:
        """All keys that go with the protocol's parts. None stands for a free time or an absent limit."""
        readout, scanner = self._keyed_readout, self.scanner
        others = {key for r in READOUTS.values() for key in r.table.model_fields} - {
            *readout.table.model_fields
        }
        content = self.file.model_dump(exclude={"readout": others})
        derived = {
            "readout": {"oversampling": readout.oversampling, **readout.defaults()},
            "diffusion": {"b0_volumes": self._volumes.added},
            "scanner": {
                "vendor": scanner.profile.vendor,
                "field_T": scanner.field_strength,
                "max_grad_mT_m": round(scanner.max_grad / MT_M, 9),
                "max_slew_T_m_s": scanner.max_slew,
                "max_stimulation_percent": round(100 * scanner.max_pns, 9),
                "coils": scanner.coils,
                "noise_mm3_sqrt_s": scanner.noise_density,
            },
        }
        if "encoding" not in self.parts and self._volumes.waveforms[0].waveform == "optimized":
            derived["diffusion"] |= {"b_delta": 1.0, "null_concomitant": True}
        if "excitation" not in self.parts:
            derived["readout"]["fat_saturation"] = self._fat_saturation
            derived["pulses"] = {"selective": self.protocol.selective} | self.protocol.excitation._defaults(
                self.protocol
            )
        return FilledProtocol(content | ({"parts": dict(self.parts)} if self.parts else {}), derived)

    def toml(self) -> str:
        """A part that is written in Python stands by its name, so that the file cannot be used without it."""
        names = {role: getattr(part, "name", "Frame") for role, part in self.parts.items()}
        return tomli_w.dumps(self.content() | ({"parts": names} if names else {}))

    def portable(self) -> LoadedProtocol:
        """With absolute file names, which hold in any output folder."""

        def anchored(name: str) -> str:
            path = self.folder / name.replace("\\", "/")
            return str(path.resolve()) if path.is_file() else name

        content, changes = self.content(), dict[str, Any]()
        if self.file.phantom.lower() not in builtins("phantom"):
            changes["phantom"] = anchored(self.file.phantom)
        if model := self.file.scanner.stimulation:
            changes["scanner"] = {"stimulation": anchored(model)}
        if tables := content["diffusion"].get("scheme"):
            named = [anchored(t) if isinstance(t, str) and not is_name(t) else t for t in tables]
            changes["diffusion"] = {"scheme": named}
        given = self.file.diffusion.waveform
        if (names := [given] if isinstance(given, str) else given) and set(names) - set(WAVEFORMS):
            named = [name if name in WAVEFORMS else anchored(name) for name in names]
            changes.setdefault("diffusion", {})["waveform"] = named[0] if isinstance(given, str) else named
        return self.changed(changes)

    def changed(self, changes: Mapping[str, Any]) -> LoadedProtocol:
        """With some keys replaced, as in `{"timing": {"te_ms": 80}}`. None removes a key."""
        return _loaded(merged(self.content(), changes), self.name, self.folder)

    @cached_property
    def scanner(self) -> Scanner:
        coils = usual_coils(self.file.readout.multiband, self.file.readout.acceleration)
        return build_scanner(self.file.scanner, self.file.imperfections, self.folder, coils)

    @cached_property
    def protocol(self) -> Protocol:
        file, shape, timing = self.file, self.file.geometry, self.file.timing
        times = (timing.te_ms, timing.small_delta_ms, timing.big_delta_ms, timing.mixing_ms, timing.tr_ms)
        te, small_delta, big_delta, mixing, tr = (scaled(time, MS) for time in times)
        (width, height), (columns, rows) = shape.fov_mm, shape.matrix
        axes, phase_sign = slice_orientation(shape.normal, shape.phase_direction)
        frame = self.parts.get("frame", Frame(axes))
        geometry = Geometry(
            (width * MM, height * MM),
            (columns, rows),
            shape.slice_thickness_mm * MM,
            shape.slices,
            shape.slice_gap_mm * MM,
            shape.slice_order,
            file.readout.multiband,
            phase_sign,
            shape.any_angle,
            file.readout.inner_volume,
        )
        trigger = timing.trigger, timing.trigger_delay_ms * MS, timing.shots_per_trigger
        excitation = EXCITATIONS[file.diffusion.preparation](file.pulses, self._fat_saturation)
        protocol = Protocol(
            self.name,
            self.scanner,
            self.parts.get("excitation", excitation),
            self.parts.get("encoding") or self._keyed_encoding(),
            self.parts.get("readout", self._keyed_readout),
            Frame(frame.rotation, shape.center_mm) if frame.center_mm is None else frame,
            geometry,
            self._diffusion(),
            Timing(te, small_delta, big_delta, mixing, tr, timing.dummy_scans, *trigger),
            Target(file.tissue.t1_ms * MS, file.tissue.t2_ms * MS),
            file.readout.averages,
            file.readout.interpolation,
            self._needs_selection if file.pulses.selective is None else file.pulses.selective,
            file.pulses.crusher_cycles,
            file.scanner.pulseq_version,
            any(
                value
                for table in (timing, file.readout, file.pulses)
                for key, value in table
                if key.endswith("_ms") and key != "trigger_delay_ms"
            ),
        )
        return for_any_angle(protocol) if shape.any_angle else protocol

    def warn_of_unused_keys(self) -> None:
        """Name the keys that have no effect, as those of a built-in part that another has replaced.

        It also says what was inferred from a waveform file, so that a design says that once.
        """
        if "encoding" not in self.parts:
            _ = self.protocol  # a refusal comes before any note
            for note in encoding_notes(self.file.diffusion, self._files, self.scanner.profile.raster):
                warn(f"{self.name}: {note}")
        readout, owned = self._keyed_readout, dict[str, dict[str, Any]]()
        usual = dict(ReadoutTable()) | readout.defaults() | {"oversampling": readout.usual_oversampling}
        own = {*readout.table.model_fields, "oversampling"} - {"reversed_b0", "multiband"}
        if not self.scanner.pns and self.scanner.max_pns != 1:
            warn(f"{self.name}: without a stimulation model, max_stimulation_percent is not used.")
        if self.file.readout.multiband == 1 and (self.file.readout.caipi_shift or 1) > 1:
            warn(f"{self.name}: without readout.multiband, caipi_shift is not used.")
        owned["readout"] = {f"readout.{key}": usual[key] for key in own} | {"pulses.line_ms": None}
        owned["excitation"] = {f"pulses.{key}": value for key, value in PulseKeys()} | {
            "pulses.selective": self._needs_selection,
            "readout.fat_saturation": None,
            "diffusion.preparation": "spin-echo",
        }
        owned["encoding"] = {f"diffusion.{key}": value for key, value in WaveformKeys()}
        if (frame := self.parts.get("frame")) and frame.center_mm is not None:
            given = self.file.geometry.center_mm
            if any(given) and not np.allclose(given, frame.center_mm):
                warn(f"{self.name}: the frame has a centre of its own, so geometry.center_mm is not used.")
        for role in sorted(owned.keys() & self.parts.keys()):
            values = {key: attrgetter(key)(self.file) for key in sorted(owned[role])}
            if unused := [key for key, value in values.items() if value not in (None, owned[role][key])]:
                warn(f"{self.name}: the {role} {self.parts[role].name} does not use {', '.join(unused)}.")

    @property
    def _keyed_readout(self) -> KeyedReadout:
        kind, keys = READOUTS[self.file.kind], self.file.readout
        return kind(keys, self.file.pulses, keys.oversampling or kind.usual_oversampling)

    @property
    def _fat_saturation(self) -> bool:
        given = self.file.readout.fat_saturation
        return self._keyed_readout.usual_fat_saturation if given is None else given

    @property
    def _needs_selection(self) -> bool:
        """A line scan selects its slice when it stores the echo, so its preparation may use hard pulses."""
        return not self.parts.get("readout", self._keyed_readout)._scans_lines

    @cached_property
    def _files(self) -> Files:
        if "encoding" in self.parts:
            return {}
        return load_files(
            self.file.diffusion, self.folder, self.scanner.profile.raster, f"{self.name}: diffusion"
        )

    @cached_property
    def _volumes(self) -> Volumes:
        return volumes(self.file.diffusion, self.folder, self.name, self._files)

    def _keyed_encoding(self) -> Encoding:
        table = self.file.diffusion
        once = "excitation" not in self.parts and table.preparation != "twice-refocused"
        return keyed_encoding(table, self._volumes.waveforms, self._files, once, f"{self.name}: diffusion")

    def _diffusion(self) -> Diffusion:
        table, rows, extra = self.file.diffusion, self._volumes.table, int(self.file.readout.reversed_b0)
        assert rows.b is not None
        b, directions = np.pad(rows.b, (0, extra)), np.pad(rows.directions, ((0, extra), (0, 0)))
        shapes = np.pad(self._volumes.shapes, (0, extra)) * ("encoding" not in self.parts)
        refocus, adjust = "refocus" in table.cross_terms, "adjust" in table.cross_terms
        return Diffusion(b, directions, refocus, adjust, extra, shapes=shapes)


def load_protocol(
    source: ProtocolSource | LoadedProtocol,
    overrides: Overrides | None = None,
    parts: Mapping[str, Any] | None = None,
) -> LoadedProtocol:
    """From a built-in's name, a file, or a mapping with the keys of a file. `parts` are objects by role."""
    if isinstance(source, LoadedProtocol):
        if not (overrides or parts):
            return source
        name, folder, content, text = source.name, source.folder, source.content(), ""
    elif isinstance(source, Mapping):
        name, folder, content, text = "protocol", Path(), dict(source), ""
        content = source.as_given() if isinstance(source, FilledProtocol) else content
    else:
        path = locate(source, "protocol")
        if path.suffix.lower() == ".seq":
            raise InputError(f"{source} is a Pulseq file, not a protocol. inspect, simulate and run take it.")
        name, folder, (content, text) = str(source), path.parent, read_toml(path)
        if {"region", "maps", "based_on"} & set(map(str.lower, content)):
            raise InputError(f"{source} is a phantom, not a protocol. Give it with --phantom.")
    if overrides:
        content, text = overridden(content, overrides, name), ""  # the file's lines would mislead
    return _loaded(merged(content, {"parts": parts}) if parts else content, name, folder, text)


def _loaded(content: Mapping[str, Any], name: str, folder: Path, text: str = "") -> LoadedProtocol:
    keys = dict(content)
    parts = _checked_parts(keys.pop("parts", None) or {}, name)
    if "readout" in parts and "kind" not in map(str.lower, map(str, keys)):
        keys["kind"] = next(iter(READOUTS))
    return LoadedProtocol(name, folder, validated(ProtocolFile, keys, name, text), parts)


def _checked_parts(given: Any, name: str) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise InputError(f"{name}: parts: must be a table of keys.")
    for role, part in given.items():
        if role not in _PARTS:
            raise InputError(f"{name}: parts.{role}: unknown key. {suggest(str(role), _PARTS)}")
        if isinstance(part, str):
            raise InputError(
                f"{name}: its {role} '{part}' is a part that is written in Python. "
                f"Give the object, as in seqsim.design(protocol, {role}=...)."
            )
        if part is not None and not isinstance(part, _PARTS[role]):
            found = "the class itself" if isinstance(part, type) else type(part).__name__
            raise InputError(f"{name}: {role} must be an instance of seqsim.{role.title()}, not {found}.")
    return {role: part for role, part in given.items() if part is not None}


class _ScannerFile(KeyTable):
    scanner: ScannerTable
    imperfections: ImperfectionsTable = ImperfectionsTable()


def load_scanner(source: ProtocolSource | LoadedProtocol, overrides: Overrides | None = None) -> Scanner:
    """From a preset's name, a protocol, or a file or mapping with only [scanner] and [imperfections]."""
    for key in overrides or ():
        if str(key).strip().partition(".")[0].lower() not in _ScannerFile.model_fields:
            raise InputError(
                f"overrides: {key} has no effect on a finished sequence. Only the keys under [scanner] and "
                "[imperfections] do."
            )
    if isinstance(source, LoadedProtocol):
        return load_protocol(source, overrides).scanner
    if isinstance(source, str) and source.lower() in PRESETS:
        source = {"scanner": {"preset": source}}
    if isinstance(source, Mapping):
        name, folder, content, text = "scanner", Path(), dict(source), ""
    else:
        path = locate(source, "protocol", also=PRESETS)
        name, folder, (content, text) = str(source), path.parent, read_toml(path)
    if overrides:
        content, text = overridden(content, overrides, name), ""
    if "kind" in map(str.lower, map(str, content)):
        return _loaded({key: v for key, v in content.items() if key != "parts"}, name, folder, text).scanner
    file = validated(_ScannerFile, content, name, text)
    return build_scanner(file.scanner, file.imperfections, folder)
