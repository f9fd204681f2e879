"""Searches that diverge, wrong options, limits, and fits that stop or fail."""

import tracemalloc
import warnings
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from front_helpers import (
    ESTIMATORS,
    all_estimators,
    assert_finite,
    assert_recovers,
    plant,
    warns,
)
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

from sksysid import (
    GVIConvSmoother,
    GVISteadyState,
    GVITimeVarying,
    PEMSteadyState,
    diagnostics,
)
from sksysid._fit import run
from sksysid.datasets import make_linear_system
from sksysid.models import DiscreteModel, LinearModel, Param


def transition(x, u, p):
    return p["a"] * x + p["b"] * u


def output(x, u, p):
    return p["c"] * x


def grey_box(a=0.5, transition=transition):
    params = {"a": a, "b": 0.1, "c": Param(1.0, fixed=True)}
    return DiscreteModel(transition, output, 1, params)


@contextmanager
def compilations():
    """Collect an entry for each program that JAX compiles."""
    events = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@all_estimators
@pytest.mark.filterwarnings("ignore")
def test_diverging_candidate_ranks_last(Estimator):
    growing, calm = plant(100, pole=1.05), plant(2000)
    search = GridSearchCV(
        Estimator(1), {"model__stable": [False, True]}, cv=[([0], [1])], refit=False
    )
    results = search.fit(*map(list, zip(growing, calm))).cv_results_
    assert results["mean_test_score"][0] == -np.inf
    assert list(results["rank_test_score"]) == [2, 1]


@all_estimators
def test_early_stop_warns_and_keeps_the_best_iterate(Estimator):
    data = make_linear_system(500, n_states=3, n_outputs=2, random_state=0)
    likelihoods = []
    for max_iter in 2, 6, 12:
        with pytest.warns(ConvergenceWarning, match="max_iter"):
            estimator = Estimator(3, init="zeros", max_iter=max_iter).fit(
                data.u, data.y
            )
        assert not estimator.converged_
        assert_finite(estimator)
        history = estimator.objective_history_
        assert len(history) == estimator.n_iter_ + 1 == max_iter + 1
        likelihoods.append(estimator.log_likelihood(data.u, data.y) / 500)
        # The returned model is as good as the last entry says, and beats the start.
        assert likelihoods[-1] > history[-1] - 0.05 > history[0]
    assert likelihoods[0] < likelihoods[1] < likelihoods[2]


@pytest.mark.slow
@all_estimators
def test_grey_box_keeps_fixed_values_and_bounds_and_compiles_once(Estimator):
    estimator = Estimator(model=grey_box(Param(0.5, lower=0.0, upper=0.95)))
    (u, y), precision = plant(), jax.config.jax_enable_x64
    y[400:420] = np.nan
    estimator.fit(u, y)
    assert estimator.params_["c"] == 1.0
    assert estimator.params_["a"] == pytest.approx(0.9, abs=0.015)
    assert estimator.params_["b"] == pytest.approx(0.5, abs=0.03)
    assert estimator.score(u, y) > 0.93
    assert jax.config.jax_enable_x64 == precision

    u, y = plant(990, pole=0.99, seed=1)
    y[300:320] = np.nan
    with compilations() as events, warns("at a bound"):
        twin = clone(estimator).set_params(max_iter=300).fit(u, y)  # so, no restarts
    assert not events
    assert 0.94 < twin.params_["a"] <= 0.95


@pytest.mark.slow_cases("GVI")
@all_estimators
def test_only_the_first_linear_fit_by_jax_compiles(Estimator):
    class Unseen(LinearModel):
        """So that no other test has compiled for it."""

        def penalty(self, p):
            return 1e-9 * jnp.sum(p["A"] ** (2 + ESTIMATORS.index(Estimator)))

    with compilations() as first:
        estimator = Estimator(1, model=Unseen(), backend="jax").fit(*plant())
    with compilations() as second:
        assert_recovers(clone(estimator).fit(*plant(990, seed=1)))
    assert first
    assert not second
    assert not jax.config.jax_enable_x64


WRONG = [
    ({"optimizer": "netwon"}, "optimizer.*Did you mean 'newton'"),
    ({"init": "zero"}, "init.*Did you mean 'zeros'"),
    ({"backend": "numpy"}, "backend"),
    ({"model": LinearModel(prior="none")}, "prior"),
    ({"quadrature": "gauss"}, "quadrature"),
    ({"boundary": None}, "boundary"),
    ({"focus": "simulate"}, "focus.*Did you mean 'simulation'"),
    ({"n_states": 0}, "n_states"),
    ({"n_states": 2.0}, "n_states"),
    ({"n_states": LinearModel()}, "model="),
    ({"n_states": 2, "model": grey_box()}, "model has 1 states"),
    ({"model": LinearModel}, r"LinearModel\(\)"),
    ({"model": LinearModel(noise="t")}, "noise"),
    ({"model": LinearModel(input_delay=-1)}, "input_delay"),
    ({"dt": 0}, "dt"),
    ({"tol": np.nan}, "tol"),
    ({"max_iter": 0}, "max_iter"),
    ({"n_init": True}, "n_init"),
    ({"warm_start": "yes"}, "warm_start"),
    ({"random_state": "seed"}, "random_state"),
    ({"M": -1}, "M must"),
    ({"smoother_hidden": 32}, "smoother_hidden"),
    ({"batch_size": 0.5}, "batch_size"),
    ({"learning_rate": -1.0}, "learning_rate"),
    ({"n_states": 10**4}, "limit of 200 states.*GVIConvSmoother"),
    ({"M": 10**6}, "limit of 2000.*GVISteadyState"),
    ({"quadrature": "qmc", "n_points": 10**9}, "limit of 20000"),
    ({"quadrature": "gauss-hermite", "n_points": 500}, "limit of 100 points per axis"),
]


