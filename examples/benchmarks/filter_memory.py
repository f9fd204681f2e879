"""The memory that a fitted linear model needs to filter a long record.

Each call runs in a process of its own, once a short call has compiled it. The figure is
how far the resident memory rises above what the process held before, less the result.
"""

import multiprocessing
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import psutil

from sksysid import PEMSteadyState
from sksysid.datasets import make_linear_system
from sksysid.models import LinearModel, ProcessModel

CALLS = {
    "log_likelihood": lambda fit, u, y: fit.log_likelihood(u, y),
    "forecast": lambda fit, u, y: fit.forecast(u, y, u_future=u[:5]),
    "predict": lambda fit, u, y: fit.predict(u, y_measured=y),
    "predict 10 ahead": lambda fit, u, y: fit.predict(u, y_measured=y, horizon=10),
}


def measure(fit, call, n_samples):
    rng = np.random.default_rng(0)
    u = rng.standard_normal((n_samples, fit.n_features_in_))
    y = rng.standard_normal((n_samples, fit.n_outputs_))
    CALLS[call](fit, u[:5000], y[:5000])
    process, done = psutil.Process(), threading.Event()
    before = peak = process.memory_info().rss

    def watch():
        nonlocal peak
        while not done.wait(0.002):
            peak = max(peak, process.memory_info().rss)

    watcher, began = threading.Thread(target=watch), time.perf_counter()
    watcher.start()
    result = np.asarray(CALLS[call](fit, u, y))
    done.set()
    watcher.join()
    return max(peak - before - result.nbytes, 0) / 2**20, time.perf_counter() - began


def fits():
    data = make_linear_system(
        20_000, n_states=20, n_inputs=4, n_outputs=4, random_state=0
    )
    black_box = PEMSteadyState(20, model=LinearModel(input_delay=3), max_iter=3)
    yield "20 states", black_box.fit(data.u, data.y)
    data = make_linear_system(1000, n_states=1, n_inputs=1, n_outputs=1, random_state=0)
    process = PEMSteadyState(model=ProcessModel(), dt=1.0)
    yield "ProcessModel", process.fit(data.u, data.y)


def main():
    warnings.simplefilter("ignore")
    context = multiprocessing.get_context("spawn")
    for name, fit in fits():
        for call in CALLS:
            for n_samples in 10**5, 10**6:
                with ProcessPoolExecutor(1, context) as pool:
                    extra, seconds = pool.submit(measure, fit, call, n_samples).result()
                print(
                    f"{name}, {call}, {n_samples} rows: {extra:.0f} MiB beyond the "
                    f"result, {seconds:.1f} s",
                    flush=True,
                )


if __name__ == "__main__":
    main()
