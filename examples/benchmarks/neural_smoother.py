"""How much of the linear kernel's shortfall on Duffing a neural smoother makes up.

The steady-state fit is given the samples that the kernels cover, so the bounds compare.
Parameter columns are errors, and times are processor seconds.
"""

import argparse
import time

import pandas as pd
from sklearn.base import clone

from sksysid import GVIConvSmoother, GVISteadyState
from sksysid.datasets import make_duffing
from sksysid.models import Duffing


def measure(estimator, data, rows):
    began = time.process_time()
    estimator.fit(data.u[rows], data.y[rows])
    return {
        "seconds": time.process_time() - began,
        "bound": estimator.lower_bound_,
        **{name: estimator.params_[name] - true for name, true in data.params.items()},
    }


def compare(data):
    # A network trains by mini-batches, which leave out a margin at each end.
    linear = GVIConvSmoother(model=Duffing(), boundary="margin")
    neural = clone(linear).set_params(smoother_hidden=(32, 32))
    covered = slice(linear.M, -linear.M)
    results = {
        "linear kernel": measure(linear, data, slice(None)),
        "neural": measure(neural, data, slice(None)),
        "steady-state": measure(GVISteadyState(model=Duffing()), data, covered),
    }
    table = pd.DataFrame(results).T
    gain = table["bound"] - table["bound"].iloc[0]
    return table.assign(closed=gain / gain.iloc[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=8000)
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()
    tables = []
    for seed in range(arguments.runs):
        tables.append(compare(make_duffing(arguments.samples, random_state=seed)))
        print(f"Record {seed}\n{tables[-1].round(4).to_string()}\n", flush=True)
    medians = pd.concat(tables).abs().groupby(level=0, sort=False).median()
    print(f"Medians of absolute values\n{medians.round(4).to_string()}")


if __name__ == "__main__":
    main()
