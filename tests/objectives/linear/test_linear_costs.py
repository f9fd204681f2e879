"""The closed-form linear costs against dense algebra and the general ELBO."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear_helpers import (
    convolution_bound,
    dense_log_likelihood,
    dense_posterior,
    evaluate_elbo,
    lag_data_of,
    random_records,
    random_system,
)
from numpy.testing import assert_allclose

from sksysid._core.densities import log_chol_of
from sksysid._core.priors import STABILITY, STABLE_PREDICTOR, weak_penalty
from sksysid._core.records import Record
from sksysid._filters.steady_covariance import (
    best_covariance,
    covariance_cost,
    smoother_taps,
)
from sksysid._objectives.elbo.bound import elbo, from_moments, make_rules, make_samples
from sksysid._objectives.errors.predictor import (
    Predictor,
    error_loss,
    prior_state,
    run_predictor,
)
from sksysid._objectives.linear.batches import batched
from sksysid._objectives.linear.conversion import converted
from sksysid._objectives.linear.coordinates import (
    LocalCoordinates,
    Structure,
    predictor_of,
)
from sksysid._objectives.linear.costs import (
    Cost,
    instability,
    likelihood_cost,
    moment_cost,
    prior_cost,
    steady_state_cost,
)
from sksysid._objectives.linear.information import information
from sksysid._objectives.linear.likelihood import run_batches
from sksysid.models import LinearModel
from sksysid.models._equations import ModelEquations

SIZES = [(1, 1, 1), (3, 2, 2), (2, 0, 3)]
PADDING = {"zeros": "constant", "extrapolate": "edge"}


def params_of(system):
    p = system._asdict()
    p["log_chol_Q"], p["log_chol_R"] = log_chol_of(p.pop("Q")), log_chol_of(p.pop("R"))
    p["initial_chol"] = np.linalg.cholesky(p.pop("initial_cov"))
    return p


def steady_posterior(mean, covariance):
    marginal = covariance.marginal
    return from_moments(mean, marginal, covariance.transition @ marginal)


def features(record, M, rule):
    """Each covered sample's window, and the covered samples."""
    signals = np.hstack([record.y, record.u])
    if rule == "margin":
        record = Record(record.u[M:-M], record.y[M:-M])
    else:
        signals = np.pad(signals, [(M, M), (0, 0)], PADDING[rule])
    return np.array(
        [signals[k : k + 2 * M + 1].T for k in range(len(record.y))]
    ), record


def general_gradients(system, windows, records, taps, bias, covariance):
    """The general ELBO, with JAX's gradients by θ, the kernel and the covariances."""
    model, shared = (
        LinearModel(),
        steady_posterior(np.zeros((1, len(bias))), covariance),
    )
    rules = make_rules(ModelEquations.of(model), len(bias))

    def bound(p, kernel, factors):
        means = [jnp.einsum("icj,kcj->ki", kernel[0], w) + kernel[1] for w in windows]
        return sum(
            elbo(
                ModelEquations.of(model),
                p,
                shared._make([mean, *factors]),
                make_samples(record),
                rules,
            )
            for mean, record in zip(means, records)
        )

    with jax.enable_x64(True):
        both = jax.jit(jax.value_and_grad(bound, (0, 1, 2)))
        return jax.tree.map(np.array, both(params_of(system), (taps, bias), shared[1:]))


@pytest.mark.parametrize("sizes", SIZES)
@pytest.mark.parametrize("radius", [0.8, 1.05])
def test_time_varying_cost_is_the_likelihood_and_the_best_elbo(sizes, radius):
    rng = np.random.default_rng(0)
    system = random_system(*sizes, rng, radius)
    records = random_records([25, 25], *sizes[1:], rng)
    value, _ = likelihood_cost(records, "independent").function(system)
    assert_allclose(-value, sum(dense_log_likelihood(system, r) for r in records))

    posteriors, time = [], np.arange(25)
    for record in records:
        mean, cov = dense_posterior(system, record)
        posteriors.append(
            from_moments(mean, cov[time, :, time], cov[time[1:], :, time[:-1]])
        )
    bound = evaluate_elbo(LinearModel(), params_of(system), posteriors, records)
    assert_allclose(bound, -value, rtol=1e-8)


@pytest.mark.parametrize("sizes", SIZES)
def test_steady_state_cost_is_the_general_elbo(sizes):
    rng = np.random.default_rng(1)
    system, records = (
        random_system(*sizes, rng),
        random_records([25, 25], *sizes[1:], rng),
    )
    covariance = best_covariance(system, 50, 2)
    posteriors = [
        steady_posterior(dense_posterior(system, r)[0], covariance) for r in records
    ]
    bound = evaluate_elbo(LinearModel(), params_of(system), posteriors, records)
    assert_allclose(-steady_state_cost(records).function(system)[0], bound, rtol=1e-9)


