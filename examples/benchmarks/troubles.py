"""How often a fit with no argument is right on a record with ordinary troubles.

    python examples/benchmarks/troubles.py 208 --first-seed 10000 --jobs 2

A fit is right if its step responses are off by at most 5 % plus twice the oracle's
error. `troubled_plants.py` has the records and the oracle. Each job has one thread.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits
from troubled_plants import FURTHER, draw_case, oracle_error, step_error, steps_of

from sksysid import GVIConvSmoother, GVISteadyState, GVITimeVarying, PEMSteadyState
from sksysid.diagnostics import step_response
from sksysid.models import ProcessModel

ESTIMATORS = {
    "time-varying": GVITimeVarying,
    "steady-state": GVISteadyState,
    "convolution": GVIConvSmoother,
    "PEM": PEMSteadyState,
    "process": lambda: PEMSteadyState(model=ProcessModel()),
}


def judge(name, case):
    estimator = ESTIMATORS[name]()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        began = time.process_time()
        estimator.fit(*case.records)
        seconds = time.process_time() - began
    step = step_response(estimator, case.horizon)
    true = steps_of(case.paths, case.horizon)
    inside = np.abs(step.response[:, 0] - true) <= 1.96 * step.std[:, 0]
    return {
        "estimator": name,
        "seconds": seconds,
        "error": step_error(case, step.response[:, 0]),
        "covered": inside[true != 0].mean(),
        "warned": " | ".join(str(each.message)[:50] for each in caught),
        "states": estimator.n_states_,
        "delays": np.ravel(estimator.input_delay_).round(1).tolist(),
    }


def run(seed, names, troubles):
    with threadpool_limits(1):
        case = draw_case(seed, troubles)
        facts = {"seed": seed, "troubles": " + ".join(case.troubles)}
        facts |= {"oracle": oracle_error(case)}
        facts |= {"true": [(len(lags), int(delay)) for lags, _, delay in case.paths]}
        return [facts | judge(name, case) for name in names]


def summarise(rows):
    warned = rows.warned != ""
    return pd.Series(
        {
            "right %": 100 * rows.right.mean(),
            "wrong with no warning %": 100 * (~rows.right & ~warned).mean(),
            "right but warned %": 100 * (rows.right & warned).mean(),
            "band covers %": 100 * rows.covered.mean(),
            "median s": rows.seconds.median(),
            "slowest s": rows.seconds.max(),
        }
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=int)
    parser.add_argument("--first-seed", type=int, default=10_000)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument(
        "--estimators", nargs="+", choices=ESTIMATORS, default=ESTIMATORS
    )
    parser.add_argument("--troubles", nargs="+", help="these in every record")
    parser.add_argument(
        "--each", nargs="*", help="one of these in each record, by turns"
    )
    parser.add_argument("--table", help="a CSV file for the result of every fit")
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.cases)
    kinds = [arguments.troubles]
    if arguments.each is not None:
        kinds = [(kind,) for kind in arguments.each or FURTHER]
    results = Parallel(arguments.jobs)(
        delayed(run)(seed, arguments.estimators, kinds[seed % len(kinds)])
        for seed in seeds
    )
    table = pd.DataFrame([row for rows in results for row in rows])
    table["right"] = table.error <= 0.05 + 2 * table.oracle
    if arguments.table:
        table.to_csv(arguments.table, index=False)
    print(table.groupby("estimator").apply(summarise).T.round(1).to_string())
    if arguments.each is not None:
        shares = table.pivot_table("right", "troubles", "estimator")
        print("\nRight, %:", (100 * shares).round().to_string(), sep="\n")


if __name__ == "__main__":
    main()
