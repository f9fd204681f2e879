"""Write the files of the current storage format, which later versions must open.

Run ``python tests/make_stored.py`` once for each new format number, and keep the
files of the older ones.
"""

import copy
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import stored_models as own
from front_helpers import ESTIMATORS, plant
from scipy import signal

from sksysid import (
    GVIConvSmoother,
    GVISteadyState,
    GVITimeVarying,
    PEMSteadyState,
    save,
)
from sksysid._estimators.storage import FORMAT
from sksysid.datasets import make_duffing
from sksysid.models import (
    ContinuousModel,
    Curve,
    DiscreteModel,
    Duffing,
    LinearGreyBox,
    LinearModel,
    NeuralModel,
    NonlinearModel,
    Param,
    PolynomialModel,
    ProcessModel,
)

FOLDER = Path(__file__).parent / "stored"
SAVED = {"screened", "curve", "sensors", "drift", "polynomial", "nonlinear", "neural"}
U, Y = plant(400)  # the first half is fitted, and the second resumes a fit


def case(estimator, u=U[:200], y=Y[:200], method="fit"):
    """A fitted estimator, a little data, and what it answered when it was stored."""
    getattr(estimator, method)(u, y)
    u, y = u[:20].copy(), y[:20].copy()
    return {
        "estimator": estimator,
        "u": u,
        "y": y,
        "simulated": estimator.predict(u),
        "predicted": estimator.predict(u, y_measured=y, return_std=True),
        "log_likelihood": estimator.log_likelihood(u, y),
    }


def cases():
    lag, guess = {"gain": 3.0, "tau": Param(5.0, lower=0.0)}, {"a": 0.5, "b": 0.1}
    discrete = DiscreteModel(own.transition, own.output, 1, guess)
    robust, network = LinearModel(noise="student-t"), NeuralModel((4,))
    duffing, gappy = make_duffing(200, random_state=0), Y[:200].copy()
    gappy[50:60] = np.nan
    spiked = Y[:200] + 5.0 * (np.arange(200) % 40 == 25)
    delayed = GVIConvSmoother(1, model=LinearModel(input_delay=1))
    known = lag | {"gain": Param(3.0, prior=(5.0, 1.0), per_record=True)}
    times, start = np.arange(200) ** 1.05, {"initial_state": (own.first_state, 1.0)}
    curve = {"a": 0.5, "b": Curve(np.linspace(-3, 3, 7))}
    curved, low = DiscreteModel(own.curved, own.output, 1, curve), signal.butter(1, 0.5)
    sensors = {"input_delay": Param(0.3), "input_noise": 1e-3, "output_filter": low}
    sensed = DiscreteModel(own.transition, own.output, 1, guess, **sensors)
    return {
        **{Estimator.__name__: case(Estimator(1)) for Estimator in ESTIMATORS},
        "at rest": case(
            GVIConvSmoother(1, M="auto", model=LinearModel(initial_state="rest"))
        ),
        "automatic order": case(GVIConvSmoother()),
        "simulation": case(PEMSteadyState(1, focus="simulation")),
        "gaps": case(GVIConvSmoother(1), y=gappy),
        "screened": case(GVIConvSmoother(), y=spiked + 9.0 * (np.arange(200) > 120)),
        "hum": case(PEMSteadyState(), U, Y + 2 * np.sin(np.arange(400))),
        "offsets": case(
            PEMSteadyState(model=LinearGreyBox(own.matrices, lag, 1.0)), y=Y[:200] + 50
        ),
        "stream": case(delayed, method="partial_fit"),
        "normal tails": case(PEMSteadyState(1, model=robust)),
        "robust": case(GVISteadyState(1, model=robust), y=spiked),
        "robust errors": case(PEMSteadyState(1, model=robust), y=spiked),
        "subclass": case(GVISteadyState(1, model=own.OwnLinearModel())),
        "discrete": case(GVIConvSmoother(model=discrete, M=10)),
        "discrete errors": case(PEMSteadyState(model=discrete)),
        "continuous": case(
            GVISteadyState(model=ContinuousModel(own.drift, own.output, 1, 1.0, lag))
        ),
        "curve": case(
            GVISteadyState(model=curved), U[:200] + 0.1 * np.sin(Y[200:] * 9)
        ),
        "sensors": case(GVISteadyState(model=sensed), y=signal.lfilter(*low, Y[:200])),
        "linear grey box": case(
            PEMSteadyState(model=LinearGreyBox(own.matrices, lag, 1.0))
        ),
        "what is known": case(
            GVITimeVarying(model=LinearGreyBox(own.matrices, known, None, **start)),
            *(pd.Series(part[:200].ravel(), times) for part in (U, Y)),
        ),
        "levels": case(
            PEMSteadyState(1, model=LinearModel(offset="per_record")),
        ),
        "process": case(PEMSteadyState(model=ProcessModel(), focus="simulation")),
        "drift": case(PEMSteadyState(model=ProcessModel(disturbance="coloured"))),
        "polynomial": case(PEMSteadyState(model=PolynomialModel(0, 1, 1, 1, 1))),
        "forgetting": case(GVIConvSmoother(1, forgetting=0.99), method="partial_fit"),
        "own densities": case(
            GVITimeVarying(model=own.OwnDensities(1, guess | {"log_w": 0.0}))
        ),
        "duffing": case(GVISteadyState(model=Duffing()), duffing.u, duffing.y),
        "nonlinear": case(
            PEMSteadyState(1, model=NonlinearModel()), y=np.tanh(Y[:200])
        ),
        "neural": case(PEMSteadyState(1, model=network, max_iter=20)),
        "neural smoother": case(GVIConvSmoother(1, model=network, M=5, max_iter=20)),
    }


