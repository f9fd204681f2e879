"""Modes that only the disturbance drives, such as a drift or a hum.

Left free, the inputs drive such a mode a little by chance. It then adds a slow tail or
a ringing to every response.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import signal
from scipy.linalg import block_diag, cdf2rdf

from sksysid._core.linalg import propagate
from sksysid._core.records import Record
from sksysid._core.score import allowance, penalty
from sksysid._core.system import NOISE_FLOOR, LinearSystem, noiseless
from sksysid._data.moments import LagMoments
from sksysid._initialize.order import count_parameters
from sksysid._initialize.preview import MOST_PATHS, output_fits, searched_paths
from sksysid._initialize.relocation import all_pass
from sksysid._initialize.search import Search
from sksysid._initialize.transfer_paths import TransferPath
from sksysid._objectives.linear.conversion import PRIOR_VARIANCE, without_drive
from sksysid._objectives.linear.coordinates import (
    Structure,
    predictor_of,
    with_innovations,
)
from sksysid._objectives.linear.lag_data import LagData
from sksysid._optimize.solution import Solution

_IMPULSE_ROWS = 2000
_SPARE_STATES = 8  # that the paths may have beyond the best free model
_HOPELESS = 0.1  # nats for each row, a loss that no refit will win back


def settled_order(
    search: Search, records: list[Record], paths: list[list[TransferPath]] | None
) -> int:
    """Return the order, and leave the search with the best predictor of that order.

    The best model whose modes are all free competes with the paths of each output
    beside a disturbance. The winner's modes are then cut off from the inputs, one at a
    time, while the score falls. ``records`` have the gaps that the excerpt lacks.
    """
    lags, n_states = search.lags, search.order()
    if not (lags.n_inputs and search.is_ordinary(n_states)):
        return n_states

    def score(found: _Candidate) -> float:
        n_states, n_rows = found.n_states, lags.n_excerpt
        structure = search.structure._replace(n_undriven=found.n_undriven)
        count = count_parameters(n_states, lags.n_inputs, lags.n_outputs, structure)
        # That the inputs drive a mode is an option, as most drifts and hums lack that.
        cost = penalty(n_rows, count, n_states - found.n_undriven)
        return cost + n_rows * (allowance(n_states) - found.predictor.objective)

    def cut_off(best: _Candidate) -> _Candidate:
        with suppress(np.linalg.LinAlgError):
            while rivals := [*_with_one_more_undriven(*best)]:
                system, count = min(rivals, key=lambda rival: search.promise(rival[0]))
                loss = search.promise(system) - search.promise(best.predictor.linear)
                if not loss < _HOPELESS * lags.n_excerpt:
                    break
                trial = _Candidate(search.refined(system, count), count)
                if not score(trial) < score(best):
                    break
                best = trial
        return best

    free = _Candidate(search.predictor(n_states), 0)
    if not np.isfinite(free.predictor.objective):
        return n_states
    starts = [free]
    with np.errstate(all="ignore"):
        with suppress(np.linalg.LinAlgError):
            for system, count in _apart(search, records, paths, n_states):
                starts.append(_Candidate(search.refined(system, count), count))
        leader = min(starts, key=score)
        # One with fewer states may yet overtake it, once its modes are cut off too.
        smaller = [own for own in starts if own.n_states < leader.n_states]
        best = min(map(cut_off, [leader, *smaller]), key=score)
    search.adopt(*best)
    if (table := search.order_selection) is not None and best is not free:
        scores = dict(zip(table["orders"].tolist(), table["criterion"]))
        scores[best.n_states] = scores[n_states] + 2 * (score(best) - score(free))
        table["orders"] = np.array(sorted(scores))
        table["criterion"] = np.array([scores[order] for order in sorted(scores)])
    return best.n_states


class _Candidate(NamedTuple):
    predictor: Solution
    n_undriven: int

    @property
    def n_states(self) -> int:
        return self.predictor.n_states


def _apart(
    search: Search,
    records: list[Record],
    paths: list[list[TransferPath]] | None,
    n_free: int,
) -> Iterator[tuple[LinearSystem, int]]:
    """Yield the paths beside a model of what they leave, if their size allows."""
    lags, structure, given = search.lags, search.structure, search.options.n_states
    sizes = [lags.n_outputs, lags.n_inputs]
    if paths and [len(paths), len(paths[0])] != sizes:  # a channel was left out
        paths = None
    if not (records and (paths or not given)) or np.prod(sizes) > MOST_PATHS:
        return
    directs = (False, True)[: 1 + structure.feedthrough]
    paths = paths or searched_paths(records, structure.at_rest, directs, 0)
    if not 0 < (n_driven := _count_states(paths)) <= (given or n_free + _SPARE_STATES):
        return
    fits = output_fits(records, structure.at_rest, directs)
    paths = [
        fit.resume([p._replace(direct=p.direct and directs[-1]) for p in own])
        for fit, own in zip(fits, paths)
    ]
    lefts = [
        np.transpose([left[-min(map(len, own)) :] for left in own])
        for own in zip(*(fit.residuals() for fit in fits))
    ]
    mean = np.vstack(lefts).mean(axis=0)
    order = given and given - n_driven
    disturbance = _disturbance([left - mean for left in lefts], search, order)
    system = _joined(paths, disturbance)
    # The paths start from rest at each record's first input.
    settled = np.linalg.solve(
        np.eye(n_driven) - system.A[:n_driven, :n_driven], system.B[:n_driven]
    )
    gain = system.C[:, :n_driven] @ settled + system.D
    offset = mean - gain @ np.mean([record.u[0] for record in records], axis=0)
    yield system._replace(output_offset=structure.offset * offset), len(disturbance.A)


def _disturbance(
    lefts: list[np.ndarray], search: Search, order: int | None
) -> LinearSystem:
    """Return the best model of a time series, which has no states if it is white."""
    rows, size = np.vstack(lefts), lefts[0].shape[1]
    cov = rows.T @ rows / len(rows) + NOISE_FLOOR * np.eye(size)
    none = np.zeros((0, 0)), np.zeros((0, 0)), np.zeros((size, 0)), np.zeros((size, 0))
    white = noiseless(*none)._replace(R=cov)
    if order == 0:
        return white
    scale = np.sqrt(np.diag(cov))
    max_lag, lefts = search.lags.moments[0].max_lag, [left / scale for left in lefts]
    lags = LagData(
        [Record(left[:, :0], left) for left in lefts],
        [LagMoments.of(left, max_lag) for left in lefts],
    )
    options = replace(search.options, n_states=order, verbose=0)
    own = Search(lags, Structure("innovation", False, False), options)
    found = own.predictor(own.order())
    entropy = np.linalg.slogdet(2 * np.pi * cov / np.outer(scale, scale))[1] + size
    gain = found.objective + entropy / 2
    if not order and len(rows) * gain < penalty(len(rows), 2 * size * found.n_states):
        return white
    system = found.linear
    return system._replace(
        C=scale[:, None] * system.C,
        R=system.R * np.outer(scale, scale),
        S=system.S * scale,
    )


def _count_states(paths: list[list[TransferPath]]) -> int:
    return sum(path.order + path.delay for own in paths for path in own if path.order)


def _joined(paths: list[list[TransferPath]], disturbance: LinearSystem) -> LinearSystem:
    """Return the paths side by side, and after them the states of a time series."""
    n_outputs, n_inputs = len(paths), len(paths[0])
    As, Bs, Cs, D = [], [], [], np.zeros((n_outputs, n_inputs))
    for i, j in np.ndindex(D.shape):
        if (path := paths[i][j]).order:
            A, b, c, D[i, j] = _realised(path)
            As.append(A)
            Bs.append(np.outer(b, np.eye(n_inputs)[j]))
            Cs.append(np.outer(np.eye(n_outputs)[i], c))
    A, n_own = block_diag(*As, disturbance.A), len(disturbance.A)
    B = np.vstack([*Bs, np.zeros((n_own, n_inputs))])
    gain = np.pad(
        predictor_of(disturbance, "innovation").gain, [(len(A) - n_own, 0), (0, 0)]
    )
    system = noiseless(A, B, np.hstack([*Cs, disturbance.C]), D)._replace(
        initial_cov=1e2 * PRIOR_VARIANCE * np.eye(len(A))
    )
    return with_innovations(system, gain, disturbance.R)


def _realised(path: TransferPath) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Return ``A, b, c, d`` in an orthonormal basis, which suits slow poles."""
    A, b = all_pass(np.append(np.roots(path.denominator), np.zeros(path.delay)))
    impulse = np.eye(1, _IMPULSE_ROWS)[0]
    taps = np.pad(path.numerator, (path.delay, 0))
    response = signal.lfilter(taps, path.denominator, impulse)
    states = propagate(A, np.outer(impulse[:-1], b))
    return A, b, np.linalg.lstsq(states, response[1:])[0], response[0]


def _with_one_more_undriven(
    predictor: Solution, n_undriven: int
) -> Iterator[tuple[LinearSystem, int]]:
    """Yield the system with each driven mode in turn cut off from the inputs."""
    system, n_driven = predictor.linear, predictor.n_states - n_undriven
    poles, shapes = np.linalg.eig(system.A[:n_driven, :n_driven])
    shapes = cdf2rdf(poles, shapes)[1]
    for first in np.flatnonzero(poles.imag >= 0):
        mode = first + np.arange(1 + (poles[first].imag > 0))
        order = np.append(np.delete(np.arange(n_driven), mode), mode)
        back, count = (
            block_diag(shapes[:, order], np.eye(n_undriven)),
            n_undriven + len(mode),
        )
        if count < len(system.A) and np.linalg.cond(back) < 1e8:
            modal = system.in_basis(np.linalg.inv(back), np.zeros(len(back)))
            yield without_drive(modal, count), count
