"""The order and the start of a lightly damped plant, from the spectra of its records.

The predictor is fitted as a sum of modes, with the outputs among its inputs. That is
Whittle's likelihood, which holds under feedback and without inputs. A record's
transient is one more input, so nothing leaks.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from sksysid._core.linalg import spectral_radius
from sksysid._core.options import Options
from sksysid._core.progress import progress, silent
from sksysid._core.records import Record
from sksysid._core.system import LinearSystem, noiseless
from sksysid._core.thresholds import (
    RESONANT_DAMPING,
    RESONANT_PEAK,
    RESONANT_RADIUS,
    STABLE_ORDER_NATS,
)
from sksysid._core.units import fill_gaps
from sksysid._filters.steady_predictor import steady_predictor
from sksysid._initialize.modes import MODAL_STEPS, SPARE_STATES, ModalOrders
from sksysid._initialize.order import MOST_AUTOMATIC_STATES, state_penalty
from sksysid._objectives.linear.conversion import PRIOR_VARIANCE
from sksysid._objectives.linear.coordinates import Noise, Structure, with_innovations
from sksysid._objectives.linear.lag_data import LagData
from sksysid._objectives.spectra import Modal, Spectra
from sksysid._optimize.modal_steps import ModalPoint

_SEVERAL = 2


def is_resonant(system: LinearSystem) -> bool:
    """Spare states have lightly damped poles too, but those make no peak."""
    poles, shapes = np.linalg.eig(system.A)
    slow = np.flatnonzero((poles.imag > 0) & (abs(poles) > RESONANT_RADIUS))
    light = slow[
        abs(np.log(abs(poles[slow]))) < RESONANT_DAMPING * np.angle(poles[slow])
    ]
    if len(light) < _SEVERAL:
        return False
    predictor = steady_predictor(system)[0]
    noise = np.linalg.cholesky(predictor.innovation_cov)
    B = np.linalg.pinv(shapes) @ np.hstack([system.B, predictor.gain @ noise])
    C, D = system.C @ shapes, np.hstack([system.D, noise])

    def makes_a_peak(mode: int) -> bool:
        gains = C / ((1 + 1e-9) * poles[mode] / abs(poles[mode]) - poles)
        own = np.outer(gains[:, mode], B[mode])
        sizes = np.linalg.norm([own, gains @ B + D - own], axis=2)
        return bool(np.any(sizes[0] > RESONANT_PEAK * sizes[1]))

    return sum(map(makes_a_peak, light)) >= _SEVERAL


def spectra_of(records: list[Record], structure: Structure) -> Spectra:
    """The columns are the inputs, a predictor's outputs, and the transients."""
    parts = []
    for flags, (u, y) in zip(np.eye(len(records)), records):
        fill_gaps(y := y.copy(), np.zeros(y.shape[1]))
        # Rows of rest before an early hit keep the transient from standing in for it.
        n_before = len(y) // 4 if structure.at_rest else 0
        rows = np.pad(np.hstack([u, y]), [(n_before, 0), (0, 0)], "edge")
        signals = fft.rfft(rows, axis=0, norm="ortho")[1:]
        z = np.exp(2j * np.pi * fft.rfftfreq(len(rows)))[1:, None]
        parts.append(np.hstack([z, signals, z * flags / np.sqrt(len(rows))]))
    z, U = np.hsplit(np.vstack(parts), [1])
    m, p = u.shape[1], y.shape[1]
    Y, predicts = U[:, m : m + p], structure.noise != "output"
    U = U if predicts else np.delete(U, np.s_[m : m + p], axis=1)
    direct = (np.arange(U.shape[1]) < m) & structure.feedthrough
    radius = 1 - 1 / max(map(len, records))
    return Spectra(z[:, 0], U, Y, direct, None, predicts, radius)


@dataclass
class ResonantSearch:
    lags: LagData
    structure: Structure
    options: Options
    records: list[Record]
    rough: LinearSystem  # a subspace estimate

    @cached_property
    def predictors(self) -> ModalOrders:
        loop = steady_predictor(self.rough)[0].closed_loop
        return self._explored(
            "innovation", self.rough._replace(A=loop), self.options.n_states
        )

    def order(self) -> int:
        """States that chase a plant's flaws may be unstable, and then others serve."""
        found = self.predictors
        scores = {n: found.score(point) for n, point in found.best.items()}
        limit = scores[found.order] + STABLE_ORDER_NATS * sum(map(len, self.records))
        for order in (
            sorted(scores, key=scores.__getitem__) if found.is_cut_short else ()
        ):
            if scores[order] < limit and spectral_radius(self.predictor(order).A) < 1:
                return order
        return found.order

    def predictor(self, n_states: int) -> LinearSystem:
        found = self.predictors
        is_known = n_states in found.best and not self.options.n_states
        point = found.best[n_states] if is_known else found.at(n_states)
        return _system_at(point, self.lags.n_inputs)

    def simulator(self, n_states: int) -> LinearSystem:
        start = self.rough if self.options.n_states else self.predictor(n_states)
        point = self._explored("output", start, n_states).at(n_states)
        return _system_at(point, self.lags.n_inputs)

    def _explored(
        self, noise: Noise, start: LinearSystem, order: int | None
    ) -> ModalOrders:
        spectra = spectra_of(self.records, self.structure._replace(noise=noise))
        n_rows, width = sum(map(len, self.records)), len(spectra.direct)
        per_state = n_rows * state_penalty(self.lags, n_rows)
        most = order + SPARE_STATES if order else MOST_AUTOMATIC_STATES
        steps = self.options.max_iter or MODAL_STEPS
        B, D = (np.zeros((len(own), width)) for own in (start.A, start.C))
        found = ModalOrders(spectra, self.lags.n_inputs, per_state, most, steps)
        with progress(self.options.verbose, "modes") as found.report:
            found.explore(Modal.of(start.A, B, start.C, D), order or 1)
        found.report = silent
        return found


def _system_at(point: ModalPoint, n_inputs: int) -> LinearSystem:
    """Return the innovations form, with states of about unit size."""
    F, B, C, D = point.model.matrices()
    gain, D = np.zeros(C.T.shape), D[:, :n_inputs]
    if point.basis.spectra.correlated:
        gain = B[:, n_inputs : n_inputs + len(C)]
    plant = noiseless(F + gain @ C, B[:, :n_inputs] + gain @ D, C, D)
    plant = with_innovations(plant, gain, point.covariance)
    plant = plant.in_basis(np.diag(1 / point.basis.state_sizes(point.model)), 0 * F[0])
    return plant._replace(initial_cov=PRIOR_VARIANCE * np.eye(len(F)))
