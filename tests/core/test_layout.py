"""The layout's vector and its tree stand for each other, whatever the bounds."""

from dataclasses import replace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sksysid._core.compiler import double_precision
from sksysid._core.layout import Layout, flatten

quick = settings(derandomize=True, database=None, deadline=None, max_examples=40)
shapes = st.lists(st.lists(st.integers(1, 3), max_size=2), min_size=1, max_size=4)
seeds = st.integers(0, 2**31)


def random_trees(shapes, seed):
    """Values of any size, each with no, one or two bounds, and free or fixed."""
    rng, trees = np.random.default_rng(seed), ({}, {}, {}, {})
    for key, shape in enumerate(shapes):
        size = 10.0 ** rng.uniform(-6, 6, shape)
        value = size * rng.standard_normal(shape)
        gaps = size * rng.choice([0.01, 1.0, 100.0, np.inf], (2, *shape))
        parts = value, rng.random(shape) < 0.7, value - gaps[0], value + gaps[1]
        for tree, part in zip(trees, parts):
            tree[f"p{key}"] = np.asarray(part)
    return trees


@quick
@given(shapes, seeds)
def test_the_start_unpacks_to_the_values(shapes, seed):
    p, free, *bounds = random_trees(shapes, seed)
    layout = Layout.of(p, free, bounds)
    assert layout.size == flatten(free).sum()
    unpacked = layout.unpack(layout.start(), np)
    assert {k: v.shape for k, v in unpacked.items()} == {k: p[k].shape for k in p}
    assert_allclose(flatten(unpacked), flatten(p), rtol=1e-8)


@settings(quick, max_examples=10)
@given(shapes, seeds)
def test_any_vector_keeps_the_bounds_and_comes_back(shapes, seed):
    p, free, lower, upper = random_trees(shapes, seed)
    layout = Layout.of(p, free, (lower, upper))
    vector = layout.start() + np.random.default_rng(seed).normal(0, 2, layout.size)
    moved = flatten(tree := layout.unpack(vector, np))
    assert np.all((flatten(lower) <= moved) & (moved <= flatten(upper)))
    assert_array_equal(moved[flatten(free) == 0], flatten(p)[flatten(free) == 0])
    assert_allclose(layout.at(tree).start(), vector, rtol=1e-8, atol=1e-8)
    with double_precision():
        assert_allclose(flatten(layout.unpack(vector)), moved, rtol=1e-12)


@quick
@given(st.integers(1, 4), seeds)
def test_a_record_reads_its_own_row_and_all_that_is_shared(n_records, seed):
    p, free, *bounds = random_trees([[2], [n_records, 3]], seed)
    layout = replace(Layout.of(p, free, bounds), per_record=("p1",))
    for label in range(n_records):
        own, places = layout.of_record(label)
        seen = own.unpack(layout.start()[places], np)
        assert_allclose(seen["p0"], p["p0"], rtol=1e-8)
        assert_allclose(seen["p1"], p["p1"][[label]], rtol=1e-8)
