"""The fit of a model with named parameters, which may differ by record."""

from dataclasses import dataclass, field

import numpy as np

from sksysid._backend.core.equations import Params, of_mean_record
from sksysid._backend.inference.filter_system import FilterSystem
from sksysid._backend.inference.fitted import BY_PREDICTION
from sksysid._backend.inference.routed import RoutedSystem
from sksysid._backend.inference.second_opinion import WRONG
from sksysid.models._binding import FittedDensities
from sksysid.models._equations import Constants, ModelEquations


@dataclass(kw_only=True)
class FittedPhysical(FittedDensities):
    params: Params  # with those of the noise and of the first state
    constants: Constants
    # A root of the covariance of ``params_``.
    params_root: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    @property
    def p(self) -> Params:
        return self.params

    @property
    def tolerance(self) -> float:
        """A physical model is meant to simplify, and so may err a little more."""
        return WRONG

    @property
    def n_first_states(self) -> int:
        rows = self.constants.first_states
        return 0 if rows is None else len(rows)

    def facts(self) -> dict[str, str]:
        count = getattr(self.model, "substeps", 1)
        return {} if count in (1, "auto") else {"Substeps": str(count)}

    def unfrozen(self) -> ModelEquations:
        return ModelEquations.of(self.model, self.constants)

    def system(self) -> RoutedSystem:
        return RoutedSystem(lambda record: (self.filter_of(record.label), record))

    def filter_of(self, label: int) -> FilterSystem:
        """Other data get the mean of each record's values.

        In the place of a training record, they keep the first state declared for it.
        """
        equations, constants = self.equations, self.constants
        p = of_mean_record(self.params, constants.per_record)
        for key in constants.per_record:
            if 0 <= label < len(self.params[key]):
                p[key] = self.params[key][[label]]
        if (rows := constants.first_states) is None:
            return FilterSystem(equations, p)
        first = rows[[label % len(rows)]]
        if not 0 <= label < 2 * len(rows):
            first, chol = rows.mean(axis=0, keepdims=True), p["initial_chol"]
            p["initial_chol"] = np.linalg.cholesky(chol @ chol.T + np.diag(rows.var(0)))
        return FilterSystem(equations.with_constants(first_states=first), p)

    def cures(self, simulated: bool, fed_back: bool) -> list[str]:
        cures = ["start from other values", "add the dynamics that the model lacks"]
        return [BY_PREDICTION, *cures] if simulated else cures
