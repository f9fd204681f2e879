"""Experiments on which a fit is easily wrong. It must be right, or say why not."""

import copy
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from front_helpers import all_estimators, no_warning, plant, warns
from grey_box_helpers import lag_model
from misleading_plants import (
    lagged,
    measured,
    settled_gain,
    switching,
    tank,
    warnings_of,
)
from scipy import integrate, optimize, signal
from sklearn.model_selection import GroupKFold, cross_validate
from stored_models import matrices

from sksysid import GVIConvSmoother, GVISteadyState, GVITimeVarying, PEMSteadyState
from sksysid._fit.physical import restarts
from sksysid.diagnostics import input_correlation_test, whiteness_test
from sksysid.metrics import make_log_likelihood_scorer, make_prediction_scorer
from sksysid.models import (
    ContinuousModel,
    LinearGreyBox,
    LinearModel,
    Param,
    ProcessModel,
)

AUTO = LinearModel(input_delay="auto")
LAG = {"gain": 1.0, "tau": Param(5.0, lower=0.0)}


def delays_found(u, y):
    estimator = PEMSteadyState(2, model=AUTO)
    warnings_of(estimator.fit, u, y)
    return estimator.input_delay_


def process(*arguments, **options):
    return PEMSteadyState(model=ProcessModel(*arguments, **options), focus="simulation")


def test_a_drift_does_not_draw_the_dead_time_away():
    found = [delays_found(*tank(seed, 0.03)).item() for seed in range(8)]
    assert found == pytest.approx([10] * 8, abs=3)


def test_a_weak_input_gets_no_long_dead_time():
    rng = np.random.default_rng(0)
    u = np.c_[switching(rng, 3000, 1, 40), switching(rng, 3000, 1, 40)]
    y = lagged(u @ [5, 0.1], 1, 30, delay=10) + np.cumsum(rng.normal(0, 0.05, 3000))
    strong, weak = delays_found(u, y)
    assert strong == pytest.approx(10, abs=1) and weak < 40


def test_a_building_gets_no_long_dead_time():
    table = measured("armadillo.csv")
    assert delays_found(table[:, :3], table[:, 3]).max() < len(table) / 10


def test_a_very_long_dead_time_is_found():
    assert delays_found(*tank(0, n=10_000, delay=800)) == 800


def test_the_dead_time_of_an_input_that_idles_at_first_is_found():
    rng = np.random.default_rng(0)
    u = np.c_[switching(rng, 14_000, 1, 40), switching(rng, 14_000, 1, 40)]
    u[:9000, 1] = 0
    y = lagged(u[:, 0], 1, 30, delay=7) + lagged(u[:, 1], 2, 30, delay=40)
    assert delays_found(u, y + rng.normal(0, 0.05, len(y))).tolist() == [7, 40]


def test_feedback_is_named_where_it_biases_a_simulation_and_the_cure_works():
    n_warned = 0
    for seed, drift in enumerate([0.01, 0.03] * 2):
        estimator, data = process(), tank(seed, drift, 0.5)
        said = warnings_of(estimator.fit, *data)
        is_named = "feedback" in said and 'focus="prediction"' in said
        assert is_named or settled_gain(estimator) == pytest.approx(2, rel=0.15)
        n_warned += is_named
        warnings_of((cure := PEMSteadyState(model=AUTO)).fit, *data)
        assert settled_gain(cure, 130) == pytest.approx(2, rel=0.25)
    assert n_warned >= 3
    with no_warning():
        process().fit(*tank(0, 0.0, 0.5))


@pytest.mark.parametrize("decimals", [3, 12])
def test_a_loop_whose_set_point_never_moves(decimals):
    u, y = np.round(tank(0, 0.01, 0.0), decimals)
    assert "cannot separate the plant" in warnings_of(PEMSteadyState(1).fit, u, y)


def test_the_inverse_of_a_clean_plant_is_no_controller():
    u = np.random.default_rng(0).standard_normal(500)
    for numerator in [0.5], [0.5, 0.1], [1, -0.5]:
        y = signal.lfilter(numerator, [1, -0.9], u)
        assert "controller" not in warnings_of(PEMSteadyState(1).fit, u, y)


