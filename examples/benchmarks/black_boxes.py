"""Simulation errors of the nonlinear black boxes, on measured and on simulated plants.

    python examples/benchmarks/black_boxes.py measured FOLDER --yardstick FILE
    python examples/benchmarks/black_boxes.py simulated --peer-python PYTHON
    python examples/benchmarks/black_boxes.py servo --focus prediction

FOLDER holds the records that ``MEASURED`` names, with columns ``u1`` and ``y1``. FILE
has a ``fit(u, y, n_states, rng)`` to time, and PYTHON has jax-sysid. The first samples
of a test give its first state and are not scored. Times are processor seconds.
"""

import argparse
import pickle
import runpy
import subprocess
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from nonlinear_plants import PLANTS, beyond, drive_record, experiment

from sksysid import PEMSteadyState
from sksysid.models import LinearModel, NeuralModel, NonlinearModel

MODELS = {"linear": LinearModel, "nonlinear": NonlinearModel, "neural": NeuralModel}


class Case(NamedTuple):
    n_states: int
    train: list  # records, each as its inputs and its outputs
    tests: dict  # records, with the outputs that they are scored on, and their unit
    n_skipped: int = 50


def read(folder, name, unit=1):
    return unit * pd.read_csv(folder / f"{name}.csv")[["u1", "y1"]].to_numpy()


def case_of(n_states, train, tests, n_skipped=50):
    tests = {k: (*np.hsplit(rows, 2), rows[:, 1:], 1.0) for k, rows in tests.items()}
    return Case(n_states, [np.hsplit(rows, 2) for rows in train], tests, n_skipped)


def wiener_hammerstein(folder):
    rows = read(folder, "wiener_hammerstein", 1000)
    return case_of(6, [rows[:100_000]], {"test": rows[100_000:]})


def silverbox(folder):
    rows = read(folder, "silverbox", 1000)
    tests = {"multisine": rows[105712:127400], "arrow": rows[100:40575]}
    return case_of(4, [rows[40650:105712]], tests)


def tanks(folder):
    train, test = (read(folder, f"cascaded_tanks_{x}") for x in ("train", "test"))
    return case_of(2, [train], {"test": test})


def drives(folder):
    both = {name: read(folder, f"coupled_drives_{name}") for name in ("low", "high")}
    tests = {name: rows[400:] for name, rows in both.items()}
    return case_of(3, [rows[:400] for rows in both.values()], tests, 10)


MEASURED = wiener_hammerstein, silverbox, tanks, drives


def simulated(plant, seed):
    """The error is that against the noise-free outputs, as a share of their spread."""
    train, fresh = experiment(plant, seed)
    tests = {"test": fresh, "beyond": beyond(plant, seed)}
    tests = {name: (*own, own[2].std(axis=0)) for name, own in tests.items()}
    return Case(plant[1], [train], tests)


def servo(n_states, seed):
    """The errors are in mm. The pulses take the force to twice its range."""
    rng = np.random.default_rng(seed)
    train, *tests = (drive_record(rng, 25_000, pulse) for pulse in (0, 0, 400))
    tests = {name: (*own, 1.0) for name, own in zip(("test", "beyond"), tests)}
    return Case(n_states, [train[:2]], tests)


def errors(case, outputs):
    squares = (
        np.nan_to_num(((own - wanted) / unit)[case.n_skipped :] ** 2, nan=np.inf)
        for (*_, wanted, unit), own in zip(case.tests.values(), outputs)
    )
    return {name: np.sqrt(own.mean()) for name, own in zip(case.tests, squares)}


def run_ours(estimator, case):
    began, first = time.process_time(), slice(case.n_skipped)
    with warnings.catch_warnings(record=True, action="always") as caught:
        estimator.fit(*map(list, zip(*case.train)))
    row = {"seconds": time.process_time() - began, "warned": bool(caught)}
    with warnings.catch_warnings(action="ignore"):
        outputs = [
            estimator.predict(
                u, x0=estimator.estimate_initial_state(u[first], y[first])
            )
            for u, y, *_ in case.tests.values()
        ]
    return row | {"states": estimator.n_states_} | errors(case, outputs)


