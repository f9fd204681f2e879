"""
Fit a CSV file
==============

Fit a linear model to the first part of a CSV file, and simulate the rest::

    python examples/fit_csv.py record.csv
    python examples/fit_csv.py log.csv --inputs valve pump --outputs level --time stamp

By default the inputs are the columns named ``u``, ``u1``, ``u2`` and so on, and the
outputs those named ``y``, ``y1``, ``y2``. The file may be as a spreadsheet saved it:
with semicolons or tabs, decimal commas, a byte-order mark, empty rows, or a title above
the header. An empty cell of an output is a missing sample.
"""

import argparse
import codecs
import contextlib
import io
import re
import sys
import warnings
from pathlib import Path

import pandas as pd

import sksysid
from sksysid.metrics import fit_percent

ESTIMATORS = ["GVIConvSmoother", "GVISteadyState", "GVITimeVarying", "PEMSteadyState"]
SEPARATORS = ["\t", ";", "|", ",", r"\s+"]  # a tie goes to the earlier one
NUMERIC = r"[-+]?[\d.,' ]*\d[\d.,]*(?:[eE][-+]?\d+)?"
MISSING = ["", "na", "n/a", "#n/a", "nan", "null", "none"]


def read_text(path):
    raw = Path(path).read_bytes()
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if b"\0" in raw:
        raise ValueError("This is not a text file. Save it as CSV, in UTF-8.")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def read_cells(lines, separator):
    """Every cell as text, with the line number as index and no empty row or column."""
    width = max(len(re.split(separator.replace("|", r"\|"), line)) for line in lines)
    cells = pd.read_csv(
        io.StringIO("\n".join(line or '""' for line in lines)),
        sep=separator,
        names=range(width),
        dtype=str,
        keep_default_na=False,
        skip_blank_lines=False,
        skipinitialspace=True,
    ).fillna("")
    cells = cells.apply(lambda column: column.str.strip())
    cells.index += 1
    return cells.loc[(cells != "").any(axis=1), (cells != "").any()]


def is_wanted(name, wanted, prefix):
    """Whether the user gave this name, or else whether it is like ``u1`` or ``y2``."""
    if wanted is not None:
        return name in wanted
    return bool(re.match(rf"{prefix}_?\d*\b", name, re.IGNORECASE))


def count_numbers(cells):
    return cells.apply(lambda column: column.str.fullmatch(NUMERIC)).sum(axis=1)


def find_header(cells, outputs):
    """A rank and the line of the likeliest names: text, with numbers below it."""
    n_numbers, n_filled = count_numbers(cells), (cells != "").sum(axis=1)
    has_output = cells.map(lambda cell: is_wanted(cell, outputs, "y")).any(axis=1)
    lines = cells.index[(n_numbers == 0) & (n_numbers[::-1].cumsum()[::-1] > 0)]
    ranks = [((has_output[line], n_filled[line]), line) for line in lines]
    return max(ranks, default=None)


def read_table(path, outputs):
    """The cells below the header, as text, under their column names."""
    text = re.sub("[\u00a0\u202f]", " ", read_text(path)).replace("\u2212", "-")
    lines = [line.rstrip() for line in text.splitlines()]
    if not any(lines):
        raise ValueError("The file is empty.")
    found = []
    for separator in SEPARATORS:
        with contextlib.suppress(pd.errors.ParserError):
            if header := find_header(read_cells(lines[:200], separator), outputs):
                found.append((*header, separator))
    if not found:
        raise ValueError(
            "Found no header with numbers below it. The file needs a row of column "
            "names, such as u1,y1, and then a row for each sample."
        )

    _, header, separator = max(found, key=lambda candidate: candidate[0])
    cells = read_cells(lines, separator).loc[header:]
    names, rows = cells.iloc[0], cells.iloc[1:]
    if not count_numbers(rows.iloc[:1]).any():
        print(f"Line {rows.index[0]} has no numbers, so it is taken to hold units.")
        rows = rows.iloc[1:]
    beyond = rows.loc[:, rows.columns > names[names != ""].index[-1]]
    if (too_long := (beyond != "").any(axis=1)).any():
        line = too_long.idxmax()
        raise ValueError(
            f"Line {line} has more cells than the header has names: "
            f"{lines[line - 1]!r}. If its commas are decimal marks, save the file with "
            "semicolons."
        )
    if rows.iloc[-1].str.fullmatch(r"(?i)(grand )?(totals?|sum|mean|average):?").any():
        raise ValueError(f"Line {rows.index[-1]} is a total, not a sample. Remove it.")
    return rows.set_axis(names, axis=1).loc[:, (names != "").to_numpy()]


def choose(table, wanted, prefix):
    """The columns that the user named, or else those called ``prefix`` and a number."""
    names = list(table.columns)
    if wanted is None:
        wanted = [name for name in names if is_wanted(name, None, prefix)]
    for name in wanted:
        if names.count(name) != 1:
            raise ValueError(
                f"Need one column named {name!r}, but the file has {names}."
            )
    return wanted


def find_decimal_mark(cells):
    """The decimal mark, from the cells in which it cannot be a thousands mark."""
    text = cells.stack()
    text = text[text.str.fullmatch(NUMERIC)]
    last_mark = text.str.extract(r"([.,])[^.,]*$")[0].dropna()
    grouped = r"[-+]?[1-9]\d{0,2}(?:(?:\.\d{3})+|(?:,\d{3})+)"
    certain = last_mark[~text[last_mark.index].str.fullmatch(grouped)]
    if not certain.empty:
        return certain.mode()[0]
    if (last_mark == ",").any():
        line, name = (last_mark == ",").idxmax()
        raise ValueError(
            f"In {text[line, name]!r} on line {line}, the comma may mark decimals or "
            "thousands. Say which with --decimal , or --decimal ."
        )
    return "."