def test_a_pair_without_a_path_has_a_gain_near_zero_and_no_warning():
    rng = np.random.default_rng(0)
    u = np.c_[switching(rng, 3000, 0.25, 40), switching(rng, 3000, 0.25, 40)]
    y = lagged(u[:, 0], 2, 30, delay=10) + rng.normal(0, 0.05, 3000)
    y += np.cumsum(rng.normal(0, 0.002, 3000))
    with no_warning():
        found = process().fit(u, y).params_
    assert found["gain"][0] == pytest.approx([2, 0], abs=0.15)
    assert found["dead_time"][0] == pytest.approx([10, 0], abs=2)

    gain = Param([[1.0, 0.0]], fixed=[[False, True]])
    with no_warning():
        errors = process(params={"gain": gain}).fit(u, y).params_std_
    assert [np.count_nonzero(own[0, 1]) for own in errors.values()] == [0, 0, 0]


def test_a_dead_time_of_zero_is_an_estimate():
    u, y = tank(0, delay=0)
    with no_warning():
        estimator = process().fit(u, y + 0.03 * u)
    assert estimator.params_["dead_time"] < 1e-3
    assert estimator.params_std_["dead_time"] <= 1


@pytest.mark.slow
def test_a_lost_resonance_is_warned_of():
    table = measured("two_mass_drive.csv")[:25_000]
    estimator = PEMSteadyState(4, focus="simulation", dt=0.0004)
    said = warnings_of(estimator.fit, table[:, :1], table[:, 1:])
    hertz = np.abs(np.angle(np.linalg.eigvals(estimator.A_))) / (2 * np.pi * 0.0004)
    assert "contradict" in said or np.abs(hertz - 77).min() < 3


@pytest.mark.slow
def test_a_hammer_hit_is_fitted_from_rest():
    first, second = measured("hammer_1.csv"), measured("hammer_2.csv")
    estimator = PEMSteadyState(12)
    warnings_of(estimator.fit, *first.T)
    assert (
        np.std(estimator.predict(second[:, 0]) - second[:, 1])
        < 0.2 * second[:, 1].std()
    )


def early_step():
    u = 50.0 * (np.arange(812) >= 13)
    y = 20 + lagged(u, 0.69, 140, 20) + np.random.default_rng(0).normal(0, 0.1, 812)
    return u, 0.32 * np.round(y / 0.32)


def test_an_early_step_keeps_its_gain_when_the_model_lacks_a_lag():
    with no_warning():
        assert process().fit(*early_step()).params_["gain"] == pytest.approx(0.69, 0.05)


@all_estimators
def test_a_black_box_rests_before_an_early_step_unless_the_prior_is_off(Estimator):
    estimator = Estimator(2)
    warnings_of(estimator.fit, *early_step())
    assert settled_gain(estimator, 800) == pytest.approx(0.69, rel=0.02)
    assert "rest at the first sample" in estimator.summary()
    warnings_of(estimator.set_params(model__prior=None).fit, *early_step())
    assert "rest at the first sample" not in estimator.summary()


def test_a_plant_that_is_seen_to_move_before_an_early_step_does_not_rest():
    u, y = early_step()
    estimator = PEMSteadyState(2)
    warnings_of(estimator.fit, u, y + 30 * np.exp(-np.arange(812) / 140))
    assert "rest at the first sample" not in estimator.summary()


def test_a_stream_goes_on_after_an_early_step():
    u = 1.0 * (np.arange(600) >= 10)
    u[300:] = plant(300)[0]
    y = lagged(u, 5, 9.49) + np.random.default_rng(0).normal(0, 0.1, 600)
    stream = GVIConvSmoother(1, M="auto").partial_fit(u[:300], y[:300])
    assert "rest at the first sample" in stream.summary()
    whole = GVIConvSmoother(1, M="auto").fit(u, y)
    assert pytest.approx(whole.A_, abs=1e-4) == stream.partial_fit(u[300:], y[300:]).A_


