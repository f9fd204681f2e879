"""The four system sizes of Dutra's linear study, up to ten million samples.

python examples/benchmarks/scale.py sizes    # time and error, beside an FFT pass
python examples/benchmarks/scale.py memory   # from memory maps, at N / 10 and N
python examples/benchmarks/scale.py peers --samples 10000 --peer-python PYTHON
"""

import argparse
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
from linear_speed import true_log_likelihood
from peers import PEERS, fit_apart
from scipy import fft

from sksysid import GVIConvSmoother, PEMSteadyState
from sksysid.datasets import make_linear_system
from sksysid.metrics import impulse_response_error_ratio

CHANNELS = {5: 2, 10: 4, 20: 8, 40: 16}  # inputs, and outputs, by number of states


def simulate(n_states, n_samples, out=None):
    width = CHANNELS[n_states]
    sizes = {"n_states": n_states, "n_inputs": width, "n_outputs": width}
    return make_linear_system(n_samples, **sizes, out=out, random_state=0)


def timed(function, *arguments, **options):
    began = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - began


def sizes(n_states, arguments):
    data = simulate(n_states, arguments.samples)
    one_pass = sum(timed(fft.rfft, array, axis=0) for array in (data.u, data.y))
    truth = true_log_likelihood(data)
    print(f"{n_states} states: one rfft pass takes {one_pass:.1f} s")
    for model in GVIConvSmoother(n_states), PEMSteadyState(n_states):
        seconds = timed(model.fit, data.u, data.y)
        print(
            f"  {type(model).__name__:16}{seconds:6.1f} s, {seconds / one_pass:.1f} "
            f"passes, error ratio {impulse_response_error_ratio(data, model):.1e}, "
            "objective minus true log-likelihood "
            f"{model.objective_history_[-1] - truth:+.4f}"
        )


def memory(n_states, arguments):
    for n_samples in arguments.samples // 10, arguments.samples:
        with tempfile.TemporaryDirectory() as folder:
            shape = n_samples, CHANNELS[n_states]
            maps = [
                np.memmap(Path(folder, name), float, "w+", shape=shape) for name in "uy"
            ]
            simulate(n_states, n_samples, out=maps)
            tracemalloc.start()
            GVIConvSmoother(n_states).fit(*maps)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        print(f"{n_states} states, N = {n_samples}: {peak / 2**20:.0f} MiB allocated")


def peers(n_states, arguments):
    data = simulate(n_states, arguments.samples)
    pythons = dict.fromkeys(("gvi", "pem"), sys.executable)
    if arguments.peer_python:
        pythons.update(dict.fromkeys(PEERS, arguments.peer_python))
    for method, python in pythons.items():
        result = fit_apart(method, data.u, data.y, n_states, python, arguments.seconds)
        if not isinstance(result, str):
            error = impulse_response_error_ratio(data, result[0])
            result = f"{result[1]:.2f} s, {result[2]:.0f} MiB, error ratio {error:.1e}"
        print(f"{n_states} states, {method:10}{result}", flush=True)


def main():
    studies = {study.__name__: study for study in (sizes, memory, peers)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--samples", type=int, default=10_000_000)
    parser.add_argument(
        "--states", type=int, nargs="+", choices=CHANNELS, default=CHANNELS
    )
    parser.add_argument("--peer-python", help="an interpreter that has the peers")
    parser.add_argument("--seconds", type=int, default=60, help="limit for each fit")
    arguments = parser.parse_args()
    for n_states in arguments.states:
        studies[arguments.study](n_states, arguments)


if __name__ == "__main__":
    main()
