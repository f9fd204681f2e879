"""The fit of a `NonlinearModel`, between the units of the fit and of the user."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from sksysid._core.equations import Params
from sksysid._core.records import Record
from sksysid._core.system import DYNAMICS, LinearSystem, params_of, system_of
from sksysid._core.units import Units
from sksysid._data.dataset import extremes_of
from sksysid._fit.linear.report import FittedBlackBox
from sksysid._fitted.nonlinear import FoldedSystem
from sksysid._fitted.system import System
from sksysid.models._static_curves import FENCE, WEIGHTS, wrapped

REPORTED = (*DYNAMICS, "Q", "R")


@dataclass(kw_only=True)
class FittedNonlinear(FittedBlackBox):
    prior: tuple[np.ndarray, np.ndarray]  # the first state's mean and covariance
    settings: Params  # the weights' priors, for a warm start
    n_averaged: int = 0  # the fits whose median simulation it was taught

    @property
    def p(self) -> Params:
        reported = self.attributes["params_"]
        keys = [key for key in (*WEIGHTS, *FENCE, "rails") if key in reported]
        weights = {key: np.asarray(reported[key], dtype=float) for key in keys}
        return params_of(linear_part(reported, self.prior)) | weights

    def undelayed(self) -> System:
        return FoldedSystem(self.as_edited, self.p)

    def facts(self) -> dict[str, str]:
        rank = self.attributes["rank_"]
        found = f"{self.model.structure}, of rank {rank}"
        if self.n_averaged:
            found += f"; the average of {self.n_averaged} fits that the data leave open"
        return {"Nonlinearity": found if rank else "none that the data show"}

    def inner_range(self) -> np.ndarray:
        """Return the least and the most that the linear part gives, on the kept rows.

        Where a curve is flat the smoother can stray, so the range is kept within two
        standard deviations of what the inputs and the process noise alone would give.
        """
        if self.outline is not None and self.outline.inner_range is not None:
            return self.outline.inner_range
        blind = [replace(record, y=record.y * np.nan) for record in self.excerpt]
        means, variances = self._inner(blind)
        spread = 2 * np.sqrt(means.var(axis=0) + variances.mean(axis=0))
        least, most = means.mean(axis=0) - spread, means.mean(axis=0) + spread
        smoothed = extremes_of([self._inner(self.excerpt)[0]])
        return np.fmin(np.fmax(smoothed, least), most)

    def _inner(self, records: list[Record]) -> list[np.ndarray]:
        """Return the smoothed means and variances of the linear part's outputs."""
        p, system, found = self.p, self.system(), []
        for record in records:
            u, (states, covariances) = system.route(record)[1].u, system.smooth(record)
            means = states @ p["C"].T + u @ p["D"].T + p["output_offset"]
            variances = np.einsum("ij,kjl,il->ki", p["C"], covariances, p["C"])
            found.append(np.hstack([means, variances])[self.blind_rows :])
        return np.hsplit(np.vstack(found), 2)

    def cures(self, simulated: bool, fed_back: bool) -> list[str]:
        cures = super().cures(simulated, fed_back)
        if self.model.structure != "general":
            return ['use structure="general"', *cures]
        return [*cures, "raise rank or n_init"]


def linear_part(
    reported: dict[str, Any], prior: tuple[np.ndarray, ...]
) -> LinearSystem:
    return LinearSystem(
        **{name: np.asarray(reported[name], dtype=float) for name in REPORTED},
        S=np.zeros(np.shape(reported["C"])[::-1]),
        initial_mean=prior[0],
        initial_cov=prior[1],
    )


def to_user_units(p: Params, units: Units, structure: str) -> dict[str, Any]:
    system, (y, u) = units.user_system(system_of(p)), units.maps
    n_states = len(system.A)
    if structure == "general":
        before = block_diag(np.eye(n_states), u.scaling)
        shift = np.append(np.zeros(n_states), -u.scaling @ u.centre)
        weights = wrapped(p, before, shift, block_diag(np.eye(n_states), y.restoring))
    else:
        own = y if structure == "wiener" else u
        weights = wrapped(p, own.scaling, -own.scaling @ own.centre, own.restoring)
    fence = {key: p[key] for key in FENCE}
    if "rails" in p:
        fence["rails"] = p["rails"] @ y.restoring + np.outer([1, 1, 0], y.centre)
    return {name: getattr(system, name) for name in REPORTED} | weights | fence


def from_user_units(fit: FittedNonlinear, units: Units) -> Params:
    p, (y, u) = fit.p, units.maps
    system, eye = units.scaled_system(system_of(p)), np.eye(len(p["A"]))
    if fit.model.structure == "general":
        shift = np.append(np.zeros(len(eye)), u.centre)
        before, after = block_diag(eye, u.restoring), block_diag(eye, y.scaling)
        weights = wrapped(p, before, shift, after)
    else:
        own = y if fit.model.structure == "wiener" else u
        weights = wrapped(p, own.restoring, own.centre, own.scaling)
    if "rails" in p and y.scaling.shape[0] == len(y.centre):
        weights["rails"] = (p["rails"] - np.outer([1, 1, 0], y.centre)) @ y.scaling
    return {name: getattr(system, name) for name in DYNAMICS} | weights | fit.settings
