"""Adam on long records: random linear systems from the null start, and Duffing.

The records are read from memory maps. Times are processor seconds.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from sksysid import GVIConvSmoother, PEMSteadyState
from sksysid.datasets import make_duffing, make_linear_system
from sksysid.metrics import impulse_response_error_ratio
from sksysid.models import Duffing


def fit(estimator, data):
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{name}.npy") for name in "uy"]
        for path, values in zip(paths, (data.u, data.y)):
            np.save(path, values)
        began = time.process_time()
        estimator.fit(*(np.load(path, mmap_mode="r") for path in paths))
    return {
        "seconds": time.process_time() - began,
        "iterations": estimator.n_iter_,
        "converged": estimator.converged_,
        "objective": estimator.objective_history_[-1],
    }


def linear(arguments):
    null = {"optimizer": "adam", "init": "zeros"}
    sizes = {"n_states": 5, "n_inputs": 2, "n_outputs": 2}
    for seed in range(arguments.runs):
        data = make_linear_system(arguments.linear_samples, **sizes, random_state=seed)
        for name, estimator in {
            "GVI, Adam from zeros": GVIConvSmoother(5, M=50, **null),
            "PEM, Adam from zeros": PEMSteadyState(5, **null),
            "GVI, default": GVIConvSmoother(5, M=50),
        }.items():
            row = {"fit": name, "system": seed, **fit(estimator, data)}
            yield {**row, "error ratio": impulse_response_error_ratio(data, estimator)}


def duffing(arguments):
    data = make_duffing(arguments.duffing_samples, random_state=0)
    adam = {"model": Duffing(), "optimizer": "adam"}
    for name, estimator in {
        "GVI": GVIConvSmoother(**adam),
        "GVI from zeros": GVIConvSmoother(**adam, init="zeros"),
        "GVI, neural": GVIConvSmoother(model=Duffing(), smoother_hidden=(32, 32)),
        "PEM": PEMSteadyState(**adam),
    }.items():
        row = {"fit": name, **fit(estimator, data)}
        yield row | {k: estimator.params_[k] - true for k, true in data.params.items()}


def main():
    studies = {"linear": linear, "duffing": duffing}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=studies, default=list(studies))
    parser.add_argument("--runs", type=int, default=3, help="of the linear study")
    parser.add_argument("--linear-samples", type=int, default=1_000_000)
    parser.add_argument("--duffing-samples", type=int, default=500_000)
    arguments = parser.parse_args()
    for study in arguments.studies:
        rows = []
        for row in studies[study](arguments):
            rows.append(row)
            print(*row.values(), flush=True)
        print(pd.DataFrame(rows).to_string(float_format="{:.4g}".format), "\n")


if __name__ == "__main__":
    main()
