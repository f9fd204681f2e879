"""What explains the part of an output that its paths leave: a start, a disturbance."""

import numpy as np

from sksysid._backend.core.delays import unknown_start
from sksysid._data.rest import must_rest
from sksysid.models.process.lag_chain import DELAY
from sksysid.models.process.paths import PathData, Paths, Scored

_NEARLY_WHITE = 0.2  # nats for each sample, beyond which no new fit saves white noise


def settled(data: PathData, paths: Paths, disturbance: str) -> Scored:
    """Decide how the records begin, and on the disturbance."""
    best = _in_turn(data, paths, disturbance)
    if disturbance != "auto" or not best.paths.disturber.n_values:
        return best
    # A disturbance can stand in for a first state, and for the errors that it allows
    # the paths. So white noise gets a fit of its own.
    white = _with_kind(_moving(data, best.paths), "white")
    if data.refined(white, 0).score - best.score > _NEARLY_WHITE * data.n_samples:
        return best
    trial = _in_turn(data, data.refined(white).paths, disturbance)
    if trial.paths.disturber.n_values:
        return best
    # A walk pays for each record's unknown level, so white noise must as well.
    faint = _with_kind(trial.paths, "drift")
    losses = [data.errors(own).at(own.theta).loss for own in (faint, trial.paths)]
    rival = data.refined(best.paths._replace(skipped=trial.paths.skipped))
    return trial if trial.score + max(losses[0] - losses[1], 0) < rival.score else best


def _in_turn(data: PathData, paths: Paths, disturbance: str) -> Scored:
    moving, resting = _moving(data, paths), paths._replace(skipped=None)
    if moving.skipped is not None and _is_clearly_better(data, moving, resting):
        paths = data.refined(moving).paths
    else:
        paths = resting
    return data.refined(data.with_disturbance(paths, disturbance))


def _moving(data: PathData, paths: Paths) -> Paths:
    """Return the candidate with a free first state, if the records can show one."""
    if must_rest(data.records):
        return paths._replace(skipped=None)
    delays = np.zeros(len(paths.forms))
    # The errors of a disturbance read the two rows before their own.
    delays[[*paths.active]] = data.table(paths.theta)[[*paths.active], DELAY] + 2
    return paths._replace(skipped=unknown_start(data.records, delays))


def _with_kind(paths: Paths, kind: str) -> Paths:
    return paths._replace(disturber=paths.disturber._replace(kind=kind))


def _is_clearly_better(data: PathData, moving: Paths, resting: Paths) -> bool:
    """Test the squared errors, of which a free first state also leaves some out."""
    free, still = data.errors(moving), data.errors(resting)
    points = free.at(moving.theta), still.at(resting.theta)
    n_states = [sum(len(part.basis) for part in own.parts) for own in points]
    n_more = still.n_values - free.n_values + n_states[0] - n_states[1]
    gain = still.n_values * points[1].variance / points[0].variance - free.n_values
    return bool(gain > n_more + 4 * np.sqrt(2 * max(n_more, 1)))
