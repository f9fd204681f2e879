"""An engine changes how fast the optimum is found, and nothing that a user can see."""

import re
import warnings
from contextlib import contextmanager
from functools import cache
from pkgutil import resolve_name

import jax.numpy as jnp
import numpy as np
import pytest
from front_helpers import all_estimators, no_warning, plant, pole_of, warns
from numpy.testing import assert_allclose
from scipy import signal
from sklearn.exceptions import ConvergenceWarning

from sksysid import GVIConvSmoother, GVISteadyState, GVITimeVarying, PEMSteadyState
from sksysid._fit.plan import PLANS, SPECTRAL
from sksysid.models import (
    DiscreteModel,
    LinearModel,
    NeuralModel,
    NonlinearModel,
    PolynomialModel,
    ProcessModel,
)

CRITERIA = {
    "time-varying": (GVITimeVarying, {}),
    "steady-state": (GVISteadyState, {}),
    "convolution": (GVIConvSmoother, {"M": 6}),
    "margins": (GVIConvSmoother, {"M": 6, "boundary": "margin"}),
    "prediction": (PEMSteadyState, {}),
    "simulation": (PEMSteadyState, {"focus": "simulation"}),
}
ENGINES = {
    "closed forms": {},
    "scoring": {},
    "Newton": {"backend": "jax", "optimizer": "newton"},
    "trust-constr": {"optimizer": "trust-constr"},
    "Adam": {"optimizer": "adam"},
}


def experiments(gaps, model):
    """Two inputs, two states, and two outputs whose units and noises are unlike."""
    rng, us, ys = np.random.default_rng(0), [], []
    A, B = np.array([[0.8, 0.2], [-0.2, 0.5]]), np.array([[0.5, 0.1], [0.0, 0.4]])
    delay = 2 * (model != "grey box")
    for n_rows in 250, 150, 60:
        u, x, rows = rng.choice([-1.0, 1.0], (n_rows + 2, 2)), rng.normal(0, 2, 2), []
        if model == "at rest":
            u[:2] = u[2]
            x = np.linalg.solve(np.eye(2) - A, B @ u[0])
        for k in range(n_rows):
            rows.append(x + [0.1, 0.25] * rng.standard_normal(2))
            x = (
                A @ x
                + B @ [u[k + 2 - delay, 0], u[k + 2, 1]]
                + 0.2 * rng.standard_normal(2)
            )
        y = np.array(rows) * [1.0, 50.0] + [3.0, -20.0]
        y[rng.random(y.shape) < 0.2 * gaps] = np.nan
        us.append(u[2:])
        ys.append(y)
    return us, ys


def transition(x, u, p):
    return p["a"] @ x + p["b"] @ u


def output(x, u, p):
    return jnp.array([1.0, 50.0]) * x + p["bias"]


FREE = {"feedthrough": True, "input_delay": [2, 0], "offset": True}
MODELS = {
    "black box": LinearModel(**FREE),
    "at rest": LinearModel(**FREE, initial_state="rest"),
    "grey box": DiscreteModel(
        transition,
        output,
        2,
        {"a": 0.5 * np.eye(2), "b": 0.1 * np.eye(2), "bias": np.zeros(2)},
        measurement_noise=[0.1**2, 12.5**2],
    ),
}


# The function that takes each engine's steps.
SOLVERS = {
    "closed forms": "sksysid._engines.closed_form.descend",
    "scoring": "sksysid._engines.variational.minimize_profiled",
    "Newton": "sksysid._optimize.newton.minimize_newton",
    "trust-constr": "sksysid._optimize.newton.minimize_trust_constr",
    "Adam": "sksysid._optimize.adam.Trainer.run",
}


@contextmanager
def watching_solvers():
    """Collect each solver's name and what its steps gain per sample, as it runs."""
    runs = []

    def watched(name, solver):
        def run(objective, *others, **hints):
            result = solver(objective, *others, **hints)
            n_samples = 1 if name in ("closed forms", "Adam") else objective.n_samples
            runs.append((name, np.abs(np.diff(result.history)) / n_samples))
            return result

        return run

    with pytest.MonkeyPatch.context() as patch:
        for name, path in SOLVERS.items():
            patch.setattr(path, watched(name, resolve_name(path)))
        yield runs


