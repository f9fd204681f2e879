"""Coverage and cost with a bias for each record, and coverage of profile intervals.

The plant is a lag. The first two studies give it process noise and a biased sensor. The
third stops a step test early, which leaves the time constant weakly determined.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy import signal

from sksysid import GVISteadyState, GVITimeVarying, PEMSteadyState
from sksysid.diagnostics import profile_likelihood
from sksysid.models import ContinuousModel, Param

Z = 1.959964
TRUE = {"tau": 8.0, "gain": 2.0}
START = {"tau": Param(3.0, lower=0.0), "gain": 1.0}
POLE = np.exp(-1 / TRUE["tau"])


def drift(x, u, p):
    return (p["gain"] * u - x) / p["tau"]


def output(x, u, p):
    return x + p["bias"]


def respond(u, noise=0.0):
    return signal.lfilter([0, 1], [1, -POLE], TRUE["gain"] * (1 - POLE) * u + noise)


def biased_records(n_records, n_samples, seed):
    rng, shape = np.random.default_rng(seed), (n_records, n_samples)
    u = np.repeat(rng.choice([-1.0, 1.0], shape), 6, axis=1)[:, :n_samples]
    bias = rng.standard_normal(n_records)
    y = respond(u, rng.normal(0, 0.05, shape)) + rng.normal(0, 0.1, shape)
    return list(u), list(y + bias[:, None]), bias


def estimators(bias, **settings):
    model = ContinuousModel(drift, output, 1, 1.0, START | {"bias": bias}, **settings)
    return {
        "time-varying": GVITimeVarying(model=model),
        "steady-state": GVISteadyState(model=model),
        "prediction": PEMSteadyState(model=model),
        "simulation": PEMSteadyState(model=model, focus="simulation"),
    }


def coverage(estimator, seed):
    u, y, bias = biased_records(5, 150, seed)
    found, std = estimator.fit(u, y).params_, estimator.params_std_
    true = TRUE | {"bias": bias}
    return {k: 100 * np.mean(abs(found[k] - true[k]) <= Z * std[k]) for k in true}


def profile(estimator, seed):
    u = np.ones(20)
    estimator.fit(u, respond(u) + np.random.default_rng(seed).normal(0, 0.4, 20))
    low, high = profile_likelihood(estimator, "tau").interval
    error, std = estimator.params_["tau"] - TRUE["tau"], estimator.params_std_["tau"]
    return {
        "profile": 100 * (low <= TRUE["tau"] <= high),
        "normal": 100 * (abs(error) <= Z * std),
        "open above": 100 * np.isinf(high),
    }


def seconds(estimator, n_records):
    estimator.fit(*biased_records(n_records, 150, 0)[:2])  # which compiles
    started = time.perf_counter()
    for seed in 1, 2, 3:
        estimator.fit(*biased_records(n_records, 150, seed)[:2])
    return (time.perf_counter() - started) / 3


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=["coverage", "cost", "profile"])
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1000, help="of the first set")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    chosen = estimators(Param(0.0, per_record=True))
    if arguments.study == "profile":
        known = {"process_noise": 0, "initial_state": (0, 0)}
        chosen = estimators(Param(0.0, fixed=True), **known)
        chosen = {name: chosen[name] for name in ("time-varying", "simulation")}
    for name, estimator in chosen.items():
        if arguments.study == "cost":
            few, many = seconds(estimator, 10), seconds(estimator, 100)
            print(f"{name}: {few:.2f} s, {many:.2f} s, ratio {many / few:.1f}")
            continue
        study = coverage if arguments.study == "coverage" else profile
        seeds = range(arguments.seed, arguments.seed + arguments.sets)
        shares = pd.DataFrame(study(estimator, seed) for seed in seeds).mean()
        print(name, shares.round(1).to_dict(), flush=True)


if __name__ == "__main__":
    main()
