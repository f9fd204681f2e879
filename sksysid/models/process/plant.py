"""The linear grey box that a `ProcessModel` becomes, once the data show its size."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sksysid._backend.core.contracts import Record, stacked
from sksysid._backend.core.equations import Params
from sksysid.models._code_checks import Call
from sksysid.models._equations import Constants
from sksysid.models._param import Param
from sksysid.models.physical.linear_binding import DRIFT, OUTPUT_OFFSET
from sksysid.models.physical.linear_grey_box import LinearGreyBox
from sksysid.models.process.lag_chain import Form

_PRIOR_WIDTH = 100.0  # in spreads of an output


class ProcessPlant(LinearGreyBox):
    """Each path has its own column of ``B``, and its states are in its output's unit.

    The integrators of one output are a single state, and those come last.
    """

    _delay_key = "dead_time"
    _form: Form

    @classmethod
    def of(
        cls, form: Form, params: dict[str, Param], dt: float, offset: bool | str
    ) -> "ProcessPlant":
        noises: Any = dict.fromkeys(["process_noise", "measurement_noise"], "diagonal")
        first = partial(_at_rest, form), 1.0
        plant = cls(
            partial(_matrices, form),
            params,
            dt,
            offset=offset,
            initial_state=first,
            **noises,
        )
        plant._form = form
        return plant

    @property
    def _delayed(self) -> bool:
        return True

    @property
    def _declared_params(self) -> Any:
        return self.params

    def _integrates(self, n_states: int) -> np.ndarray:
        return np.arange(n_states) >= np.size(self.params["time_constant"].value)

    def _drift_axes(self, A: np.ndarray) -> np.ndarray:
        return np.eye(len(A))[:, self._integrates(len(A))]

    def _offsets_at(self, p: Params, records: list[Record]) -> Params:
        """Those that leave no mean error, and for an integrator no trend."""
        if self._levelled and not self._form.integrator:
            own = np.array([_level(p, [r]) for r in records])
            shared = _level(p, records)
            return {OUTPUT_OFFSET: np.where(np.isnan(own), shared, own)}
        if not self._form.integrator:
            return {OUTPUT_OFFSET: _level(p, records)}
        u, y = longest = max(records, key=len)
        sums = self.dt * np.cumsum(u, axis=0) @ p["gain"].T
        time = np.polynomial.polynomial.polyvander(self.dt * np.arange(len(longest)), 1)
        lines = [
            np.linalg.lstsq(time[seen], left[seen])[0]
            for left, seen in zip((y - sums).T, ~np.isnan(y).T)
        ]
        return dict(zip([OUTPUT_OFFSET, DRIFT], np.transpose(lines)))

    def _constants_for(self, records: list[Record], dt: float | None) -> Constants:
        wide = np.diag(wide_prior(self._form, *stacked(records)))
        found = super()._constants_for(records, dt)
        return replace(found, dt=np.array(self.dt), open_chol=wide)

    def _calls(self, n_states: int, n_inputs: int, n_outputs: int) -> list[Call]:
        return super()._calls(n_states, n_inputs * n_outputs, n_outputs)[:4]


def _level(p: Params, records: list[Record]) -> np.ndarray:
    u, y = stacked(records)
    mean = np.ma.masked_invalid(y).mean(axis=0).filled(np.nan)
    return mean - p["gain"] @ u.mean(axis=0)


def state_owners(form: Form, n_outputs: int, n_inputs: int) -> np.ndarray:
    """The output that each state leads to."""
    outputs = np.arange(n_outputs)
    lags = np.repeat(outputs, n_inputs * form.n_poles)
    return np.append(lags, np.repeat(outputs, form.integrator))


def wide_prior(form: Form, u: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The standard deviation of each first state, if nothing is known of it."""
    spread = np.nanstd(y, axis=0)
    owners = state_owners(form, y.shape[1], u.shape[1])
    return _PRIOR_WIDTH * np.where(spread > 0, spread, 1.0)[owners]


def _matrices(form: Form, p: Params) -> tuple[Any, ...]:
    xp, (n_outputs, n_inputs) = p["gain"].__array_namespace__(), p["gain"].shape
    n_paths, size = n_outputs * n_inputs, form.size
    A, b = form.chain(p["time_constant"], p.get("damping"), xp)
    A = A.reshape(n_paths, size, size)
    b = (p["gain"][..., None] * b).reshape(n_paths, -1)
    lead = p.get("zero_time_constant", np.zeros(n_paths)).ravel()
    c, d = np.eye(size)[-1] + lead[:, None] * A[:, -1], lead * b[:, -1]

    # Where each state of each path is in the whole state.
    paths, n_lags = np.arange(n_paths)[:, None], n_paths * form.n_poles
    places = np.hstack(
        [paths * form.n_poles + np.arange(form.n_poles), n_lags + paths // n_inputs]
    )
    into = np.eye(n_lags + n_outputs * form.integrator)[places[:, :size]]
    out_of = into / into.sum(axis=(0, 1))
    sums = np.eye(n_outputs)[paths[:, 0] // n_inputs].T
    return (
        xp.einsum("kia,kij,kjb->ab", into, A, out_of),
        xp.einsum("kia,ki->ak", into, b),
        xp.einsum("ok,ki,kia->oa", sums, c, out_of),
        sums * d,
    )


def _at_rest(form: Form, u0: Any, p: Params) -> Any:
    levels = p["gain"] * u0
    xp = levels.__array_namespace__()
    lags = levels[..., None] * form.at_rest[: form.n_poles]
    return xp.concatenate([lags.ravel(), xp.zeros(len(levels) * form.integrator)])
