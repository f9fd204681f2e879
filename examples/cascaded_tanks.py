"""
Cascaded tanks
==============

A physical model of two cascaded water tanks that can overflow.

Usage::

    python examples/cascaded_tanks.py TRAINING_PATH TEST_PATH

Each path is a CSV file: a header, then rows of pump voltage and lower level. They are
the cascaded tanks benchmark of M. Schoukens, P. Mattsson, T. Wigren and J.-P. Noël.
"""

import argparse

import jax.numpy as jnp
import numpy as np

from sksysid import GVIConvSmoother, GVISteadyState, GVITimeVarying, PEMSteadyState
from sksysid.models import DiscreteModel, Param

WARM_UP = 50  # samples that set the first state and are not scored
UPPER_RIM = 10.0  # nothing measures the upper level, so this only chooses its unit


def transition(x, u, p):
    outflow = jnp.sqrt(jnp.maximum(x, 1e-3))  # Torricelli's law
    upper = x[0] + p["pump"] * (u[0] - p["threshold"]) - p["upper_drain"] * outflow[0]
    overflow = jnp.maximum(upper - UPPER_RIM, 0.0)
    inflow = p["transfer"] * outflow[0] + p["spill"] * overflow
    lower = x[1] + inflow - p["lower_drain"] * outflow[1]
    return jnp.array([upper - overflow, jnp.minimum(lower, p["full"] - p["empty"])])


def output(x, u, p):
    return x[1:] + p["empty"]


RATES = ["pump", "upper_drain", "transfer", "spill", "lower_drain"]
MODEL = DiscreteModel(
    transition,
    output,
    n_states=2,
    params={name: Param(0.2, lower=0.0) for name in RATES}
    | {"threshold": 0.0, "empty": 0.0, "full": 10.0},  # in volts
)


def load(path):
    return np.loadtxt(path, delimiter=",", skiprows=1, unpack=True)


def simulation_rmse(estimator, u, y):
    x0 = estimator.estimate_initial_state(u[:WARM_UP], y[:WARM_UP])
    return np.sqrt(np.mean((estimator.predict(u, x0=x0) - y)[WARM_UP:] ** 2))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("training_path")
    parser.add_argument("test_path")
    arguments = parser.parse_args()
    training, test = load(arguments.training_path), load(arguments.test_path)

    estimators = {
        "GVITimeVarying": GVITimeVarying(model=MODEL),
        "GVISteadyState": GVISteadyState(model=MODEL),
        "GVIConvSmoother": GVIConvSmoother(model=MODEL),
        "PEM, prediction": PEMSteadyState(model=MODEL),
        "PEM, simulation": PEMSteadyState(model=MODEL, focus="simulation"),
    }
    print(f"{'RMSE in V':18}{'training':>10}{'test':>10}")
    for name, estimator in estimators.items():
        estimator.fit(*training)
        errors = [simulation_rmse(estimator, *record) for record in (training, test)]
        print(f"{name:18}{errors[0]:10.3f}{errors[1]:10.3f}", flush=True)
    print(estimator.summary())


if __name__ == "__main__":
    main()
