"""Simulation fit on nine measured records: train on 70 %, simulate the rest.

    python examples/benchmarks/real_records.py FOLDER

FOLDER holds one CSV file for each record, with columns u1, u2, ..., y1, y2, ...
The records are from DaISy (B. De Moor, ed., KU Leuven), Box and Jenkins (the gas
furnace), and pySIP by LOCIE, Université Savoie Mont Blanc (the Armadillo Box).
"""

import argparse
import time
import warnings
from pathlib import Path

import pandas as pd

from sksysid import GVIConvSmoother, GVISteadyState, GVITimeVarying, PEMSteadyState
from sksysid.metrics import fit_percent

# The order, and the best fit quoted for SIPPY, nfoursid and jax-sysid.
RECORDS = {
    "daisy_hair_dryer": (4, 86.3),
    "daisy_robot_arm": (8, 97.5),
    "daisy_glass_furnace": (6, 70.0),
    "daisy_cd_player_arm": (6, 77.2),
    "daisy_winding": (4, 75.2),
    "daisy_heating_system": (3, 61.3),
    "daisy_industrial_dryer": (5, -30.0),
    "gas_furnace": (4, 38.2),
    "armadillo": (2, 81.9),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder, table = parser.parse_args().folder, {}
    for name, (order, peer) in RECORDS.items():
        frame = pd.read_csv(folder / f"{name}.csv")
        u, y = (frame.filter(regex=f"^{letter}").to_numpy() for letter in "uy")
        cut, row, slowest = int(0.7 * len(y)), {"best peer": peer}, 0.0
        for label, model in {
            "time-varying": GVITimeVarying(order),
            "steady-state": GVISteadyState(order),
            "convolution": GVIConvSmoother(order),
            "PEM": PEMSteadyState(order),
            "PEM simulation": PEMSteadyState(order, focus="simulation"),
        }.items():
            began = time.perf_counter()
            with warnings.catch_warnings(record=True) as caught:
                model.fit(u[:cut], y[:cut])
            slowest = max(slowest, time.perf_counter() - began)
            for warning in caught:
                print(f"{name}, {label}: {warning.message}")
            x0 = model.estimate_initial_state(u[cut:], y[cut:])
            row[label] = fit_percent(y[cut:], model.predict(u[cut:], x0=x0))
        table[name] = {**row, "slowest s": slowest}
    print(pd.DataFrame(table).T.round(1).to_string())


if __name__ == "__main__":
    main()