@pytest.mark.slow_cases("sizes[12]")
@pytest.mark.parametrize(
    ("sizes", "rule", "whole"),
    [
        ((3, 2, 2), "margin", False),
        ((2, 1, 1), "zeros", False),
        ((2, 0, 2), "extrapolate", True),
    ],
)
def test_lag_moment_elbo_and_gradient_equal_the_general_ones(sizes, rule, whole):
    rng, M = np.random.default_rng(2), 3
    system, records = (
        random_system(*sizes, rng),
        random_records([90, 41], *sizes[1:], rng),
    )
    bound = convolution_bound(lag_data_of(records, 9, whole), M, rule)
    windows, covered = zip(*(features(record, M, rule) for record in records))
    counts = bound.n_samples, bound.n_records
    assert counts == (sum(len(y) for _, y in covered), 2)
    covariance = best_covariance(system, *counts)

    taps = rng.standard_normal((sizes[0], sum(sizes[1:]), 2 * M + 1))
    bias = rng.standard_normal(sizes[0])
    means = bound.mean_cost(system, bound.whitened(taps, bias))
    spread = covariance_cost(system, covariance, *counts)
    gradient = means[1].plus(spread[1])
    value, (by_p, _, by_factors) = general_gradients(
        system, windows, covered, taps, bias, covariance
    )
    assert_allclose(-means[0] - spread[0], value, rtol=1e-10)
    by_matrix = system._replace(
        **{k: by_p[k] for k in system._fields if k in by_p}
    ).matrix
    assert_allclose(-gradient.matrix, by_matrix, rtol=1e-8, atol=1e-8)
    for name, by_cov in zip("QR", gradient[1:]):
        chol = np.linalg.cholesky(getattr(system, name))
        by_log_chol = np.tril(2 * by_cov @ chol) * np.where(np.eye(len(chol)), chol, 1)
        assert_allclose(-by_log_chol, by_p[f"log_chol_{name}"], rtol=1e-8, atol=1e-8)
    assert max(np.abs(part).max() for part in by_factors) < 1e-6

    best = bound.kernel(system)
    value, (_, by_kernel, _) = general_gradients(
        system, windows, covered, *best, covariance
    )
    assert_allclose(-bound(system)[0], value, rtol=1e-10)
    assert max(np.abs(part).max() for part in by_kernel) < 1e-4


def test_kernel_of_a_long_record_is_the_kalman_smoother():
    rng = np.random.default_rng(3)
    system, records = random_system(3, 2, 2, rng), random_records([6000], 2, 2, rng)
    iterative = convolution_bound(lag_data_of(records, 61, False), 30, "margin", 1e-13)
    taps, _ = iterative.kernel(system)
    # The tolerances allow for the taps beyond M.
    assert_allclose(taps, smoother_taps(system, 30)[0], atol=1e-3)
    windows, _ = features(Record(records[0].u[:70], records[0].y[:70]), 30, "margin")
    taps, bias = smoother_taps(system, 30)
    exact = dense_posterior(system, Record(records[0].u[:70], records[0].y[:70]))[0]
    assert_allclose(
        np.einsum("icj,kcj->ki", taps, windows) + bias, exact[30:40], atol=1e-4
    )


@pytest.mark.parametrize("rule", ["zeros", "extrapolate"])
def test_bounds_are_ordered_over_the_same_samples(rule):
    rng = np.random.default_rng(4)
    system, records = random_system(2, 1, 2, rng), random_records([200], 1, 2, rng)
    varying = likelihood_cost(records, "independent").function(system)[0]
    steady = steady_state_cost(records).function(system)[0]
    evidence = lag_data_of(records, 9)
    wide, narrow = (convolution_bound(evidence, M, rule)(system)[0] for M in (4, 1))
    assert varying < steady < wide < narrow


def barriers(noise):
    structure = Structure(noise, priors=(STABILITY, STABLE_PREDICTOR))
    return Cost(partial(prior_cost, structure=structure), 1)


@pytest.mark.parametrize("noise", ["independent", "innovation"])
def test_priors_in_closed_form_equal_those_of_jax(noise):
    system = random_system(3, 1, 2, np.random.default_rng(7))
    p, gain = params_of(system) | {"floor_Q": None, "floor_R": None}, None
    if noise == "innovation":
        system = converted(system, Structure(noise), 100)
        gain = np.linalg.solve(system.A, predictor_of(system, noise).gain)
    with jax.enable_x64(True):
        expected = weak_penalty((STABILITY, STABLE_PREDICTOR), p, gain)
    assert_allclose(barriers(noise).function(system)[0], expected)


