"""The plan refuses what it would not use, and ``summary()`` names what ran."""

import numpy as np
import pytest
from front_helpers import plant

from sksysid import GVIConvSmoother, GVISteadyState, PEMSteadyState
from sksysid.models import (
    DiscreteModel,
    NeuralModel,
    NonlinearModel,
    PolynomialModel,
    ProcessModel,
)

GREY = DiscreteModel(
    lambda x, u, p: p["a"] * x + u / 2, lambda x, u, p: x, 1, {"a": 0.5}
)
OE = PolynomialModel(nb=1, nf=1)


@pytest.mark.parametrize(
    "given, name, value",
    [
        ({}, "batch_size", 256),
        ({}, "learning_rate", 0.1),
        ({"model": GREY}, "batch_size", 256),
        ({"model": ProcessModel()}, "backend", "jax"),
        ({"model": ProcessModel()}, "init", "zeros"),
        ({"model": OE}, "n_init", 3),
        ({"model": NonlinearModel()}, "init", "zeros"),
        ({"model": NonlinearModel()}, "learning_rate", 0.1),
        ({"band": (0.1, 1.0)}, "n_init", 2),
        ({"band": (0.1, 1.0)}, "warm_start", True),
    ],
)
def test_an_option_that_would_go_unread_is_refused(given, name, value):
    estimator = PEMSteadyState(**given, **{name: value})
    with pytest.raises(ValueError, match=f"{name}=.* no effect.*Leave {name} at"):
        estimator.fit(*plant())
    assert not hasattr(estimator, "n_states_")


def test_the_cure_names_adam_only_where_it_can_serve():
    with pytest.raises(ValueError, match='or set optimizer="adam"'):
        GVIConvSmoother(batch_size=256).fit(*plant())
    with pytest.raises(ValueError, match="at its default.$"):
        GVIConvSmoother(model=ProcessModel(), batch_size=256).fit(*plant())


@pytest.mark.parametrize(
    "estimator, usable",
    [
        (GVISteadyState(optimizer="adam"), "'auto' or 'newton' or 'trust-constr'"),
        (PEMSteadyState(model=OE, optimizer="adam"), "'auto' or 'newton'"),
        (PEMSteadyState(model=NonlinearModel(), optimizer="newton"), "'auto'"),
    ],
)
def test_an_optimizer_that_cannot_serve_is_told_those_that_can(estimator, usable):
    with pytest.raises(ValueError, match=f"Use optimizer={usable}.$"):
        estimator.fit(*plant())


def test_a_response_goes_through_the_plan_too():
    frequencies = np.geomspace(0.1, 10, 40)
    response = 2 / (1 + 1j * frequencies)
    with pytest.raises(ValueError, match="n_init=2 would have no effect"):
        PEMSteadyState(n_init=2).fit_response(frequencies, response)
    estimator = PEMSteadyState(1).fit_response(frequencies, response)
    assert "modes on spectra" in estimator.summary()


@pytest.mark.slow_cases("neural")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "model, n_rows, engine",
    [
        pytest.param(None, 1000, "closed forms", id="linear"),
        pytest.param(OE, 1000, "each output on its own", id="polynomial"),
        pytest.param(NeuralModel((2,)), 24_000, "on segments", id="neural"),
    ],
)
def test_max_iter_leaves_the_engine_as_it_is(model, n_rows, engine):
    order = "auto" if model is OE else 1
    estimator = PEMSteadyState(order, model=model, focus="simulation", max_iter=2)
    assert engine in estimator.fit(*plant(n_rows)).summary()
