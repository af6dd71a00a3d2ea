"""`seqsim.scheme`: make, judge and convert tables of directions."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from seqsim import schemes
from seqsim.api.arguments import checked
from seqsim.core.arrays import Floats
from seqsim.core.errors import InputError, suggest, warn
from seqsim.core.limits import MAX_VOLUMES, require_within
from seqsim.core.units import S_MM2
from seqsim.formats.json_text import write_json
from seqsim.formats.output import output_files
from seqsim.formats.tables import read_entries, write_table
from seqsim.formats.tables.checks import is_unit, require_plausible_b
from seqsim.formats.tables.entries import TableEntries, warn_of_derived
from seqsim.formats.tables.export import USUAL_B
from seqsim.schemes import Table
from seqsim.schemes.merits import spacing
from seqsim.schemes.table import unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHELLS = re.compile(r"energy-([0-9]{1,9}(?:\+[0-9]{1,9})+)", re.IGNORECASE)
_ORDERS = ("uniform", "load")


@dataclass(frozen=True, eq=False, repr=False)
class Scheme:
    """A table of diffusion directions in world axes, as `seqsim.scheme` returns it.

    Attributes
    ----------
    name
        The name or file that it came from, or "directions" for an array.
    """

    name: str
    _table: Table
    _affine: Floats | None = None
    _in_fsl_axes: bool = False
    """Whether it was read from FSL files without their image, which leaves its world axes unknown."""

    @property
    def directions(self) -> Floats:
        """The direction of each volume.

        Returns
        -------
        ndarray
            (N, 3) unit vectors in world axes. An unweighted volume has a row of zeros.
        """
        return self._table.directions

    @property
    def b_s_mm2(self) -> Floats | None:
        """The b-value of each volume.

        Returns
        -------
        ndarray or None
            (N,) in s/mm², or None if the scheme has directions only.
        """
        return None if self._table.b is None else self._table.b / S_MM2

    @cached_property
    def merits(self) -> dict[str, float | None]:
        """The figures of merit of all weighted directions together, whatever their shell.

        Returns
        -------
        dict
            `b_merit`: the b that all directions reach, over the b of one gradient axis.
            `min_angle_deg`, `gdp_max`: the least angle between two directions, and its cosine.
            `vdp_max`: the cosine from the worst-served axis to its nearest direction.
            `gas`: the guaranteed anisotropic sensitivity.
            `balance`: the squared length of the directions' sum.
            `energy`: their electrostatic energy.
            `condition`, `condition_min`, `condition_max`: the condition number of the tensor fit, and its
            range over rotations of the set.
            `total_variance`, `variance_ratio`: the summed variance of the tensor's elements, and its ratio
            to that of `6v` in the same time. These last five are None if the set gives no tensor.
        """
        return schemes.all_merits(self.directions[self._table.weighted])

    def to_dict(self) -> dict[str, Any]:
        """Return the table and its merits, as `seqsim scheme --json` prints them.

        Returns
        -------
        dict
            The keys of `merits`, with `name`, `volumes`, `b0_volumes`, `shells`, `directions`, `b_s_mm2`, and
            `tensor_fault`, which says why the set gives no tensor or is None.
        """
        shell, b = self._table.shell, self.b_s_mm2
        shells = [
            {"b_s_mm2": None if b is None else float(b[rows].mean()), "count": int(rows.sum())}
            | spacing(self.directions[rows])
            for rows in (shell == index for index in range(1, shell.max() + 1))
        ]
        return {
            "name": self.name,
            "volumes": len(self._table),
            "b0_volumes": int((shell == 0).sum()),
            "tensor_fault": _tensor_fault(self._table),
            **self.merits,
            "shells": shells,
            "directions": self.directions.tolist(),
            "b_s_mm2": None if b is None else b.tolist(),
        }

    def figure(self) -> "Figure":
        """Plot the directions on the sphere.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from seqsim.figures.sphere import sphere_figure

        return sphere_figure(self._table, self.name)

    @checked
    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the table, its merits or its plot.

        Parameters
        ----------
        path
            Its suffix chooses the format. FSL: .bvec, with a .bval beside it. MRtrix: .b. Siemens: .dvs.
            Philips: .txt. GE: .dat. The merits: .json. The plot: .png, .svg or .pdf.
        overwrite
            Replace any file of that name. Without it, only a plot that seqsim drew is replaced.
        """
        from seqsim.figures.style import save_figure

        with output_files(Path(path), overwrite) as staged:
            if staged.suffix.lower() == ".json":
                write_json(staged, self.to_dict())
            elif staged.suffix.lower() in (".png", ".svg", ".pdf"):
                save_figure(self.figure(), staged)
            else:
                write_table(staged, self._table, self._affine)

    def __repr__(self) -> str:
        return f"<Scheme {self.name}: {len(self._table)} volumes>"

    def _repr_png_(self) -> bytes:
        from seqsim.figures.style import png_bytes

        return png_bytes(self.figure())


@checked
def scheme(
    source: str | PathLike[str] | Floats,
    *,
    b_s_mm2: float | Floats | Sequence[float] = (),
    b0_volumes: int = 0,
    count: int | None = None,
    image: str | PathLike[str] | None = None,
    rotate: bool = False,
    balance: bool = False,
    order: Literal["uniform", "load"] | None = None,
    opposites: bool = False,
    bvalue_scaling: bool = False,
) -> Scheme:
    """Make or read a table of directions, and rearrange it if asked. Nothing is written.

    Parameters
    ----------
    source
        A name such as "21c" or "energy-30", shells such as "energy-30+60", a file, or (N, 3) unit rows.
    b_s_mm2
        One b-value for each shell, in s/mm². For a table that has its own shells, the largest b-value. For
        a GE file, that of a vector of length 1, as it is entered at the scanner.
    b0_volumes
        The number of unweighted volumes to put in front.
    count
        Picks one set of a Siemens or GE file by its number of directions.
    image
        The NIfTI image to whose voxel axes FSL files refer, read or written.
    rotate
        Rotate the set so that it reaches the largest b for a given gradient limit on each axis (BMerit).
    balance
        Choose each direction's sign so that the vector sum of each shell is as short as possible.
    order
        "uniform" keeps an interrupted scan uniform; "load" spreads the load of each gradient axis.
    opposites
        Follow each direction with its opposite.
    bvalue_scaling
        Multiply each b by its vector's squared length, so that a zero vector is b = 0. Without it, other
        lengths than 1 are refused unless they clearly mean nothing, as in 1, 1, 0. A row with a b-value and
        no direction is then left out with a warning.

    Returns
    -------
    Scheme
        Its `directions` are (N, 3) in world axes, and its `b_s_mm2` are (N,).
    """
    from seqsim.formats.nifti import read_affine

    b = np.atleast_1d(np.asarray(b_s_mm2, dtype=float)) * S_MM2
    if b.ndim > 1:
        raise InputError(f"b_s_mm2 must be a number or a list of numbers, not of the shape {b.shape}.")
    if (b == 0).any():
        raise InputError("Ask for unweighted volumes with b0_volumes (--b0-volumes), not with a b of 0.")
    for value in b:
        require_plausible_b(np.array([value]), lambda _: "b_s_mm2 (--b)")
    affine = None if image is None else read_affine(Path(image))
    name, table = _load(source, b, count, affine, bvalue_scaling)
    table = _arranged(_with_b0(table, b0_volumes), rotate, balance, order)
    if fault := _tensor_fault(table):
        warn(f"{name} cannot give a tensor: {fault}.")
    table = schemes.with_opposites(table) if opposites else table
    return Scheme(name, table, affine, affine is None and is_fsl_name(name))


def is_fsl_name(name: str) -> bool:
    """Tell whether a file with this name is read as one of FSL's pair, such as `dwi.bvec` or `bvals`."""
    return name.lower().rpartition(".")[2] in ("bval", "bvals", "bvec", "bvecs")


