"""What a model from a closed-loop test is worth to a predictive controller.

    python examples/benchmarks/plant_control.py control --first-seed 1000
    python examples/benchmarks/plant_control.py logs FOLDER
    python examples/benchmarks/plant_control.py large --yardstick FILE

``control`` tests the column of Wood and Berry (1973) and the Shell fractionator (Prett
and Morari, 1987) under PI control with drift. It then runs one controller on the fit
and on the true model, against the same set points and disturbances. ``logs`` predicts
the held-out changes of house.csv and fractionator.csv in FOLDER. ``large`` times a fit
of 8 inputs and 10 outputs.
"""

import argparse
import resource
import time
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from plant_tests import oracle_steps, time_yardstick
from response_tests import plant_logs
from running_plants import draw_case, run_plant, step_error, switching, true_steps

from sksysid import PEMSteadyState
from sksysid.diagnostics import step_response
from sksysid.metrics import fit_percent
from sksysid.models import PolynomialModel, ProcessModel

# The sampling interval, the gains, the lags and the dead times, in minutes.
PLANTS = {
    "Wood-Berry": (
        1.0,
        [[12.8, -18.9], [6.6, -19.4]],
        [[16.7, 21.0], [10.9, 14.4]],
        [[1.0, 3.0], [7.0, 3.0]],
    ),
    "Shell": (
        4.0,
        [[4.05, 1.77, 5.88], [5.39, 5.72, 6.90], [4.38, 4.42, 7.20]],
        [[50.0, 60.0, 50.0], [50.0, 60.0, 40.0], [33.0, 44.0, 19.0]],
        [[27.0, 28.0, 27.0], [18.0, 14.0, 15.0], [20.0, 22.0, 0.0]],
    ),
}
HORIZON, MOVES, MEMORY = 60, 10, 150


def plant(name):
    dt, gains, lags, delays = map(np.array, PLANTS[name])
    levels = np.zeros(len(gains), bool)
    return SimpleNamespace(
        gains=gains, lags=lags[..., None] / dt, delays=delays / dt, levels=levels
    )


def disturbed(rng, shape):
    drift = 0.01 * rng.standard_normal(shape).cumsum(axis=0)
    return drift + 0.05 * rng.standard_normal(shape)


def closed_loop_test(case, rng, n_samples):
    shape = n_samples + 300, len(case.gains)
    targets = np.column_stack([switching(rng, shape[0], 0.5, 80) for _ in case.gains])
    u, y = run_plant(case, np.zeros(shape), targets, disturbed(rng, shape), 0.3)
    return 50 + u[-n_samples:], 20 + y[-n_samples:]


def control_cost(case, steps, seed, n_samples=600):
    """Run dynamic matrix control on some step responses, and return its own cost."""
    rng, size = np.random.default_rng(seed), len(case.gains)
    penalty = 0.1 * np.sum(case.gains**2, axis=0)
    forced = sum(
        np.kron(np.eye(HORIZON, MOVES, k=-k), steps[k + 1]) for k in range(HORIZON)
    )
    normal = forced.T @ forced + np.diag(np.tile(penalty, MOVES))
    law = np.linalg.solve(normal, forced.T)[:size]
    targets = np.repeat(rng.uniform(-1, 1, (n_samples // 150, size)), 150, axis=0)
    noise, true = disturbed(rng, targets.shape), true_steps(case, MEMORY)
    expected, actual = np.zeros((2, MEMORY, size))
    bias, cost = 0.0, 0.0
    for target, disturbance in zip(targets, noise):
        y = actual[0] + disturbance
        bias += 0.3 * (y - expected[0] - bias)
        move = law @ (target - bias - expected[1 : HORIZON + 1]).ravel()
        cost += np.sum((y - target) ** 2) + penalty @ move**2
        for future, responses in (expected, steps), (actual, true):
            future += responses @ move
            future[:-1] = future[1:]
    return cost


def control(first_seed, n_samples):
    for name in PLANTS:
        case, ratios = plant(name), []
        for seed in range(first_seed, first_seed + 10):
            case.u, case.y = closed_loop_test(
                case, np.random.default_rng(seed), n_samples
            )
            fit = PEMSteadyState(model=ProcessModel()).fit(case.u, case.y)
            models = (
                step_response(fit, MEMORY, with_std=False).response,
                np.stack(
                    [oracle_steps(case, i, MEMORY) for i in range(len(case.gains))], 1
                ),
                true_steps(case, MEMORY),
            )
            costs = np.array([control_cost(case, own, [seed, 1]) for own in models])
            ratios.append(costs[:2] / costs[2])
        for label, own in zip(("fit", "oracle"), np.round(ratios, 2).T):
            print(f"{name}, cost on the {label} over that on the true model:", own)


def held_out_changes(fit, u, y, n_held_out, horizon):
    """Return how well the inputs alone give each output's changes over the horizon."""
    pair = (own[-n_held_out:] for own in (y, fit.predict(u)))
    measured, found = (
        np.reshape(own[horizon:] - own[:-horizon], (-1, y.shape[1])) for own in pair
    )
    return np.array([fit_percent(*own) for own in zip(measured.T, found.T)])


def logs(folder):
    models = {
        "ProcessModel()": ProcessModel(),
        'PolynomialModel(nb="auto")': PolynomialModel(nb="auto"),
    }
    horizons = {"house": 96, "fractionator": 120}
    for name, _, n_inputs, training, held_out in plant_logs(folder):
        u, y = np.hsplit(np.vstack([training, held_out]), [n_inputs])
        for label, model in models.items():
            with warnings.catch_warnings(record=True, action="always") as caught:
                fit = PEMSteadyState(model=model).fit(*np.hsplit(training, [n_inputs]))
            fits = held_out_changes(fit, u, y, len(held_out), horizons[name])
            print(name, label, fits.round(1), f"{len(caught)} warnings", flush=True)


def large(seed, yardstick):
    case = draw_case(seed, 6000, (10, 8))
    began = time.perf_counter()
    fit = PEMSteadyState(model=ProcessModel(case.lags.shape[2])).fit(case.u, case.y)
    seconds = time.perf_counter() - began
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{seconds:.1f} s, {memory:.2f} GB, error {step_error(case, fit):.2f}")
    print(f"The yardstick takes {time_yardstick(yardstick, case):.1f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["control", "logs", "large"])
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument(
        "--samples", type=int, default=2000, help="of a closed-loop test"
    )
    parser.add_argument("--yardstick", help="a file with fit(u, y, horizon), to time")
    arguments = parser.parse_args()
    if arguments.study == "logs":
        logs(arguments.folder)
    elif arguments.study == "large":
        large(arguments.first_seed, arguments.yardstick)
    else:
        control(arguments.first_seed, arguments.samples)


if __name__ == "__main__":
    main()