@all_estimators
def test_a_declared_rest_is_checked(Estimator):
    estimator = Estimator(1, model=LinearModel(initial_state="rest"))
    settled = 5 * plant()[0][0]
    assert "not begin at rest" in warnings_of(estimator.fit, *plant(x0=-settled))
    with no_warning():
        estimator.fit(*plant(x0=settled))


def test_outputs_that_are_logged_early():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(0, 100, 12), 100)
    y = lagged(u, 0.45, 20) + rng.normal(0, 0.3, 1200)
    with warns("leads the input"):
        process().fit(u[:-3], y[3:])
    with no_warning():
        process().fit(u, y)
    u, y = plant()
    assert "leads the input" in warnings_of(GVISteadyState().fit, u[:-3], y[3:])


@pytest.mark.parametrize("turn", [2 * np.pi, 360])
def test_a_heading_that_wraps(turn):
    rng = np.random.default_rng(0)
    u = switching(rng, 2000, 1, 60) + 0.5
    turns = 0.003 * np.cumsum(lagged(u, 2, 25)) + rng.normal(0, 0.002, 2000)
    wrapped, whole = (PEMSteadyState(2).fit(u, y * turn) for y in (turns % 1, turns))
    assert {find.kind for find in wrapped.screening_} == {"wrap"}
    assert whole.screening_ == []
    assert np.allclose(wrapped.predict(u), whole.predict(u), atol=1e-3 * turn)


@pytest.mark.parametrize("Estimator", [GVITimeVarying, PEMSteadyState])
def test_an_epidemic_without_process_noise_reaches_least_squares(Estimator):
    def drift(x, u, p):
        infections = p["beta"] * x[0] * x[1]
        return jnp.array([-infections, infections - p["gamma"] * x[1]])

    def infected(beta, gamma):
        def rates(t, x):
            return np.array([-1, 1]) * 1e-10 * beta * x[0] * x[1] - [0, gamma * x[1]]

        days = np.arange(70)
        return integrate.solve_ivp(rates, (0, 69), start, t_eval=days, rtol=1e-10).y[1]

    start = [1.4e9, 45]
    y = infected(5, 0.28) * np.random.default_rng(0).normal(1, 0.05, 70)
    best = optimize.least_squares(lambda p: (infected(*p) - y) / 1e7, [5, 0.28]).x
    guess = {"beta": Param(4e-10, lower=0.0), "gamma": Param(0.2, lower=0.0)}
    known = {"process_noise": 0, "initial_state": (start, 0.0), "substeps": 4}
    model = ContinuousModel(drift, lambda x, u, p: x[1:], 2, 1.0, guess, **known)
    estimator = Estimator(model=model).fit(None, y)
    assert [*estimator.params_.values()] == pytest.approx(best * [1e-10, 1], 1e-4, 0)
    assert not estimator.Q_.any()


@pytest.mark.parametrize("delay", [100, 300])
def test_rows_that_unknown_inputs_drive_are_not_judged(delay):
    u, y = tank(0, n=5000, delay=delay)
    estimator = PEMSteadyState(1, model=LinearModel(input_delay=delay))
    estimator.fit(u[:4000], y[:4000])
    later, best = (u[4000:], y[4000:]), 1 - 0.05**2 / y[4000 + delay + 50 :].var()
    assert estimator.score(*later) == pytest.approx(best, abs=0.005)
    assert make_prediction_scorer()(estimator, *later) == pytest.approx(best, abs=0.005)
    density = -np.log(2 * np.pi * np.e * 0.05**2) / 2
    assert make_log_likelihood_scorer()(estimator, *later) == pytest.approx(
        density, 0.06
    )
    assert whiteness_test(estimator, *later).p_value > 1e-3
    assert input_correlation_test(estimator, *later).p_value > 1e-3
    with pytest.raises(ValueError, match="nothing to score"):
        estimator.score(u[:delay], y[:delay])


def test_a_few_samples_give_no_wild_first_state():
    tables = [measured(f"coupled_drives_{name}.csv") for name in ("low", "high")]
    estimator = PEMSteadyState(3, focus="simulation")
    warnings_of(estimator.fit, *([table[:400, k] for table in tables] for k in (0, 1)))
    for u, y in (table[400:].T for table in tables):
        x0 = estimator.estimate_initial_state(u[:10], y[:10])
        assert np.std(estimator.predict(u, x0=x0) - y) < y.std()


