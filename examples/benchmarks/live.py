"""The running filter and ``partial_fit``, one sample at a time."""

import pickle
import time
import tracemalloc

import numpy as np
from scipy import signal

from sksysid import GVIConvSmoother
from sksysid.datasets import make_linear_system
from sksysid.models import LinearModel


def seconds_each(function, rows):
    started = time.perf_counter()
    for row in rows:
        function(*row)
    return (time.perf_counter() - started) / len(rows)


def filter_speed():
    data = make_linear_system(
        20_000, n_states=4, n_inputs=2, n_outputs=2, random_state=0
    )
    fit = GVIConvSmoother(4, model=LinearModel(input_delay=1)).fit(data.u, data.y)
    A, B, C, D, gain, x = fit.A_, fit.B_, fit.C_, fit.D_, fit.gain_, np.zeros(4)

    def bare(u, y):
        x[:] = A @ x + B @ u + gain @ (y - C @ x - D @ u)

    rows, running = list(zip(data.u, data.y)), fit.make_filter()
    least, own = seconds_each(bare, rows), seconds_each(running.update, rows)
    print(
        f"update: {1e6 * own:.1f} µs, {own / least:.1f} times a bare steady-state loop"
    )
    ragged = [(u, y * [1, np.nan]) for u, y in rows]
    print(
        f"with an output missing: {1e6 * seconds_each(running.update, ragged):.0f} µs"
    )
    tracemalloc.start()
    for count in range(50):
        seconds_each(running.update, rows)
        if count in (0, 49):
            sizes = tracemalloc.get_traced_memory()[0], len(pickle.dumps(running))
            print(f"after {20_000 * (count + 1)} more: traced and pickled bytes", sizes)
    tracemalloc.stop()


def halving(seed, n_samples=4500):
    rng = np.random.default_rng(seed)
    u, noises = rng.choice([-1.0, 1.0], n_samples), rng.normal(0, 0.1, (2, n_samples))
    drive = np.where(np.arange(n_samples) < 3000, 0.5, 0.25) * u + noises[0]
    return u, signal.lfilter([0, 1], [1, -0.9], drive) + noises[1]


def streams():
    u, y = halving(0)
    rows = list(zip(u[2000:3000, None], y[2000:3000, None]))
    for forgetting in 1.0, 0.998:
        stream = GVIConvSmoother(1, forgetting=forgetting)
        first = seconds_each(stream.partial_fit, [(u[:2000], y[:2000])])
        alone = seconds_each(stream.partial_fit, rows[:900])
        read = seconds_each(lambda u, y, s=stream: s.partial_fit(u, y).A_, rows[900:])
        print(
            f"forgetting={forgetting}: first fit {1e3 * first:.0f} ms, a row "
            f"{1e3 * alone:.1f} ms, a row and a look at the model {1e3 * read:.0f} ms"
        )
    errors = []
    for seed in range(1000, 1020):
        stream = GVIConvSmoother(1, forgetting=0.998)
        for chunk in np.split(np.array(halving(seed)), 18, axis=1):
            stream.partial_fit(*chunk)
        errors.append((stream.C_ @ stream.B_ / (1 - stream.A_)).item() / 2.5 - 1)
    print("Gain error after three memories, in %:", np.round(100 * np.sort(errors), 1))


if __name__ == "__main__":
    filter_speed()
    streams()