def _tensor_fault(table: Table) -> str | None:
    return schemes.tensor_fault(table.directions * table.weighted[:, None])


def _load(
    source: str | PathLike[str] | Floats, b: Floats, count: int | None, affine: Floats | None, scaling: bool
) -> tuple[str, Table]:
    if not isinstance(source, str | PathLike):
        vectors = np.asarray(source, dtype=float)
        if vectors.ndim != 2 or vectors.shape[1] != 3 or not len(vectors):
            raise InputError(f"Directions must have the shape (N, 3), not {vectors.shape}.")
        return "directions", _from_entries(
            TableEntries(vectors, None, lambda row: f"Row {row + 1}"), b, scaling
        )
    text, path = str(source), Path(source)
    if match := _SHELLS.fullmatch(text):
        counts = [int(number) for number in match[1].split("+")]
        if len(b) != len(counts):
            raise InputError(f"'{text}' has {len(counts)} shells. Give as many b-values (--b), not {len(b)}.")
        return text, Table(np.vstack(schemes.multi_shell(counts)), np.repeat(b, counts))
    if isinstance(source, str) and (
        schemes.is_name(text) or not (path.exists() or path.suffix or path.parent.name)
    ):
        return text, _with_b_values(Table(schemes.named(text)), b)
    entries = read_entries(
        path, float(b.max()) if len(b) else None, count, affine=affine, assumed_b_max=USUAL_B
    )
    if count is not None and count != len(entries):
        raise InputError(f"{path} holds one set, of {len(entries)} directions and not {count}.")
    if not scaling and entries.derived.any() and not entries.derived.all():
        table = _from_entries(entries.take(np.flatnonzero(~entries.derived)), b, scaling)
        warn_of_derived(str(path), np.flatnonzero(entries.derived))
        return path.name, table
    return path.name, _from_entries(entries, b, scaling)