@pytest.mark.parametrize(
    ("Estimator", "options", "message"),
    [
        (Estimator, options, message)
        for Estimator in ESTIMATORS
        for options, message in WRONG
        if set(options) <= set(Estimator().get_params())
    ],
)
def test_wrong_option_is_named(Estimator, options, message):
    with pytest.raises(ValueError, match=message):
        Estimator(**options).fit(*plant(100))


@pytest.mark.parametrize("Estimator", [GVITimeVarying, GVISteadyState])
def test_adam_needs_an_estimator_with_mini_batches(Estimator):
    with pytest.raises(ValueError, match="adam.*GVIConvSmoother"):
        Estimator(optimizer="adam").fit(*plant(100))


@all_estimators
@pytest.mark.parametrize(
    "function",
    [lambda x, u, p: jnp.append(x, u), lambda x, u, p: np.sin(x)],
    ids=["shape", "numpy"],
)
def test_wrong_user_function_is_named(Estimator, function):
    with pytest.raises((ValueError, TypeError), match="transition"):
        Estimator(model=grey_box(transition=function)).fit(*plant(100))


def test_time_varying_fit_past_memory_is_refused():
    endless = np.broadcast_to(np.arange(4.0), (10**10, 4))
    with pytest.raises(ValueError, match="GVIConvSmoother"):
        GVITimeVarying(50).fit(endless, endless)


@all_estimators
def test_memory_grows_at_most_linearly(Estimator):
    peaks = []
    for n in 40_000, 400_000:
        u, y = plant(n)
        tracemalloc.start()
        estimator = Estimator(1).fit(u, y)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert_recovers(estimator)
    assert peaks[1] < 12 * peaks[0]


@all_estimators
@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_failed_refit_leaves_the_earlier_fit(Estimator, error, monkeypatch):
    u, y = plant()
    estimator = Estimator(1).fit(u, y)
    before, solve = estimator.predict(u), run.fit

    def fail_at_the_end(*arguments):
        solve(*arguments)
        raise error

    monkeypatch.setattr(run, "fit", fail_at_the_end)
    with pytest.raises(error):
        estimator.fit(np.c_[u, plant(seed=1)[0]], 5 * y)
    assert estimator.n_features_in_ == 1
    assert_array_equal(estimator.predict(u), before)


def test_failed_chunk_leaves_the_stream_as_it_was():
    u, y = plant()
    stream, untouched = (
        GVIConvSmoother(1).partial_fit(u[:500], y[:500]) for _ in range(2)
    )
    with pytest.raises(ValueError, match="NaN"):
        stream.partial_fit(u[500:] * np.nan, y[500:])
    for estimator in stream, untouched:
        estimator.partial_fit(u[500:], y[500:])
    assert_array_equal(stream.A_, untouched.A_)


def test_a_dead_time_longer_than_the_usual_excerpt_has_a_summary():
    u, y = plant(20_000, delay=9000)
    estimator = PEMSteadyState(1, model=LinearModel(input_delay=9000)).fit(u, y)
    summary = estimator.summary()
    gain, error = map(float, summary.split("u0 -> y0")[1].split()[:2])
    assert 0 < error < 0.1 and abs(gain - 5) < 4 * error

    # Earlier releases stored 8192 rows whatever the dead time.
    estimator._fitted.excerpt[0] = estimator._fitted.excerpt[0].read(0, 8192)
    old_gain, old_error = estimator.summary().split("u0 -> y0")[1].split()[:2]
    assert (float(old_gain), old_error) == (gain, "nan")


def test_the_input_test_looks_near_a_long_dead_time():
    u, y = plant(5000, delay=1000)
    estimator = PEMSteadyState(1, model=LinearModel(input_delay=1000)).fit(u, y)
    u, y = plant(5000, delay=1000, seed=1)
    right = diagnostics.input_correlation_test(estimator, u, y)
    echo = diagnostics.input_correlation_test(estimator, u, y + np.roll(u, 1005))
    assert right.dof < 100 and echo.p_value < 1e-20


@pytest.mark.parametrize("name", ["whiteness_test", "input_correlation_test"])
def test_more_lags_than_samples_are_refused(name):
    estimator = PEMSteadyState(1).fit(*plant())
    with pytest.raises(ValueError, match="n_lags=1000000.*only 1000 samples"):
        getattr(diagnostics, name)(estimator, n_lags=10**6)


def test_more_lags_than_memory_holds_are_refused():
    u, y = plant(10**6)
    estimator = PEMSteadyState(1).fit(u[:1000], y[:1000])
    with pytest.raises(ValueError, match="n_lags=900000.*memory"):
        diagnostics.input_correlation_test(estimator, u, y, n_lags=900_000)


def test_an_order_too_large_for_the_memory_names_the_largest_that_fits(monkeypatch):
    monkeypatch.setattr("sksysid._engines.memory.memory_limit", lambda: 2**20)
    with pytest.raises(ValueError, match="Lower n_states to 9 or less"):
        PEMSteadyState(200).fit(*plant())
    with pytest.raises(ValueError, match="Lower n_states to 9 or less"):
        PEMSteadyState(10).fit(*plant())
    with warnings.catch_warnings(action="ignore"):
        assert PEMSteadyState(9, max_iter=2).fit(*plant()).n_states_ == 9
