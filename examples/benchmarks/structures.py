"""Lightly damped plants: how many modes are found, and how fast.

    python examples/benchmarks/structures.py forced --yardstick FILE
    python examples/benchmarks/structures.py stage --yardstick FILE
    python examples/benchmarks/structures.py ambient [--accelerations]
    python examples/benchmarks/structures.py measured FOLDER

A mode is found if its frequency is within 1 % and its damping within 25 %. FILE has a
``fit_record(u, y, n_states)`` to time, and FOLDER the records that ``measured`` names.
"""

import argparse
import runpy
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import linalg, signal
from sklearn.utils import Bunch

from sksysid import GVIConvSmoother, GVISteadyState, GVITimeVarying, PEMSteadyState
from sksysid.datasets import make_structure
from sksysid.diagnostics import frequency_response, measured_response, modes

ESTIMATORS = {
    "pem": PEMSteadyState,
    "varying": GVITimeVarying,
    "steady": GVISteadyState,
    "conv": lambda order, **settings: GVIConvSmoother(order, M="auto", **settings),
}
SIZES = (6, 1, 2), (10, 2, 4), (15, 3, 6)  # modes, inputs and outputs


def timed(call, *arguments, **keywords):
    began = time.perf_counter()
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = call(*arguments, **keywords)
    return found, time.perf_counter() - began, len(caught)


def make_stage(seed):
    """A free mass with four flexible modes, under PD control, with a test signal."""
    data = make_structure(20_000, n_modes=4, n_outputs=1, decades=1, random_state=seed)
    A = linalg.block_diag(data.A, [[1, 1], [0, 1]])
    B, C = np.vstack([0.003 * data.B, [[5e-4], [1e-3]]]), np.c_[data.C, [[1, 0]]]
    rng, x, error = np.random.default_rng(seed), np.zeros(len(A)), 0.0
    for k, (test, load, noise) in enumerate(rng.standard_normal((20_000, 3))):
        data.y[k] = C @ x + 2e-4 * noise
        data.u[k] = test - 0.01 * data.y[k] - 3 * (data.y[k] - error)
        error, x = data.y[k, 0], A @ x + B @ (data.u[k] + 0.05 * load)
    data.A = A
    return data


def make_accelerations(seed):
    """Ten modes under four unmeasured forces, which six accelerometers feel at once."""
    rng, rates = np.random.default_rng(seed), np.geomspace(0.03, 1.9, 10)
    ratios = rng.uniform(0.003, 0.02, 10)
    poles = np.exp(rates * (-ratios + 1j * np.sqrt(1 - ratios**2)))
    forces = rng.normal(size=(10, 4)) @ rng.normal(size=(4, 120_000))
    each = zip(poles, forces)
    modes = [signal.lfilter([1, -2, 1], np.poly([p, p.conj()]), f) for p, f in each]
    y = np.transpose(modes / np.std(modes, 1, keepdims=True)) @ rng.normal(size=(10, 6))
    y += 0.1 * y.std(axis=0) * rng.normal(size=y.shape)
    truth = {"frequencies": rates, "damping_ratios": ratios, "A": np.eye(20)}
    return Bunch(u=None, y=y[20_000:], dt=1.0, **truth)


def judged(data, frequencies, ratios):
    nearest = abs(frequencies / data.frequencies[:, None] - 1).argmin(axis=1)
    errors = (
        frequencies[nearest] - data.frequencies,
        ratios[nearest] - data.damping_ratios,
    )
    relative = abs(errors[0]) / data.frequencies, abs(errors[1]) / data.damping_ratios
    is_found = (relative[0] < 0.01) & (relative[1] < 0.25)
    row = {
        "found %": 100 * is_found.mean(),
        "damping error %": 100 * np.median(relative[1]),
    }
    return row, nearest, np.abs(errors)


def fitted_row(name, order, data):
    fit, seconds, n_warnings = timed(
        ESTIMATORS[name](order, dt=data.dt).fit, data.u, data.y
    )
    found = modes(fit)
    row, nearest, errors = judged(data, found.frequencies, found.damping_ratios)
    stds = np.array([found.frequencies_std, found.damping_ratios_std])[:, nearest]
    row |= {"covered %": 100 * np.mean(errors < 1.96 * stds), "s": seconds}
    row |= {
        "order %": 100 * (fit.n_states_ == len(data.A)),
        "warned %": 100 * bool(n_warnings),
    }
    return row | {
        "states": len(data.A),
        "fit": f"{name}, {'auto' if order == 'auto' else 'given'}",
    }


