"""Speed and accuracy at 10 states, 4 inputs, 4 outputs and 100 000 samples.

python examples/benchmarks/linear_speed.py [--peer-python peers/bin/python]
"""

import argparse
import subprocess
import sys
import time

import numpy as np
from peers import fit_apart
from scipy import linalg, signal

from sksysid import GVIConvSmoother
from sksysid.datasets import make_linear_system
from sksysid.metrics import impulse_response_error_ratio

FIRST_CALL = """
import sksysid, sksysid.datasets
data = sksysid.datasets.make_linear_system(1000, n_states=4, random_state=0)
sksysid.GVIConvSmoother().fit(data.u, data.y).predict(data.u)
"""


def true_log_likelihood(data):
    """Per sample, by the true system's steady-state predictor, one mode at a time."""
    A, B, C, D = data.A, data.B, data.C, data.D
    P = linalg.solve_discrete_are(A.T, C.T, data.Q, data.R)
    cov = C @ P @ C.T + data.R
    gain = A @ P @ C.T @ np.linalg.inv(cov)
    poles, modes = np.linalg.eig(A - gain @ C)
    to_modes = np.linalg.solve(modes, np.hstack([B - gain @ D, gain]))
    state, scatter = np.zeros((len(A), 1), complex), 0
    for start in range(0, len(data.y), 100_000):
        u, y = (
            np.asarray(array[start : start + 100_000]) for array in (data.u, data.y)
        )
        drive = to_modes @ np.hstack([u, y]).T
        for k, pole in enumerate(poles):
            drive[k], state[k] = signal.lfilter(
                [0, 1], [1, -pole], drive[k], zi=state[k]
            )
        errors = y - u @ D.T - (C @ modes @ drive).real.T
        scatter = scatter + errors.T @ errors / len(data.y)
    distance = np.trace(np.linalg.solve(cov, scatter))
    return -(distance + np.linalg.slogdet(2 * np.pi * cov)[1]) / 2


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-python", help="an interpreter that has sippy_unipi")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()

    began = time.perf_counter()
    subprocess.run([sys.executable, "-c", FIRST_CALL], check=True)
    print(f"New process and a 1000-sample fit: {time.perf_counter() - began:.1f} s")
    for seed in range(arguments.seeds):
        sizes = {"n_states": 10, "n_inputs": 4, "n_outputs": 4}
        data = make_linear_system(100_000, **sizes, random_state=seed)
        began = time.perf_counter()
        model = GVIConvSmoother(10).fit(data.u, data.y)
        seconds = time.perf_counter() - began
        print(
            f"seed {seed}: {seconds:.2f} s, error ratio "
            f"{impulse_response_error_ratio(data, model):.2e}, bound minus true "
            f"log-likelihood {model.lower_bound_ - true_log_likelihood(data):+.4f}"
        )
        if arguments.peer_python:
            result = fit_apart("sippy", data.u, data.y, 10, arguments.peer_python)
            if not isinstance(result, str):
                error = impulse_response_error_ratio(data, result[0])
                result = (
                    f"{result[1]:.1f} s ({result[1] / seconds:.0f} times ours), "
                    f"error ratio {error:.2e}"
                )
            print(f"  SIPPY N4SID: {result}", flush=True)


if __name__ == "__main__":
    main()
