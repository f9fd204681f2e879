"""The modes that fit some frequencies best, and their errors."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage, stats

from sksysid._core.linalg import inverse_root
from sksysid._core.options import Options
from sksysid._core.progress import progress
from sksysid._core.thresholds import SPECTRAL_STATE_NATS, SURE
from sksysid._initialize.modes import (
    MODAL_STEPS,
    ROUGH_STEPS,
    SPARE_STATES,
    ModalOrders,
    vector_fit,
)
from sksysid._initialize.order import MOST_AUTOMATIC_STATES
from sksysid._objectives.spectra import Basis, Modal, Spectra
from sksysid._optimize.modal_steps import (
    ModalPoint,
    curvature_at,
    descend_modes,
    free_variables,
    moved,
    solved_at,
)
from sksysid._uncertainty.covariance import sandwich_information

_LAST_STEPS, _NEGLIGIBLE = 200, 1e-5  # the second in nats for each value
_NEIGHBOURS = 9  # rows over which the size of the errors is taken
_BLOCK = 6  # rows for each input, within which a flaw of the response is constant
_FIRST_REWEIGHINGS, _REWEIGHINGS = 2, 4

Reweigh = Callable[[ModalPoint], Spectra]


class ModalFit(NamedTuple):
    point: ModalPoint
    history: list[float]
    stop_reason: str
    orders: dict[str, np.ndarray] | None  # if the order was chosen


def count_values(spectra: Spectra) -> int:
    return 2 * int(spectra.counts.sum())


def most_states(spectra: Spectra) -> int:
    """Return the highest order that has fewer parameters than there are values."""
    n_direct = spectra.Y.shape[1] * int(spectra.direct.sum())
    return (count_values(spectra) - n_direct - 1) // (
        spectra.U.shape[1] + spectra.Y.shape[1]
    )


def fit_spectra(
    spectra: Spectra, n_inputs: int, options: Options, reweigh: Reweigh | None = None
) -> ModalFit:
    """Explore from vector fits: of the order given, or else of doubling ones.

    ``reweigh`` learns the weights from a fit's errors, in turn with that search.
    """
    given, n_values = options.n_states, count_values(spectra)
    most = given + SPARE_STATES if given else MOST_AUTOMATIC_STATES
    most = max(min(most, most_states(spectra) // 2), given or 1)
    # A mode is the best of those at all frequencies, so its place costs as much again.
    per_state = spectra.U.shape[1] + spectra.Y.shape[1] + 1
    per_state_penalty = max(
        per_state * np.log(n_values) / 2, SPECTRAL_STATE_NATS * len(spectra.z)
    )

    def rough(spectra: Spectra, order: int) -> ModalPoint:
        eye = np.eye(spectra.Y.shape[1])
        return solved_at(spectra, vector_fit(spectra, order), eye)

    def searched(spectra: Spectra, start: Modal) -> ModalFit:
        budget = options.max_iter or MODAL_STEPS
        orders = ModalOrders(spectra, n_inputs, per_state_penalty, most, budget, report)
        orders.explore(start, given or 1)
        if not given:  # steps cannot turn a pair of poles into two real ones
            orders.consider(vector_fit(spectra, orders.order))
        point = orders.at(given or orders.order)
        table = None if given else orders.table() | {"singular_values": np.zeros(0)}
        return finished(point, options)._replace(orders=table)

    def score(point: ModalPoint) -> float:
        return point.loss + per_state_penalty * point.model.order

    with progress(options.verbose, "modes") as report:
        best, order = None, given or min(2, most)
        while True:
            point = rough(spectra, order)
            for _ in range(_FIRST_REWEIGHINGS if best is None else 0):
                point = rough(reweigh(point), order) if reweigh else point
            point = descend_modes(point, ROUGH_STEPS, per_state_penalty / 10).point
            if reweigh:
                point = solved_at(spectra := reweigh(point), point.model, point.whiten)
            if best is not None and score(point) >= score(best):
                break
            best = point
            if given or order == most:
                break
            order = min(2 * order, most)
        found = searched(best.basis.spectra, best.model)
        for _ in range(_REWEIGHINGS):
            point = found.point
            if not given:
                point = _without_outliers(point, per_state_penalty)
            before, is_same = point.loss, point is found.point
            if reweigh:
                point = solved_at(reweigh(point), point.model, point.whiten)
            if is_same and point.loss > before - per_state_penalty:
                break
            found = searched(point.basis.spectra, point.model)
        else:
            return found
    if point is found.point:
        return found
    return finished(point, options)._replace(orders=found.orders)


def _without_outliers(point: ModalPoint, per_state: float) -> ModalPoint:
    """Drop a mode that only one frequency calls for, as a hum's, and that frequency."""
    spectra, model = point.basis.spectra, point.model
    distances = abs(np.unique(spectra.z)[:, None] - model.poles)
    is_unresolved = np.sum(distances < 2 * abs(1 - abs(model.poles)), axis=0) < 2
    for mode in np.flatnonzero(is_unresolved & (model.sizes == 2) & (model.order > 2)):
        z = spectra.z[abs(spectra.z - model.poles[mode]).argmin()]
        weights = spectra.precisions * (spectra.z != z)[:, None]
        others = replace(spectra, weights=weights)
        kept, dropped = (
            descend_modes(
                solved_at(others, own, point.whiten), ROUGH_STEPS, per_state / 10
            ).point
            for own in (model, model.without(int(mode)))
        )
        if dropped.loss < kept.loss + per_state * model.sizes[mode]:
            return _without_outliers(dropped, per_state)
    return point