def physical_models():
    """Models and data that between them store every setting that a fit can derive."""
    lag = {"gain": 3.0, "tau": Param(5.0, lower=0.0)}
    late = {"offset": True, "input_delay": Param(0.4, upper=3.0)}
    halves = [U[:100], U[100:200]], [Y[:100], Y[100:200]]
    times = np.arange(200) ** 1.05
    uneven = [pd.Series(part[:200].ravel(), times) for part in (U, Y)]
    known = {"initial_state": ([[0.1], [-0.1]], 0.0)}
    stepped = {"max_step": 0.5, "process_noise": 0.01}
    two = np.column_stack([U[:200], U[200:]]), np.cumsum(Y[:200] + Y[200:])
    differential = own.drift, own.output, 1, None, lag
    return {
        "dead time": (LinearGreyBox(own.matrices, lag, 1.0, **late), U[:200], Y[:200]),
        "first states": (LinearGreyBox(own.matrices, lag, 1.0, **known), *halves),
        "white noise": (ContinuousModel(*differential), *uneven),
        "substeps": (ContinuousModel(*differential, **stepped), *uneven),
        "integrator": (ProcessModel(integrator=True), *two),
    }


def goes_on(running):
    """What a filter answers to further samples, which leaves it changed."""
    n_inputs = len(running._estimator.input_names_)
    outputs = [running.update([u] * n_inputs, y) for u, y in zip(U[20:30], Y[20:30])]
    return np.append(outputs, running.covariance_)


def cases_in_use():
    """Physical fits, and filters and streams that were stored as they ran."""
    fits, filters, streams = {}, {}, {}
    for name, (model, u, y) in physical_models().items():
        estimator = GVITimeVarying(model=model).fit(u, y)
        fits[name] = {
            "estimator": estimator,
            "u": u,
            "y": y,
            "simulated": estimator.predict(u),
            "log_likelihood": estimator.log_likelihood(u, y),
        }
    delayed = PEMSteadyState(1, model=LinearModel(input_delay=2)).fit(U, Y)
    for name, estimator in [
        ("black box", delayed),
        *((name, fit["estimator"]) for name, fit in fits.items()),
    ]:
        running = estimator.make_filter()
        for u, y in zip(U[:20], Y[:20]):
            running.update([u] * estimator.n_features_in_, y)
        filters[name] = running, goes_on(copy.deepcopy(running))
    gappy = np.where(np.arange(len(Y)) % 17 == 5, np.nan, Y)
    for name, y, forgetting in ("forgetting", Y, 0.99), ("gaps", gappy, 1.0):
        stream = GVIConvSmoother(1, M=10, forgetting=forgetting)
        stream.partial_fit(U[:190], y[:190]).partial_fit(U[190:200], y[190:200])
        resumed = copy.deepcopy(stream).partial_fit(U[200:], y[200:])
        streams[name] = stream, y[200:], resumed.predict(U)
    w = np.geomspace(0.05, 3, 30)
    response = PEMSteadyState(1, dt=1).fit_response(
        w, 0.4 / (np.exp(1j * w) - 0.8) + 1e-3 * U[:30].ravel()
    )
    fits["response"] = {
        "estimator": response,
        "u": U,
        "y": Y,
        "simulated": response.predict(U),
        "log_likelihood": response.log_likelihood(U, Y),
    }
    return {"fits": fits, "filters": filters, "streams": streams}


if __name__ == "__main__":
    for name, make in ("every_model", cases), ("in_use", cases_in_use):
        path = FOLDER / f"format_{FORMAT}_{name}.pickle"
        path.write_bytes(pickle.dumps(made := make(), protocol=4))
        for key in made.keys() & SAVED:
            save(made[key]["estimator"], FOLDER / f"format_{FORMAT}_{key}.sksysid")
