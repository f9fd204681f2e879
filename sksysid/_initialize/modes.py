"""The modes that some spectra call for, from vector fits and the errors' peaks."""

from dataclasses import dataclass, field

import numpy as np

from sksysid._core.linalg import upper_factor
from sksysid._core.progress import Report, silent
from sksysid._core.score import allowance
from sksysid._objectives.spectra import Modal, Spectra
from sksysid._optimize.modal_steps import (
    ModalPoint,
    descend_modes,
    removal_costs,
    solved_at,
    within,
)

_RELOCATIONS, _FIRST_DAMPING = 8, 0.1

SPARE_STATES, MODAL_STEPS = 8, 1000  # beyond a given order, and in all
_ROUNDS, _MOST_JOINING, _TRIED = 8, 6, 3
ROUGH_STEPS, _FINE_STEPS = 8, 40
_NARROWEST = 4  # rows of a band, for each signal that is regressed in it


def vector_fit(spectra: Spectra, order: int) -> Modal:
    """Return poles and shapes. They begin spread over the frequencies."""
    angles = abs(np.angle(spectra.z))
    angles = np.maximum(angles, angles[angles > 0].min())
    power = np.sum(abs(spectra.Y) ** 2, axis=1)
    places = (np.arange(order // 2) + 0.5) / max(order // 2, 1)
    middles = np.sqrt(
        np.quantile(angles, places)
        * angles.min() ** (1 - places)
        * angles.max() ** places
    )
    poles = np.exp(middles * (1j - _FIRST_DAMPING))
    poles = np.append(poles, [np.exp(-angles[power.argmax()])] * (order % 2))
    for _ in range(_RELOCATIONS):
        A, b, states = _filters(spectra, poles)
        rests = [
            own[-order - 1 :, -order - 1 :] for own in _factors(spectra, states, True)
        ]
        left, right = np.hsplit(np.vstack(rests), [order])
        poles = np.linalg.eigvals(A + b @ _solved(left, right).T) + 0j
        poles = poles[poles.imag >= 0]
        if spectra.radius < np.inf:
            poles = within(
                np.where(abs(poles) > 1, 1 / poles.conj(), poles), spectra.radius
            )

    A, b, states = _filters(spectra, poles)
    q, weights = spectra.U.shape[1], []
    for factor in _factors(spectra, states, False):
        weights.append(
            _solved(factor[:, :-1], factor[:, -1:])[: order * q].reshape(order, q)
        )
    model = Modal(
        poles,
        np.zeros((len(weights), len(poles)), complex),
        np.zeros((len(poles), q), complex),
        np.zeros((len(weights), q)),
    )
    for k, own in enumerate(
        np.split(np.array(weights), np.cumsum(model.sizes)[:-1], 1)
    ):
        residue = own[:, 0] - 1j * own[:, 1] if own.shape[1] == 2 else own[:, 0]
        model.C[:, k] = np.linalg.svd(residue)[0][:, 0]
    return model


def _filters(spectra: Spectra, poles: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return a real system of these poles, and its states at each frequency."""
    ones = np.ones((len(poles), 1), complex)
    model = Modal(poles, ones.T, ones, np.zeros((1, 1)))
    own, image = spectra.behind(poles), spectra.behind(poles.conj())
    states = np.dstack([own + image, 1j * (image - own)]) / 2
    return *model.matrices()[:2], states[:, np.arange(2) < model.sizes[:, None]]


def _factors(spectra: Spectra, states: np.ndarray, relocates: bool) -> list[np.ndarray]:
    """Return for each output a triangle of its regressors, and last of itself."""
    forced = (states[:, :, None] * spectra.U[:, None]).reshape(len(states), -1)
    factors = []
    for y, weight in zip(spectra.Y.T, spectra.precisions.T):
        own = [states * y[:, None]] if relocates else []
        rows = np.column_stack([forced, spectra.U[:, spectra.direct], *own, y])
        rows *= np.sqrt(weight)[:, None]
        spare = np.zeros((rows.shape[1],) * 2)
        factors.append(upper_factor(np.vstack([rows.real, rows.imag, spare])))
    return factors


def _solved(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    scale = np.linalg.norm(left, axis=0) + 1e-300
    return np.linalg.lstsq(left / scale, right, rcond=1e-11)[0] / scale[:, None]


@dataclass
class ModalOrders:
    """It keeps the best point of each order that it has met."""

    spectra: Spectra
    n_inputs: int  # the first columns of ``U``, which do not depend on the errors
    per_state: float  # the nats that a state must gain
    most: int
    budget: int  # of steps, for all descents together
    report: Report = silent
    best: dict[int, ModalPoint] = field(default_factory=dict)

    def consider(self, start: Modal) -> ModalPoint:
        return self._refined(
            start, solved_at(self.spectra, start, np.eye(len(start.C)))
        )

    def explore(self, start: Modal, least: int = 1) -> None:
        """Go on while the criterion improves. Below ``least`` states, any gain does."""
        point = self._pruned(self.consider(start), least)
        for _ in range(_ROUNDS):
            is_short = point.model.order < least
            poles, shapes = self._peaks(
                point, 0.0 if is_short else self._saving(point).max() / 2
            )
            room = min((self.most - point.model.order) // 2, _MOST_JOINING)
            if not len(poles) or room < 1 or self.budget <= 0:
                break
            larger = point.model.with_modes(poles[:room], shapes[:, :room])
            grown = self._pruned(self._refined(larger, point), least)
            if not is_short and self.score(grown) > self.score(point) - self.per_state:
                break
            point = grown

    @property
    def order(self) -> int:
        orders = [order for order in self.best if order <= self.most] or self.best
        return min(orders, key=lambda order: self.score(self.best[order]))

    @property
    def is_cut_short(self) -> bool:
        """Whether only the rising cost of states kept the order from being higher."""
        plain = {n: point.loss + self.per_state * n for n, point in self.best.items()}
        return min(plain, key=plain.__getitem__) > self.order

    def table(self) -> dict[str, np.ndarray]:
        orders = sorted(
            order for order in self.best if order <= max(self.most, self.order)
        )
        scores = [2 * self.score(self.best[order]) for order in orders]
        return {"orders": np.array(orders), "criterion": np.array(scores)}

    def at(self, order: int) -> ModalPoint:
        """Return the best point of an order, from the nearest larger one if need be."""
        larger = [own for own in self.best if own >= order] or [max(self.best)]
        point = self.best[min(larger, key=lambda own: self.score(self.best[own]))]
        while (excess := point.model.order - order) > 0 and len(point.model.poles) > 1:
            sizes = point.model.sizes
            costs = removal_costs(point) / np.minimum(sizes, excess)
            point = self._refined(point.model.without(int(costs.argmin())), point, 2)
        model = point.model
        if model.order > order:
            model = Modal(model.poles.real + 0j, model.C.real + 0j, model.B, model.D)
        if missing := order - model.order:
            rng = np.random.default_rng(0)
            shapes = rng.standard_normal((len(model.C), missing)) + 0j
            model = model.with_modes(np.linspace(0.7, -0.7, missing) + 0j, shapes)
        self._refined(model, point, _FINE_STEPS, 0.05)
        return self.best[order]

    def score(self, point: ModalPoint) -> float:
        return point.loss + self._penalty(point.model.order)

    def _penalty(self, order: int) -> float:
        n_samples = 2 * len(self.spectra.z)
        return self.per_state * order + n_samples * allowance(order, are_modes=True)

    def _saving(self, point: ModalPoint) -> np.ndarray:
        """Return what the loss of each mode would save."""
        order = point.model.order
        return np.array(
            [self._penalty(order) - self._penalty(order - n) for n in point.model.sizes]
        )

    def _refined(
        self,
        model: Modal,
        near: ModalPoint,
        steps: int = ROUGH_STEPS,
        negligible: float | None = None,
        goal: float = np.inf,
    ) -> ModalPoint:
        point = solved_at(self.spectra, model, near.whiten)
        steps, negligible = min(steps, self.budget), negligible or self.per_state / 10
        point, history, _ = descend_modes(point, steps, negligible, goal)
        self.budget -= len({*history}) - 1  # the steps that moved
        self.report(-point.loss / len(point.errors) / 2)
        if point.loss <= self.best.get(model.order, point).loss:
            self.best[model.order] = point
        return point

    def _pruned(self, point: ModalPoint, least: int) -> ModalPoint:
        """Idle modes go at once. Others go if the rest can move to take their place."""
        while len(point.model.poles) > 1 and point.model.order > least:
            costs = removal_costs(point) / self._saving(point)
            if costs.min() < 1:
                point = self._refined(
                    point.model.without(int(costs.argmin())), point, 0
                )
                continue
            point = self._refined(point.model, point)
            for mode in np.argsort(removal_costs(point) / self._saving(point))[
                :_TRIED
            ].tolist():
                goal = point.loss + self._saving(point)[mode]
                trial = self._refined(point.model.without(mode), point, goal=goal)
                if trial.loss < goal:
                    point = trial
                    break
            else:
                break
        return point

    def _peaks(
        self, point: ModalPoint, per_state: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a pole and a shape for each band whose errors are not plain noise.

        In such a band the inputs explain them, or they have another covariance.
        """
        spectra, m = self.spectra, self.n_inputs
        rows = np.argsort(angles := np.angle(spectra.z))
        white = point.errors @ point.whiten.T
        white = white if spectra.weights is None else white * np.sqrt(spectra.weights)
        inputs = spectra.U[:, :m] / (np.abs(spectra.U[:, :m]).mean(axis=0) + 1e-300)
        signals, p = np.hstack([inputs, white])[rows], white.shape[1]
        width = _NARROWEST * signals.shape[1] // 2
        blocks = signals[: len(rows) // width * width].reshape(-1, width, m + p)
        grams, bands = blocks.mT @ blocks.conj(), []
        while len(grams) > 2:
            both = grams[:-1] + grams[1:]
            ridge = 1e-9 * np.trace(both, axis1=1, axis2=2).real[:, None, None] + 1e-300
            known = np.linalg.solve(
                both[:, :m, :m] + ridge * np.eye(m), both[:, :m, m:]
            )
            errors = both[:, m:, m:] / (2 * width)
            left = errors - both[:, m:, :m] @ known / (2 * width)
            nats = np.trace(errors - left, axis1=1, axis2=2).real
            if spectra.correlated:  # a noise model can follow that too
                sizes = np.linalg.eigvalsh(left).clip(1e-9)
                nats += np.sum(sizes - 1 - np.log(sizes), axis=1)
            chance = m * p + (p * p / 2 if spectra.correlated else 0)
            nats = 2 * width * nats - chance - 3 * np.sqrt(chance)
            bands += [
                (own, k * width, 2 * width, errors[k])
                for k, own in enumerate(nats)
                if own > per_state
            ]
            grams, width = both[::2], 2 * width
        poles: list[complex] = []
        taken, shapes = np.zeros(len(rows), bool), []
        for _, first, size, errors in sorted(
            bands, key=lambda band: -band[0] / band[2] ** 0.25
        ):
            if not taken[first : first + size].any() and len(poles) < _MOST_JOINING:
                taken[first : first + size] = True
                low, high = angles[rows[[first, first + size - 1]]]
                poles.append(np.exp(1j * (low + high) / 2 - (high - low) / 4))
                shapes.append(
                    np.linalg.solve(point.whiten, np.linalg.eigh(errors)[1][:, -1])
                )
        return np.array(poles), np.transpose(shapes)