def dated(*signals):
    index = pd.date_range("2024-01-01", periods=len(signals[0]), freq="min")
    return [pd.Series(signal, index) for signal in signals]


def test_future_inputs_must_follow_the_past():
    u, y = dated(*plant())
    estimator, past = PEMSteadyState(1).fit(u, y), (u[:500], y[:500])
    assert estimator.forecast(*past, u_future=u[500:510]).index.equals(u.index[500:510])
    for first in 499, 502, 900, 0:
        with pytest.raises(ValueError, match="u_future starts at .* past ends at"):
            estimator.forecast(*past, u_future=u[first:][:10])


def test_chunks_with_a_gap_are_two_records_and_an_overlap_is_refused():
    u, y = dated(*plant())
    stream = GVIConvSmoother(1).partial_fit(u[:400], y[:400])
    with pytest.raises(ValueError, match="count twice"):
        stream.partial_fit(u[399:], y[399:])
    stream.partial_fit(u[500:], y[500:])
    whole = GVIConvSmoother(1).fit(*(s.drop(s.index[400:500]) for s in (u, y)))
    assert stream.n_samples_ == 900
    assert stream.lower_bound_ == pytest.approx(whole.lower_bound_, abs=1e-7)


def test_folds_of_uneven_times_are_records_by_their_labels():
    times = np.arange(600.0)
    u, y = (pd.Series(part, times) for part in tank(0, n=600, delay=0))
    blocks, model = np.arange(600) // 200, LinearGreyBox(matrices, LAG, None)
    settings = {"cv": GroupKFold(3), "groups": blocks, "params": {"records": blocks}}
    estimator = PEMSteadyState(model=model, focus="simulation")
    folds = cross_validate(estimator, u, y, return_estimator=True, **settings)
    gains = [fit.params_["gain"] for fit in folds["estimator"]]
    assert gains == pytest.approx([2] * 3, rel=0.05)


def test_a_training_record_that_was_altered_is_pointed_out():
    us, ys = zip(*(plant(300, seed=seed) for seed in (0, 1)))
    model = lag_model({"b": Param(0.0, per_record=True)})
    estimator = GVITimeVarying(model=model).fit([*us], [ys[0], 2 * ys[1]])
    for u, y in (us[1][1:], 2 * ys[1][1:]), (us[1], np.float32(2 * ys[1])):
        with warns("looks like training record 1"):
            estimator.log_likelihood(u, y)
    with no_warning():
        estimator.log_likelihood(us[1], 2 * ys[1])
        estimator.log_likelihood(*plant(300, seed=2))


@pytest.mark.parametrize("jitter", [0.0, 0.01])
def test_forgetting_warns_before_a_resting_input_spoils_the_gain(jitter):
    rng = np.random.default_rng(0)
    u = np.append(rng.choice([-1.0, 1.0], 500), np.ones(1000))
    y = lagged(u, 5, 9.49) + rng.normal(0, 0.1, 1500)
    u[500:] += jitter * rng.standard_normal(1000)
    stream, said = GVIConvSmoother(1, forgetting=0.99), ""
    for k in range(0, 1500, 50):
        chunk = u[k : k + 50], y[k : k + 50]
        new = warnings_of(lambda: stream.partial_fit(*chunk).A_)  # noqa: B023
        if said := said + new * (k >= 500):
            break
        assert k < 500 or settled_gain(stream) == pytest.approx(5, rel=0.1)
    assert ("in doubt" if jitter else "as long as forgetting remembers") in said


@pytest.mark.slow
def test_adam_gets_the_verdict_of_the_other_engines():
    estimator = GVIConvSmoother(model=lag_model(), M=5, optimizer="adam", max_iter=20)
    assert "poor optimum" in warnings_of(estimator.fit, *plant(delay=3))


def test_normal_tails_on_the_jax_route():
    model = LinearModel(noise="student-t")
    estimator = PEMSteadyState(1, model=model, backend="jax").fit(*plant())
    assert estimator.params_["dof"] == 1e6
    assert "normal tails" in estimator.summary() and "JAX" in estimator.summary()


