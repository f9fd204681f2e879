"""Each estimator on measured records, beside least-squares ARX and SIPPY's N4SID.

    python examples/benchmarks/real_records.py FOLDER [--peer-python peers/bin/python]

Every model is trained on the first rows of a record, and simulates the rest from a
least-squares first state. FOLDER holds a CSV file for each record, with columns u1, u2,
..., y1, y2, ..., and the four logs in FOLDER/logs. The manual credits their sources.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from peers import fit_apart
from scipy import signal

from sksysid import GVIConvSmoother, GVISteadyState, GVITimeVarying, PEMSteadyState
from sksysid.metrics import fit_percent

ORDERS = {
    "daisy_hair_dryer": 4,
    "daisy_robot_arm": 8,
    "daisy_glass_furnace": 6,
    "daisy_cd_player_arm": 6,
    "daisy_winding": 4,
    "daisy_heating_system": 3,
    "daisy_industrial_dryer": 5,
    "gas_furnace": 4,
    "armadillo": 2,
}
# The order, the columns of the input and the output, and the training rows.
LOGS = {
    "heater_steps": (2, 1, 2, None),
    "heater_four_hours": (2, 1, 3, 10_000),
    "motor_generator": (4, 0, 1, 5000),
    "battery": (4, 1, 2, 16_800),
}
ESTIMATORS = {
    "time-varying": GVITimeVarying,
    "steady-state": GVISteadyState,
    "convolution": GVIConvSmoother,
    "PEM": PEMSteadyState,
    "PEM simulation": lambda order: PEMSteadyState(order, focus="simulation"),
}


def records(folder):
    for name, order in ORDERS.items():
        frame = pd.read_csv(folder / f"{name}.csv")
        u, y = (frame.filter(regex=f"^{letter}").to_numpy() for letter in "uy")
        yield name, order, u, y, int(0.7 * len(y))
    for name, (order, u, y, cut) in LOGS.items():
        header = None if name == "heater_steps" else 0
        table = pd.read_csv(folder / "logs" / f"{name}.csv", header=header).to_numpy()
        yield name, order, table[:, [u]], table[:, [y]], cut or int(0.7 * len(table))


def arx(u, y, n_lags):
    """Least squares on past samples, as matrices whose state holds those samples."""
    both, (n_outputs, n_inputs) = np.hstack([y, u]), (y.shape[1], u.shape[1])
    past = np.hstack([both[n_lags - k : -k] for k in range(1, n_lags + 1)])
    weights = np.linalg.lstsq(np.hstack([past, u[n_lags:]]), y[n_lags:])[0].T
    C, D = np.hsplit(weights, [past.shape[1]])
    A, B = (
        np.eye(past.shape[1], k=-both.shape[1]),
        np.eye(past.shape[1], n_inputs, -n_outputs),
    )
    A[:n_outputs], B[:n_outputs] = C, D
    return A, B, C, D


def held_out_fit(matrices, u, y):
    A, B, C, D = matrices
    forced = signal.dlsim((A, B, C, D, 1), u)[1]
    free = [C]
    for _ in range(len(u) - 1):
        free.append(free[-1] @ A)
    free, scale = np.array(free), y.std(axis=0)
    if not np.isfinite(free).all():
        return -np.inf
    rows = (free / scale[:, None]).reshape(-1, len(A))
    return fit_percent(
        y, forced + free @ np.linalg.lstsq(rows, ((y - forced) / scale).ravel())[0]
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--peer-python", help="an interpreter that has sippy_unipi")
    arguments, given, automatic = parser.parse_args(), {}, {}
    for name, order, u, y, cut in records(arguments.folder):
        # The rivals have no offsets, so they get the data less its training mean.
        du, dy = u - u[:cut].mean(axis=0), y - y[:cut].mean(axis=0)
        rivals = {"ARX": arx(du[:cut], dy[:cut], -(-order // y.shape[1]))}
        if arguments.peer_python:
            found = fit_apart("sippy", du[:cut], dy[:cut], order, arguments.peer_python)
            rivals |= {} if isinstance(found, str) else {"SIPPY": found[0]}
        with np.errstate(all="ignore"):
            given[name] = {
                k: f"{held_out_fit(m, du[cut:], dy[cut:]):.1f}"
                for k, m in rivals.items()
            }
        automatic[name], slowest = {}, 0.0
        for label, make in ESTIMATORS.items():
            for table, n_states in (given, order), (automatic, "auto"):
                began = time.perf_counter()
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    model = make(n_states).fit(u[:cut], y[:cut])
                slowest = max(slowest, time.perf_counter() - began)
                x0 = model.estimate_initial_state(u[cut:], y[cut:])
                fit = fit_percent(y[cut:], model.predict(u[cut:], x0=x0))
                table[name][label] = f"{fit:.1f}" + "w" * bool(caught)
        automatic[name] |= {"order": model.n_states_, "slowest s": f"{slowest:.1f}"}
    for title, table in ("Order given", given), ("Automatic order", automatic):
        print(
            f"{title}; w marks a fit that warned",
            pd.DataFrame(table).T.to_csv(),
            sep="\n",
        )


if __name__ == "__main__":
    main()
