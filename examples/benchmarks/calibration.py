"""How often 95 % intervals cover the truth, over many simulated records.

Parameter intervals come from ``params_std_``. One-step intervals come from
``predict(return_std=True)`` on a fresh record, after its first samples.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import signal

from sksysid import GVIConvSmoother, GVISteadyState, GVITimeVarying, PEMSteadyState
from sksysid.datasets import make_duffing
from sksysid.models import Duffing, LinearGreyBox

Z = 1.959964
WARM_UP = 10
SPRING = {"stiffness": 4.0, "damping": 0.8, "gain": 2.0}
SPRING_NOISE = np.array([0.02, 0.1])


def spring_matrices(p):
    A = [[0.0, 1.0], [-p["stiffness"], -p["damping"]]]
    return A, [[0.0], [p["gain"]]], [[1.0, 0.0]], [[0.0]]


def simulate_spring(n_samples, seed):
    rng = np.random.default_rng(seed)
    continuous = tuple(map(np.array, spring_matrices(SPRING)))
    A, B, *_ = signal.cont2discrete(continuous, 0.1)
    u = np.repeat(rng.choice([-1.0, 1.0], n_samples), 8)[:n_samples]
    x, y = np.zeros(2), rng.normal(0, 0.05, n_samples)
    for k in range(n_samples):
        y[k] += x[0]
        x = A @ x + B[:, 0] * u[k] + rng.normal(0, SPRING_NOISE)
    return u, y


def simulate_duffing(n_samples, seed):
    data = make_duffing(n_samples, random_state=seed)
    return data.u, data.y


def make_plants():
    """The model, the simulator and the true parameters of each plant."""
    spring = LinearGreyBox(spring_matrices, dict.fromkeys(SPRING, 1.0), dt=0.1)
    return {
        "spring": (spring, simulate_spring, SPRING),
        "duffing": (Duffing(), simulate_duffing, make_duffing(1).params),
    }


def make_estimators(model, plant):
    estimators = {
        "time-varying": GVITimeVarying(model=model),
        "steady-state": GVISteadyState(model=model),
        "convolution": GVIConvSmoother(model=model),
        "prediction": PEMSteadyState(model=model),
    }
    if plant == "spring":  # a chaotic plant cannot be fitted by simulation
        estimators["simulation"] = PEMSteadyState(model=model, focus="simulation")
    return estimators


def coverage(estimator, simulate, true, n_samples, seed):
    estimator.fit(*simulate(n_samples, seed))
    covered = {
        name: abs(estimator.params_[name] - value) <= Z * estimator.params_std_[name]
        for name, value in true.items()
    }
    u, y = simulate(n_samples, 10**6 + seed)
    mean, std = estimator.predict(u, y_measured=y, return_std=True)
    return covered | {
        "one step": np.mean((np.abs(y - mean) <= Z * std)[WARM_UP:]),
        "finite errors": np.isfinite(estimator.params_cov_).all(),
        "converged": estimator.converged_,
    }


def main():
    plants = make_plants()
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--records", type=int, default=200)
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--plants", nargs="+", choices=plants, default=list(plants))
    parser.add_argument("--only", nargs="+", help="names of the estimators to run")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # the last two columns count what they would say
    for plant in arguments.plants:
        model, simulate, true = plants[plant]
        shares = {
            name: pd.DataFrame(
                coverage(estimator, simulate, true, arguments.samples, seed)
                for seed in range(arguments.records)
            ).mean()
            for name, estimator in make_estimators(model, plant).items()
            if not arguments.only or name in arguments.only
        }
        print(f"{plant}: per cent of {arguments.records} records")
        print((100 * pd.DataFrame(shares).T).round(1).to_string(), flush=True)


if __name__ == "__main__":
    main()
