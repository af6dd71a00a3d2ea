"""Stores what a release promises, in a new folder beside this file, where the tests find it.

With that release importable as `seqsim`:

    python tests/released/make.py v2

First add the release's new keys to `inputs/`, and its new outputs to `COMMANDS`. A stored folder is never
made again or edited. It holds:

    promises.json   names, signatures, flags, input keys, output files and their keys
    files.tar.xz    the inputs, and what the release wrote from them, less figures and reports
"""

import contextlib
import gzip
import json
import shutil
import sys
import tarfile
import tempfile
import tomllib
import warnings
from pathlib import Path
from typing import Literal, get_args, get_origin

import nibabel
import numpy as np
import promises

import seqsim
from seqsim.formats.phantom_file import PhantomFile
from seqsim.formats.protocol_keys import ProtocolFile

HERE = Path(__file__).resolve().parent
BLOCK = "--phantom inputs/phantoms/block.toml"
TABLES = ("bvec", "b", "dvs", "txt", "dat", "json")
MAPS = "all residuals noise covariance md_direct sra_direct fa_direct"
COMMANDS = [
    *(
        line
        for kind in ("epi", "line")
        for protocol in [f"inputs/protocols/{kind}.toml"]
        for line in (
            f"design {protocol} -o {kind}/design",
            f"inspect {kind}/design/sequence.seq --json > {kind}/inspect.json",
            f"simulate {kind}/design/sequence.seq {BLOCK} --scanner {protocol} -o {kind}/simulate",
            f"recon {kind}/simulate/raw.h5 -o {kind}/recon",
            f"fit {kind}/recon/dwi.nii.gz -o {kind}/fit",
            f"run {protocol} {BLOCK} --snr inf --bids -o {kind}/run",
            f"optimize {protocol} --time 120 -o {kind}/optimize",
        )
    ),
    "fit epi/recon/dwi.nii.gz --bval epi/recon/dwi.bval --bvec epi/recon/dwi.bvec -o epi/fit-fsl",
    f"simulate epi/design/sequence.seq {BLOCK} --engine bloch --spins 4096 -o unstored/bloch",
    "scheme energy-6+9 --b 500 1500 --json > unstored/shells.json",
    f"compare inputs/protocols/epi.toml inputs/protocols/line.toml {BLOCK} -o unstored/compare",
    f"fit inputs/noisy.nii.gz --table inputs/noisy.b --maps {MAPS} --bootstrap wild --samples 20"
    " -o unstored/maps",
    *(f"scheme energy-7 --b 400 1000 --b0-volumes 1 -o schemes/table.{suffix}" for suffix in TABLES),
]
"""Of `unstored/`, only the file names and keys are kept."""


def write_images(inputs):
    """The maps of maps.toml, with axes that are swapped and mirrored, and a small scan to bootstrap."""
    random = np.random.default_rng(0)
    affine = np.array([[0, -8, 0, 20], [7, 0, 0, -30], [0, 0, 6, 10], [0, 0, 0, 1.0]])
    shape = (5, 7, 3)
    images = {"pd": random.uniform(0.2, 1, shape), "t2": random.uniform(50, 120, shape)}
    six = np.array([1.1, 0.7, 0.5, 0.4, -0.25, -0.15]) * 1e-3
    for name, order in {
        "mrtrix": [0, 1, 2, 3, 4, 5],
        "fsl": [0, 3, 4, 1, 5, 2],
        "dipy": [0, 3, 1, 4, 5, 2],
    }.items():
        images[name] = random.uniform(0.5, 1.5, (*shape, 1)) * six[order]
    for name, data in images.items():
        nibabel.Nifti1Image(data.astype(np.float32), affine).to_filename(inputs / f"phantoms/{name}.nii.gz")
    table = seqsim.scheme("21c", b_s_mm2=1000, b0_volumes=2)
    table.save(inputs / "noisy.b")
    scan = np.exp(-table.b_s_mm2 * (table.directions**2 @ six[:3])) + random.normal(0, 0.01, (4, 4, 2, 23))
    nibabel.Nifti1Image(scan.astype(np.float32), np.eye(4)).to_filename(inputs / "noisy.nii.gz")


def input_keys(kind, path=""):
    """Each key of a file's model, and "key = value" for each value of a closed list."""
    for name, field in getattr(kind, "model_fields", {}).items():
        yield f"{path}/{name}"
        yield from input_keys(field.annotation, f"{path}/{name}")
    for inner in get_args(kind):
        yield from [f"{path} = {inner}"] if get_origin(kind) is Literal else input_keys(inner, path)


def require_every_key(folder, model):
    """The tests hold a key by opening a file that uses it."""
    keys = set(input_keys(model))
    used = set().union(
        *(promises.used_keys(tomllib.loads(p.read_text("utf-8"))) for p in folder.glob("*.toml"))
    )
    assert keys <= used, f"no file in {folder} has {sorted(keys - used)}"
    return sorted(keys)


def expected_values():
    """What the inputs meant to this release: each protocol's volumes and each phantom's signal."""
    Path("expected").mkdir()
    for path in sorted(Path("inputs/protocols").glob("*.toml")):
        design = seqsim.design(path)
        np.save(f"expected/{path.stem}.volumes.npy", np.c_[design.directions, design.b_nominal])
    for path in sorted(Path("inputs/phantoms").glob("*.toml")):
        signal = seqsim.simulate("epi/design/sequence.seq", path).signal
        np.save(f"expected/{path.stem}.signal.npy", signal[0, :: promises.STRIDE])


def pack(target):
    """Without owners, times, or any path of the machine that made it."""
    with tarfile.open(target, "w:xz") as archive:
        for path in sorted(Path().rglob("*"), key=lambda path: (path.name, path)):
            if path.is_file() and path.suffix not in (".png", ".html") and path.parts[0] != "unstored":
                content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
                for place in (Path.cwd(), HERE, Path(seqsim.__file__).parent):
                    assert bytes(place) not in content, f"{path} names {place}"
                entry = tarfile.TarInfo(path.as_posix())
                entry.size = path.stat().st_size
                with path.open("rb") as file:
                    archive.addfile(entry, file)


def store(folder):
    warnings.simplefilter("ignore", seqsim.SeqsimWarning)
    folder.mkdir()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        inputs = shutil.copytree(HERE / "inputs", Path("inputs"))
        write_images(inputs)
        content = {
            "version": seqsim.__version__,
            "python": promises.python_names(),
            "command_line": promises.command_line(),
            "input_keys": {
                "protocols": require_every_key(inputs / "protocols", ProtocolFile),
                "phantoms": require_every_key(inputs / "phantoms", PhantomFile),
            },
            "commands": COMMANDS,
        }
        promises.play(COMMANDS)
        content |= {"outputs": promises.outputs(), "results": promises.results()}
        expected_values()
        pack(folder / "files.tar.xz")
    (folder / "promises.json").write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")


if __name__ == "__main__":
    store(HERE / sys.argv[1])
