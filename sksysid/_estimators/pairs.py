"""Which pairs of an input and an output a test has determined, for the summary."""

from typing import Any

import numpy as np

from sksysid._core.thresholds import GOOD_STEP
from sksysid.diagnostics._responses import impulse_response, step_response


def pair_verdicts(estimator: Any) -> tuple[list[list[Any]], str]:
    """Return a table with a row for each pair, and a remark on it."""
    inputs = estimator._fitted.inputs
    n_steps = settling_steps(estimator, inputs.n_rows)
    _, response, std = step_response(estimator, int(n_steps.max()))
    assert std is not None
    rows: list[list[Any]] = [
        ["Pair", "step response", "std. error", "error %", "verdict"]
    ]
    doubtful, moved = set(), np.ptp(inputs.ranges, axis=0) > 0
    for (i, j), is_shown in np.ndenumerate(estimator.paths_):
        own, errors = response[: n_steps[i, j], i, j], std[: n_steps[i, j], i, j]
        share = np.linalg.norm(errors) / (np.linalg.norm(own) + 1e-300)
        if not moved[j]:
            verdict = "not tested"
        elif not (own.any() or errors.any()):
            verdict = "ruled out"
        elif is_shown:
            verdict = "well determined" if share < GOOD_STEP else "needs more testing"
        else:
            verdict = "absent"
        if verdict in ("not tested", "needs more testing"):
            doubtful.add(j)
        label = f"{estimator.input_names_[j]} -> {estimator.output_names_[i]}"
        numbers = (
            f"{own[-1]:.4g}",
            f"{errors[-1]:.2g}",
            f"{100 * share:.1f}" if is_shown else "",
        )
        rows.append([label, *numbers, verdict])
    remark = "The response is that to a unit step, once it has settled."
    if doubtful:
        names = ", ".join(estimator.input_names_[j] for j in sorted(doubtful))
        remark += f" Make larger or more moves of {names}."
    return rows, remark


def settling_steps(estimator: Any, n_rows: int) -> np.ndarray:
    """Return the samples in which each pair settles, or for an integrator, the test."""
    pulse = impulse_response(
        estimator, max(min(n_rows, 4000), 2), with_std=False
    ).response
    moved = np.cumsum(np.abs(pulse), axis=0)
    return 1 + np.argmax(moved >= 0.99 * moved[-1], axis=0)
