"""Simulation errors of ``NeuralModel()`` on Silverbox, the tanks and a linear plant.

The folder holds ``silverbox.csv``, ``cascaded_tanks_train.csv`` and
``cascaded_tanks_test.csv``, with the columns ``u1`` and ``y1``. The first 50 samples of
a test set its first state and are not scored. Times are processor seconds.
"""

import argparse
import pickle
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from sksysid import GVIConvSmoother, PEMSteadyState
from sksysid.datasets import make_linear_system
from sksysid.models import NeuralModel

SKIPPED = 50


def read(path):
    return pd.read_csv(path)[["u1", "y1"]].to_numpy()


def silverbox(folder):
    """The order, the training rows, and the tests; outputs in millivolts."""
    rows = 1000 * read(folder / "silverbox.csv")
    tests = {
        "multisine": rows[105712:127400],
        "arrow": rows[100:40575],
        "arrow, in range": rows[100:32100],
    }
    return 4, rows[40650:105712], tests


def tanks(folder):
    train, test = (read(folder / f"cascaded_tanks_{x}.csv") for x in ("train", "test"))
    return 2, train, {"test": test}


def linear_plant(folder):
    """Simulated, in units of the output's spread: a squared error is 1 - R2."""
    data = make_linear_system(12_000, n_states=3, random_state=0)
    rows = np.hstack([data.u, data.y / data.y[2000:].std()])
    return 3, rows[:2000], {"fresh": rows[2000:]}


def errors(tests, outputs):
    return {
        name: np.sqrt(np.mean((rows[:, 1] - simulated)[SKIPPED:] ** 2))
        for (name, rows), simulated in zip(tests.items(), outputs)
    }


def run_ours(estimator, train, tests):
    began = time.process_time()
    estimator.fit(*train.T)
    seconds = time.process_time() - began
    outputs = [
        estimator.predict(
            rows[:, 0], x0=estimator.estimate_initial_state(*rows[:SKIPPED].T)
        )
        for rows in tests.values()
    ]
    return {"seconds": seconds, **errors(tests, outputs)}


def run_peer(python, linear, train, tests, seconds, seed):
    centre, scale = train.mean(axis=0), train.std(axis=0)
    B, D = linear.B_ * scale[0], linear.D_ * scale[0] / scale[1]
    u, y = np.hsplit((train - centre) / scale, 2)
    scaled = [np.hsplit((rows - centre) / scale, 2) for rows in tests.values()]
    task = {
        "linear": [linear.A_, B, linear.C_ / scale[1], D],
        "u": u,
        "y": y,
        "tests": [(inputs, outputs[:SKIPPED]) for inputs, outputs in scaled],
        "seconds": seconds,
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
    outputs = [centre[1] + scale[1] * np.array(output) for output in outputs]
    return {"seconds": seconds, **errors(tests, outputs)}


def runs(n_states, train, tests, arguments):
    linear = PEMSteadyState(n_states, focus="simulation")
    yield "linear", run_ours(linear, train, tests)
    for seed in range(arguments.seeds):
        settings = {"model": NeuralModel(), "random_state": seed}
        neural = PEMSteadyState(n_states, focus="simulation", **settings)
        result = run_ours(neural, train, tests)
        yield "neural, simulation", result
        if arguments.peer_python:
            budget = max(result["seconds"], arguments.least_peer_seconds)
            yield (
                "jax-sysid",
                run_peer(arguments.peer_python, linear, train, tests, budget, seed),
            )
        if arguments.variational:
            variational = GVIConvSmoother(n_states, **settings)
            yield "neural, GVI", run_ours(variational, train, tests)


def main():
    plants = {"tanks": tanks, "silverbox": silverbox, "linear": linear_plant}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--plants", nargs="+", choices=plants, default=list(plants))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--variational", action="store_true", help="add GVI's fit")
    parser.add_argument("--peer-python", help="an interpreter that has jax-sysid")
    parser.add_argument(
        "--least-peer-seconds",
        type=float,
        default=15.0,
        help="the peer compiles in every run, and we only in the first",
    )
    arguments = parser.parse_args()
    for plant in arguments.plants:
        rows = []
        for method, result in runs(*plants[plant](arguments.folder), arguments):
            rows.append({"method": method, **result})
            print(
                plant, method, *(f"{k} {v:.3f}" for k, v in result.items()), flush=True
            )
        print(pd.DataFrame(rows).groupby("method", sort=False).median().round(3), "\n")


if __name__ == "__main__":
    main()
