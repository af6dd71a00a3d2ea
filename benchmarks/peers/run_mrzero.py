"""Runs in the peers' environment: MRzeroCore on the file and voxels in a folder. Prints its best time."""

import json
import sys
import time
from pathlib import Path

import MRzeroCore as mr0
import numpy as np
import torch


def main(folder: Path) -> None:
    voxels = np.load(folder / "voxels.npz")
    count, size = len(voxels["pd"]), torch.tensor(voxels["size"], dtype=torch.float32)

    def tensor(values):
        return torch.tensor(values, dtype=torch.float32)

    data = mr0.SimData(
        PD=tensor(voxels["pd"]),
        T1=tensor(1 / voxels["r1"]),
        T2=tensor(1 / voxels["r2"]),
        T2dash=torch.full((count,), 1e6),
        D=tensor(voxels["diffusivity"] * 1e9),
        B0=tensor(voxels["b0"]),
        B1=torch.ones(1, count, dtype=torch.complex64),
        coil_sens=torch.ones(1, count, dtype=torch.complex64),
        size=tensor([0.24, 0.24, 0.0025]),
        affine=torch.eye(4),
        voxel_pos=tensor(voxels["centres"]),
        nyquist=0.5 / size,
        dephasing_func=lambda k, _: torch.sinc(k * size).prod(dim=1),
    )
    times = []
    for _ in range(4):  # the first warms up
        start = time.perf_counter()
        sequence = mr0.Sequence.import_file(str(folder / "shots.seq"))
        signal = mr0.execute_graph(mr0.compute_graph(sequence, data), sequence, data, print_progress=False)
        times.append(time.perf_counter() - start)
    np.save(folder / "signal.npy", signal.numpy().ravel())
    print(json.dumps({"seconds": min(times[1:])}))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