def covariance_subspace(y, order, n_lags=100):
    """Return the continuous poles, for a step of 1. It is told the order."""
    p = y.shape[1]
    lagged = [y[k:].T @ y[: len(y) - k] / (len(y) - k) for k in range(1, 2 * n_lags)]
    left, sizes, _ = np.linalg.svd(
        np.block([lagged[k : k + n_lags] for k in range(n_lags)])
    )
    seen = left[:, :order] * np.sqrt(sizes[:order])
    poles = np.linalg.eigvals(np.linalg.lstsq(seen[:-p], seen[p:])[0])
    return np.log(poles[poles.imag > 0])


def simulated_rows(arguments, seed):
    if arguments.study == "ambient":
        data = make_structure(
            100_000, n_modes=10, n_inputs=0, n_outputs=6, random_state=seed
        )
        data = make_accelerations(seed) if arguments.accelerations else data
        rates, seconds, _ = timed(covariance_subspace, data.y, 20)
        row = judged(data, abs(rates) / data.dt, -rates.real / abs(rates))[0]
        yield row | {"states": 20, "fit": "subspace", "s": seconds}
        cases = [(data, seconds)]
    elif arguments.study == "stage":
        cases = [(make_stage(seed), None)]
    else:
        cases = [
            (
                make_structure(n_modes=k, n_inputs=m, n_outputs=p, random_state=seed),
                None,
            )
            for k, m, p in SIZES
        ]
    for data, seconds in cases:
        seconds = seconds or yardstick_seconds(arguments, data.u, data.y, len(data.A))
        for name in arguments.estimators:
            for order in ["auto"] if data.u is None else [len(data.A), "auto"]:
                row = fitted_row(name, order, data)
                yield row | {"times the yardstick": row["s"] / seconds}


def yardstick_seconds(arguments, *data):
    if arguments.yardstick is None:
        return np.nan
    return timed(runpy.run_path(arguments.yardstick)["fit_record"], *data)[1]


def mirror(folder):
    data = {
        key: value.astype(float)
        for key, value in np.load(folder / "steering_mirror.npz").items()
    }
    u, y = (
        [np.vstack(own) for own in data[key].transpose(2, 3, 0, 1)]
        for key in ("u_train", "y_train")
    )
    measured = measured_response(u, y, dt=1 / 6400, period=8192)
    U, Y = (np.fft.rfft(data[key], axis=0) for key in ("u_test", "y_test"))
    for label, order in ("response", 28), ("response", "auto"), ("records", 28):
        fit = PEMSteadyState(order, dt=1 / 6400, focus="simulation")
        call = (
            (fit.fit_response, *measured[:2])
            if label == "response"
            else (fit.fit, u, y)
        )
        seconds = timed(*call)[1]
        gains = frequency_response(
            fit, 2 * np.pi * np.fft.rfftfreq(8192, 1 / 6400), with_std=False
        )
        errors = np.fft.irfft(
            np.einsum("fij,fjep->fiep", gains.response, U) - Y, axis=0
        )
        shares = 100 * np.mean(
            errors.std(axis=0) / data["y_test"].std(axis=0), axis=(1, 2)
        )
        print(
            f"Mirror, {label}: {fit.n_states_} states, {seconds:.0f} s, errors "
            f"{shares.round(1)} %",
            flush=True,
        )


def drive_and_hammer(folder):
    table = pd.read_csv(folder / "two_mass_drive.csv").to_numpy()
    fit, seconds, n_warnings = timed(
        PEMSteadyState(dt=4e-4).fit, *np.hsplit(table[:25_000], [1])
    )
    held_out = measured_response(*np.hsplit(table[25_000:], [1]), dt=4e-4, period=2500)
    rows = abs(held_out.frequencies / 2 / np.pi - 130.5) < 120
    found = frequency_response(fit, held_out.frequencies[rows], with_std=False).response
    errors = 100 * np.median(abs(found / held_out.response[rows] - 1), axis=0).ravel()
    print(
        f"Drive: {fit.n_states_} states, {seconds:.0f} s, errors {errors.round(1)} %, "
        f"{n_warnings} warnings"
    )
    hits = [pd.read_csv(folder / f"hammer_{k}.csv").to_numpy().T for k in (1, 2)]
    for hit, other in hits, hits[::-1]:
        fit, seconds, n_warnings = timed(PEMSteadyState().fit, *hit)
        print(
            f"Hammer: {fit.n_states_} states, {seconds:.0f} s, R2 "
            f"{fit.score(*other):.3f}, {n_warnings} warnings"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["forced", "stage", "ambient", "measured"])
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--estimators", nargs="+", choices=ESTIMATORS, default=["pem"])
    parser.add_argument("--accelerations", action="store_true")
    parser.add_argument("--yardstick")
    arguments = parser.parse_args()
    if arguments.study == "measured":
        drive_and_hammer(arguments.folder)
        return mirror(arguments.folder)
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    table = pd.DataFrame(
        row for seed in seeds for row in simulated_rows(arguments, seed)
    )
    print(table.groupby(["states", "fit"]).mean().round(1).to_string())


if __name__ == "__main__":
    main()
