"""Solves within a kernel's means, against one dense least-squares problem."""

import numpy as np
import pytest
from scipy import linalg

from sksysid._core.compiler import double_precision
from sksysid._objectives.elbo import confined
from sksysid._objectives.elbo.chain import Sites
from sksysid._objectives.elbo.convolution import Features

N_ROWS, N_STATES = 40, 3


def random_sites(rng):
    shape, first = (N_ROWS, N_STATES, N_STATES), np.arange(N_ROWS) == 0
    A, noise, seen = rng.normal(0, 0.3, (3, *shape))
    noise = np.tril(noise, -1) + np.eye(N_STATES)
    A[0], noise[0] = 0, np.eye(N_STATES)
    return Sites(A, noise, seen @ seen.mT + 0.1 * np.eye(N_STATES), first)


def dense_solve(sites, design, free, right):
    steps = np.eye(N_ROWS * N_STATES)
    steps[N_STATES:, :-N_STATES] -= linalg.block_diag(*sites.A[1:])
    white = np.linalg.solve(linalg.block_diag(*sites.noise), steps)[N_STATES:]
    precision = white.T @ white + linalg.block_diag(*sites.information)
    span = np.kron(np.hstack([design, np.eye(N_ROWS)[:, free]]), np.eye(N_STATES))
    pull = span.T @ right.reshape(len(span), -1)
    return (span @ np.linalg.solve(span.T @ precision @ span, pull)).reshape(
        right.shape
    )


@pytest.mark.parametrize("n_free", [0, 4])
@pytest.mark.parametrize("n_taps", [8, 30])
@double_precision()
def test_a_new_factor_and_a_stale_one_give_the_dense_result(
    n_taps, n_free, monkeypatch
):
    monkeypatch.setattr(confined, "_SMALL", 0)
    rng, free = np.random.default_rng(0), np.arange(N_ROWS) < n_free
    design = rng.normal(size=(N_ROWS, n_taps)) * ~free[:, None]
    features = Features(design, free, M=0)
    assert (features.beyond is None) == (n_taps == 8)
    solver, sites = confined.ConfinedSolver(features), random_sites(rng)
    right, factors = rng.normal(size=(N_ROWS, N_STATES, 1)), []
    for own in sites, sites._replace(information=1.02 * sites.information):
        expected = dense_solve(own, design, free, right)
        np.testing.assert_allclose(solver.solve(own, right), expected, atol=1e-5)
        factors.append(solver._factor)
    assert factors[0] is factors[1]
    other = random_sites(rng)
    expected = dense_solve(other, design, free, right)
    np.testing.assert_allclose(solver.solve(other, right), expected, atol=1e-5)
