"""Awkward uses, each timed against the plain use beside it, in one run.

python examples/benchmarks/cliffs.py FOLDER
python examples/benchmarks/cliffs.py --gaps

FOLDER holds the logs heater_four_hours.csv (J. D. Hedengren), motor_generator.csv
(W. R. Lacerda Junior) and battery.csv (G. Plett). The second form times missing
outputs, in processor seconds on one thread.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal
from threadpoolctl import threadpool_limits

from sksysid import GVIConvSmoother, GVISteadyState, GVITimeVarying, PEMSteadyState
from sksysid.datasets import make_linear_system, make_structure
from sksysid.models import LinearModel

ESTIMATORS = GVITimeVarying, GVISteadyState, GVIConvSmoother, PEMSteadyState


def seconds(function, *arguments, **options):
    began = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - began


def compare(title, make, awkward, plain, make_plain=None):
    for Estimator in ESTIMATORS:
        slow = seconds(make(Estimator).fit, *awkward)
        quick = seconds((make_plain or make)(Estimator).fit, *plain)
        print(f"{title}, {Estimator.__name__}: {slow:.2f} s, {slow / quick:.1f} times")


def alone(title, u, y):
    for Estimator in ESTIMATORS:
        taken = seconds((estimator := Estimator()).fit, u, y)
        print(
            f"{title}, {Estimator.__name__}: {taken:.2f} s, order {estimator.n_states_}"
        )


def mode(frequency, damping, u, noise, rng):
    plant = [frequency**2], [1, 2 * damping * frequency, frequency**2]
    numerator, denominator, _ = signal.cont2discrete(plant, 1)
    clean = signal.lfilter(numerator[0], denominator, u)
    return clean + noise * clean.std() * rng.standard_normal(len(u))


def gap_masks(shape, harsh):
    """Return, for each kind of gap, which outputs are missing."""
    (rows, outputs), rng = np.indices(shape), np.random.default_rng(0)
    masks = {
        "complete": rows < 0,
        "2 % of the rows": rng.random(len(rows))[rows] < 0.02,
        "2 % of the values": rng.random(shape) < 0.02,
        "a fifth in one gap": (rows >= len(rows) // 3) & (rows < len(rows) * 8 // 15),
    }
    if harsh:
        masks["half of the values"] = rng.random(shape) < 0.5
        masks["one output at a fifth of the rate"] = (outputs == 0) & (rows % 5 > 0)
    return masks


@threadpool_limits.wrap(1)
def time_gaps():
    sizes = {"n_inputs": 2, "n_outputs": 2, "random_state": 3}
    records = {
        f"{n_states} states, {n} rows": make_linear_system(
            n, n_states=n_states, **sizes
        )
        for n_states, n in [(4, 3000), (4, 30_000), (10, 10**5)]
    }
    records["3 resonances, 6000 rows"] = make_structure(
        6000, n_modes=3, n_outputs=3, decades=1.5, random_state=0
    )
    for title, data in records.items():
        times = {}
        for name, mask in gap_masks(data.y.shape, len(data.y) == 3000).items():
            times[name], orders = [], set()
            for Estimator in ESTIMATORS:
                began = time.process_time()
                fit = Estimator().fit(data.u, np.where(mask, np.nan, data.y))
                times[name].append(time.process_time() - began)
                orders.add(fit.n_states_)
            ratios = np.divide(times[name], times["complete"])
            print(
                f"{title}, {name}: {np.round(times[name], 2)} s, "
                f"{ratios.round(1)} times, orders {sorted(orders)}"
            )


def time_uses(folder):
    rng = np.random.default_rng(0)
    long = make_linear_system(10**6, random_state=0)
    holed = long.y.copy()
    holed[500_000] = np.nan
    compare("One NaN in a million", lambda E: E(2), (long.u, holed), (long.u, long.y))
    u, y = long.u[:40_000], long.y[:40_000]
    pieces = np.split(u, 2000), np.split(y, 2000)
    compare("2000 records of 20", lambda E: E(2), pieces, (u, y))
    heater = pd.read_csv(folder / "heater_four_hours.csv")[:10_000]
    ragged = heater[rng.random(len(heater)) > 0.1]
    both = (ragged[["Q1"]], ragged["T1"]), (heater[["Q1"]], heater["T1"])
    compare("Heater less a tenth of its rows", lambda E: E(), *both)
    short = make_linear_system(2000, n_states=4, random_state=0)
    robust = LinearModel(noise="student-t")
    both = [(short.u, short.y)] * 2
    compare(
        "Student t on normal data", lambda E: E(4, model=robust), *both, lambda E: E(4)
    )

    alone("Motor", *pd.read_csv(folder / "motor_generator.csv")[:5000].to_numpy().T)
    alone("Battery", *pd.read_csv(folder / "battery.csv")[:16_800].to_numpy().T[1:])
    u = rng.standard_normal(10_060)
    alone("Undeclared dead time", u[60:], mode(0.3, 0.5, u, 0.1, rng)[:-60])
    phases = np.outer(np.arange(6000), np.geomspace(0.01, 1, 9)) + rng.uniform(0, 7, 9)
    u = np.sin(phases).sum(axis=1)
    alone("Nine sines", u, mode(0.2, 0.1, u, 0.02, rng))

    fit, u, y = PEMSteadyState(2).fit(long.u, long.y), long.u[: 10**5], long.y[: 10**5]
    times = [seconds(fit.predict, u, y_measured=y, horizon=h) for h in (5000, 100) * 2]
    print(
        f"Horizon 5000 against 100: {times[2]:.2f} s, {times[2] / times[3]:.1f} times"
    )
    wide = make_linear_system(
        10**4, n_states=40, n_inputs=16, n_outputs=16, random_state=0
    )
    slow, quick = (
        seconds(each.fit, wide.u, wide.y)
        for each in (GVIConvSmoother(40, M=50), PEMSteadyState(40))
    )
    print(f"40 states, M=50, against PEM: {slow:.1f} s, {slow / quick:.1f} times")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    which = parser.add_mutually_exclusive_group(required=True)
    which.add_argument("folder", type=Path, nargs="?")
    which.add_argument("--gaps", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.gaps:
        time_gaps()
    else:
        time_uses(arguments.folder)


if __name__ == "__main__":
    main()
