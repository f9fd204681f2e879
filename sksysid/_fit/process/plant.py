"""A fitted `ProcessModel`, and its parameters by name and as rows of paths."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from sksysid._core.equations import Params
from sksysid._core.records import Record
from sksysid._core.system import LinearSystem
from sksysid._fit.per_record import UNKNOWN
from sksysid._fit.process.lag_chain import (
    DAMPING,
    DELAY,
    GAIN,
    LAGS,
    WHOLE,
    ZERO,
    Form,
    plant_of,
)
from sksysid._fit.process.report import FittedOutputs
from sksysid._fitted.result import BY_PREDICTION
from sksysid.models import StateSpaceModel

COLUMNS: dict[str, int | slice] = {
    "gain": GAIN,
    "time_constant": slice(LAGS, None),
    "dead_time": DELAY,
    "damping": DAMPING,
    "zero_time_constant": ZERO,
}


def named_values(table: np.ndarray, forms: np.ndarray, dt: float) -> Params:
    """Return rows of paths by name, in the user's units. What a path lacks is 0."""
    n_poles, zero, integrator, underdamped = np.moveaxis(forms, -1, 0)
    exists, lags = (n_poles > 0) | (integrator > 0), np.exp(table[..., LAGS:])
    if underdamped.any():
        lags[..., 1] = np.where(underdamped, lags[..., 0], lags[..., 1])
    lags = np.where(np.arange(lags.shape[-1]) < n_poles[..., None], lags, 0.0)
    delays = dt * np.where(exists, table[..., DELAY], 0.0)
    return {
        "gain": np.where(exists, table[..., GAIN], 0.0) / dt**integrator,
        "time_constant": dt * lags[..., : n_poles.max()],
        "dead_time": np.where(delays < 0, 0.0, delays),
        "damping": np.where(underdamped, np.exp(table[..., DAMPING]), 0.0),
        "zero_time_constant": dt * np.where(zero, table[..., ZERO], 0.0),
        "skew": np.where(delays < 0, -delays, 0.0),
    }


def table_of(p: Params, forms: np.ndarray, dt: float) -> np.ndarray:
    """Return the rows of paths in samples, from values by name."""
    absent = np.zeros(p["gain"].shape)
    with np.errstate(divide="ignore"):
        logs = np.log(np.dstack([p.get("damping", absent), p["time_constant"] / dt]))
    delays = p["dead_time"] - p.get("skew", absent)
    times = delays / dt, p.get("zero_time_constant", absent) / dt
    return np.dstack([p["gain"] * dt ** forms[..., 2], *times, logs])


def state_owners(forms: np.ndarray) -> np.ndarray:
    """Return the output that each state leads to."""
    lags = np.repeat(np.arange(len(forms)), forms[..., 0].sum(axis=1))
    return np.append(lags, np.flatnonzero(forms[..., 2].any(axis=1)))


@dataclass(kw_only=True)
class FittedProcess(FittedOutputs):
    forms: np.ndarray  # (n_outputs, n_inputs, 4): the fields of each path's `Form`
    dt: float
    rests: bool  # whether some output was found to begin at rest
    hums: list[np.ndarray] = field(default_factory=list)  # the periods in each output

    def table(self, p: Params, label: int = UNKNOWN) -> np.ndarray:
        """Return the rows of a training record's paths, or else of the mean ones."""
        own = {
            key: p[key][label] if 0 <= label < len(p[key]) else p[key].mean(axis=0)
            for key in self.model._per_record
        }
        return table_of(p | own, self.forms, self.dt)

    def plant_at(self, p: Params, label: int = UNKNOWN) -> LinearSystem:
        whole = self.lagged.lags.reshape(2, *self.forms.shape[:2])[0]
        return plant_of(self.forms, self.table(p, label), whole)

    @property
    def bounds(self) -> Params:
        found: Params = dict.fromkeys(
            ("time_constant", "dead_time", "damping", "skew"), (0.0, np.inf)
        )
        for name, (_, low, high, _) in self.model._entries().items():
            found[name] = np.maximum(low, found.get(name, [-np.inf])[0]), high
        return found

    def with_lags(self, p: Params) -> Self:
        delays = self.table(p)[..., DELAY].clip(0)
        lags = np.floor(delays + WHOLE).astype(int).ravel()
        inputs = np.arange(2 * len(lags)) % delays.shape[1]
        lagged = self.lagged._replace(inputs=inputs, lags=np.r_[lags, lags + 1])
        found = {"input_delay_": delays if len(delays) > 1 else delays[0]}
        return replace(self, attributes=self.attributes | found, lagged=lagged)

    def settled_model(self) -> StateSpaceModel:
        exists, (n_poles, *flags) = (
            self.forms.any(axis=2),
            self.forms.transpose(2, 0, 1),
        )
        settings = dict(zip(Form._fields[1:], np.array(flags, bool)))
        settings |= {"n_poles": np.where(exists, n_poles, 1), "paths": exists}
        if "disturbance_" in self.attributes and not any(map(len, self.hums)):
            settings["disturbance"] = self.attributes["disturbance_"]
        return self.model._with(settings)

    def opening(self, record: Record) -> LinearSystem:
        system, p = self.lagged_system()[0], self.attributes["params_"]
        if self.model._per_record:
            system = system._replace(
                **dict(zip("ABCD", self.plant_at(p, record.label)))
            )
        levels = self.table(p, record.label)[..., GAIN] * record.u[0]
        forms = (Form(*own) for own in self.forms.reshape(-1, 4).tolist())
        lags = np.concatenate(
            [own * form.at_rest for own, form in zip(levels.flat, forms)]
        )
        return system._replace(
            initial_mean=np.pad(lags, (0, len(system.A) - len(lags)))
        )

    def facts(self) -> dict[str, str]:
        facts = {
            "First state": "at rest, as the data allow" if self.rests else "estimated"
        }
        forms = Counter(Form(*own) for own in self.forms[self._is_shown].tolist())
        counted = [
            _in_words(form) + f" ({count} paths)" * (count > 1 < len(forms))
            for form, count in forms.most_common()
        ]
        facts["Paths"] = "; ".join(counted) or "none that the data show"
        if "skew" in (p := self.attributes["params_"]):
            n_skewed = np.count_nonzero(p["skew"])
            facts["Skew"] = f"an input acts before its time stamp in {n_skewed} path(s)"
        if "disturbance_" in self.attributes:
            kinds = [*self.attributes["disturbance_"]]
            for i, periods in enumerate(self.hums):
                kinds[i] += "".join(f" + hum of period {own:.4g}" for own in periods)
            facts["Disturbance"] = ", ".join(kinds)
        if self.levels is not None:
            facts["Offset"] = "a level for each record"
        return facts

    @property
    def _is_shown(self) -> np.ndarray:
        return self.attributes.get("paths_", self.forms.any(axis=2))

    def cures(self, simulated: bool, fed_back: bool) -> list[str]:
        settings = (np.array(getattr(self.model, k), object) for k in Form._fields)
        given = [k for k, own in zip(Form._fields, settings) if np.any(own != "auto")]
        cures = [f'use {name}="auto"' for name in given]
        cures.append('try PolynomialModel(nb="auto"), which assumes no shape')
        return [BY_PREDICTION, *cures] if simulated else cures


def _in_words(form: Form) -> str:
    n_lags = form.n_poles - 2 * form.underdamped
    parts = {
        "an integrator": form.integrator,
        "an underdamped pair": form.underdamped,
        "1 lag" if n_lags == 1 else f"{n_lags} lags": n_lags,
        "a zero": form.zero,
    }
    return ", ".join(words for words, is_there in parts.items() if is_there)
