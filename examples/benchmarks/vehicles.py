"""Physical models of real size. Each fit runs in a new process, and compiles there.

python examples/benchmarks/vehicles.py quadrotor --yardstick FILE
python examples/benchmarks/vehicles.py aircraft --records 20
python examples/benchmarks/vehicles.py sizes

FILE has a ``fit(step, output, params, u, y, states, log_std, first_precision)``.
"""

import argparse
import multiprocessing
import runpy
import time
import warnings
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from peers import peak_mebibytes
from rigs import low_passed
from scipy import optimize

from sksysid import GVIConvSmoother, GVISteadyState, GVITimeVarying, PEMSteadyState
from sksysid.datasets import make_aircraft, make_quadrotor
from sksysid.models import ContinuousModel

DIAGONAL = {"process_noise": "diagonal", "measurement_noise": "diagonal"}


def apart(function, *arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def flat(params, names):
    return np.concatenate([np.ravel(params[name]) for name in names])


def timed_fit(Estimator, data, start, noise):
    n_states = data.states.shape[1]
    model = ContinuousModel(data.drift, data.output, n_states, data.dt, start, **noise)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        began = time.perf_counter()
        fit = Estimator(model=model).fit(data.u, data.y)
        seconds = time.perf_counter() - began
    errors = flat(fit.params_, start) - flat(data.params, start)
    spread = flat(fit.params_std_, start)
    within = np.abs(errors) < 2.5 * spread
    row = {"seconds": seconds, "MiB": peak_mebibytes(), "iterations": fit.n_iter_}
    row |= {"converged": fit.converged_, "warnings": len(caught)}
    return row | {"within 2.5 errors": float(within.mean())}, errors, spread


def rough(params, seed):
    rng = np.random.default_rng(seed)
    return {k: v * rng.choice([0.8, 1.2], np.shape(v)) for k, v in params.items()}


def quadrotor_fit(Estimator, noise, seed):
    data = make_quadrotor(random_state=seed)
    return timed_fit(Estimator, data, rough(data.params, seed), noise)


def yardstick_fit(path, seed):
    """It is given the true states as its start, which favours it."""
    data, fit = make_quadrotor(random_state=seed), runpy.run_path(path)["fit"]
    start, h = rough(data.params, seed), data.dt

    def step(x, u, p):
        slopes = [data.drift(x, u, p)]
        for share in (0.5, 0.5, 1.0):
            slopes.append(data.drift(x + share * h * slopes[-1], u, p))
        return x + h / 6 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3])

    changes = [np.diff(rows, axis=0).std(axis=0) for rows in (data.states, data.y)]
    guesses = data.states, np.log(np.concatenate(changes) / 2), np.eye(12)
    began = time.perf_counter()
    with jax.enable_x64(True):
        params, _ = fit(step, data.output, start, data.u, data.y, *guesses)
    return time.perf_counter() - began, flat(params, start) - flat(data.params, start)


def quadrotor(arguments):
    cases = {
        "steady": (GVISteadyState, DIAGONAL),
        "full": (GVISteadyState, {}),
        "varying": (GVITimeVarying, DIAGONAL),
        "conv": (GVIConvSmoother, DIAGONAL),
        "pem": (PEMSteadyState, DIAGONAL),
    }
    if arguments.yardstick:
        seconds, other = apart(yardstick_fit, arguments.yardstick, arguments.seed)
        print(f"yardstick {seconds:.1f} s", flush=True)
    for name in arguments.fits or cases:
        row, errors, spread = apart(quadrotor_fit, *cases[name], arguments.seed)
        if arguments.yardstick:
            row["most errors from the yardstick"] = max(abs(errors - other) / spread)
        print(name, row, flush=True)


@np.errstate(all="ignore")
def output_error_fit(data, start):
    """SciPy's least squares, with every column of the Jacobian in one simulation.

    It weighs each output by its spread, and then twice more by its errors.
    """
    names, h, began = list(start), data.dt, time.perf_counter()

    def simulate(columns):
        p, x, outputs = dict(zip(names, columns)), columns[len(names) :], []
        for u in data.u:
            outputs.append(data.output(x, u, p))
            slopes = [data.drift(x, u, p)]
            for share in (0.5, 0.5, 1.0):
                slopes.append(data.drift(x + share * h * slopes[-1], u, p))
            x = x + h / 6 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3])
        return np.nan_to_num(outputs, nan=1e6).clip(-1e6, 1e6)

    def errors(vector, scale):
        return ((simulate(vector[:, None])[..., 0] - data.y) / scale).ravel()

    def jacobian(vector, scale):
        runs = simulate(vector[:, None] + 1e-7 * np.eye(len(vector), len(vector) + 1))
        slopes = (runs[..., :-1] - runs[..., -1:]) / 1e-7 / scale[:, None]
        return slopes.reshape(-1, len(vector))

    vector, scale = np.append(flat(start, names), data.y[0, :4]), data.y.std(axis=0)
    for _ in range(3):
        options = {"args": (scale,), "x_scale": "jac", "ftol": 1e-6, "max_nfev": 50}
        found = optimize.least_squares(errors, vector, jacobian, **options)
        vector, scale = found.x, scale * found.fun.reshape(data.y.shape).std(axis=0)
    return time.perf_counter() - began, vector[: len(names)] - flat(data.params, names)


