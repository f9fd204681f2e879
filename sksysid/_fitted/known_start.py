"""The first state of other data, for a model that was told that of its own."""

from collections.abc import Callable

import numpy as np

from sksysid._core.equations import Params
from sksysid._core.records import Record
from sksysid._core.system import STATE_FLOOR
from sksysid._core.thresholds import SIGNIFICANT_NATS
from sksysid._fitted.system import System


def known_scales(p: Params) -> np.ndarray:
    """Return the size of each state that is known exactly, and zero for the others."""
    is_known = np.sum(p["initial_chol"] ** 2, axis=1) <= 2 * p["floor_Q"]
    return is_known * np.sqrt(p["floor_Q"]) / STATE_FLOOR


def released_state(
    system: System,
    record: Record,
    scales: np.ndarray,
    fitted: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Let none of the known states go, or one, or all, as the samples demand.

    A few samples cannot tell slow states apart, so what was declared stands where it
    can. ``fitted`` gives the first state, with a covariance added to its prior's.
    """
    is_known, counts = scales > 0, np.isfinite(record.y).sum(axis=0)
    choices = np.vstack([0 * scales, np.diag(scales)[is_known], scales])
    least = (1e-8 * np.ma.masked_invalid(record.y).std(axis=0).filled(0)) ** 2 + 1e-300

    def score(choice: np.ndarray, x0: np.ndarray) -> float:
        errors = np.where(
            np.isnan(record.y), 0, record.y - system.simulate(record, x0)[0]
        )
        nats = counts @ np.log(np.sum(errors**2, axis=0) + least) / 2
        return np.nan_to_num(nats, nan=np.inf) + SIGNIFICANT_NATS * np.sum(choice > 0)

    found = [(own, fitted(np.diag(own**2))) for own in np.unique(choices, axis=0)]
    return min(found, key=lambda pair: score(*pair))[1]
