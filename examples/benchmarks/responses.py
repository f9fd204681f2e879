"""Fits to frequency responses whose noise has a shape that the fit is not told.

    python examples/benchmarks/responses.py 20

A fit is *right* if it has the true order and is stable. The *error* is its distance
from the true response, in units of the noise. A fit that is told the noise by ``std=``
is the yardstick.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

from sksysid import PEMSteadyState
from sksysid.diagnostics import modes


def impedance(rng):
    """A resistor and one to three RC pairs, over seven decades."""
    w, n_pairs = 2 * np.pi * np.geomspace(0.01, 1e5, 71), rng.integers(1, 4)
    decades = np.linspace(0, 4.5, n_pairs + 1)[:-1] + rng.uniform(0, 0.5, n_pairs)
    sizes = 1e5 * 10 ** (-0.7 * decades)
    return w, 20 + np.sum(sizes / (1 + 1j * w[:, None] / 10**decades), axis=1), n_pairs


def receptance(rng, power=0):
    """Two to six modes on the grid of an FFT, which begins at zero."""
    w, n_modes = np.linspace(0, 1000, 801), rng.integers(2, 7)
    rates = np.geomspace(40, 700, n_modes) * rng.uniform(0.85, 1.15, n_modes)
    damping, s = rng.uniform(0.005, 0.03, n_modes), 1j * w[:, None]
    shapes = rng.choice([-1, 1], n_modes) * rng.uniform(0.3, 1, n_modes)
    parts = shapes * s**power / (s**2 + 2 * damping * rates * s + rates**2)
    return w, parts.sum(axis=1), 2 * n_modes


def accelerance(rng):
    return receptance(rng, 2)


def lags(rng):
    w, poles = np.geomspace(0.01, 100, 120), 5.0 ** np.arange(rng.integers(1, 5)) / 10
    return w, np.prod(1 / (1 + 1j * w[:, None] / poles), axis=1), len(poles)


def sloped(w, gains, power):
    """It is at most 5 % of the response at nine frequencies in ten."""
    shape = np.maximum(w, w[1]) ** power
    return 0.05 * shape * np.quantile(abs(gains) / shape, 0.1)


FINEST = 1e-4  # of a gain, which no instrument beats
NOISES = {
    "flat": lambda w, gains: sloped(w, gains, 0),
    "relative": lambda w, gains: 0.01 * np.maximum(abs(gains), abs(gains[1:]).min()),
    "both": lambda w, gains: np.hypot(0.01 * abs(gains), sloped(w, gains, 0)),
    "falling": lambda w, gains: sloped(w, gains, -2.0),
    "rising": lambda w, gains: sloped(w + np.median(w), gains, 1.0),
}


def rows(seed):
    for k, plant in enumerate((impedance, receptance, accelerance, lags)):
        w, true, order = plant(rng := np.random.default_rng([seed, k]))
        for noise, shape in NOISES.items():
            std = np.hypot(shape(w, true), FINEST * abs(true))
            measured = true + std * rng.normal(size=(len(w), 2)).view(complex)[:, 0]
            for name, told in ("bare", None), ("told", std):
                began = time.process_time()
                with warnings.catch_warnings(record=True, action="always") as caught:
                    fit = PEMSteadyState().fit_response(w, measured, std=told)
                seconds = time.process_time() - began
                is_stable = all(modes(fit, with_std=False).damping_ratios > 0)
                errors = (fit.to_control(continuous=True)(1j * w) - true) / std
                yield {
                    "plant": plant.__name__,
                    "noise": noise,
                    "fit": name,
                    "right %": 100 * (fit.n_states_ == order and is_stable),
                    "error": np.sqrt(np.mean(abs(errors) ** 2) / 2),
                    "warned %": 100 * bool(caught),
                    "s": seconds,
                }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int)
    parser.add_argument("--first-seed", type=int, default=1000)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    table = pd.DataFrame(row for seed in seeds for row in rows(seed))
    how = {"right %": "mean", "error": "median", "warned %": "mean", "s": "median"}
    for keys in ["plant", "noise", "fit"], ["fit"]:
        print(table.groupby(keys).agg(how).unstack("fit").round(2).to_string())


if __name__ == "__main__":
    main()
