"""Pickles: portable, numbered, and readable by later versions."""

import copy
import io
import pickle
import subprocess
import sys

import cloudpickle
import joblib
import numpy as np
import pytest
from front_helpers import ESTIMATORS, all_estimators, plant
from make_stored import FOLDER, U, Y, goes_on
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from stored_models import output, transition

from sksysid import GVISteadyState, PEMSteadyState
from sksysid._estimators import storage
from sksysid.models import DiscreteModel, Param


def modules_in(data):
    """The modules that loading ``data`` looks into."""
    modules = set()

    class Unpickler(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    Unpickler(io.BytesIO(data)).load()
    return {module for module in modules if not module.startswith("numpy")}


def test_new_process_predicts_the_same(tmp_path):
    u, y = plant()
    model = DiscreteModel(transition, output, 1, {"a": Param(0.5, upper=1), "b": 0.1})
    estimators = [Estimator(1).fit(u, y) for Estimator in ESTIMATORS]
    estimators.append(GVISteadyState(model=model).fit(u, y))
    assert modules_in(pickle.dumps(estimators)) == {
        "sksysid",
        "sksysid.models",
        "stored_models",
    }

    joblib.dump((estimators, u), tmp_path / "fits.joblib")
    script = f"""
import sys, joblib, numpy
sys.path.insert(0, {str(FOLDER.parent)!r})
estimators, u = joblib.load("fits.joblib")
numpy.save("predicted.npy", [estimator.predict(u) for estimator in estimators])
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    expected = [estimator.predict(u) for estimator in estimators]
    assert_array_equal(np.load(tmp_path / "predicted.npy"), expected)


@all_estimators
def test_pickle_of_a_long_fit_is_small(Estimator):
    data = pickle.dumps(Estimator(1).fit(*plant(200_000)))
    assert len(data) < 200_000 * 16 / 4


def stored_cases(number, name="every_model"):
    path = FOLDER / f"format_{number}_{name}.pickle"
    return pickle.loads(path.read_bytes())


every_format = pytest.mark.parametrize("number", range(1, storage.FORMAT + 1))
since_format_5 = pytest.mark.parametrize("number", range(5, storage.FORMAT + 1))


@every_format
def test_stored_files_answer_as_they_did(number):
    cases = [*stored_cases(number).values()]
    if number == 1:
        cases += pickle.loads((FOLDER / "format_1.pickle").read_bytes())
    if number >= 5:
        cases += stored_cases(number, "in_use")["fits"].values()
    for case in cases:
        estimator, u, y = case["estimator"], case["u"], case["y"]
        assert_allclose(estimator.predict(u), case["simulated"], rtol=1e-8)
        if "predicted" in case:
            ahead = estimator.predict(u, y_measured=y, return_std=True)
            assert_allclose(ahead, case["predicted"], rtol=1e-7, atol=1e-9)
        assert estimator.log_likelihood(u, y) == pytest.approx(case["log_likelihood"])
        source = "training samples" if estimator.n_samples_ else "30 frequencies"
        assert source in estimator.summary()
        assert repr(clone(estimator)) == repr(estimator)


@since_format_5
def test_stored_filters_and_streams_go_on_as_they_did(number):
    stored = stored_cases(number, "in_use")
    for running, expected in stored["filters"].values():
        assert_allclose(goes_on(running), expected, rtol=1e-7, atol=1e-12)
    for stream, y, expected in stored["streams"].values():
        # The fit is made anew, and only to the optimiser's tolerance.
        assert_allclose(stream.partial_fit(U[200:], y).predict(U), expected, atol=1e-3)


@every_format
def test_partial_fit_resumes_a_stored_stream(number):
    resumed = stored_cases(number)["stream"]["estimator"].partial_fit(U[200:], Y[200:])
    whole = clone(resumed).fit(U, Y)
    assert resumed.n_samples_ == 400
    assert_allclose(resumed.predict(U), whole.predict(U), atol=1e-6)


@pytest.mark.slow_cases("(neural|continuous)")
@every_format
@pytest.mark.parametrize(
    "name", ["GVIConvSmoother", "PEMSteadyState", "robust", "continuous", "neural"]
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_warm_start_resumes_a_stored_fit(number, name):
    estimator = stored_cases(number)[name]["estimator"]
    before = estimator.score(U, Y)
    # From the null start, one iteration would be nowhere near.
    estimator.set_params(warm_start=True, init="zeros", max_iter=1).fit(U, Y)
    assert estimator.score(U, Y) > before - 0.01 > 0.85


def test_newer_format_is_refused(monkeypatch):
    newer = storage.FORMAT + 1
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT", newer)
        data = pickle.dumps(PEMSteadyState())
    with pytest.raises(ValueError, match=f"format {newer}.*Upgrade sksysid"):
        pickle.loads(data)


def test_older_format_is_upgraded(monkeypatch):
    data = pickle.dumps(PEMSteadyState(3))
    monkeypatch.setitem(
        storage.UPGRADES, storage.FORMAT, lambda old: old | {"tol": 0.5}
    )
    monkeypatch.setattr(storage, "FORMAT", storage.FORMAT + 1)
    loaded = pickle.loads(data)
    assert (loaded.n_states, loaded.tol) == (3, 0.5)


def test_lambda_gets_advice_from_pickle_and_works_elsewhere():
    model = DiscreteModel(transition, lambda x, u, p: 2 * x, 1, {"a": 0.5, "b": 0.1})
    estimator = GVISteadyState(model=model)
    with pytest.raises(
        (pickle.PicklingError, AttributeError),  # depending on the version of Python
        match="model.output is a lambda.*top level of a module",
    ):
        pickle.dumps(estimator)
    for twin in copy.deepcopy(estimator), pickle.loads(cloudpickle.dumps(estimator)):
        assert twin.model.output(3, None, None) == 6
        assert vars(twin).keys() == vars(estimator).keys()
