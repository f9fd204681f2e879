"""Gains, lags and dead times, as process engineers describe a plant."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sksysid._backend.core.contracts import Record, stacked
from sksysid._backend.core.delays import unknown_start
from sksysid._backend.core.equations import Params, Traits
from sksysid._backend.core.excerpts import excerpt
from sksysid._checks import setting
from sksysid.models._base import StateSpaceModel, is_per_record
from sksysid.models._equations import Constants
from sksysid.models._param import Param, check_param, check_priors
from sksysid.models.physical.binding import Plan
from sksysid.models.physical.dead_time import delay_param
from sksysid.models.process.binding import BoundProcess, slowest_first
from sksysid.models.process.lag_chain import Form
from sksysid.models.process.plant import ProcessPlant, state_owners, wide_prior
from sksysid.models.process.search import Paths
from sksysid.models.process.starts import find_paths

_SEARCHED_ROWS, _SEARCHED_RECORDS = 50_000, 16
_MOST_POLES = 4
_STILL = 1e-3  # of the errors' spread: how well a simulation knows a state at rest
_PROCESS_SHARE = 0.05  # of that spread, at which the process noise starts


class ProcessModel(StateSpaceModel):
    """A gain, some lags and a dead time from each input to each output.

    ::

                              1 + zero_time_constant s
        G(s) = gain  -------------------------------------------  exp(-dead_time s)
                     (1 + time_constant[0] s) (1 + ... s) ... [s]

    Each output is the sum of its paths, an offset and noise. The inputs are held
    between samples, and a dead time need not be a whole number of them. The fit needs
    no initial guess. Its times are in the unit of the estimator's ``dt``, or else of
    the data's index, or else in samples.

    ``params_`` has ``gain`` and ``dead_time`` of shape (n_outputs, n_inputs), and
    ``time_constant`` of shape (n_outputs, n_inputs, n_poles), slowest first.

    Parameters
    ----------
    n_poles : int, default=1
        Lags in each path, at most 4. With an integrator it may be 0.
    zero : bool, default=False
        Whether each path has a zero. Its ``zero_time_constant`` is negative if the
        response first moves the wrong way.
    integrator : bool, default=False
        Whether each path integrates, as a tank's level does. The gain is then a rate.
    underdamped : bool, default=False
        Whether the first two poles are a pair, ``1 + 2 damping T s + (T s)^2``. Both
        their entries of ``time_constant`` are that ``T``.
    delay : bool, default=True
        Whether to estimate the dead times. If False they are zero.
    params : dict, default=None
        A `Param` for any key of ``params_``, to fix or bound it or to give it a prior.
        Its value is broadcast to all paths, and is tried as a further start.
    offset : True or "per_record", default=True
        Each output has one offset. ``"per_record"`` adds a level for each record, as
        ``record_offsets_``, for tests at different ambient conditions.

    Examples
    --------
    >>> from sksysid.models import Param, ProcessModel
    >>> model = ProcessModel(2, params={"dead_time": Param(5.0, upper=30.0)})
    """

    offset: bool | str = True  # for models that were stored without it
    _binding = BoundProcess

    def __init__(
        self,
        n_poles: int = 1,
        *,
        zero: bool = False,
        integrator: bool = False,
        underdamped: bool = False,
        delay: bool = True,
        params: Mapping[str, Any] | None = None,
        offset: bool | str = True,
    ) -> None:
        self.n_poles = n_poles
        self.zero = zero
        self.integrator = integrator
        self.underdamped = underdamped
        self.delay = delay
        self.params = params
        self.offset = offset

    def _traits(self) -> Traits:
        return replace(super()._traits(), additive=True, linear=True)

    @property
    def _levelled(self) -> bool:
        return is_per_record(self.offset)

    @property
    def _form(self) -> Form:
        flags = map(bool, (self.zero, self.integrator, self.underdamped))
        return Form(int(self.n_poles), *flags)

    @property
    def _names(self) -> list[str]:
        optional = {"damping": self.underdamped, "zero_time_constant": self.zero}
        return ["gain", "time_constant", "dead_time", *filter(optional.get, optional)]

    def _check_settings(self) -> None:
        for name in "zero", "integrator", "underdamped", "delay":
            setting.flag(name, getattr(self, name))
        if not (self.offset is True or self._levelled):
            raise ValueError(
                f'offset={self.offset!r} is not valid. Give True or "per_record".'
            )
        least = 2 if self.underdamped else 1 - self.integrator
        count = self.n_poles
        if isinstance(count, bool) or count not in range(least, _MOST_POLES + 1):
            raise ValueError(
                f"n_poles={count!r} is not valid. Give a whole number from {least} to "
                f"{_MOST_POLES}. An underdamped pair needs 2, and only an integrator "
                "can do without any."
            )
        for name in self._entries():
            if name not in self._names or name == "dead_time" and not self.delay:
                raise ValueError(
                    f"params has the key {name!r}, which this ProcessModel does not "
                    f"estimate. Its parameters are {', '.join(self._names)}."
                )
        check_priors(self.params)

    def _plan(self, records: list[Record], dt: float | None, simulation: bool) -> Plan:
        u, y = stacked(records)
        if not u.shape[1]:
            raise ValueError(
                "A ProcessModel describes paths from inputs, but u is None. Use "
                "LinearModel for a time series."
            )
        form, dt, n_inputs = self._form, dt or 1.0, u.shape[1]
        params = self._for_paths(y.shape[1], n_inputs)
        given, *limits = (_shapes(params, part, form, dt) for part in range(3))
        gain, bounds = params["gain"], np.array(limits).swapaxes(0, 1)
        barred = np.array(gain.fixed) & (gain.value == 0)
        found, at_rest, held, colour = zip(
            *(
                find_paths(form, _searched(records, i, barred[i]), given[i], bounds[i])
                for i in range(y.shape[1])
            )
        )
        values = _values(found, form, dt)
        values["zero_time_constant"][held | barred] = 0.0
        plant = self._plant(_held(params, held | barred), values, dt)
        start = slowest_first(
            plant, {k: own.value for k, own in plant._entries().items()}
        )

        owners, wide = state_owners(form, y.shape[1], n_inputs), wide_prior(form, u, y)
        spread = np.array([np.sqrt(np.sum(f.errors**2) / f.n_errors) for f in found])
        spread = np.maximum(spread, 1e-5 * np.nanstd(y, axis=0) + 1e-100)
        known = np.array(at_rest)[owners] & ~plant._integrates(len(owners))
        first = np.where(known, spread[owners] * (_STILL if simulation else 1), wide)
        plant.initial_state = plant.initial_state[0], first**2
        start |= plant._offsets_at(start, records)
        start["log_chol_Q"] = np.diag(np.log(_PROCESS_SHARE * spread[owners]))
        start["log_chol_R"] = np.diag(np.log(spread))
        moving = values["dead_time"][~np.array(at_rest)].ravel() / dt
        skipped = unknown_start(records, moving) if moving.size else 0
        return Plan(plant, [start], skipped, max(colour) ** 2 if simulation else 1.0)

    def _as_fitted(self, p: Params, constants: Constants) -> ProcessPlant:
        values = {
            k: p[k][0] if k in constants.per_record else p[k] for k in self._names
        }
        params = self._for_paths(*values["gain"].shape)
        return self._plant(params, values, float(constants.dt))

    def _plant(
        self, params: dict[str, Param], values: Params, dt: float
    ) -> ProcessPlant:
        started = {}
        for name, param in params.items():
            held = np.array(param.fixed) & ~np.isnan(param.value)
            value = np.where(held, param.value, values[name])
            value = np.clip(value, param.lower, param.upper)
            started[name] = replace(param, value=value)
        return ProcessPlant.of(self._form, started, dt, self.offset)

    def _for_paths(self, n_outputs: int, n_inputs: int) -> dict[str, Param]:
        """Every parameter in its full shape. A value that the user left open is NaN."""
        params = {}
        for name in self._names:
            shape: tuple[int, ...] = n_outputs, n_inputs
            if name == "time_constant":
                shape += (self.n_poles,)
            given = (self.params or {}).get(name)
            if name == "dead_time" and not self.delay:
                given = Param(0.0, fixed=True)
            param = (
                given
                if isinstance(given, Param)
                else Param(0.0 if given is None else given)
            )
            if name == "dead_time":
                param = delay_param(param, name)
            entry = check_param(name, param)
            try:
                value, lower, upper, free = (np.broadcast_to(a, shape) for a in entry)
            except ValueError:
                raise ValueError(
                    f"params[{name!r}] has the shape {entry.value.shape}, but the "
                    f"data need {shape}. Give that, or one value for all paths."
                ) from None
            if name in ("time_constant", "damping"):
                if given is not None and np.any(np.where(free, upper, value) <= 0):
                    raise ValueError(
                        f"params[{name!r}] must be positive, got {given!r}."
                    )
                lower = np.maximum(lower, 0.0)
            fixed = ~free
            if name == "time_constant" and self.underdamped:
                fixed[..., 1] = True  # it repeats the first
            value = value * (np.nan if given is None else 1.0)
            params[name] = replace(
                param, value=value, lower=lower, upper=upper, fixed=fixed
            )
        return params


def _held(params: dict[str, Param], paths: np.ndarray) -> dict[str, Param]:
    """Of these paths, only the gain is left to fit."""
    held = {}
    for name in params.keys() - {"gain"}:
        param, fixed = params[name], np.array(params[name].fixed)
        value = np.where(fixed, param.value, np.nan)
        held[name] = replace(param, value=value, fixed=(fixed.T | paths.T).T)
    return params | held


def _searched(records: list[Record], output: int, barred: np.ndarray) -> list[Record]:
    own = [replace(r, u=r.u * ~barred, y=r.y[:, [output]]) for r in records]
    measured = [record for record in own if not np.isnan(record.y).all()]
    return excerpt(measured, _SEARCHED_ROWS)[:_SEARCHED_RECORDS]


def _shapes(params: dict[str, Param], part: int, form: Form, dt: float) -> np.ndarray:
    """The values, the lower bounds or the upper ones, as `Paths` has them."""

    def of(name: str) -> np.ndarray:
        param = params[name]
        parts: Any = param.value, param.lower, param.upper
        return np.where(
            np.array(param.fixed) & ~np.isnan(parts[0]), parts[0], parts[part]
        )

    logs = [
        of("time_constant") / dt,
        *([of("damping")[..., None]] if form.underdamped else []),
    ]
    return np.dstack([of("dead_time") / dt, np.log(np.dstack(logs))])


def _values(found: tuple[Paths, ...], form: Form, dt: float) -> Params:
    shapes, weights = (np.array([paths[i] for paths in found]) for i in (0, 1))
    gain = weights[..., 0]
    return {
        "gain": gain / dt**form.integrator,
        "time_constant": dt * np.exp(shapes[..., 1 : 1 + form.n_poles]),
        "dead_time": dt * np.maximum(shapes[..., 0], 1e-3),
        "damping": np.exp(shapes[..., -1]),
        "zero_time_constant": dt * weights[..., -1] / np.where(gain == 0, np.inf, gain),
    }