def run_peer(python, case, seed):
    ((u, y),) = case.train
    linear = PEMSteadyState(case.n_states, focus="simulation")
    with warnings.catch_warnings(action="ignore"):
        linear.fit(u, y)
    to_u, to_y = u.std(axis=0), y.std(axis=0)

    def scaled(inputs, outputs):
        return (inputs - u.mean(axis=0)) / to_u, (outputs - y.mean(axis=0)) / to_y

    C, D = linear.C_ / to_y[:, None], linear.D_ * to_u / to_y[:, None]
    task = {
        "linear": [linear.A_, linear.B_ * to_u, C, D],
        "train": scaled(u, y),
        "tests": [scaled(a, b[: case.n_skipped]) for a, b, *_ in case.tests.values()],
        "seed": seed,
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "task")
        path.write_bytes(pickle.dumps(task))
        script = Path(__file__).with_name("neural_peer.py")
        run = subprocess.run([python, script, path], capture_output=True, text=True)
        if run.returncode:
            raise RuntimeError(f"jax-sysid failed:\n{run.stderr[-2000:]}")
        outputs, seconds = pickle.loads(path.read_bytes())
    outputs = [y.mean(axis=0) + to_y * np.array(output) for output in outputs]
    return {"seconds": seconds} | errors(case, outputs)


def run_yardstick(path, case, seed):
    u, y = (np.ravel((x - x.mean()) / x.std()) for x in case.train[0])
    began, fit = time.process_time(), runpy.run_path(path)["fit"]
    with jax.enable_x64(True), warnings.catch_warnings(action="ignore"):
        fit(u, y, case.n_states, np.random.default_rng(seed))
    return {"seconds": time.process_time() - began}


def runs(case, seed, arguments):
    order = "auto" if arguments.automatic_order else case.n_states
    for name in arguments.models:
        settings = {
            "model": MODELS[name](),
            "focus": arguments.focus,
            "random_state": seed,
        }
        yield name, run_ours(PEMSteadyState(order, **settings), case)
    if arguments.peer_python and len(case.train) == 1:
        yield "jax-sysid", run_peer(arguments.peer_python, case, seed)
    is_long = len(case.train[0][0]) > 10_000
    if arguments.yardstick and is_long and seed == arguments.first_seed:
        yield "yardstick", run_yardstick(arguments.yardstick, case, seed)


def cases(arguments, seed):
    if arguments.study == "servo":
        yield from ((f"{n} states", servo(n, seed)) for n in (2, 3))
        return
    is_measured = arguments.study == "measured"
    for plant in MEASURED if is_measured else PLANTS:
        name = (plant if is_measured else plant[0]).__name__
        if name in (arguments.plants or [name]):
            yield (
                name,
                plant(arguments.folder) if is_measured else simulated(plant, seed),
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["measured", "simulated", "servo"])
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--plants", nargs="+")
    parser.add_argument("--models", nargs="*", choices=MODELS, default=list(MODELS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--automatic-order", action="store_true")
    parser.add_argument("--focus", default="simulation")
    parser.add_argument("--yardstick")
    parser.add_argument("--peer-python")
    arguments, rows = parser.parse_args(), []
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.seeds):
        for plant, case in cases(arguments, seed):
            for method, row in runs(case, seed, arguments):
                rows.append({"plant": plant, "method": method} | row)
                print(
                    plant, method, *(f"{k} {v:.4g}" for k, v in row.items()), flush=True
                )
    table = pd.DataFrame(rows).astype({"warned": float} if arguments.models else {})
    medians = table.groupby(["plant", "method"], sort=False).median()
    print(medians.round(4).to_string())
    print(medians.groupby("method").median().round(4).to_string())


if __name__ == "__main__":
    main()
