"""The Duffing study of the paper: errors and times by record length and estimator.

The variational estimators start from zeros. As in the paper, the prediction-error
method starts from the true parameters; "pem-zeros" starts it from zeros too.
"""

import argparse
import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sksysid import GVIConvSmoother, GVISteadyState, GVITimeVarying, PEMSteadyState
from sksysid.datasets import make_duffing
from sksysid.models import Duffing

TRUE = make_duffing(1).params
DRIFT = ["alpha", "beta", "delta", "gamma"]


def make_estimators(windows):
    zeros = {"model": Duffing(), "init": "zeros"}
    return {
        "time-varying": GVITimeVarying(**zeros),
        "steady-state": GVISteadyState(**zeros),
        **{f"cs-{M}": GVIConvSmoother(M=M, **zeros) for M in windows},
        "pem": PEMSteadyState(model=Duffing(params=TRUE)),
        "pem-zeros": PEMSteadyState(**zeros),
    }


def run(estimators, lengths, n_runs):
    """A table of the signed errors and the time of every fit."""
    warm_up = make_duffing(500, random_state=0)
    for estimator in estimators.values():
        estimator.fit(warm_up.u, warm_up.y)  # so that the times leave out compilation
    rows = []
    for length in lengths:
        for seed in range(n_runs):
            data = make_duffing(length, random_state=seed)
            for name, estimator in estimators.items():
                start = time.perf_counter()
                estimator.fit(data.u, data.y)
                rows.append(
                    {"N": length, "estimator": name}
                    | {key: estimator.params_[key] - TRUE[key] for key in TRUE}
                    | {"seconds": time.perf_counter() - start}
                    | {"converged": estimator.converged_}
                )
    return pd.DataFrame(rows)


def report(table):
    errors = table[list(TRUE)].abs()
    groups = [table["N"], table["estimator"]]
    medians = errors.groupby(groups, sort=False).median()
    medians["seconds"] = table["seconds"].groupby(groups).median()
    medians["within 0.3"] = (errors[DRIFT].max(axis=1) < 0.3).groupby(groups).sum()
    medians["converged"] = table["converged"].groupby(groups).sum()
    print("Median absolute errors and times, and counts of runs")
    print(medians.round(3).to_string())
    print("\nLargest absolute errors")
    print(errors.groupby(groups, sort=False).max().round(3).to_string())


def plot(table, path):
    names, lengths = table["estimator"].unique(), table["N"].unique()
    figure, axes = plt.subplots(4, 2, figsize=(12, 11), layout="constrained")
    for ax, column in zip(axes.flat, [*TRUE, "seconds"]):
        boxes = []
        for i, name in enumerate(names):
            own = table[table["estimator"] == name]
            drawn = ax.boxplot(
                [own.loc[own["N"] == length, column] for length in lengths],
                positions=np.arange(len(lengths)) + 0.8 * (i + 0.5) / len(names) - 0.4,
                widths=0.6 / len(names),
                patch_artist=True,
                showfliers=False,
                boxprops={"facecolor": f"C{i}"},
                medianprops={"color": "k"},
            )
            boxes.append(drawn["boxes"][0])
        ax.set_xticks(range(len(lengths)), lengths)
        ax.set_xlabel("Samples")
        if column == "seconds":
            ax.set(title="Seconds for a fit", yscale="log")
        else:
            ax.set_title(f"Error of {column}")
            ax.axhline(0, color="0.7", zorder=0)
    axes.flat[-1].legend(boxes, names, loc="center")
    axes.flat[-1].axis("off")
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument(
        "--lengths", type=int, nargs="+", default=[500, 1000, 2000, 4000, 8000]
    )
    parser.add_argument("--windows", type=int, nargs="*", default=[10, 25, 50, 100])
    parser.add_argument("--only", nargs="+", help="names of the estimators to run")
    parser.add_argument("--figure", default="duffing_study.png")
    arguments = parser.parse_args()
    estimators = make_estimators(arguments.windows)
    if arguments.only:
        estimators = {name: estimators[name] for name in arguments.only}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the table counts the fits that converge
        table = run(estimators, arguments.lengths, arguments.runs)
    report(table)
    plot(table, arguments.figure)


if __name__ == "__main__":
    main()
