"""The default solver on Duffing: against the others, and as the record grows.

Times leave out compilation. Memory is the peak of NumPy's allocations during a fit;
the compiled code works on chunks of one size, so its own share is constant.
"""

import argparse
import time
import tracemalloc
import warnings

from sklearn.base import clone

from sksysid import GVISteadyState, GVITimeVarying
from sksysid.datasets import make_duffing
from sksysid.models import Duffing

FAMILIES = {"steady-state": GVISteadyState, "time-varying": GVITimeVarying}


def seconds_to_fit(estimator, data, repeats=1):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        estimator.fit(data.u, data.y)
        times.append(time.perf_counter() - start)
    return min(times)


def peak_megabytes(estimator, data):
    tracemalloc.start()
    estimator.fit(data.u, data.y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def compare(default, data):
    for name in ("auto", "newton", "trust-constr"):
        other = clone(default).set_params(optimizer=name)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            clone(other).set_params(max_iter=2).fit(data.u, data.y)  # compiles it
        seconds = seconds_to_fit(other, data, 1 if name == "trust-constr" else 3)
        gap = max(abs(default.params_[key] - other.params_[key]) for key in data.params)
        print(
            f"  {name:13}{seconds:8.2f} s {other.n_iter_:5} iterations, "
            f"bound {other.lower_bound_:.7f}, parameters within {gap:.0e}"
        )


def scale(estimator, length):
    costs = []
    for n_samples in (length, 10 * length):
        data = make_duffing(n_samples, random_state=0)
        seconds = seconds_to_fit(estimator, data, 2)
        costs.append((seconds, peak_megabytes(estimator, data)))
        print(f"  N = {n_samples:<6}{seconds:6.2f} s {costs[-1][1]:6.1f} MB")
    time_ratio, memory_ratio = (large / small for small, large in zip(*costs))
    print(f"  {time_ratio:.1f} times the time, {memory_ratio:.1f} times the memory")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument(
        "--compare",
        nargs="*",
        choices=FAMILIES,
        default=["steady-state"],
        help="families to fit by the other solvers too, which is slow",
    )
    arguments = parser.parse_args()
    data = make_duffing(arguments.samples, random_state=0)
    for name, family in FAMILIES.items():
        estimator = family(model=Duffing())
        first = seconds_to_fit(estimator, data)
        print(f"{name}: {first:.1f} s for the first fit, which compiles", flush=True)
        if name in arguments.compare:
            compare(estimator, data)
        scale(estimator, arguments.samples)


if __name__ == "__main__":
    main()
