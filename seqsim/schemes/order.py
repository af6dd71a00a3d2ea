"""The order in which a scheme's volumes are acquired."""

import numpy as np

from seqsim.core.arrays import Floats, Ints


def uniform_order(directions: Floats, shell: Ints | None = None) -> Ints:
    """Order the volumes so that the directions are nearly uniform wherever the scan is interrupted.

    Shells take turns in proportion to their size. The unweighted volumes form one, which goes first. Each
    turn goes to the direction that the earlier ones repel least, with those of its own shell counted twice.
    Several first directions are tried, and the order whose beginnings have the least energy wins.

    Parameters
    ----------
    directions
        (N, 3) unit vectors, or zero rows for unweighted volumes.
    shell
        (N,) as `Table.shell`. By default all weighted volumes are one shell.

    Returns
    -------
    Ints
        (N,) row indices, in the order in which to play them.
    """
    live = np.asarray(directions.any(axis=1))
    shell = live.astype(int) if shell is None else shell
    labels, counts = np.unique(shell, return_counts=True)
    due = np.concatenate([np.arange(count) / count for count in counts])
    starts = np.flatnonzero(shell == shell[live].min(initial=shell.max()))[: 1 + 10**7 // len(shell) ** 2]
    tries, order = np.arange(len(starts)), []
    potential = np.zeros((len(starts), len(shell)))
    energy, score = np.zeros(len(starts)), np.zeros(len(starts))
    potential[tries, starts] = -1e-6
    for played, turn in enumerate(np.repeat(labels, counts)[np.argsort(due, kind="stable")], start=1):
        rows = np.where(shell == turn, potential, np.inf).round(9).argmin(axis=1)
        order.append(rows)
        energy = energy + potential[tries, rows]
        score += energy / played**2
        cosine = directions[rows] @ directions.T
        repulsion = (1 + 1e-6 - cosine) ** -0.5 + (1 + 1e-6 + cosine) ** -0.5
        potential += repulsion * (1 + (shell == turn)) * np.outer(live[rows], live)
        potential[tries, rows] = np.inf
    return np.array(order)[:, score.round(6).argmin()]


def load_order(vectors: Floats) -> Ints:
    """Order the volumes so that each gradient axis has an even duty cycle, which spreads its heating.

    An axis's load is its squared amplitude. Each turn goes to the row that most opposes the load that has
    built up on the axes above their mean rates.

    Parameters
    ----------
    vectors
        (N, 3) amplitudes of the diffusion gradients, in any unit.

    Returns
    -------
    Ints
        (N,) row indices, in the order in which to play them. The first row stays first.
    """
    load = (vectors / (np.abs(vectors).max() or 1)) ** 2
    excess = load - load.mean(axis=0)
    built_up, played, order = np.zeros(3), np.zeros(len(load)), []
    for _ in load:
        row = int((excess @ built_up + played).round(9).argmin())
        order.append(row)
        built_up, played[row] = built_up + excess[row], np.inf
    return np.array(order)
