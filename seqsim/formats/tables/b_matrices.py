"""Full b-matrices beside an image: s/mm² in world axes, as xx, yy, zz, xy, xz, yz, not doubled."""

from pathlib import Path

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.errors import InputError, warn
from seqsim.core.limits import MAX_VOLUMES, require_memory, require_within
from seqsim.core.tensors import to_matrix, to_six, trace
from seqsim.core.units import S_MM2
from seqsim.formats.grids import in_order_of
from seqsim.formats.tables.checks import Place, first, require_plausible_b
from seqsim.formats.tables.fsl import find_beside
from seqsim.formats.tables.rows import Rows, format_rows, parse_rows, table_text

_HEADING = "# xx yy zz xy xz yz: s/mm^2, world axes, not doubled\n"


def write_b_matrices(stem: Path, b: Floats, affine: Floats) -> None:
    """Write b-matrices in s/mm² as the text file `<stem>.bmatrix`.

    If they vary over the image, that file has their mean. `<stem>_bmatrix.nii.gz` then has them in full, as
    (X, Y, Z, N, 6) with axes of length 1 where they are constant.

    Parameters
    ----------
    stem
        The image's path without its suffix.
    b
        (..., N, 6) in s/m² and world axes.
    affine
        (4, 4) that of the image.
    """
    from seqsim.formats.nifti import write_image

    each = b.reshape(-1, *b.shape[-2:]) / S_MM2
    Path(f"{stem}.bmatrix").write_bytes((_HEADING + format_rows(each.mean(axis=0), ".10g")).encode())
    if len(each) > 1:
        write_image(Path(f"{stem}_bmatrix.nii.gz"), each.reshape((1,) * (5 - b.ndim) + b.shape), affine)


def find_b_matrices(stem: Path) -> Path | None:
    """Find the b-matrices of the image whose path without suffix is `stem`. An image wins over text."""
    return find_beside(
        stem, f"{stem.name}_bmatrix.nii.gz", f"{stem.name}_bmatrix.nii", f"{stem.name}.bmatrix"
    )


def read_b_matrices(path: Path, affine: Floats | None = None) -> Floats:
    """Read and check a file of b-matrices in s/mm².

    Parameters
    ----------
    path
        Text with six or nine numbers in a row, or a NIfTI image.
    affine
        (4, 4) that of the diffusion images. An image of b-matrices is brought to the order of their axes.

    Returns
    -------
    Floats
        In s/m²: (N, 6) from text, or (X, Y, Z, N, 6) from an image.
    """
    from seqsim.formats.nifti import read_image

    if path.name.lower().endswith((".nii", ".nii.gz")):
        b, own = read_image(path)
        if b.ndim != 5 or b.shape[-1] != 6 or np.iscomplexobj(b):
            raise InputError(
                f"{path}: an image of b-matrices must be real and (X, Y, Z, N, 6), not {b.shape}."
            )
        if affine is not None:
            b = _on_grid(b, own, affine, path)
        return checked_b_matrices(b, lambda volume: f"{path}, volume {volume + 1}")
    rows = parse_rows(table_text(path), path)
    require_within(len(rows.lines), MAX_VOLUMES, f"{path}: volumes")
    if (values := _by_headings(rows)) is None:
        rows = rows.narrowed(6, 9)
        values = rows.array(9 if len(rows.numbers[0]) == 9 else 6)
    if values.shape[1] == 6:
        return checked_b_matrices(values, rows.place)
    matrices = values.reshape(-1, 3, 3)
    if (row := first(~np.isclose(matrices, matrices.mT, rtol=1e-3, atol=0.01).all(axis=(1, 2)))) is not None:
        raise InputError(f"{rows.place(row)}: these nine numbers are not a symmetric matrix.")
    return checked_b_matrices(to_six(matrices), rows.place)


def _by_headings(rows: Rows) -> Floats | None:
    """Return all nine elements, or the six of either triangle, in our order. None if they are not headed."""
    for names in (
        "xx xy xz yx yy yz zx zy zz",
        "xx yy zz xy xz yz",
        "xx yy zz yx zx zy",
        "xx yy zz xy zx yz",
    ):
        if (values := rows.named(*names.split())) is not None:
            rows.warn_of_unread(*names.split())
            return values
    return None


def _on_grid(b: Floats, own: Floats, affine: Floats, path: Path) -> Floats:
    """Reorder b-matrices with the affine `own` for images with `affine`. A constant axis may lie anywhere."""
    ordered, moved = in_order_of(b, own, affine)
    varying = np.flatnonzero(np.array(ordered.shape[:3]) > 1)
    if np.allclose(np.linalg.solve(affine, moved)[varying], np.eye(4)[varying], atol=0.01):
        return ordered
    warn(f"{path}: its affine puts it on another grid than the images. It is applied voxel by voxel.")
    return b


def checked_b_matrices(b_s_mm2: Floats, place: Place) -> Floats:
    """Check b-matrices and convert them to SI units.

    They must be finite and of a plausible size. A clearly negative eigenvalue is refused too: it means that
    the elements are in another order, or doubled.

    Parameters
    ----------
    b_s_mm2
        (..., N, 6) in s/mm².
    place
        Names a volume in the InputError.

    Returns
    -------
    Floats
        (..., N, 6) in s/m².
    """
    require_memory(32 * b_s_mm2.size, "This image of b-matrices", "Give constant axes a length of 1.")
    each = b_s_mm2.reshape(-1, *b_s_mm2.shape[-2:]).astype(float)
    if (row := first(~np.isfinite(each).all(axis=(0, 2)))) is not None:
        raise InputError(f"{place(row)}: the b-matrix is not finite.")
    least = np.linalg.eigvalsh(to_matrix(each))[..., 0]
    if (row := first((least < -0.01 * trace(each) - 1).any(axis=0))) is not None:
        raise InputError(
            f"{place(row)}: the b-matrix has a negative eigenvalue. Its elements must be in the order "
            "xx, yy, zz, xy, xz, yz, and not doubled."
        )
    require_plausible_b(trace(each).max(axis=0) * S_MM2, place)
    return np.asarray(each.reshape(b_s_mm2.shape) * S_MM2)