def flight(seed, cutoff, order, causal):
    """The cutoff of the filter is a share of the Nyquist frequency."""
    data = make_aircraft(random_state=seed)
    if cutoff:
        data.y = low_passed(data.y, order, cutoff, both_ways=not causal)
    return data


def aircraft_fit(data):
    return timed_fit(GVISteadyState, data, dict.fromkeys(data.params, 0.0), {})[:2]


def aircraft(arguments):
    """GVI starts from zeros, and the output-error fit 20 % off."""
    rows, errors = [], {"GVI": [], "output error": []}
    for seed in range(arguments.seed, arguments.seed + arguments.records):
        data = flight(seed, arguments.cutoff, arguments.order, arguments.causal)
        row, own = apart(aircraft_fit, data)
        seconds, other = output_error_fit(data, rough(data.params, seed))
        rows.append(row | {"SciPy seconds": seconds})
        errors["GVI"].append(own)
        errors["output error"].append(other)
    print(pd.DataFrame(rows).astype(float).describe().round(2).to_string())
    medians = {name: np.median(np.abs(each), axis=0) for name, each in errors.items()}
    print("Median absolute errors")
    print(pd.DataFrame({"true": data.params} | medians, list(data.params)).to_string())


def chain_drift(x, u, p):
    """Pendulums on a shaft that twists. The input turns the first."""
    xp = np if isinstance(x, np.ndarray) else jnp
    angles, speeds = xp.split(x, 2)
    twist = xp.diff(xp.concatenate([u, angles, angles[-1:]]), 2)
    pull = p["shaft"] * twist - p["weight"] * xp.sin(angles) - p["friction"] * speeds
    return xp.concatenate([speeds, pull])


def chain_output(x, u, p):
    return x[: len(x) // 2]


def chain_fit(n_states, n_samples, seed):
    rng, size = np.random.default_rng(seed), n_states // 2
    params = {"shaft": 8.0, "weight": rng.uniform(2, 4, size)}
    params["friction"] = rng.uniform(0.3, 0.6, size)
    u = np.repeat(rng.standard_normal((n_samples, 1)), 10, axis=0)[:n_samples]
    states = np.zeros((n_samples, n_states))
    for k in range(n_samples - 1):
        x, gust = states[k], np.repeat([0, 0.5], size) * rng.standard_normal(n_states)
        for _ in range(5):
            middle = x + 0.005 * (chain_drift(x, u[k], params) + gust)
            x = x + 0.01 * (chain_drift(middle, u[k], params) + gust)
        states[k + 1] = x
    y = states[:, :size] + rng.normal(0, 0.01, (n_samples, size))
    data = SimpleNamespace(u=u, y=y, states=states, params=params, dt=0.05)
    data.drift, data.output = chain_drift, chain_output
    return timed_fit(GVISteadyState, data, rough(params, seed), DIAGONAL)[0]


def sizes(arguments):
    for n_samples in arguments.samples:
        for n_states in arguments.states:
            row = apart(chain_fit, n_states, n_samples, arguments.seed)
            print(f"{n_states} states, {n_samples} samples", row, flush=True)


def main():
    studies = {study.__name__: study for study in (quadrotor, aircraft, sizes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--seed", type=int, default=200)
    parser.add_argument("--yardstick")
    parser.add_argument("--fits", nargs="+", help="those of the quadrotor to run")
    parser.add_argument("--cutoff", type=float, help="low-pass the aircraft's outputs")
    parser.add_argument("--order", type=int, default=4, help="of that filter")
    parser.add_argument("--causal", action="store_true", help="run it one way only")
    parser.add_argument("--samples", type=int, nargs="+", default=[1000, 10_000])
    parser.add_argument("--records", type=int, default=20)
    parser.add_argument("--states", type=int, nargs="+", default=[2, 6, 12, 24])
    arguments = parser.parse_args()
    studies[arguments.study](arguments)


if __name__ == "__main__":
    main()
