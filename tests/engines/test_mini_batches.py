"""Adam: its objectives against exact ones, its fits, and its failures."""

import tracemalloc

import jax
import numpy as np
import optax
import pytest
from front_helpers import assert_recovers, no_warning, plant, pole_of
from grey_box_helpers import lag_model
from linear_helpers import evaluate_elbo, problem_of
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from sksysid import GVIConvSmoother, PEMSteadyState
from sksysid._core.compiler import double_precision
from sksysid._core.options import Criterion
from sksysid._core.records import Record
from sksysid._engines.mini_batch import solve_by_batches
from sksysid._objectives.elbo.bound import Posterior
from sksysid._optimize.solution import Estimate
from sksysid.models import LinearModel, Param

M, BATCH = 10, 256  # shared, so that the steps compile once
U, Y = plant(4000)


def smoother(**settings):
    return GVIConvSmoother(1, M=M, optimizer="adam", batch_size=BATCH, **settings)


def predictor(**settings):
    return PEMSteadyState(1, optimizer="adam", batch_size=BATCH, **settings)


both = pytest.mark.parametrize("make", [smoother, predictor])


def exact(estimator, u=U, y=Y):
    defaults = {"optimizer": "auto", "init": "auto", "batch_size": None}
    return clone(estimator).set_params(**defaults).fit(u, y)


@pytest.mark.parametrize("boundary", ["margin", "zeros", "extrapolate"])
def test_batches_add_up_to_the_bound_of_whole_records(boundary):
    records = [Record(U[rows, None], Y[rows, None]) for rows in np.s_[:700, 700:1400]]
    settings = {"optimizer": "adam", "batch_size": BATCH, "max_iter": 10}
    criterion = Criterion("convolution", M, boundary)
    problem = problem_of(lag_model(), records, criterion, **settings)
    with double_precision():
        solution = solve_by_batches(problem, Estimate(null=True))

    (taps,), bias = solution.kernel
    both = np.column_stack([Y, U])[:1400]
    posteriors, covered = [], []
    for u, y in records:
        signals = (np.hstack([y, u]) - both.mean(axis=0)) / both.std(axis=0)
        if boundary == "margin":
            u, y = u[M:-M], y[M:-M]
        else:
            mode = "constant" if boundary == "zeros" else "edge"
            signals = np.pad(signals, [(M, M), (0, 0)], mode)
        mean = sum(map(np.correlate, signals.T, taps))[:, None] + bias
        posteriors.append(Posterior(mean, *solution.factors))
        covered.append(Record(u, y))
    total = evaluate_elbo(lag_model(), solution.params, posteriors, covered)
    assert solution.history[-1] > solution.history[0] + 0.1
    assert solution.objective == pytest.approx(total / sum(len(y) for _, y in covered))


@pytest.mark.slow
@both
def test_null_start_reaches_the_exact_optimum(make):
    with no_warning():
        estimator = make(init="zeros", max_iter=150).fit(U, Y)
    # Adam's bound leaves out the margins, so that of the exact fit must too.
    same_bound, covered = {}, slice(None)
    if make is smoother:
        same_bound, covered = {"boundary": "margin"}, slice(M, -M)
    best = exact(make(**same_bound))
    assert_recovers(estimator)
    assert pole_of(estimator) == pytest.approx(pole_of(best), abs=1e-3)
    assert estimator.n_iter_ == 150

    # The first state's prior belongs to the basis, which the two fits do not share.
    # Given the first samples it has no say. A standard error is worth half a nat.
    given_the_start = [
        fit.log_likelihood(U, Y) - fit.log_likelihood(U[:M], Y[:M])
        for fit in (estimator, best)
    ]
    assert given_the_start[0] == pytest.approx(given_the_start[1], abs=0.25)

    # The last entry is of the model that was returned, and not of some other iterate.
    u, y, history = U[covered], Y[covered], estimator.objective_history_
    shortfalls = [
        fit.log_likelihood(u, y) - len(y) * fit.objective_history_[-1]
        for fit in (estimator, best)
    ]
    assert shortfalls[0] == pytest.approx(shortfalls[1], abs=0.05)
    assert history[0] < history[10] - 0.1 < history[-1] - 0.1


