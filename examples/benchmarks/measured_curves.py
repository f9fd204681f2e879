"""Curves in two measured plants, judged by free simulation of what was held out.

python examples/benchmarks/measured_curves.py battery FILE
python examples/benchmarks/measured_curves.py tanks TRAINING_FILE TEST_FILE

The battery is G. Plett's A123 cell, with columns of time, current and voltage. The
tanks are the benchmark of M. Schoukens, P. Mattsson, T. Wigren and J.-P. Noël.
"""

import argparse
import runpy
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from real_sensors import fitted

import sksysid
from sksysid.models import Curve, DiscreteModel, Param

CYCLE = 2100  # rows of the battery's drive cycle
TANKS = runpy.run_path(str(Path(__file__).parents[1] / "cascaded_tanks.py"))


def cell_step(x, u, p):
    """The first state is the charge that has been drawn, in ampere hours."""
    kept = jnp.exp(-1 / p["lags"])
    pairs = kept * x[1:] + (1 - kept) * p["resistances"] * u[0]
    return jnp.append(x[0] + u[0] / 3600, pairs)


def cell_output(x, u, p):
    return p["voltage"](x[0]) - p["series"](x[0]) * u[0] - x[1] - x[2]


def battery(estimator, path):
    """Every fourth cycle's voltage is held out, so the curves are judged in range."""
    _, u, y = np.loadtxt(path, delimiter=",", skiprows=1, unpack=True)
    knots, is_held = np.linspace(0, 1.5, 31), np.arange(len(y)) // CYCLE % 4 == 2
    params = {"voltage": Curve(knots, 3.3), "series": Curve(knots, 0.01, lower=0.0)}
    params["lags"] = Param([10.0, 200.0], lower=0.0)
    params["resistances"] = Param([0.01, 0.01], lower=0.0)
    first = [0.0, 0.0, 0.0], [0.0, 1e-4, 1e-4]
    model = DiscreteModel(cell_step, cell_output, 3, params, initial_state=first)
    found = fitted(estimator.set_params(model=model), u, np.where(is_held, np.nan, y))
    errors = estimator.predict(u) - y
    return found, [np.sqrt(np.mean(errors[own] ** 2)) for own in (~is_held, is_held)]


def tanks_step(x, u, p):
    """The second state is the lower level, as it is measured."""
    between = jnp.sqrt(jnp.maximum(x[0], 1e-3))
    upper = x[0] + p["pump"] * (u[0] - p["threshold"]) - p["upper_drain"] * between
    overflow = jnp.maximum(upper - TANKS["UPPER_RIM"], 0.0)
    lower = x[1] + p["transfer"] * between + p["spill"] * overflow - p["outflow"](x[1])
    return jnp.array([upper - overflow, jnp.minimum(lower, p["full"])])


def lower_level(x, u, p):
    return x[1:]


def tanks(estimator, *paths):
    records = [*map(TANKS["load"], paths)]
    params = {k: Param(0.2, lower=0.0) for k in TANKS["RATES"] if k != "lower_drain"}
    params |= {"threshold": 0.0, "full": 10.0}
    params["outflow"] = Curve(np.linspace(2, 10, 17), 0.4, lower=0.0)
    model = DiscreteModel(tanks_step, lower_level, 2, params)
    found = fitted(estimator.set_params(model=model), *records[0])
    return found, [TANKS["simulation_rmse"](estimator, *own) for own in records]


def main():
    studies = {own.__name__: own for own in (battery, tanks)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("paths", nargs="+")
    parser.add_argument(
        "--fits", nargs="+", default=["steady", "varying", "simulation"]
    )
    given = parser.parse_args()
    estimators = {
        "steady": sksysid.GVISteadyState(),
        "varying": sksysid.GVITimeVarying(),
        "simulation": sksysid.PEMSteadyState(focus="simulation"),
    }
    for name in given.fits:
        found, errors = studies[given.study](estimators[name], *given.paths)
        print(
            f"{name}: {errors[0]:.4f} V in training and {errors[1]:.4f} V held out, "
            f"in {found[1]:.0f} s with {found[2]} warnings",
            flush=True,
        )


if __name__ == "__main__":
    main()
