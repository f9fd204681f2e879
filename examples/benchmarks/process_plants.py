"""Dead times: process models against least squares, and the search of a black box.

The rival is SciPy's least squares, started at the truth, and told that the plant starts
at rest. Its cost is the sum of squared simulation errors, with the best offsets.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy import optimize, signal

from sksysid import GVIConvSmoother, PEMSteadyState
from sksysid.models import LinearModel, ProcessModel

Z = 1.959964


def respond(u, gain, dead_time, *lags):
    """Exactly, by partial fractions, from rest at the first input."""
    whole, fraction = divmod(max(dead_time, 0.0), 1)
    u, y = np.pad(u - u[0], (int(whole), 0))[: len(u)], 0.0
    for k, lag in enumerate(np.abs(lags)):
        share = np.prod([lag / (lag - abs(other)) for other in np.delete(lags, k)])
        pole, late = np.exp(-1 / lag), np.exp((fraction - 1) / lag)
        y = y + share * signal.lfilter([0, 1 - late, late - pole], [1, -pole], u)
    return gain * y


def simulate(paths, u):
    return np.transpose(
        [sum(map(lambda v, p: respond(v, *p), u.T, row)) for row in paths]
    )


def make_plant(seed):
    """Each path is a gain, a dead time and its lags. Every fourth plant is 2 x 2."""
    rng = np.random.default_rng(seed)
    size, n_poles, n_samples = 1 + (seed % 4 == 3), rng.integers(1, 3), 1500
    slow = np.exp(rng.uniform(np.log(5), np.log(100), (size, size)))
    gain = rng.choice([-1, 1], slow.shape) * rng.uniform(0.5, 2, slow.shape)
    lags = [slow, slow * rng.uniform(0.15, 0.6, slow.shape)][:n_poles]
    paths = np.dstack([gain, rng.uniform(0, 200, slow.shape), *lags])
    if is_step := rng.random() < 0.5:
        u = 1.0 * (np.arange(n_samples)[:, None] >= [rng.integers(5, 150), 750][:size])
    else:
        hold = int(np.clip(slow.mean(), 5, 60))
        u = np.repeat(rng.choice([-1.0, 1.0], (n_samples, size)), hold, 0)[:n_samples]
    y = simulate(paths, u)
    y += rng.uniform(0.05, 0.2) * y.std(axis=0) * rng.standard_normal(y.shape)
    return paths, 50 + u, 20 + y, is_step


def process_study(seed):
    paths, u, y, is_step = make_plant(seed)

    def errors(flat):
        left = y - simulate(flat.reshape(paths.shape), u)
        return ((left - left.mean(axis=0)) / y.std(axis=0)).ravel()

    rival, started = optimize.least_squares(errors, paths.ravel()), time.perf_counter()
    model = ProcessModel(paths.shape[2] - 2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = PEMSteadyState(model=model, focus="simulation").fit(u, y)
    seconds = time.perf_counter() - started
    found, std = (
        np.dstack([own[name] for name in ("gain", "dead_time", "time_constant")])
        for own in (fit.params_, fit.params_std_)
    )
    covered = 100 * (np.abs(found - paths) <= Z * std)
    kind = f"{len(paths)} x {len(paths)}, {model.n_poles} lag(s)"
    return {
        "kind": f"{kind}, {'step' if is_step else 'binary'}",
        "as good": 100 * (np.sum(errors(found) ** 2) <= 1.01 * 2 * rival.cost),
        "gain": covered[..., 0].mean(),
        "time constant": covered[..., 2:].mean(),
        "dead time": covered[..., 1].mean(),
        "warned": 100 * bool(caught),
        "seconds": seconds,
    }


def delay_study(seed):
    """The response to each input begins one sample after its delay."""
    rng = np.random.default_rng(seed)
    n_inputs, n_states, n_samples = rng.integers(1, 3), rng.integers(1, 4), 4000
    delays = np.exp(rng.uniform(0, np.log(400), n_inputs)).astype(int)
    poles = rng.uniform(0.3, 0.97, n_states).astype(complex)
    if n_states > 1 and rng.random() < 0.5:
        poles[:2] = poles[0] * np.exp(np.array([1j, -1j]) * rng.uniform(0.1, 1))
    hold = rng.choice([1, 4])
    u = np.repeat(rng.choice([-1.0, 1.0], (n_samples, n_inputs)), hold, 0)
    y = 0.0
    for column, delay in zip(u.T, delays):
        zeros = rng.uniform(-0.5, 0.8, n_states - 1)
        numerator = np.r_[np.zeros(delay + 1), np.poly(zeros)]
        part = signal.lfilter(numerator, np.poly(poles).real, column[:n_samples])
        y = y + part / part.std()
    noise = signal.lfilter([1], [1, -0.9 * (seed % 2)], rng.standard_normal(n_samples))
    u, y = u[:n_samples], y + 0.1 * y.std() * noise / noise.std()
    seconds = []
    for given in delays.tolist(), "auto":
        started = time.perf_counter()
        fit = GVIConvSmoother(n_states, model=LinearModel(input_delay=given)).fit(u, y)
        seconds.append(time.perf_counter() - started)
    return {
        "kind": f"{n_inputs} input(s), {n_states} state(s)",
        "found": 100 * (fit.input_delay_ == delays).all(),
        "seconds": seconds[1],
        "cost ratio": seconds[1] / seconds[0],
    }


def main():
    studies = {"process": process_study, "delays": delay_study}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=studies)
    parser.add_argument("--plants", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1000, help="of the first plant")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    seeds = range(arguments.seed, arguments.seed + arguments.plants)
    table = pd.DataFrame(map(studies[arguments.study], seeds), seeds)
    means = table.groupby("kind").mean()
    means.loc["all"] = table.drop(columns="kind").mean()
    print(means.round(2).to_string())
    print("Missed:", *table.index[table.iloc[:, 1] == 0])
    print("Largest:", table.iloc[:, -1].nlargest(3).round(1).to_dict())


if __name__ == "__main__":
    main()