def test_jax_predictor_is_the_dense_likelihood_of_the_innovation_form():
    rng = np.random.default_rng(8)
    system, (record,) = random_system(3, 1, 2, rng), random_records([30], 1, 2, rng)
    record.y[rng.random((30, 2)) < 0.3] = np.nan
    p, system = params_of(system), converted(system, Structure("innovation"), 100)
    gain = np.linalg.solve(system.A, predictor_of(system, "innovation").gain)
    predictor, rows = Predictor(gain, log_chol_of(system.R)), (record.steps(), record.y)
    with jax.enable_x64(True):
        model = ModelEquations.of(LinearModel())
        _, (_, errors) = run_predictor(model, p, predictor, prior_state(p, False), rows)
        loss = float(error_loss(predictor, errors))
    assert_allclose(-loss, dense_log_likelihood(system, record))


def costs(records, gappy):
    convolution = convolution_bound(lag_data_of(records, 30), 3, "margin")
    long = lag_data_of(records, 30, whole=False)
    return {
        "time-varying": ("independent", likelihood_cost(records, "independent")),
        "steady-state": ("independent", steady_state_cost(records)),
        "convolution": ("independent", Cost(convolution, convolution.n_samples)),
        "prediction": ("innovation", likelihood_cost(records, "innovation")),
        "simulation": ("output", likelihood_cost(gappy, "output")),
        "gappy bound": ("independent", likelihood_cost(gappy, "independent")),
        "gappy prediction": ("innovation", likelihood_cost(gappy, "innovation")),
        "priors of the bounds": (
            "independent",
            barriers("independent"),
        ),
        "priors of a predictor": (
            "innovation",
            barriers("innovation"),
        ),
        "moment bound": ("independent", moment_cost(long, 20, "independent")),
        "moment prediction": ("innovation", moment_cost(long, 20, "innovation")),
    }


def test_gradients_match_finite_differences():
    rng = np.random.default_rng(5)
    system, records = random_system(3, 1, 2, rng), random_records([80, 50], 1, 2, rng)
    gappy = [
        Record(u, np.where(rng.random(y.shape) < 0.3, np.nan, y)) for u, y in records
    ]
    for name, (noise, cost) in costs(records, gappy).items():
        origin = converted(system, Structure(noise), 100)
        if noise == "output":
            origin = origin._replace(R=np.eye(2))
        coordinates = LocalCoordinates(origin, Structure(noise))
        step = 0.01 * rng.standard_normal(coordinates.size)
        slope = coordinates.pull(cost.function(coordinates.at(step))[1], step)
        for move in 1e-6 * rng.standard_normal((3, coordinates.size)):
            up, down = (
                cost.function(coordinates.at(step + s * move))[0] for s in (1, -1)
            )
            assert_allclose(slope @ move, (up - down) / 2, rtol=1e-5, err_msg=name)


def test_stability_barrier_and_its_gradient():
    rng = np.random.default_rng(6)
    A, move = random_system(4, 1, 1, rng).A, 1e-6 * rng.standard_normal((4, 4))
    value, gradient = instability(A)
    assert_allclose(value, -np.linalg.slogdet(np.eye(16) - np.kron(A, A))[1])
    change = (instability(A + move)[0] - instability(A - move)[0]) / 2
    assert_allclose(np.vdot(gradient, move), change, rtol=1e-6)
    with pytest.raises(np.linalg.LinAlgError):
        instability(1.3 * A)


@pytest.mark.parametrize("noise", ["independent", "innovation"])
def test_information_is_the_hessian_on_a_long_record_of_the_model(noise):
    rng, n = np.random.default_rng(7), 40_000
    system, u = random_system(2, 1, 2, rng), rng.standard_normal((n, 1))
    w = (
        rng.multivariate_normal([0, 0], system.Q, n)
        + u @ system.B.T
        + system.state_offset
    )
    x = np.zeros((n, 2))
    for k in range(1, n):
        x[k] = system.A @ x[k - 1] + w[k - 1]
    y = x @ system.C.T + u @ system.D.T + system.output_offset
    records = [Record(u, y + rng.multivariate_normal([0, 0], system.R, n))]
    coordinates = LocalCoordinates(
        converted(system, Structure(noise), n), Structure(noise)
    )
    predictor = predictor_of(coordinates.origin, noise)
    expected = information(
        coordinates, predictor, run_batches(predictor, batched(records), system)
    )
    cost = likelihood_cost(records, noise)
    for move in 1e-4 * rng.standard_normal((3, coordinates.size)):
        up, middle, down = (
            cost.function(coordinates.at(s * move))[0] for s in (1, 0, -1)
        )
        # The two agree up to sampling error, of order 1 / sqrt(n).
        assert_allclose((up - 2 * middle + down) / n, move @ expected @ move, rtol=0.03)