def test_a_sound_model_of_smooth_measurements_is_not_called_poor():
    u = switching(np.random.default_rng(0), 1000, 1, 60)
    noise = np.random.default_rng(1).normal(0, 0.1, 1000)
    y = lagged(u, 2, 30) + signal.lfilter(*signal.butter(4, 0.1), noise)
    for Estimator in GVITimeVarying, PEMSteadyState:
        with no_warning():
            fit = Estimator(model=LinearGreyBox(matrices, LAG, 1.0)).fit(u, y)
        assert fit.params_["gain"] == pytest.approx(2, rel=0.05)


def test_the_summary_calls_the_gain_of_an_unsettled_mode_undetermined():
    estimator = PEMSteadyState(1, model=LinearModel(stable=True))
    warnings_of(estimator.fit, *plant(pole=0.99996))
    assert "static gain is undetermined" in estimator.summary()
    assert "undetermined" not in estimator.fit(*plant()).summary()


@pytest.mark.slow
def test_a_reaction_that_is_stiff_only_in_its_hottest_runs():
    def drift(x, u, p):
        return -jnp.exp(p["log_rate"] + p["energy"] * (1 / 350 - 1 / u[0])) * x

    kelvins = np.linspace(300, 400, 12)
    us = [np.full(2, kelvin) for kelvin in kelvins]
    left = np.exp(-np.exp(-1 + 9000 * (1 / 350 - 1 / kelvins)))
    left += np.random.default_rng(0).normal(0, 0.005, 12)
    known = {"process_noise": 0, "initial_state": ([1.0], 0.0)}
    guess = {"log_rate": -1.5, "energy": 5000.0}
    model = ContinuousModel(drift, lambda x, u, p: x, 1, 1.0, guess, **known)
    estimator, ys = GVITimeVarying(model=model), [np.array([np.nan, x]) for x in left]
    assert "scheme" not in warnings_of(estimator.fit, us, ys)
    assert estimator.params_["energy"] == pytest.approx(9000, rel=0.1)
    assert "Substeps:" in estimator.summary()
    stored = copy.deepcopy(estimator)
    assert np.array_equal(stored.predict(us), estimator.predict(us))
    said = warnings_of(estimator.set_params(model__substeps=1).fit, us, ys)
    assert 'scheme="implicit"' in said and "corners" not in said
    estimator.set_params(model__scheme="implicit")
    assert "scheme" not in warnings_of(estimator.fit, us, ys)
    assert estimator.params_["energy"] == pytest.approx(9000, rel=0.1)


def test_a_long_record_gets_the_first_state_of_least_squares_however_far():
    _, u, y = measured("logs/battery.csv").T[:3]
    estimator = PEMSteadyState(4).fit(u[:16_800], y[:16_800])
    u, y = u[16_800:], y[16_800:]
    zero, *units = (estimator.predict(u, x0=x0) for x0 in np.eye(5, 4, -1))
    least = np.linalg.lstsq(np.transpose(units - zero), y - zero)[1]
    found = estimator.predict(u, x0=estimator.estimate_initial_state(u, y))
    assert np.sum((found - y) ** 2) == pytest.approx(least, rel=0.05)


def test_filtered_measurements_of_a_disturbed_plant_get_no_restart(monkeypatch):
    """No simulation can follow the load, and a regression foretells the outputs."""
    rng = np.random.default_rng(0)
    u = switching(rng, 2000, 1, 60)
    load, noise = rng.normal(size=(2, 2000))
    y = lagged(u, 2, 30) + 8 * lagged(load[:, None], 1, 30) + 0.1 * noise
    u, y = (signal.filtfilt(*signal.butter(4, 0.4), own, axis=0) for own in (u, y))
    monkeypatch.setattr(restarts, "_other_starts", lambda _: pytest.fail("a restart"))
    with warnings.catch_warnings(action="error"):
        fit = GVITimeVarying(model=LinearGreyBox(matrices, LAG, 1.0)).fit(u, y)
    assert fit.output_filter_ != [None]
    assert fit.params_["gain"] == pytest.approx(2, rel=0.25)
