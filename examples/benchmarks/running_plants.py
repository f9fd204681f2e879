"""How often a fit of a running plant is wrong, and whether it says so.

    python examples/benchmarks/running_plants.py 200 --first-seed 1000 --jobs 2

Each seed draws a plant of one to three inputs and outputs. Each pair has its own gain,
lags and dead time, and some pairs are absent. Half of the plants run under PI control,
with set points that switch. Each output has a disturbance that walks, wanders slowly or
steps. The error of a fit is that of its step responses until the plant has settled, as
a share of the true ones, for the worst output.
"""

import argparse
import time
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import signal

from sksysid import PEMSteadyState
from sksysid.diagnostics import step_response
from sksysid.models import LinearModel, ProcessModel

ESTIMATORS = {
    "black box": lambda case: PEMSteadyState(model=LinearModel(input_delay="auto")),
    "process": lambda case: PEMSteadyState(
        model=ProcessModel(case.lags.shape[2]), focus="simulation"
    ),
}
DISTURBANCES = "walk", "wander", "steps"
WRONG, CLOSE = 0.25, 0.10


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def switching(rng, n_samples, size, mean_hold):
    return size * (-1.0) ** np.cumsum(rng.random(n_samples) < 1 / mean_hold)


def draw_disturbance(kind, n_samples, rng):
    """Of the size of a random walk with steps of 0.003 to 0.03."""
    shocks = log_uniform(rng, 0.003, 0.03) * rng.standard_normal(n_samples)
    if kind == "steps":
        return np.cumsum(shocks * np.sqrt(300) * (rng.random(n_samples) < 1 / 300))
    pole = 1.0 if kind == "walk" else np.exp(-1 / rng.uniform(100, 400))
    return signal.lfilter([1], [1, -pole], shocks)


def decays(lags, delays, times):
    """Return the time since each pair's dead time, and what each lag has yet to do."""
    since = np.maximum(times[:, None, None] - delays, 0)
    weights = lags / (lags - lags[..., ::-1]) if lags.shape[2] == 2 else 1.0
    return since, weights * np.exp(-since[..., None] / lags)


def true_steps(case, n_steps):
    """Of shape (n_steps, n_outputs, n_inputs). The gains of a level are rates."""
    since, left = decays(case.lags, case.delays, np.arange(n_steps))
    ramps = since - case.lags.sum(axis=2) + np.sum(left * case.lags, axis=3)
    return case.gains * np.where(case.levels[:, None], ramps, 1 - left.sum(axis=3))


def run_plant(case, moves, set_points, noise, speed=1.0):
    """The first inputs are each set by a PI controller, if there are set points."""
    n_samples, n_loops = set_points.shape
    loops, n_taps = np.arange(n_loops), int(12 * case.lags.max() + case.delays.max())
    taps = np.diff(true_steps(case, n_taps + 1), axis=0)[::-1]
    lag, delay = case.lags.sum(axis=2)[loops, loops], case.delays[loops, loops]
    is_level, gain = case.levels[loops], case.gains[loops, loops]
    proportional = (
        np.where(is_level, 0.3 / (lag + delay), lag / (lag + 2 * delay)) / gain
    )
    reset = np.where(is_level, 15 * (lag + delay), lag)
    u, y = np.pad(moves, [(n_taps, 0), (0, 0)]), noise.copy()
    integral, held = np.zeros(n_loops), 0.0
    for k in range(n_samples):
        y[k] += held + np.einsum("tij,tj->i", taps, u[k : k + n_taps])
        held = held + case.levels * (case.gains @ u[k])  # a level never forgets
        error = set_points[k] - y[k, loops]
        integral += error / reset
        u[k + n_taps, loops] = speed * proportional * (error + integral)
    return u[n_taps:], y


