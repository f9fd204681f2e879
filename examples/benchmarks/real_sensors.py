"""Physical models with real sensors, and in awkward cases, all with default settings.

python examples/benchmarks/real_sensors.py joint --records 5
python examples/benchmarks/real_sensors.py aircraft --records 3
python examples/benchmarks/real_sensors.py delays --records 3
python examples/benchmarks/real_sensors.py clean
python examples/benchmarks/real_sensors.py cliffs

The last two time each fit in a new process, against its plain counterpart.
"""

import argparse
import time
import warnings
from functools import partial
from itertools import product

import numpy as np
import rigs
from vehicles import apart, flat

from sksysid import GVISteadyState, PEMSteadyState
from sksysid.datasets import make_aircraft
from sksysid.models import ContinuousModel

PLAIN = {"input_delay": 0, "output_filter": None}
CHARGED = {"initial_state": ([0.98, 0.0, 0.0], 0)}


def fitted(estimator, u, y):
    """Return the estimator, its seconds, and the number of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        began = time.perf_counter()
        estimator.fit(u, y)
    n_warnings = sum(issubclass(own.category, UserWarning) for own in caught)
    return estimator, time.perf_counter() - began, n_warnings


def report(title, fits, truth):
    estimators, seconds, n_warnings = zip(*fits)
    errors = [flat(own.params_, truth) - flat(truth, truth) for own in estimators]
    within = np.abs(errors) < 2.5 * np.array(
        [flat(own.params_std_, truth) for own in estimators]
    )
    first = 100 * np.array(errors)[:, 0] / flat(truth, truth)[0]
    found = [own.input_delay_.tolist() for own in estimators]
    print(
        f"{title}: {within.mean():.0%} within 2.5 errors, {[*truth][0]} off by "
        f"{first.round(1)} %, delays {found}, "
        f"{sum(n_warnings)} warnings, median {np.median(seconds):.1f} s",
        flush=True,
    )


def aircraft_rig(seed):
    data = make_aircraft(random_state=seed)
    data.truth, data.start = data.params, dict.fromkeys(data.params, 0.0)
    data.model = partial(ContinuousModel, data.drift, data.output, 4, data.dt)
    return data


def filtered(make, orders, cutoff, seeds):
    for order, both_ways in product(orders, (False, True)):
        fits = []
        for rig in map(make, seeds):
            y = rigs.low_passed(rig.y, order, cutoff, both_ways)
            fits.append(fitted(GVISteadyState(model=rig.model(rig.start)), rig.u, y))
        report(f"order {order}" + both_ways * ", both ways", fits, rig.truth)


def joint(seeds):
    filtered(partial(rigs.joint, current_noise=0.15), [2], 0.15, seeds)


def aircraft(seeds):
    filtered(aircraft_rig, range(1, 5), 0.5, seeds)


def delays(seeds):
    for make in rigs.disc, rigs.scheduled:
        found = [*map(make, seeds)]
        fits = [fitted(GVISteadyState(model=r.model(r.start)), r.u, r.y) for r in found]
        report(make.__name__, fits, found[0].truth)


def seconds(case, seed):
    make, params, settings, Estimator = CASES[case]
    rig = make(seed)
    model = rig.model(params(rig.start), **settings)
    y = rigs.low_passed(rig.y, 2, 0.15) if "filtered" in case else rig.y
    return fitted(Estimator(model=model), rig.u, y)[1]


def with_table(start):
    return {k: start[k] for k in ("gain", "weight")} | {"table": 0 * rigs.DISC_KNOTS}


disc, cell = partial(rigs.disc, delay=0), partial(rigs.cell, tables=True)
noisy = partial(rigs.joint, current_noise=0.15)
Simulating = partial(PEMSteadyState, focus="simulation")
CASES = {
    "aircraft": (aircraft_rig, dict, {}, GVISteadyState),
    "aircraft, told": (aircraft_rig, dict, PLAIN, GVISteadyState),
    "joint": (rigs.joint, dict, {}, GVISteadyState),
    "joint, told": (rigs.joint, dict, PLAIN, GVISteadyState),
    "disc": (disc, dict, {}, GVISteadyState),
    "disc with a table": (disc, with_table, {}, GVISteadyState),
    "disc with an idle parameter": (disc, partial(dict, idle=1.0), {}, GVISteadyState),
    "cell with no noise": (cell, dict, CHARGED | {"process_noise": 0}, Simulating),
    "cell with default noise": (cell, dict, CHARGED, GVISteadyState),
    "filtered joint": (noisy, dict, {}, GVISteadyState),
    "filtered joint, simulation focus": (noisy, dict, {}, Simulating),
}


def compare(pairs, seed, repeats):
    for pair in pairs:
        runs = [[apart(seconds, own, seed) for own in pair] for _ in range(repeats)]
        awkward, plain = np.min(runs, axis=0)
        print(f"{pair[0]}: {awkward:.1f} s, {awkward / plain:.2f} times", flush=True)


def clean(seeds):
    compare([(name, f"{name}, told") for name in ("aircraft", "joint")], seeds[0], 3)


def cliffs(seeds):
    names = [*CASES][4:]
    places = (1, 0), (2, 0), (4, 3), (6, 5)
    compare([(names[i], names[j]) for i, j in places], seeds[0], 1)


def main():
    studies = {own.__name__: own for own in (joint, aircraft, delays, clean, cliffs)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--seed", type=int, default=200)
    parser.add_argument("--records", type=int, default=3)
    arguments = parser.parse_args()
    studies[arguments.study](range(arguments.seed, arguments.seed + arguments.records))


if __name__ == "__main__":
    main()
