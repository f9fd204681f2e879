"""First states, missing samples and free ends in closed form, against dense algebra."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from linear_helpers import (
    assert_gradient,
    at_rest,
    convolution_bound,
    dense_log_likelihood,
    dense_posterior,
    lag_data_of,
    random_records,
    random_system,
)
from numpy.testing import assert_allclose

from sksysid._core.records import Record
from sksysid._filters.kalman import end_to_end, filter_cost
from sksysid._filters.steady_covariance import CovarianceCost, smoother_taps
from sksysid._fitted.linear import KalmanSystem
from sksysid._objectives.linear.batches import batched
from sksysid._objectives.linear.conversion import converted
from sksysid._objectives.linear.coordinates import Structure
from sksysid._objectives.linear.free_ends import kernel_loss
from sksysid._objectives.linear.likelihood import exact_cost

LENGTHS = [30, 30, 21, 17, 6]


@pytest.mark.slow_cases("independent-True")
@pytest.mark.parametrize("rest", [False, True])
@pytest.mark.parametrize("noise", ["independent", "innovation"])
def test_both_exact_costs_are_the_dense_likelihood(noise, rest):
    rng = np.random.default_rng(0)
    system = converted(random_system(3, 1, 2, rng), Structure(noise), 100)
    records = random_records(LENGTHS, 1, 2, rng)
    records[0].y[[0, 9, 9, 29], [1, 0, 1, 0]] = records[3].y[4:8] = np.nan
    expected = sum(
        dense_log_likelihood(at_rest(system, r) if rest else system, r) for r in records
    )
    functions = [partial(exact_cost, batches=batched(records, rest), noise=noise)]
    if noise == "independent" and not rest:  # all that forgetting asks of the filter
        rows, weights = end_to_end(records), np.ones(sum(LENGTHS))
        functions.append(partial(filter_cost, rows=rows, weights=weights))
    for function in functions:
        assert_allclose(-function(system)[0], expected, rtol=1e-7)
        assert_gradient(function, system, noise, rng)


def dense_mean_cost(system, records, M, rest):
    """Least squares over one kernel and a free mean for each state near an end."""
    n, (ny, nu) = len(system.A), system.D.shape
    n_taps = 1 + (2 * M + 1) * (ny + nu)
    pick = np.eye(n * (n_taps + sum(map(len, records))))
    kernel, free = (
        pick[: n * n_taps].reshape(n, n_taps, -1),
        iter(pick[n * n_taps :].reshape(-1, n, len(pick))),
    )
    rows, targets = [], []

    def add(cov, row, target):
        whiten = np.linalg.inv(np.linalg.cholesky(cov))
        rows.append(whiten @ row)
        targets.append(whiten @ target)

    for record in records:
        (u, y), prior = record, at_rest(system, record) if rest else system
        x = [next(free) for _ in y]
        for k in range(M, len(y) - M) if len(y) >= 2 * M + 2 else ():
            x[k] = np.append(1, np.c_[y, u][k - M : k + M + 1]) @ kernel
        add(prior.initial_cov, x[0], prior.initial_mean)
        for k in range(len(y)):
            add(
                system.R, system.C @ x[k], y[k] - system.D @ u[k] - system.output_offset
            )
            if k:
                add(
                    system.Q,
                    x[k] - system.A @ x[k - 1],
                    system.B @ u[k - 1] + system.state_offset,
                )
    rows, targets = np.vstack(rows), np.concatenate(targets)
    return np.sum((targets - rows @ np.linalg.lstsq(rows, targets)[0]) ** 2) / 2


@pytest.mark.parametrize("rest", [False, True])
@pytest.mark.parametrize("M", [0, 1, 3])
def test_free_ends_are_the_best_of_their_family(M, rest):
    rng = np.random.default_rng(1)
    system, records = random_system(2, 1, 2, rng), random_records(LENGTHS, 1, 2, rng)
    bound = convolution_bound(replace(lag_data_of(records, 9), at_rest=rest), M, "free")
    spread = CovarianceCost(sum(LENGTHS), len(LENGTHS), rest)(system)[0]
    assert bound.n_samples == sum(LENGTHS)
    assert_allclose(
        bound(system)[0] - spread, dense_mean_cost(system, records, M, rest)
    )
    assert_gradient(bound, system, "independent", rng)


def test_the_loss_of_a_kernel_is_its_distance_from_the_smoother():
    rng, M = np.random.default_rng(2), 2
    system, (record,) = random_system(2, 1, 2, rng), random_records([25], 1, 2, rng)
    taps, bias = kernel = smoother_taps(system, M)
    windows = np.lib.stride_tricks.sliding_window_view(np.c_[record.y, record.u], 5, 0)
    mean, cov = dense_posterior(system, record)
    off = (np.einsum("icj,kcj->ki", taps, windows) + bias - mean[M:-M]).ravel()
    marginal = cov[M:-M, :, M:-M].reshape(len(off), -1)
    expected = off @ np.linalg.solve(marginal, off) / 2
    assert_allclose(kernel_loss(system, kernel, [record], False), expected, rtol=1e-6)


@pytest.mark.parametrize("horizon", [2, 7, 12, 39, 40, 90])
def test_a_distant_prediction_is_one_with_the_rest_hidden(horizon):
    rng = np.random.default_rng(3)
    system, (record,) = random_system(2, 1, 2, rng), random_records([40], 1, 2, rng)
    mean, std = KalmanSystem(system).predict(record, horizon)
    for k in 0, 5, 20, 39:
        hidden = np.where(np.arange(40)[:, None] <= k - horizon, record.y, np.nan)
        expected = KalmanSystem(system).predict(Record(record.u, hidden), 1)
        assert_allclose([mean[k], std[k]], [part[k] for part in expected])