def solvers_behind(estimator, runs):
    """Those that took some step of the history which the estimator reports, or all."""
    reported = np.abs(np.diff(estimator.objective_history_))
    return {
        name
        for name, gains in runs
        if np.isclose(gains[gains > 1e-10, None], reported, 1e-7, 1e-14).any()
        or (len(gains) == len(reported) and np.allclose(gains, reported, 1e-7, 1e-14))
    }


@cache
def fitted(model, criterion, gaps, engine):
    Estimator, settings = CRITERIA[criterion]
    estimator = Estimator(2, model=MODELS[model], **settings, **ENGINES[engine])
    with warnings.catch_warnings(record=True) as caught, watching_solvers() as runs:
        warnings.simplefilter("always")
        estimator.fit(*experiments(gaps, model))
    assert solvers_behind(estimator, runs) == {engine}
    return estimator, sorted(str(warning.message) for warning in caught)


QUICK = (
    "black box-(time-varying-1|convolution-0|simulation-0)-closed forms-Newton",
    "black box-prediction-0",
    "at rest-steady-state",
    "grey box-(margins-0|steady-state)",
)
SLOW = f"(?!{'|'.join(QUICK)})"


def cases():
    second_order = "Newton", "trust-constr"
    for criterion, gaps, engines in [
        *(
            (c, gaps, second_order)
            for c in ("time-varying", "convolution")
            for gaps in (0, 1)
        ),
        ("steady-state", 0, second_order),
        ("steady-state", 1, ["Newton"]),
        ("margins", 0, ["Newton", "Adam"]),  # Adam has no free ends
        *(
            (c, gaps, [*second_order, "Adam"])
            for c in ("prediction", "simulation")
            for gaps in (0, 1)
        ),
    ]:
        yield from (("black box", criterion, gaps, "closed forms", e) for e in engines)
    for criterion in "steady-state", "convolution", "prediction", "simulation":
        yield "at rest", criterion, 0, "closed forms", "Newton"
    yield "at rest", "time-varying", 1, "closed forms", "Newton"
    yield "at rest", "prediction", 1, "closed forms", "Adam"
    for criterion, gaps in ("margins", 0), ("prediction", 1):
        for engine in "trust-constr", "Adam":
            yield "grey box", criterion, gaps, "Newton", engine
    for criterion, gaps in ("margins", 0), ("steady-state", 0), ("time-varying", 1):
        yield "grey box", criterion, gaps, "Newton", "scoring"


def test_the_quick_tests_have_each_model_criterion_and_pair_of_engines():
    quick = [case for case in cases() if not re.match(SLOW, "-".join(map(str, case)))]
    for kind in np.s_[:1], np.s_[1:2], np.s_[2:3], np.s_[3:]:
        assert {case[kind] for case in quick} == {case[kind] for case in cases()}


@pytest.mark.slow_cases(SLOW)
@pytest.mark.parametrize("model, criterion, gaps, reference, engine", [*cases()])
def test_every_engine_gives_the_same_answer(model, criterion, gaps, reference, engine):
    (first, told), (second, told_too) = (
        fitted(model, criterion, gaps, name) for name in (reference, engine)
    )
    assert f"by {engine}" in second.summary() and reference in first.summary()
    assert told_too == told
    assert first.converged_ and second.converged_

    def public(estimator):
        names = [name for name in vars(estimator) if name.endswith("_")]
        shaped = {*names} - {"objective_history_", "model_"}
        return names and {name: np.shape(getattr(estimator, name)) for name in shaped}

    assert public(second) == public(first)
    assert second.n_parameters_ == first.n_parameters_
    for estimator in first, second:
        history = estimator.objective_history_
        assert len(history) == estimator.n_iter_ + 1
        assert getattr(estimator, "lower_bound_", history[-1]) == pytest.approx(
            history[-1]
        )

    # In nats over all the data. One standard error of one parameter is worth a half.
    nats, (u, y) = 1.0 if engine == "Adam" else 0.1, experiments(gaps, model)
    gap = first.objective_history_[-1] - second.objective_history_[-1]
    assert abs(gap) * first.n_samples_ < nats
    assert second.log_likelihood(u, y) == pytest.approx(
        first.log_likelihood(u, y), abs=5 * nats
    )
    for given in {}, {"y_measured": y[0]}:
        difference = second.predict(u[0], **given) - first.predict(u[0], **given)
        assert np.abs(difference / [1.0, 50.0])[5:].max() < nats / 10
    if model != "grey box":  # these do not depend on the state basis
        assert_allclose(np.poly(second.A_), np.poly(first.A_), atol=nats / 50)
        scale = np.outer([1.0, 1 / 50], [1.0, 50.0])
        gains = [scale * (each.C_ @ each.gain_) for each in (first, second)]
        assert_allclose(*gains, atol=nats / 10)