def finished(point: ModalPoint, options: Options) -> ModalFit:
    n_steps, n_values = (
        options.max_iter or _LAST_STEPS,
        count_values(point.basis.spectra),
    )
    negligible = max(options.tol * n_values, min(_NEGLIGIBLE * n_values, 0.05))
    return ModalFit(*descend_modes(point, n_steps, negligible), None)


def smoothed_power(point: ModalPoint, width: int) -> np.ndarray:
    """Return the mean square of each output's errors, over neighbouring frequencies."""
    rows = np.argsort(np.angle(point.basis.spectra.z), kind="stable")
    power = np.empty(point.errors.shape)
    power[rows] = ndimage.uniform_filter1d(abs(point.errors[rows]) ** 2, width, axis=0)
    return np.maximum(power, 1e-12 * power.mean(axis=0) + 1e-300)


def reweighed(point: ModalPoint, weights: np.ndarray) -> ModalPoint:
    spectra = replace(point.basis.spectra, weights=weights)
    return solved_at(spectra, point.model, np.eye(weights.shape[1]))


def deviations_of(
    point: ModalPoint, matrix: Callable[[Modal], np.ndarray]
) -> np.ndarray:
    """Return changes of a model's matrix whose outer products sum to its covariance.

    The errors need not have the sizes that their weights say, so it is a sandwich.
    """
    spectra, model = point.basis.spectra, point.model
    weights = spectra.precisions
    squares = weights * abs(point.errors) ** 2 / np.diag(point.covariance)
    squares = smoothed_power(point._replace(errors=np.sqrt(squares)), _NEIGHBOURS)
    noisy = Basis(replace(spectra, weights=weights * squares), model.poles)
    free = free_variables(model, spectra, False)
    # A mode's shape and its drive share a factor, which its largest entry pins.
    largest = abs(model.C).argmax(axis=0) * len(model.poles) + np.arange(
        len(model.poles)
    )
    half = model.B.size + model.C.size + len(model.poles)
    free[model.B.size + largest] = free[half + model.B.size + largest] = False
    bread, meat = (
        curvature_at(own)[0][np.ix_(free, free)]
        for own in (point, point._replace(basis=noisy))
    )
    root = inverse_root(sandwich_information(bread, meat), 1e-13)[0]
    spare = max(1 - root.shape[1] / count_values(spectra), 1 / count_values(spectra))
    steps = np.zeros((root.shape[1], len(free)))
    steps[:, free] = root.T / np.sqrt(2 * spare)
    changes = []
    for step in steps:
        share = 1e-6 / (abs(step).max() + 1e-300)
        ends = (matrix(moved(model, spectra, sign * share * step)) for sign in (1, -1))
        changes.append((next(ends) - next(ends)) / (2 * share))
    return np.array(changes)


def misfit_of(point: ModalPoint, n_inputs: int) -> np.ndarray:
    """Return for each output the share of its response that is surely wrong.

    That is what the inputs explain of the errors in narrow bands, beyond chance.
    """
    spectra, width = point.basis.spectra, _BLOCK * n_inputs
    rows = np.argsort(np.angle(spectra.z), kind="stable")
    blocks = rows[: len(rows) // width * width].reshape(-1, width)
    weights = spectra.precisions
    shares = np.zeros(weights.shape[1])
    for i, root in enumerate(np.sqrt(weights.T) if len(blocks) else ()):
        inputs = (root[:, None] * spectra.U[:, :n_inputs])[blocks]
        errors = (root * point.errors[:, i])[blocks][..., None]
        explained = np.sum(abs(inputs @ (np.linalg.pinv(inputs) @ errors)) ** 2)
        chance = (np.sum(abs(errors) ** 2) - explained) / (_BLOCK - 1)
        dof = 2 * blocks.size // _BLOCK
        if explained > chance * stats.f.isf(SURE, dof, dof * (_BLOCK - 1)):
            # Learnt weights are low where the model is wrong, so plain errors count.
            sizes = (
                np.linalg.norm(own * point.errors[:, i])
                / np.linalg.norm(own * spectra.Y[:, i])
                for own in (root, root > 0)
            )
            sure = (explained - chance) / np.sum(abs(errors) ** 2)
            shares[i] = max(sizes) * np.sqrt(sure)
    return shares
