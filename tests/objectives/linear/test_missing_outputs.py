"""The scan over missing outputs, against a plain Kalman filter and dense algebra."""

from functools import partial

import numpy as np
import pytest
from linear_helpers import (
    assert_gradient,
    at_rest,
    filtered_log_likelihood,
    joint_normal,
    random_records,
    random_system,
)
from numpy.testing import assert_allclose

from sksysid._core.records import Record
from sksysid._data.moments import LagMoments
from sksysid._objectives.linear import gaps as patches
from sksysid._objectives.linear.batches import batched
from sksysid._objectives.linear.conversion import converted
from sksysid._objectives.linear.coordinates import Structure
from sksysid._objectives.linear.likelihood import drawn_outputs, exact_cost

# Each takes the row, the output and a uniform number, and says what is missing.
PATTERNS = {
    "scattered values": lambda k, i, chance: chance < 0.02,
    "most values": lambda k, i, chance: chance < 0.9,
    "whole rows": lambda k, i, chance: chance[:, :1] < 0.05,
    "a long gap": lambda k, i, chance: (k > 20) & (k < 290),
    "both ends": lambda k, i, chance: (k < 3) | (k > len(k) - 4),
    "all but the middle": lambda k, i, chance: abs(k - len(k) // 2) > 9,
    "two rates": lambda k, i, chance: (i == 0) & (k % 5 > 0),
    "an output of one record": lambda k, i, chance: (i == 0) & (len(k) == 300),
    "all of one record": lambda k, i, chance: len(k) == 300,
}


def holed_records(pattern, n_outputs, rng):
    """Three that share a batch and span several segments, and two short ones."""
    records = random_records([400, 300, 257, 40, 1], 1, n_outputs, rng)
    for _, y in records:
        missing = PATTERNS[pattern](*np.indices(y.shape), rng.random(y.shape))
        y[np.broadcast_to(missing, y.shape)] = np.nan
    return records


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize(
    ("noise", "rest", "n_states", "n_outputs"),
    [
        ("independent", False, 3, 2),
        ("innovation", True, 1, 5),
        ("innovation", False, 4, 1),
    ],
)
def test_the_cost_is_the_filters(pattern, noise, rest, n_states, n_outputs):
    rng = np.random.default_rng(0)
    system = random_system(n_states, 1, n_outputs, rng, 0.95)
    system = converted(system, Structure(noise), 100)
    records = holed_records(pattern, n_outputs, rng)
    expected = sum(
        filtered_log_likelihood(at_rest(system, r) if rest else system, r)
        for r in records
    )
    function = partial(exact_cost, batches=batched(records, rest), noise=noise)
    assert_allclose(-function(system)[0], expected, rtol=1e-7)
    assert_gradient(function, system, noise, rng)


@pytest.mark.parametrize("radius", [1.0, 1.01])
@pytest.mark.parametrize("noise", ["independent", "innovation"])
def test_a_plant_may_run_away_during_a_gap(noise, radius):
    rng = np.random.default_rng(1)
    system = converted(random_system(3, 1, 2, rng, radius), Structure(noise), 100)
    records = holed_records("a long gap", 2, rng)
    expected = sum(filtered_log_likelihood(system, r) for r in records)
    assert_allclose(-exact_cost(system, batched(records), noise)[0], expected, 1e-7)


def test_records_are_cut_only_at_long_gaps_and_only_if_enough_is_left():
    def lengths(rows):
        y = np.arange(2000.0)[:, None]
        gaps = patches.Gaps([Record(y, y)], [rows], [-y[rows]])
        pieces = [piece.read() for piece in gaps.filled_pieces()]
        for u, filled in pieces:
            assert_allclose(filled, np.where(np.isin(u, rows), -u, u))
        return [*map(len, pieces)]

    assert lengths(np.r_[5, 900:930]) == [2000]
    assert lengths(np.r_[:100, 300, 900:1100, 1200:1300]) == [800, 700]
    assert lengths(np.r_[300:2000]) == [2000]


def test_the_cost_does_not_depend_on_the_stand_ins():
    rng = np.random.default_rng(2)
    system, records = random_system(3, 1, 2, rng), holed_records("most values", 2, rng)
    masks = [np.isnan(y) for _, y in records]
    filled = [
        Record(u, np.where(np.isnan(y), rng.normal(0, 30, y.shape), y))
        for u, y in records
    ]
    with_nan, with_values = (
        exact_cost(system, batches, "independent")
        for batches in (batched(records), batched(filled, missing=masks))
    )
    assert_allclose(with_values[0], with_nan[0], rtol=1e-10)
    assert_allclose(with_values[1].matrix, with_nan[1].matrix, rtol=1e-6)


def test_stand_ins_are_drawn_from_the_dense_posterior():
    rng, n_draws = np.random.default_rng(3), 400
    system = converted(random_system(2, 1, 2, rng), Structure("innovation"), 100)
    (record,) = random_records([40], 1, 2, rng)
    record.y[8:20] = record.y[[25, 39], [0, 1]] = np.nan
    _, mean, _, _, cov = joint_normal(system, record.u)
    lacks = np.isnan(y := record.y.ravel())
    gain = np.linalg.solve(cov[~lacks][:, ~lacks], cov[~lacks][:, lacks]).T
    centre = mean[lacks] + gain @ (y - mean)[~lacks]
    factor = np.linalg.cholesky(cov[lacks][:, lacks] - gain @ cov[~lacks][:, lacks])
    draws = np.array(
        [drawn_outputs(system, record, False, rng).ravel() for _ in range(n_draws)]
    )
    assert (draws[:, ~lacks] == y[~lacks]).all()
    white = np.linalg.solve(factor, (draws[:, lacks] - centre).T)
    error = 1 / np.sqrt(n_draws)  # of a mean, and about that of a covariance
    assert_allclose(white.mean(axis=1), 0, atol=4 * error)
    assert_allclose(np.cov(white), np.eye(len(white)), atol=5 * error)


@pytest.mark.parametrize("chunk", [7, 50, 1000])
def test_new_stand_ins_update_the_lag_moments(chunk, monkeypatch):
    monkeypatch.setattr(patches, "_CHUNK", chunk)
    rng, rows = np.random.default_rng(4), np.r_[0, 5, 40:110, 150, 193, 199]
    ((u, y),) = random_records([200], 1, 2, rng)
    holed, before = y.copy(), LagMoments.of(np.hstack([y, u]), 10)
    holed[rows] = np.nan
    gaps, (found,) = patches.Gaps([Record(u, holed)], [rows], [y[rows]]).refilled(
        [before], lambda record, _: np.nan_to_num(record.y, nan=3.0)
    )
    y = np.nan_to_num(holed, nan=3.0)
    expected = LagMoments.of(np.hstack([y, u]), 10)
    assert_allclose(gaps.filled_readers()[0].read().y, y)
    for name in "sums", "products", "head", "tail":
        assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-9)
