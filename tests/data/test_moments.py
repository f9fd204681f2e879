"""Lag moments do not depend on how a record was split."""

from functools import reduce

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sksysid._data.moments import LagMoments


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(st.lists(st.integers(0, 40), min_size=2, max_size=6), st.integers(1, 12))
def test_any_split_in_any_order_gives_the_sums_of_the_whole(lengths, max_lag):
    rows = np.random.default_rng(lengths).standard_normal((sum(lengths), 2)) + 3
    chunks = np.split(rows, np.cumsum(lengths)[:-1])
    parts = [LagMoments.of(chunk, max_lag) for chunk in chunks]
    expected = [rows[k:].T @ rows[: len(rows[k:])] for k in range(max_lag + 1)]
    forwards = reduce(LagMoments.then, parts)
    backwards = reduce(lambda later, earlier: earlier.then(later), parts[::-1])
    for joined in forwards, backwards:
        assert joined.n_rows == len(rows)
        assert_allclose(joined.sums, rows.sum(axis=0))
        assert_allclose(joined.lagged(), expected, atol=1e-9)
        assert_array_equal(joined.head, rows[:max_lag])
        assert_array_equal(joined.tail, rows[-max_lag:])
