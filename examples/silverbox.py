"""
A physical model of the Silverbox
=================================

A physical model of the Silverbox, an electronic Duffing oscillator.

Usage::

    python examples/silverbox.py PATH [--samples N]

PATH is the record SNLS80mV as a CSV file: a header, then 131072 rows of input and
output voltage. J. Schoukens measured it; see T. Wigren and J. Schoukens, "Three free
data sets for development and benchmarking in nonlinear system identification",
ECC 2013.
"""

import argparse
import time

import jax.numpy as jnp
import numpy as np

from sksysid import GVIConvSmoother, GVISteadyState, GVITimeVarying, PEMSteadyState
from sksysid.models import ContinuousModel

TRAINING_START = 40650
TESTS = {"multisine": slice(105712, 127400), "arrow": slice(100, 40575)}
WARM_UP = 50  # samples that set the first state and are not scored


def drift(x, u, p):
    spring = p["k1"] * x[0] + p["k2"] * x[0] ** 2 + p["k3"] * x[0] ** 3
    force = p["gain"] * u[0] + p["bias"]
    return jnp.array([x[1], force - spring - p["damping"] * x[1]])


def output(x, u, p):
    return x[:1] + p["feedthrough"] * u


# Volts and seconds, and all from zero. The input is smooth, hence the linear hold.
MODEL = ContinuousModel(
    drift,
    output,
    n_states=2,
    dt=1 / 610.35,
    params=dict.fromkeys(
        ["k1", "k2", "k3", "damping", "gain", "bias", "feedthrough"], 0.0
    ),
    substeps=2,
    hold="linear",
)


def simulation_rmse(estimator, u, y):
    x0 = estimator.estimate_initial_state(u[:WARM_UP], y[:WARM_UP])
    return np.sqrt(np.mean((estimator.predict(u, x0=x0) - y)[WARM_UP:] ** 2))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path")
    parser.add_argument("--samples", type=int, default=20_000, help="for training")
    parser.add_argument("--verbose", action="store_true", help="show progress bars")
    arguments = parser.parse_args()
    u, y = np.loadtxt(arguments.path, delimiter=",", skiprows=1, unpack=True)
    training = slice(TRAINING_START, TRAINING_START + arguments.samples)

    estimators = {
        "GVISteadyState": GVISteadyState(model=MODEL),
        "GVIConvSmoother": GVIConvSmoother(model=MODEL),
        "PEM, prediction": PEMSteadyState(model=MODEL),
        "PEM, simulation": PEMSteadyState(model=MODEL, focus="simulation"),
        "GVITimeVarying": GVITimeVarying(model=MODEL),  # the slowest
    }
    print(f"{'RMSE in mV':18}{'multisine':>10}{'arrow':>10}{'seconds':>10}")
    for name, estimator in estimators.items():
        estimator.set_params(verbose=int(arguments.verbose))
        start = time.perf_counter()
        estimator.fit(u[training], y[training])
        seconds = time.perf_counter() - start
        errors = [simulation_rmse(estimator, u[t], y[t]) for t in TESTS.values()]
        columns = "".join(f"{1000 * error:10.3f}" for error in errors)
        print(f"{name:18}{columns}{seconds:10.0f}", flush=True)
    print(estimator.summary())


if __name__ == "__main__":
    main()
