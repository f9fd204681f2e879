"""How near `ProcessModel` comes to an oracle on tests of running plants.

    python examples/benchmarks/plant_tests.py 200 --first-seed 1000 --jobs 2

The plants are those of ``running_plants.py``, and in one of five the first output is a
level. The oracle knows which pairs exist and their form, and starts at the truth. It is
SciPy's least squares on the one-step errors of a random walk under white noise.
"""

import argparse
import runpy
import time
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from running_plants import (
    WRONG,
    draw_case,
    response_error,
    settling_time,
    step_error,
    true_steps,
)
from scipy import optimize, signal

from sksysid import GVIConvSmoother, GVISteadyState, GVITimeVarying, PEMSteadyState
from sksysid.models import ProcessModel


def told(case):
    return ProcessModel(case.lags.shape[2], integrator=case.levels.tolist())


ESTIMATORS = {
    "default": lambda case: PEMSteadyState(model=ProcessModel()),
    "told": lambda case: PEMSteadyState(model=told(case)),
    "steady": lambda case: GVISteadyState(model=told(case)),
    "varying": lambda case: GVITimeVarying(model=told(case)),
    "conv": lambda case: GVIConvSmoother(model=told(case)),
}


def oracle_steps(case, output, length):
    """Return the step responses that it finds for one output."""
    present, n_steps = np.flatnonzero(case.gains[output]), settling_time(case)
    moves, changes = np.diff(case.u[:, present], axis=0), np.diff(case.y[:, output])

    def steps(values, length):
        rows = values[:-1].reshape(1, len(present), -1)
        own = {"gains": rows[..., 0], "delays": rows[..., 1], "lags": rows[..., 2:]}
        plant = SimpleNamespace(**own, levels=case.levels[[output]])
        return true_steps(plant, length)[:, 0]

    def errors(values):
        taps = np.diff(steps(values, len(moves)), axis=0, prepend=0)
        left = changes - signal.fftconvolve(moves, taps, axes=0)[: len(moves)].sum(1)
        white = signal.lfilter([1], [1, -values[-1]], left[n_steps:])
        return white - white.mean() if case.levels[output] else white

    truth = np.dstack([case.gains, case.delays, case.lags])[output, present]
    lower = np.broadcast_to([-np.inf, 0, 0.1, 0.1][: truth.shape[1]], truth.shape)
    bounds = np.append(lower, 0), np.append(np.full(truth.size, np.inf), 1)
    found = optimize.least_squares(
        errors, np.append(truth, 0.8), bounds=bounds, x_scale="jac", max_nfev=50
    )
    whole = np.zeros((length, case.u.shape[1]))
    whole[:, present] = steps(found.x, length)
    return whole


def judge(names, seed, yardstick=None):
    case = draw_case(seed, level=seed % 5 == 4)
    best = np.stack(
        [oracle_steps(case, i, settling_time(case)) for i in range(len(case.gains))],
        axis=1,
    )
    facts = case.facts | {"seed": seed, "level": case.levels.any()}
    facts["oracle"], rows = response_error(case, best), []
    facts["yardstick"] = time_yardstick(yardstick, case)
    for name in names:
        estimator = ESTIMATORS[name](case)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            began = time.perf_counter()
            estimator.fit(case.u, case.y)
        row = {"estimator": name, "seconds": time.perf_counter() - began}
        row["warned"] = " | ".join(str(each.message)[:50] for each in caught)
        is_judged = case.gains != 0
        gaps = np.abs(estimator.params_["gain"] - case.gains)[is_judged]
        row["covered"] = np.sum(gaps <= 1.96 * estimator.params_std_["gain"][is_judged])
        row["gains"], row["error"] = len(gaps), step_error(case, estimator)
        row["misjudged"] = np.sum(estimator.paths_ != (case.gains != 0))
        rows.append(facts | row | {"pairs": case.gains.size})
    return rows


def time_yardstick(path, case):
    if path is None:
        return np.nan
    fit, began = runpy.run_path(path)["fit"], time.perf_counter()
    fit(case.u, case.y, settling_time(case))
    return time.perf_counter() - began


def summarise(rows):
    warned, near = rows.warned != "", rows.error <= 2 * rows.oracle + 0.05
    return pd.Series(
        {
            "fits": len(rows),
            "near the oracle, %": 100 * near.mean(),
            "not, with no warning, %": 100 * (~near & ~warned).mean(),
            "over 25 % off with no warning, %": 100
            * ((rows.error > WRONG) & ~warned).mean(),
            "warned, %": 100 * warned.mean(),
            "median error, %": 100 * rows.error.median(),
            "the oracle's, %": 100 * rows.oracle.median(),
            "gains covered, %": 100 * rows.covered.sum() / rows.gains.sum(),
            "pairs misjudged, %": 100 * rows.misjudged.sum() / rows.pairs.sum(),
            "median s": rows.seconds.median(),
            "slowest s": rows.seconds.max(),
            "median time over the yardstick's": (
                rows.seconds / rows.yardstick
            ).median(),
        }
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=int)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument(
        "--estimators",
        nargs="+",
        choices=ESTIMATORS,
        default=["default", "told"],
    )
    parser.add_argument("--yardstick", help="a file with fit(u, y, horizon), to time")
    parser.add_argument("--table", help="a CSV file for the result of every fit")
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.cases)
    found = Parallel(arguments.jobs)(
        delayed(judge)(arguments.estimators, seed, arguments.yardstick)
        for seed in seeds
    )
    table = pd.DataFrame([row for rows in found for row in rows])
    if arguments.table:
        table.to_csv(arguments.table, index=False)
    print(table.groupby("estimator").apply(summarise).T.round(2).to_string())


if __name__ == "__main__":
    main()