# The other engines each serve one kind of model. Those kinds all hold a plain lag.
LAG = {"input_delay": 0, "feedthrough": False, "offset": True}
KINDS = {
    "process": ("each output on its own", {"model": ProcessModel(1, delay=False)}),
    "polynomial": ("each output on its own", {"model": PolynomialModel(nb=1, nf=1)}),
    "band": ("modes on spectra", {"model": LinearModel(**LAG), "band": (0, np.pi)}),
    "nonlinear": ("JAX, on segments", {"model": NonlinearModel()}),
    "neural": ("JAX, on segments", {"model": NeuralModel((2,))}),
}


@pytest.mark.slow_cases("nonlinear|neural")
@pytest.mark.parametrize("kind", KINDS)
def test_the_engine_of_each_kind_finds_the_lag_of_the_closed_forms(kind):
    u, y = plant(24_000 if kind == "neural" else 2000, noise=0.0)
    y = y + 0.1 * np.random.default_rng(1).standard_normal(len(y))
    closed = PEMSteadyState(1, model=LinearModel(**LAG), focus="simulation").fit(u, y)
    engine, settings = KINDS[kind]
    order = "auto" if kind in ("process", "polynomial") else 1
    with no_warning():
        other = PEMSteadyState(order, focus="simulation", **settings).fit(u, y)
    assert engine in other.summary() and other.converged_
    # One standard error of one parameter moves a simulation by 0.1 / sqrt(n).
    moved = (other.predict(u) - closed.predict(u))[100:]
    assert np.sqrt(np.mean(moved**2) * len(y)) < 0.1 * (8 if kind == "neural" else 2)


def test_no_engine_is_left_out_of_these_comparisons():
    compared = [f"by {name}" for name in ENGINES] + [own for own, _ in KINDS.values()]
    for plan in *PLANS.values(), SPECTRAL:
        for engine in plan.engines:
            assert any(name in engine.name for name in compared), engine.name


routes = pytest.mark.parametrize(
    "route", [{}, {"backend": "jax"}], ids=["closed", "jax"]
)


