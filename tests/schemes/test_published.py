"""Schemes against the figures of Kingsley 2006 and Hasan 2002, as recomputed from their formulas."""

import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from seqsim.core.errors import InputError
from seqsim.schemes import all_merits, is_name, merits, multi_shell, named, names
from seqsim.schemes.table import encoding_matrix

TABLE_17 = {
    "3a": (2.25, 0, None, 0, 0.577),
    "4t": (3, 0.333, None, 0, 0.577),
    "6p": (2, 0.5, 2, 0.5, 0.707),
    "6v": (1.382, 0.447, 1.581, 0.596, 0.795),
    "7c": (1, 0.577, 1.528, 0.651, 0.807),
    "9p": (1, 0.707, 1.414, 0.667, 0.816),
    "10f": (1.146, 0.745, 1.581, 0.596, 0.795),
    "12u": (1.25, 0.8, 1.387, 0.533, 0.775),
    "13o": (1, 0.807, 1.627, 0.754, 0.874),
    "15e": (1, 0.809, 1.581, 0.724, 0.851),
    "16c": (1.146, 0.795, 1.581, 0.848, 0.923),
    "21c": (1, 0.851, 1.581, 0.873, 0.934),
    "25c": (1, 0.934, 1.581, 0.724, 0.851),
    "31c": (1, 0.934, 1.581, 0.897, 0.947),
    "6x": (1, 0.707, 2.618, 0.333, 0.679),
    "7x": (1, 0.816, 2.562, 0.460, 0.679),
    "7y": (1, 0.816, 2.590, 0.460, 0.679),
}
LEAST_SUMS = {"7c": 0.0718, "16c": 0.0147, "21c": 0.00795, "25c": 0.00159, "31c": 0.000457}
SUMS = {"3x": 3, "3a": 3, "4t": 0, "6p": 2, "6v": 1.53, "10f": 0.584, "12u": 0, "15e": 0.167}
ENERGIES = {6: 49.165, 12: 223.582, 23: 886.250, 24: 968.906, 30: 1543.865, 48: 4089.190, 64: 7393.484}


def condition(directions):
    return np.linalg.cond(encoding_matrix(directions))


@pytest.mark.parametrize(("name", "row"), TABLE_17.items())
@pytest.mark.slow
def test_table_17(name, row):
    found = all_merits(named(name))
    keys = ("b_merit", "gdp_max", "condition", "gas", "vdp_max")
    assert tuple(found[key] for key in keys) == pytest.approx(row, abs=5e-4)


@pytest.mark.parametrize(("name", "expected"), (LEAST_SUMS | SUMS).items())
def test_sums_to_three_figures(name, expected):
    assert float(f"{merits.balance(named(name)):.3g}") == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(("count", "expected"), ENERGIES.items())
def test_least_energies(count, expected):
    assert merits.energy(named(f"energy-{count}")) == pytest.approx(expected, abs=5e-4)


def test_thirty_directions_equal_the_public_set(field):
    public = np.loadtxt(field / "tables/caruyer_qspace_jones_030.txt")
    ours, theirs = (np.sort(np.abs(d @ d.T), axis=None) for d in (named("energy-30"), public))
    assert ours == pytest.approx(theirs, abs=1e-3)


@pytest.mark.parametrize("name", ["energy-6", "force-6", "variance-6"])
def test_three_costs_find_the_icosahedron(name):
    cosines = np.abs(named(name) @ named(name).T)[np.triu_indices(6, 1)]
    assert cosines == pytest.approx(1 / math.sqrt(5), abs=1e-5)


def test_force_and_energy_each_win_by_their_own_cost():
    def force(directions):
        return (1 / (1 - (directions @ directions.T)[np.triu_indices(12, 1)] ** 2)).sum()

    assert force(named("force-12")) < force(named("energy-12"))
    assert merits.energy(named("energy-12")) < merits.energy(named("force-12"))


@pytest.mark.parametrize("name", ["condition-6", "condition-20", f"6u-{math.sqrt((5 + 21**0.5) / 2)}"])
def test_least_condition(name):
    assert condition(named(name)) == pytest.approx(math.sqrt(7) / 2, abs=1e-4)


def test_total_variance():
    assert all_merits(named("variance-20"))["variance_ratio"] == pytest.approx(1, abs=1e-8)
    # Eq. 6 of Basser and Pierpaoli: each diagonal element has the variance 6/4, each other one 2/4.
    assert merits.total_variance(named("6p")) == pytest.approx(3 * 6 / 4 + 6 * 2 / 4)
    assert merits.total_variance(named("condition-6")) == pytest.approx(7.5, abs=1e-3)


def test_condition_range_bounds_random_rotations():
    assert merits.condition_range(named("10f")) == pytest.approx((math.sqrt(2.5),) * 2)
    low, high = merits.condition_range(named("7y"))
    turns = Rotation.from_quat(np.random.default_rng(5).normal(size=(5000, 4))).as_matrix()
    sampled = condition(named("7y") @ turns)
    assert low <= sampled.min() < low + 0.02
    assert high - 0.02 < sampled.max() <= high


@pytest.mark.parametrize("count", [6, 21, 46, 126])
def test_subdivided_icosahedra(count):
    directions = named(f"icosahedral-{count}")
    assert len(directions) == count
    assert condition(directions) == pytest.approx(math.sqrt(2.5))
    assert merits.spacing(directions)["min_angle_deg"] > 100 / math.sqrt(count)


def test_spirals_take_equal_steps():
    directions = named("spiral-200")
    steps = np.linalg.norm(np.diff(directions, axis=0), axis=1)[5:-5]
    assert steps == pytest.approx(math.sqrt(4 * math.pi / 200), rel=0.02)
    assert merits.energy(named("half-spiral-30")) == pytest.approx(ENERGIES[30], rel=0.005)


def test_shells_are_uniform_singly_and_together():
    small, large = multi_shell([12, 18])
    assert merits.energy(small) == pytest.approx(ENERGIES[12], rel=0.005)
    assert merits.energy(large) == pytest.approx(merits.energy(named("energy-18")), rel=0.005)
    assert merits.energy(np.vstack([small, large])) == pytest.approx(ENERGIES[30], rel=0.005)


@pytest.mark.parametrize("name", [n.replace("-N", "-21").replace("-U", "-0.4") for n in names()])
def test_every_name_gives_its_count_of_distinct_unit_rows(name):
    directions = named(name.upper())
    count = 21 if name.endswith("-21") else int(name.split("-")[0][:-1])
    assert is_name(name)
    assert np.linalg.norm(directions, axis=1) == pytest.approx(np.ones(count))
    assert math.isfinite(merits.energy(directions))


def test_a_caller_cannot_spoil_the_cache():
    named("6v")[:] = 0
    assert named("6v").any()


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("enrgy-45", "Did you mean 'energy-45'"),
        ("energy-5", "at least six"),
        ("energy-99999999", "limit"),
        ("icosahedral-50", "icosahedral-46"),
    ],
)
def test_bad_names(name, message):
    with pytest.raises(InputError, match=message):
        named(name)
