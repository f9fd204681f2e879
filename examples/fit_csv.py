"""
Fit a CSV file
==============

Fit a linear model to the first part of a log, and simulate the rest::

    python examples/fit_csv.py record.csv
    python examples/fit_csv.py log.csv --inputs valve pump --outputs level --time stamp

Columns and tags go by name, or by position from 0. By default the inputs are those
named ``u1``, ``u2`` and so on, and the outputs those named ``y1``, ``y2``.
"""

import argparse
import sys
import warnings

import sksysid
from sksysid import logs
from sksysid.metrics import fit_percent

ESTIMATORS = ["GVIConvSmoother", "GVISteadyState", "GVITimeVarying", "PEMSteadyState"]


def column(text):
    return int(text) if text.isdigit() else text


def report(estimator, u, y, train_fraction):
    n_train = round(train_fraction * len(y))
    u_train, u_test = (
        (None, None) if u is None else (u.iloc[:n_train], u.iloc[n_train:])
    )
    y_test = y.iloc[n_train:]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sksysid.IdentificationWarning)  # in the summary
        print(estimator.fit(u_train, y.iloc[:n_train]).summary())
    if y_test.empty:
        return
    if u is None:
        kind, predicted = "One-step", estimator.predict(u, y_measured=y).iloc[n_train:]
    else:
        x0 = estimator.estimate_initial_state(u_test, y_test)
        kind, predicted = "Simulation", estimator.predict(u_test, x0=x0)
    print(f"{kind} fit on the last {len(y_test)} samples, which were held out:")
    for name, fit in zip(y, fit_percent(y_test, predicted, multioutput="raw_values")):
        print(f"  {name}: {fit:.1f} %")


def main():
    parser = argparse.ArgumentParser(description="Fit a linear model to a CSV file.")
    parser.add_argument("path")
    parser.add_argument("--inputs", nargs="*", type=column, help="none: a time series")
    parser.add_argument("--outputs", nargs="+", type=column)
    parser.add_argument("--time", type=column, help="column of times")
    parser.add_argument("--dt", type=float, help="sampling time, without --time")
    parser.add_argument("--decimal", choices=[".", ","], metavar="MARK")
    parser.add_argument("--dayfirst", action=argparse.BooleanOptionalAction)
    parser.add_argument("--time-format", help="in the codes of strptime")
    parser.add_argument("--header", action=argparse.BooleanOptionalAction)
    parser.add_argument("--encoding", help="such as cp1250 or shift_jis")
    parser.add_argument("--n-states", type=int, default=0, help="default: chosen")
    parser.add_argument("--estimator", choices=ESTIMATORS, default=ESTIMATORS[0])
    parser.add_argument("--train", type=float, default=0.7, help="share to fit on")
    args = parser.parse_args()
    if not 0 < args.train <= 1:
        parser.error("--train must be above 0 and at most 1")

    names = "inputs", "outputs", "decimal", "dayfirst", "time_format", "header"
    options = {name: vars(args)[name] for name in (*names, "encoding")}
    time = False if args.dt and args.time is None else args.time
    make = getattr(sksysid, args.estimator)
    try:
        u, y = logs.read_csv(args.path, time=time, **options)
        if y.index.name is not None:
            u, y = logs.to_grid(u, y, args.dt)
        report(make(args.n_states or "auto", dt=args.dt), u, y, args.train)
    except (OSError, ValueError) as error:
        sys.exit(f"{args.path}: {error}")


if __name__ == "__main__":
    main()
