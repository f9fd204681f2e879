"""Unknown curves in known physics, from flat starts and with default settings.

python examples/benchmarks/curves.py joint cell scheduled --records 5

Each fit has a new process. The first record is also fitted with its true formula.
"""

import argparse
from functools import partial

import numpy as np
import rigs
from real_sensors import CHARGED, fitted
from vehicles import apart

import sksysid
from sksysid.models import Curve

# Friction turns sharply at rest, so the knots crowd there.
SPEEDS = 0.15 * np.sinh(np.linspace(-4.2, 4.2, 41))
POINTS = np.linspace(0, 1, 21)


def joint(seed):
    rig = rigs.joint(seed)
    params = {k: rig.start[k] for k in ("inertia", "weight")}
    truth = {"friction": partial(rigs.joint_friction, p=rig.truth)}
    return rig, params | {"friction": Curve(SPEEDS)}, {}, truth


def cell(seed):
    rig = rigs.cell(seed)
    params = {k: v for k, v in rig.start.items() if k not in ("level", "scale")}
    params["voltage"] = Curve(np.linspace(0, 1, 41), 3.7)
    return rig, params, CHARGED, {"voltage": rigs.cell_voltage}


def scheduled(seed):
    params = {"gain": Curve(POINTS, 1.0), "lag": Curve(POINTS, 10.0, lower=1.0)}
    truth = {"gain": lambda at: 1 + 2.5 * at**2, "lag": lambda at: 25 - 17 * at}
    return rigs.scheduled(seed), params, {}, truth


PLANTS = {own.__name__: own for own in (joint, cell, scheduled)}


def study(plant, seed, name, by_formula=False):
    """Return the seconds, the warnings, and each curve's errors and coverage."""
    rig, params, settings, truth = PLANTS[plant](seed)
    model = rig.model(rig.start if by_formula else params, **settings)
    estimator, *found = fitted(getattr(sksysid, name)(model=model), rig.u, rig.y)
    for key, function in () if by_formula else truth.items():
        curve = estimator.params_[key]
        grid = np.linspace(*curve.data_range_, 1000)
        values, std = curve(grid, return_std=True)
        errors = np.abs(values - function(grid))
        scale = function(grid) if plant == "scheduled" else 1.0
        found += [np.max(errors / scale), np.mean(errors < 1.96 * std), curve.dof_]
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plants", nargs="+", choices=PLANTS)
    parser.add_argument("--estimator", default="GVISteadyState")
    parser.add_argument("--seed", type=int, default=200)
    parser.add_argument("--records", type=int, default=5)
    given = parser.parse_args()
    np.set_printoptions(precision=4, suppress=True, linewidth=120)
    print("seconds, warnings; for each curve its largest error, coverage and freedom")
    for plant in given.plants:
        seeds = range(given.seed, given.seed + given.records)
        rows = np.array([apart(study, plant, seed, given.estimator) for seed in seeds])
        plain = apart(study, plant, given.seed, given.estimator, True)[0]
        print(f"{plant}: {rows[0, 0] / plain:.2f} times its formula", flush=True)
        print(rows, "mean", rows.mean(axis=0), sep="\n", flush=True)


if __name__ == "__main__":
    main()
