"""Signs, orders, rotation, and the rules for a tensor."""

import itertools
import re

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from seqsim import schemes
from seqsim.schemes import Table, merits, named
from seqsim.schemes.table import unit


def scattered(count, seed=0):
    return unit(np.random.default_rng(seed).normal(size=(count, 3)))


def test_balancing_equals_a_full_search():
    directions = scattered(11)
    sums = np.array(list(itertools.product([1, -1], repeat=11))) @ directions
    result = schemes.balanced(directions)
    assert merits.balance(result) == pytest.approx((sums**2).sum(axis=1).min())
    assert np.abs((result * directions).sum(axis=1)) == pytest.approx(1)


def test_balancing_a_large_hemisphere():
    assert merits.balance(schemes.balanced(np.abs(scattered(300)))) < 1e-3


def test_opposites_follow_weighted_volumes_only():
    table = schemes.with_opposites(Table(np.array([[0.0, 0, 0], [1, 0, 0]]), np.array([0, 1e9])))
    assert table.directions.tolist() == [[0, 0, 0], [1, 0, 0], [-1, 0, 0]]
    assert table.b.tolist() == [0, 1e9, 1e9]


def test_an_interrupted_scan_stays_uniform():
    directions = named("energy-64")
    order = schemes.uniform_order(directions)
    assert sorted(order) == list(range(64))
    for count, least in {12: 223.582, 24: 968.906, 48: 4089.19}.items():
        assert merits.energy(directions[order[:count]]) < 1.01 * least


def test_shells_and_unweighted_volumes_take_turns():
    shell = np.repeat([2, 1, 0], [20, 10, 5])
    order = schemes.uniform_order(scattered(35) * (shell > 0)[:, None], shell)
    assert shell[order[0]] == 0
    assert all(np.bincount(part).tolist() == [1, 2, 4] for part in shell[order].reshape(5, 7))


def test_load_order_beats_chance():
    vectors = np.vstack([np.zeros((4, 3)), scattered(30, 1) * 0.03, scattered(30, 2) * 0.06])

    def hottest(order):
        return np.lib.stride_tricks.sliding_window_view(vectors[order] ** 2, 8, axis=0).sum(axis=-1).max()

    order, random = schemes.load_order(vectors), np.random.default_rng(0)
    assert sorted(order) == list(range(64))
    assert order[0] == 0
    assert hottest(order) < min(hottest(random.permutation(64)) for _ in range(200))


@pytest.mark.parametrize(("name", "best"), [("3x", 2.25), ("4t", 3), ("6p", 2)])
def test_rotation_finds_the_known_best_merit(name, best):
    start = Rotation.from_rotvec([0.3, -0.5, 0.2]).apply(named(name))
    turned = schemes.rotate_for_merit(start)
    assert schemes.b_merit(turned) == pytest.approx(best, abs=1e-3)
    assert turned @ turned.T == pytest.approx(start @ start.T)


def test_rotation_leaves_the_best_alone():
    assert np.array_equal(schemes.rotate_for_merit(named("6p")), named("6p"))


ANGLES = np.arange(8) * 0.7
FLAT = [[1, 0, 0], [0, 1, 0], [1, 1, 0]]


@pytest.mark.parametrize(
    ("vectors", "rule"),
    [
        (named("4t"), "at least six directions are needed, and there are 4"),
        ([[0, 0, 0], *named("6v")[:5], -named("6v")[1]], "rows 3 and 7 are parallel or antiparallel"),
        ([*FLAT, [1, -1, 0], [0, 0, 1], [1, 2, 3]], "rows 1, 2, 3, 4 lie in one plane"),
        ([*FLAT, [0, 0, 1], [1, -2, 1], [1, -2, -1]], "rows 1, 2, 3 lie in one plane and rows 4, 5, 6 in"),
        (np.column_stack([np.cos(ANGLES), np.sin(ANGLES), np.ones(8)]).round(4), "one cone"),
    ],
)
def test_the_broken_rule_is_named(vectors, rule):
    assert re.search(rule, schemes.tensor_fault(np.array(vectors, dtype=float)))


def test_which_directions_give_the_trace():
    assert all(schemes.gives_trace(named(name)) for name in ("3x", "3a", "4t", "6v"))
    assert not schemes.gives_trace(np.eye(3)[:2])
    assert not schemes.gives_trace(np.array([[1.0, 0, 0], [0, 1, 0], [1, 1, 1]]))


def test_rules_may_be_broken_beyond_a_good_six():
    assert schemes.tensor_fault(np.vstack([named("13e"), -named("13e"), np.zeros(3)])) is None