def to_numbers(cells, decimal):
    """Floats, with NaN for an empty cell, or an error that shows the wrong cell."""
    group = r"[.' ]" if decimal == "," else r"[,' ]"
    grouped = rf"[-+]?[1-9]\d{{0,2}}(?:{group}\d{{3}})+(?:[{decimal}]\d*)?"
    numbers = {}
    for name, text in cells.items():
        plain = text.mask(
            text.str.fullmatch(grouped), text.str.replace(group, "", regex=True)
        )
        plain = plain.mask(plain.str.contains(group), "?").str.replace(decimal, ".")
        numbers[name] = pd.to_numeric(plain, errors="coerce")
        wrong = numbers[name].isna() & ~text.str.lower().isin(MISSING)
        if wrong.any():
            raise ValueError(
                f"Line {wrong.idxmax()} has {text[wrong.idxmax()]!r} in column "
                f"{name!r}, which is not a number with the decimal mark {decimal!r}. "
                "Correct the cell, or remove the line if it is not a sample."
            )
    return pd.DataFrame(numbers, cells.index, dtype=float)


def to_times(text, decimal):
    if text.str.fullmatch(NUMERIC).all():
        return pd.Index(to_numbers(text.to_frame(), decimal)[text.name])
    times = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
    if times.isna().any():
        line = times.isna().idxmax()
        raise ValueError(
            f"Line {line} has the time {text[line]!r}. Write times as numbers or as "
            "2024-01-31 12:00:00, or leave --time out and give --dt."
        )
    return pd.Index(times)


def load(path, inputs=None, outputs=None, time=None, decimal=None):
    """Inputs and outputs as frames. The inputs are None for a time series."""
    table = read_table(path, outputs)
    outputs = choose(table, outputs, "y")
    found = [name for name in choose(table, inputs, "u") if name not in outputs]
    others = [name for name in table.columns if name not in [*found, *outputs, time]]
    if not outputs or (inputs is None and not found and others):
        raise ValueError(
            f"The columns are {list(table.columns)}. Say which to use with --inputs "
            "and --outputs; --inputs with no name means a time series."
        )
    if others:
        print(f"Not used: {', '.join(others)}")
    used = found + outputs + choose(table, [time] if time else [], "")
    decimal = decimal or find_decimal_mark(table[used])
    data = to_numbers(table[found + outputs], decimal)
    if (unknown := data[found].isna().stack()).any():
        line, name = unknown.idxmax()
        raise ValueError(
            f"Line {line} has no value for the input {name!r}. Fill it in."
        )
    data.index = to_times(table[time], decimal) if time else pd.RangeIndex(len(data))
    return data[found] if found else None, data[outputs]


def report(estimator, u, y, train_fraction):
    n_train = round(train_fraction * len(y))
    u_train, u_test = (
        (None, None) if u is None else (u.iloc[:n_train], u.iloc[n_train:])
    )
    y_train, y_test = y.iloc[:n_train], y.iloc[n_train:]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sksysid.IdentificationWarning)  # in the summary
        estimator.fit(u_train, y_train)
    print(estimator.summary())
    if y_test.empty:
        return

    if u is None:
        kind, predicted = (
            "One-step",
            estimator.predict(None, y_measured=y).iloc[n_train:],
        )
    else:
        x0 = estimator.estimate_initial_state(u_test, y_test)
        kind, predicted = "Simulation", estimator.predict(u_test, x0=x0)
    print(f"{kind} fit on the last {len(y_test)} samples, which were held out:")
    for name, fit in zip(y, fit_percent(y_test, predicted, multioutput="raw_values")):
        print(f"  {name}: {fit:.1f} %")


def main():
    parser = argparse.ArgumentParser(description="Fit a linear model to a CSV file.")
    parser.add_argument("path")
    parser.add_argument(
        "--inputs", nargs="*", metavar="NAME", help="default: u1, u2, ..."
    )
    parser.add_argument(
        "--outputs", nargs="+", metavar="NAME", help="default: y1, y2, ..."
    )
    parser.add_argument("--time", metavar="NAME", help="column of times")
    parser.add_argument("--dt", type=float, help="sampling time, without --time")
    parser.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="default: detected"
    )
    parser.add_argument("--n-states", type=int, help="default: chosen from the data")
    parser.add_argument("--estimator", choices=ESTIMATORS, default=ESTIMATORS[0])
    parser.add_argument("--train", type=float, default=0.7, help="share to fit on")
    args = parser.parse_args()
    if not 0 < args.train <= 1:
        parser.error("--train must be above 0 and at most 1")

    order = "auto" if args.n_states is None else args.n_states
    try:
        u, y = load(args.path, args.inputs, args.outputs, args.time, args.decimal)
        window = {"M": "auto"} if args.estimator == "GVIConvSmoother" else {}
        estimator = getattr(sksysid, args.estimator)(order, dt=args.dt, **window)
        report(estimator, u, y, args.train)
    except (OSError, ValueError) as error:
        sys.exit(f"{args.path}: {error}")


if __name__ == "__main__":
    main()