@pytest.mark.parametrize("route", [{}, {"optimizer": "trust-constr"}])
def test_a_simulation_weighs_each_output_by_its_own_error(route):
    rng = np.random.default_rng(0)
    u = rng.choice([-1.0, 1.0], 1000)
    clean = np.column_stack([signal.lfilter([0, 0.5], [1, -p], u) for p in (0.5, 0.9)])
    y = clean + [0.02, 0.8] * rng.standard_normal(clean.shape)
    estimator = PEMSteadyState(1, focus="simulation", **route).fit(u, y)
    assert pole_of(estimator) == pytest.approx(0.5, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", ["newton", "trust-constr"])
def test_a_wall_of_nan_is_no_optimum(optimizer):
    def walled(x, u, p):
        return jnp.where(p["a"] < 0.7, p["a"], jnp.nan) * x + 0.5 * u

    model = DiscreteModel(walled, lambda x, u, p: x, 1, {"a": 0.5})
    with pytest.warns(ConvergenceWarning, match="not finite"):
        estimator = PEMSteadyState(model=model, optimizer=optimizer).fit(*plant())
    assert not estimator.converged_


@all_estimators
def test_an_empty_subclass_changes_nothing(Estimator):
    class Mine(LinearModel):
        pass

    u, y = plant()
    mine, plain = (
        Estimator(1, model=model).fit(u, y) for model in (Mine(), LinearModel())
    )
    assert mine.log_likelihood(u, y) == plain.log_likelihood(u, y)


def test_what_a_subclass_overrides_is_obeyed():
    class Pulled(LinearModel):
        def penalty(self, p):
            return 1e7 * jnp.sum((p["A"] - 0.8) ** 2)

    u, y = plant()
    estimator = PEMSteadyState(1, model=Pulled()).fit(u, y)
    assert pole_of(estimator) == pytest.approx(0.8, abs=2e-3)
    assert estimator.S_.any()
    likelihood = estimator.log_likelihood(u, y)
    assert 1000 * estimator.objective_history_[-1] == pytest.approx(likelihood)


@pytest.mark.slow_cases("route[12]")
@pytest.mark.parametrize("route", [{}, {"backend": "jax"}, {"optimizer": "adam"}])
def test_a_record_too_short_for_its_margins_is_left_out(route):
    parts = plant(700), plant(30, seed=1), plant(48, seed=2), plant(40, seed=3)
    estimator = GVIConvSmoother(1, M=25, boundary="margin", **route)
    with warns("118 samples are in records too short"):
        estimator.fit(*map(list, zip(*parts)))
    alone = GVIConvSmoother(1, M=25, boundary="margin").fit(*parts[0])
    assert estimator.lower_bound_ == pytest.approx(alone.lower_bound_, abs=1e-3)


@pytest.mark.slow_cases(".*jax")
@routes
@pytest.mark.parametrize("Estimator", [GVITimeVarying, PEMSteadyState])
def test_a_weak_prior_is_named_and_can_be_turned_off(Estimator, route):
    u, _, x = plant(600, pole=0.995, noise=1e-4, seed=1, with_states=True)
    y = x + 0.3 * np.random.default_rng(3).standard_normal(600)
    with no_warning():
        damped = Estimator(1, **route).fit(u, y)
        plain = Estimator(1, model=LinearModel(prior=None), **route).fit(u, y)
    assert "Weak priors:    forgetting" in damped.summary()
    assert "Weak priors:    none" in plain.summary()
    assert plain.log_likelihood(u, y) > damped.log_likelihood(u, y) + 0.1
    closed = Estimator(1).fit(u, y)  # the sign of the state is arbitrary
    assert damped.objective_history_[-1] == pytest.approx(
        closed.objective_history_[-1], abs=0.1 / 600
    )
    assert damped.C_ @ damped.gain_ == pytest.approx(closed.C_ @ closed.gain_, rel=0.05)


@pytest.mark.slow_cases("jax")
@routes
def test_a_barely_unstable_optimum_gives_way_unless_the_prior_is_off(route):
    u, y = plant(300, pole=1.002, seed=3)
    settings = {"n_states": 1, **route}
    with warnings.catch_warnings(action="ignore"):
        guarded = GVISteadyState(**settings).fit(u, y)
        plain = GVISteadyState(model=LinearModel(prior=None), **settings).fit(u, y)
    assert pole_of(guarded) < 1 < pole_of(plain)
    assert "Weak priors:    stability" in guarded.summary()


def test_summary_names_the_family_that_gaps_need():
    u, y = plant()
    assert "convolution smoother" in GVIConvSmoother(1).fit(u, y).summary()
    y[500] = np.nan
    assert (
        "time-varying posterior, which missing"
        in GVIConvSmoother(1).fit(u, y).summary()
    )


def test_a_breakdown_is_not_blamed_on_max_iter(monkeypatch):
    def fail(*arguments):
        raise np.linalg.LinAlgError("singular matrix")

    monkeypatch.setattr("sksysid._optimize.linear_steps.information", fail)
    with pytest.warns(
        ConvergenceWarning, match="broke down .singular matrix"
    ) as caught:
        GVISteadyState(1).fit(*plant())
    assert not any("max_iter" in str(warning.message) for warning in caught)


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator",
    [
        GVISteadyState(),
        PEMSteadyState(),
        PEMSteadyState(optimizer="adam", max_iter=5),
    ],
)
def test_a_step_tells_the_model_its_record(estimator):
    class Biased(DiscreteModel):
        __module__ = "sksysid.models"  # only our own classes have private methods

        def _during(self, step, p):
            return p | {"bias": jnp.asarray(p["bias"])[step.record, None]}

    model = Biased(
        lambda x, u, p: 0.9 * x + 0.5 * u,
        lambda x, u, p: x + p["bias"][0],
        1,
        {"bias": np.zeros(2)},
    )
    (u, y), (v, z) = plant(300), plant(500, seed=1)
    estimator.set_params(model=model).fit([u, v], [y + 1, z - 1])
    assert_allclose(estimator.params_["bias"], [1, -1], atol=0.2)
