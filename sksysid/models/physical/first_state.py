"""What the user declared of a grey box's first state, checked."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sksysid.models.physical.checks import is_covariance

if TYPE_CHECKING:
    from sksysid.models._base import StateSpaceModel


class FirstState(NamedTuple):
    mean: np.ndarray  # a stand-in, if it varies
    covariance: np.ndarray
    rows: np.ndarray | None = None  # a mean for each record

    def factor(self, floor: np.ndarray) -> np.ndarray:
        """A state that is known exactly gets the floor, so that it has a density."""
        return np.linalg.cholesky(_floored(self.covariance, floor))


def declared_state(model: "StateSpaceModel", n_records: int) -> FirstState | None:
    given, n_states = model.initial_state, model.n_states
    if given is None:
        return None
    try:
        mean, covariance = given
        mean = np.asarray(0.0 if callable(mean) else mean, dtype=float)
        if n_states == 1 and mean.ndim == 1 and len(mean) > 1:
            mean = mean[:, None]
        shape = (len(mean), n_states) if mean.ndim == 2 else (n_states,)
        mean = np.array(np.broadcast_to(mean, shape))
        covariance = np.asarray(covariance, dtype=float)
        if covariance.ndim < 2:
            covariance = np.diag(np.broadcast_to(covariance, n_states))
        known = np.diag(covariance) == 0
        valid = covariance.shape == (n_states, n_states) and not covariance[known].any()
        valid = valid and is_covariance(_floored(covariance, 1.0))
    except (TypeError, ValueError):
        valid = False
    if not (valid and np.isfinite(mean).all()):
        raise ValueError(
            f"initial_state is {given!r}. Give a pair. First comes the mean of the "
            f"{n_states} states: a vector, a row for each record, or a function of "
            "(u0, p). Then their covariance matrix or variances, each positive, or "
            "zero for a state that is known exactly."
        )
    if mean.ndim == 1:
        return FirstState(mean, covariance)
    if len(mean) != n_records:
        raise ValueError(
            f"initial_state has {len(mean)} first states, but the data has {n_records} "
            "record(s). Give a row for each record, or one mean for all. To let "
            "cross-validation choose the records, make the mean a function of (u0, p)."
        )
    return FirstState(mean[0], covariance, mean)


def _floored(covariance: np.ndarray, floor: Any) -> np.ndarray:
    return covariance + np.diag(floor * (np.diag(covariance) == 0))