def _from_entries(entries: TableEntries, b: Floats, scaling: bool) -> Table:
    if scaling and entries.b is None and (entries.vectors.any(axis=1) & ~is_unit(entries.vectors)).any():
        if not len(b):
            raise InputError("These vectors have no b-values to scale. Give that of length 1 with --b.")
        entries = replace(entries, b=np.full(len(entries), b.max()), console_b=float(b.max()))
    return _with_b_values((entries.scaled() if scaling else entries).table(), b, entries.console_b)


def _with_b_values(table: Table, b: Floats, console_b: float | None = None) -> Table:
    """Repeat one shell for each b, or scale several so that `console_b`, or else the largest, becomes b."""
    if not len(b):
        return table
    if table.b is None or table.shell.max() == 1 < len(b):
        require_within(len(b) * len(table), MAX_VOLUMES, "Volumes")
        share = table.b / console_b if table.b is not None and console_b else 1.0
        return Table(np.tile(table.directions, (len(b), 1)), np.outer(b, share * table.weighted).ravel())
    if len(b) > 1:
        raise InputError("This table has shells of its own. Give one b-value, for the largest.")
    return Table(table.directions, table.b * (b[0] / (console_b or table.b.max())))


def _with_b0(table: Table, volumes: int) -> Table:
    if not 0 <= volumes <= MAX_VOLUMES:
        raise InputError(f"The number of b = 0 volumes must be 0 to {MAX_VOLUMES:,}, not {volumes}.")
    b = None if table.b is None else np.r_[np.zeros(volumes), table.b]
    return Table(np.vstack([np.zeros((volumes, 3)), table.directions]), b)


def _arranged(table: Table, rotate: bool, balance: bool, order: str | None) -> Table:
    if order is not None and order not in _ORDERS:
        raise InputError(f"There is no order '{order}'. {suggest(order, _ORDERS)}")
    directions, shell = table.directions.copy(), table.shell
    amplitude = 1.0 if table.b is None else np.sqrt(table.b)[:, None]
    if rotate:
        directions = unit(schemes.rotate_for_merit(directions * amplitude))
    for index in range(1, shell.max() + 1) if balance else ():
        directions[shell == index] = schemes.balanced(directions[shell == index])
    table = Table(directions, table.b)
    if order == "uniform":
        return table.take(schemes.uniform_order(directions, shell))
    return table.take(schemes.load_order(directions * amplitude)) if order else table