def test_simulation_focus_minimises_the_free_run_error():
    estimator = predictor(focus="simulation", init="zeros", max_iter=100).fit(U, Y)
    best = exact(estimator)
    assert estimator.score(U, Y) == pytest.approx(best.score(U, Y), abs=1e-4)
    assert pytest.approx(best.R_, rel=0.02) == estimator.R_


@pytest.mark.slow
@both
def test_records_delays_and_units(make):
    parts = [plant(n, delay=3, x0=x0, seed=n) for n, x0 in [(1500, 5), (900, -5)]]
    u, y = [1e3 * u + 50 for u, _ in parts], [1e-3 * y + 300 for _, y in parts]
    estimator = make(model=LinearModel(input_delay=3), max_iter=20).fit(u, y)
    assert pole_of(estimator) == pytest.approx(0.9, abs=0.015)
    assert (estimator.C_ @ estimator.B_).item() == pytest.approx(0.5e-6, rel=0.06)
    assert estimator.score(u, y) > 0.93


@pytest.mark.slow
@both
def test_grey_box_agrees_with_newton(make):
    u, y = plant(12_000)
    model = lag_model({"a": Param(0.5, lower=0, upper=1), "c": Param(0, fixed=True)})
    with no_warning():
        estimator = make(model=model, max_iter=20).fit(u, y)
    best = exact(estimator, u, y)
    assert estimator.params_["c"] == 0
    for name in "ab":
        std = best.params_std_[name]
        assert estimator.params_[name] == pytest.approx(best.params_[name], abs=std / 3)
        assert estimator.params_std_[name] == pytest.approx(std, rel=0.1)
    assert estimator.R_.item() == pytest.approx(0.01, rel=0.15)


@pytest.mark.slow
@both
def test_memory_maps_are_streamed(make, tmp_path):
    def fit(n_samples):
        arrays = plant(n_samples)
        for name, values in zip("uy", arrays):
            np.save(tmp_path / f"{name}{n_samples}", values)
        maps = [np.load(tmp_path / f"{x}{n_samples}.npy", mmap_mode="r") for x in "uy"]
        estimator = make(max_iter=1).set_params(batch_size=8192)
        tracemalloc.start()
        estimator.fit(*maps)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return estimator, arrays, peak

    estimator, arrays, _ = fit(50_000)
    assert (clone(estimator).fit(*arrays).A_ == estimator.A_).all()
    estimator, arrays, peak = fit(2_000_000)
    assert_recovers(estimator)
    assert peak < arrays[1].nbytes


@both
def test_too_few_epochs_warn(make):
    with pytest.warns(
        ConvergenceWarning, match="Adam stopped after 1 epochs.*max_iter"
    ):
        estimator = make(init="zeros", max_iter=1).fit(U, Y)
    assert not estimator.converged_


@pytest.mark.slow
@both
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_wild_steps_never_spoil_the_start(make):
    still = make(learning_rate=optax.constant_schedule(0.0), max_iter=1).fit(U, Y)
    wild = make(learning_rate=1e6, max_iter=3).fit(U, Y)
    assert wild.objective_history_[-1] >= still.objective_history_[-1]
    assert_recovers(wild)


@both
def test_seed_fixes_the_fit_and_nothing_compiles_again(make):
    estimator = make(max_iter=5, random_state=1).fit(U, Y)
    events = []

    def listen(event, duration, **details):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        twin = clone(estimator).fit(U, Y)
        other = clone(estimator).set_params(random_state=2, learning_rate=2e-3)
        assert_recovers(other.fit(*plant(3000, seed=1)))
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not [event for event in events if event.endswith("backend_compile_duration")]
    assert (twin.A_ == estimator.A_).all()


def test_gaps_suit_the_predictor_only():
    y = np.where(np.random.default_rng(0).random(len(Y)) < 0.3, np.nan, Y)
    assert_recovers(predictor().fit(U, y))
    with pytest.raises(ValueError, match="missing samples.*PEMSteadyState"):
        smoother().fit(U, y)