def draw_case(seed, n_samples=3000, shape=None, level=False):
    """With ``level``, the first output integrates."""
    rng = np.random.default_rng(seed)
    n_outputs, n_inputs = shape = shape or tuple(rng.integers(1, 4, 2))
    rows, columns = np.indices(shape)
    # Every input and every output has a main path. The others are weaker, or absent.
    is_main = rows % min(shape) == columns % min(shape)
    sizes = np.where(is_main, rng.uniform(1, 3, shape), rng.uniform(0.2, 0.8, shape))
    lags = log_uniform(rng, 10, 50, (*shape, 1))
    if rng.random() < 0.25:
        lags = np.dstack([lags, lags * rng.uniform(0.15, 0.6, lags.shape)])
    case = SimpleNamespace(
        gains=sizes
        * rng.choice([-1, 1], shape)
        * (is_main | (rng.random(shape) > 0.4)),
        lags=lags,
        delays=rng.uniform(0, 20, shape),
        levels=level & (rows[:, 0] == 0),
    )
    case.gains[case.levels] /= 100

    is_closed, kind = bool(seed % 2), DISTURBANCES[seed % 3]
    n_rows = n_samples + 500  # the plant was running before the record began
    moves = np.column_stack([switching(rng, n_rows, 0.25, 40) for _ in columns[0]])
    n_targets = max(min(shape), 3)
    targets = np.column_stack(
        [switching(rng, n_rows, 0.5, 120) for _ in range(n_targets)]
    )
    noise = np.column_stack([draw_disturbance(kind, n_rows, rng) for _ in rows])
    noise += 0.05 * rng.standard_normal(noise.shape)
    u, y = run_plant(case, moves, targets[:, : min(shape) if is_closed else 0], noise)
    case.u = u[-n_samples:] + rng.uniform(20, 60, n_inputs)
    case.y = y[-n_samples:] + rng.uniform(20, 60, n_outputs)
    case.facts = {"inputs": n_inputs, "outputs": n_outputs, "lags": lags.shape[2]}
    case.facts |= {"closed": is_closed, "disturbance": kind}
    return case


def settling_time(case):
    return int(np.max(case.delays + 4 * case.lags.sum(axis=2)))


def response_error(case, found):
    true = true_steps(case, len(found))
    errors = np.sum((found - true) ** 2, axis=(0, 2)) / np.sum(true**2, axis=(0, 2))
    return float(np.sqrt(np.nan_to_num(errors.max(), nan=np.inf)))


def step_error(case, estimator):
    found = step_response(estimator, settling_time(case), with_std=False)
    return response_error(case, found.response)


def judge(name, seed):
    case = draw_case(seed)
    estimator = ESTIMATORS[name](case)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        began = time.perf_counter()
        estimator.fit(case.u, case.y)
    row = {"estimator": name, "seed": seed, "seconds": time.perf_counter() - began}
    row["warned"] = " | ".join(str(each.message)[:50] for each in caught)
    return row | case.facts | {"error": step_error(case, estimator)}


def summarise(rows):
    warned, wrong, close = rows.warned != "", rows.error > WRONG, rows.error <= CLOSE
    return pd.Series(
        {
            "fits": len(rows),
            "over 25 % off": wrong.sum(),
            "of those, with no warning": (wrong & ~warned).sum(),
            "within 10 %": close.sum(),
            "of those, warned": (close & warned).sum(),
            "median s": rows.seconds.median(),
            "slowest s": rows.seconds.max(),
        }
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=int)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument(
        "--estimators", nargs="+", choices=ESTIMATORS, default=ESTIMATORS
    )
    parser.add_argument("--table", help="a CSV file for the result of every fit")
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.cases)
    table = pd.DataFrame(
        Parallel(arguments.jobs)(
            delayed(judge)(name, seed)
            for seed in seeds
            for name in arguments.estimators
        )
    )
    if arguments.table:
        table.to_csv(arguments.table, index=False)
    print(table.groupby("estimator").apply(summarise).T.round(1).to_string())


if __name__ == "__main__":
    main()
